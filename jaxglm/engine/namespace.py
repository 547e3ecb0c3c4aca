"""What lets a step have one text for NumPy and for JAX: `xp`, and the few things with two bodies.

A step never changes an array in place: under NumPy, ``a += b`` would reach its caller's array.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxglm._modes import hosting as hosting
from jaxglm._modes import tracing as tracing
from jaxglm._modes import xp as xp
from jaxglm.engine.factor import cholesky as cholesky
from jaxglm.engine.factor import eigh as eigh
from jaxglm.engine.factor import solve as solve
from jaxglm.engine.factor import solve_lower as solve_lower


def while_loop(going: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    if xp.traced:
        return jax.lax.while_loop(going, body, carry)
    while going(carry):
        carry = body(carry)
    return carry


def fori_loop(start: Any, stop: Any, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    if xp.traced:
        return jax.lax.fori_loop(start, stop, body, carry)
    for k in np.arange(start, stop):
        carry = body(k, carry)
    return carry


def cond(test: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
    """``yes() if test else no()``, where a branch is dear."""
    if xp.traced and not isinstance(test, bool):
        return jax.lax.cond(test, yes, no)
    return yes() if test else no()


def choose(test: Any, yes: Any, no: Any) -> Any:
    """``yes if test else no``, for two pytrees and a truth value, or one for each member."""
    if getattr(test, "ndim", 0):
        return jax.tree.map(lambda a, b: xp.where(test, _last(a), _last(b)).T, yes, no)
    if xp.traced:
        return jax.tree.map(lambda a, b: xp.where(test, a, b), yes, no)
    return yes if test else no


def _last(leaf: Any) -> Any:
    """With the members' axis last, where a vector broadcasts against it."""
    return getattr(leaf, "T", leaf)


def each(function: Callable[[Any], Any], items: Any, together: int | None = None) -> Any:
    """`function` along the first axis of a pytree, stacked. JAX takes all, or so many together."""
    if xp.traced:
        if together is None:
            return jax.vmap(function)(items)
        return jax.lax.map(function, items, batch_size=together if together > 1 else None)
    leaves, structure = jax.tree.flatten(items)
    results = [function(jax.tree.unflatten(structure, item)) for item in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.array(parts), *results)


def stop_gradient(tree: Any) -> Any:
    return jax.lax.stop_gradient(tree) if xp.traced else tree


def put(array: Any, index: Any, values: Any) -> Array:
    """A copy of `array` with `values` at `index`."""
    if xp.traced:
        return xp.asarray(array).at[index].set(values)
    array = np.array(array)
    array[index] = values
    return array


def add_at(total: Any, codes: Any, values: Any) -> Array:
    """`total`, plus each row of `values` in the row that its code names."""
    if xp.traced:
        return total.at[codes].add(values, mode="promise_in_bounds")
    if total.ndim == 1:
        return total + np.bincount(codes, values, len(total))
    width = total[0].size
    places = codes[:, None].astype(np.intp) * width + np.arange(width)
    return total + np.bincount(places.ravel(), values.ravel(), total.size).reshape(total.shape)
