"""Derivatives of costly elementwise functions, each partial derivative computed once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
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

    def along(i: int, inner: Callable[..., Array], *args: Any) -> Array:
        def vary(value: Array) -> Array:
            return inner(*args[:i], value, *args[i + 1 :])

        return jax.jvp(vary, (args[i],), (jnp.ones_like(args[i]),))[1]

    def derivative(index: Index) -> Callable[..., Array]:
        return partial(along, index[0], derivative(index[1:])) if index else function

    return tuple(derivative(index)(*args) for index in indices)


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
