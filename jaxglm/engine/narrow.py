"""Linear algebra for a few columns, in forms that stay fast under `vmap`.

A batch of tiny matrix products or factorizations runs as one library call for each lane, and those
calls cost more than their arithmetic.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._pytree import record
from jaxglm.engine.design import Design, dot
from jaxglm.engine.namespace import xp
from jaxglm.engine.newton import solve_definite

_MOST_TRANSPOSED_COLUMNS = 16
_MOST_ELIMINATED_COLUMNS = 16
_MOST_PRODUCTS = 2**18


@record
class _Transposed(Design):
    """For a design that differs by lane: with rows last, elementwise work on it vectorises."""

    columns: Any = None

    def matvec(self, coef: Array) -> Array:
        terms = [column * coef[j] for j, column in enumerate(self.columns)]
        return sum(terms[1:], terms[0])

    def rmatvec(self, v: Array) -> Array:
        return jnp.sum(self.columns * v, axis=1)

    def gram(self, w: Array) -> Array:
        return jnp.einsum("in,jn->ij", self.columns * w, self.columns, precision="highest")

    def normal_equations(self, w: Array, v: Array) -> tuple[Array, Array]:
        left = jnp.concatenate([self.columns * w, v[None]])
        both = jnp.einsum("in,jn->ij", left, self.columns, precision="highest")
        return both[:-1], both[-1]


@record
class _Multiplied(Design):
    """For a design that all lanes share: their Gram matrices are one matrix product."""

    products: Any = None

    def gram(self, w: Array) -> Array:
        return dot(w, self.products).reshape(self.shape[1], self.shape[1])


def for_lanes(design: Design, shared: bool) -> Design:
    """The same matrix, arranged for the vectors of many lanes. `matvec` then takes vectors only."""
    (n, p), x = design.shape, design.numeric
    if design.codes is not None or not xp.traced:
        return design
    if shared and n * p**2 <= _MOST_PRODUCTS:
        return _Multiplied(x, products=(x[:, :, None] * x[:, None, :]).reshape(n, p**2))
    if not shared and p <= _MOST_TRANSPOSED_COLUMNS:
        return _Transposed(x, columns=x.T)
    return design


def solve_narrow(matrix: Array, right: Array) -> tuple[Array, Array]:
    """`newton.solve_definite`, by elimination while the matrix is small."""
    p = len(matrix)
    if p > _MOST_ELIMINATED_COLUMNS or not xp.traced:
        return solve_definite(matrix, right)

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = carry
        row, here = table[j] / table[j, j], jnp.arange(p) == j
        reduced = jnp.where(here[:, None], row, table - table[:, j, None] * row)
        return reduced, jnp.where(here, table[j, j], pivots)

    first = jnp.column_stack([matrix, right]), jnp.zeros(p, matrix.dtype)
    table, pivots = jax.lax.fori_loop(0, p, eliminate, first)
    return table[:, p:].reshape(right.shape), pivots
