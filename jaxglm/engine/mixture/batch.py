"""How the starts of a search run as a batch.

Steps are written for one start, and accept more axes in front. NumPy runs all starts together along
such an axis; under a trace a step sees one start.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxglm._compile import FEW_ROWS, staged
from jaxglm.engine.namespace import while_loop, xp

R = TypeVar("R")


def stage(**options: Any) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """One stage of a fit. A trace of the default length still counts as a small array."""
    return lambda function: staged(function, **{"rows": FEW_ROWS, "up_to": 1200} | options)


def for_each(function: Callable[..., Any], wanted: Array, *batches: Any) -> Any:
    """Map `function` over a batch. Where `wanted` is false, the results mean nothing.

    Compiled for a CPU, the members take turns, so that none waits for the slowest. On an
    accelerator they run side by side.
    """
    if not xp.traced:
        found = function(*_take(batches, np.flatnonzero(wanted) if wanted.any() else [0]))
        return _take(found, np.maximum(np.cumsum(wanted) - 1, 0))
    function = jax.jit(function)

    def one(member: tuple[Array, Any]) -> Any:
        run, arguments = member
        blank = jax.tree.map(xp.zeros_like, function.eval_shape(*arguments))
        return jax.lax.cond(run, lambda: function(*arguments), lambda: blank)

    if jax.default_backend() == "cpu":
        return jax.lax.map(one, (wanted, batches))
    return jax.vmap(one)((wanted, batches))


def repeat(going: Callable[[R], Any], step: Callable[..., R], state: R, *own: Any) -> R:
    """``state = step(state, *own)`` while `going`. Members that have ended leave the batch."""
    if xp.traced:
        return while_loop(going, lambda state: step(state, *own), state)
    places, ended = np.arange(len(going(state))), []
    while len(places):
        state = step(state, *own)
        if not (more := going(state)).all():
            ended.append(_take((places, state), np.flatnonzero(~more)))
            places, state, own = _take((places, state, own), np.flatnonzero(more))
    places, state = jax.tree.map(lambda *parts: np.concatenate(parts), *ended)
    return _take(state, np.argsort(places))


def noted(trace: Array, place: Array, value: Array) -> Array:
    """`trace` with `value` at `place`. The old one is used up."""
    if xp.traced:
        return trace.at[place].set(value, mode="drop")
    trace[np.arange(len(trace)), place] = value
    return trace


def _take(tree: Any, members: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.take(members, axis=0), tree)
