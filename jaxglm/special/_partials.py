"""Derivatives of costly elementwise functions, each partial derivative computed once."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.custom_batching
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

#: A partial derivative, as the sorted positions of the arguments; () is the value.
Index = tuple[int, ...]
#: (indices, arguments, constant) -> one array for each index.
Partials = Callable[..., tuple[Array, ...]]


def partial_derivatives(
    function: Callable[..., Array], indices: tuple[Index, ...], *args: Any
) -> tuple[Array, ...]:
    """The named partial derivatives of an elementwise function, by forward differentiation."""

    def along(path: Index, *args: Any) -> list[Array]:
        """The function, its derivative in argument path[0], that one's in path[1], and so on."""
        if not path:
            return [function(*args)]
        i = path[-1]

        def vary(value: Array) -> list[Array]:
            return along(path[:-1], *args[:i], value, *args[i + 1 :])

        values, slopes = jax.jvp(vary, (args[i],), (jnp.ones_like(args[i]),))
        return [*values, slopes[-1]]

    found: dict[Index, Array] = {}
    for path in sorted(indices, key=len, reverse=True):
        if path not in found:
            found |= {path[:depth]: value for depth, value in enumerate(along(path, *args))}
    return tuple(found[index] for index in indices)


def compiled_alone(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for concrete arguments only: JAX is slow to differentiate a finished graph."""
    jitted = jax.jit(function)

    @wraps(function)
    def call(*args: Any) -> Any:
        return (function if any(isinstance(a, jax.core.Tracer) for a in args) else jitted)(*args)

    return call


def on_whole_arrays(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``, for an elementwise function that is not differentiated.

    `vmap` hands it longer arrays instead of rewriting its graph. That saves much tracing, and its
    loops go on sharing what the elements have in common.
    """
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def rule(_: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        rank = max(jax.tree.leaves(jax.tree.map(lambda a, b: a.ndim - b, list(args), batched)))

        def aligned(a: Array, has_axis: bool) -> Array:
            return jnp.expand_dims(a, range(1, rank + 2 - a.ndim)) if has_axis else a

        results = on_whole_arrays(function, *jax.tree.map(aligned, list(args), batched))
        return results, jax.tree.map(lambda _: True, results)

    return call(*args)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def from_partials(
    partials: Partials, indices: tuple[Index, ...], args: tuple[Any, ...], constant: Any
) -> tuple[Array, ...]:
    """Evaluate `partials`. Each differentiation, in either mode, asks it for one order more.

    JAX never looks inside, so a loop there runs once and stores nothing for a reverse pass.
    Only `args` are differentiated.
    """
    return partials(indices, args, constant)


def _jvp(
    partials: Partials, indices: tuple[Index, ...], primals: Any, tangents: Any
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    moving = {
        i: t for i, t in enumerate(tangents[0]) if t is not None and not isinstance(t, SymbolicZero)
    }
    higher = {(index, i): tuple(sorted((*index, i))) for index in indices for i in moving}
    wanted = tuple(sorted({*indices, *higher.values()}))
    values = dict(zip(wanted, from_partials(partials, wanted, *primals), strict=True))

    def slope(index: Index) -> Array:
        terms = [values[higher[index, i]] * t for i, t in moving.items()]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(values[index])

    return tuple(values[index] for index in indices), tuple(map(slope, indices))


from_partials.defjvp(_jvp, symbolic_zeros=True)
