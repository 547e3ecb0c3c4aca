"""`jax.jit`, tuned so that small problems do not wait long for their first answer."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxglm._devices import shard_rows

R = TypeVar("R")

_CPU_OPTIONS: dict[str, dict[str, Any]] = {
    # Compilation is three to four times quicker, and the code two to four times slower.
    "quick": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 0,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    },
    # XLA leaves the upper half of AVX-512 registers unused unless asked.
    "thorough": {"xla_cpu_prefer_vector_width": 512},
}


def compiled(function: Callable[..., R], *, up_to: int = 512, **options: Any) -> Callable[..., R]:
    """`jax.jit(function, **options)`, compiled lightly while no axis is longer than `up_to`.

    Inside another JAX transformation it is plain `jax.jit`. JAX's own settings stay as they are.
    Under `spread_over`, the rows of the data are sharded first.
    """
    plain = jax.jit(function, **options)
    tuned = {
        effort: jax.jit(function, **options, compiler_options=flags)
        for effort, flags in _CPU_OPTIONS.items()
    }

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        args = shard_rows(args)
        if not (_is_outermost() and _backend_knows_the_options()):
            return plain(*args, **kwargs)
        shapes = (getattr(leaf, "shape", ()) for leaf in jax.tree.leaves((args, kwargs)))
        small = all(length <= up_to for shape in shapes for length in shape)
        return tuned["quick" if small else "thorough"](*args, **kwargs)

    return call


def _is_outermost() -> bool:
    """JAX takes compiler options only from the outermost transformation."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state == get_opaque_trace_state()


@functools.cache
def _backend_knows_the_options() -> bool:
    """XLA's options come and go between releases, and speed is all that rests on these."""
    if jax.default_backend() != "cpu":
        return False
    flags = _CPU_OPTIONS["quick"] | _CPU_OPTIONS["thorough"]
    try:
        jax.jit(lambda x: x, compiler_options=flags).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
