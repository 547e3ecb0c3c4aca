"""`jax.jit`, tuned so that small problems do not wait long for their first answer."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxglm._devices import shard_rows

R = TypeVar("R")

# On a CPU these make compilation three to four times quicker, and the code about twice as slow.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}


def compiled(function: Callable[..., R], *, up_to: int = 512, **options: Any) -> Callable[..., R]:
    """`jax.jit(function, **options)`, compiled lightly while no axis is longer than `up_to`.

    Inside another JAX transformation it is plain `jax.jit`. JAX's own settings stay as they are.
    Under `spread_over`, the rows of the data are sharded first.
    """
    thorough = jax.jit(function, **options)
    quick = jax.jit(function, **options, compiler_options=_QUICK)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        args = shard_rows(args)
        shapes = (getattr(leaf, "shape", ()) for leaf in jax.tree.leaves((args, kwargs)))
        small = all(length <= up_to for shape in shapes for length in shape)
        return (quick if small and _can_be_quick() else thorough)(*args, **kwargs)

    return call


def _can_be_quick() -> bool:
    """JAX takes compiler options only from the outermost transformation."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        outermost = state == get_opaque_trace_state()
    return outermost and _backend_knows_the_options()


@functools.cache
def _backend_knows_the_options() -> bool:
    """XLA's options come and go between releases, and speed is all that rests on these."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: x, compiler_options=_QUICK).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
