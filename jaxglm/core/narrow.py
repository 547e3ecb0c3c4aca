"""Linear algebra for a few columns, in forms that stay fast under `vmap`.

A batch of tiny matrix products or factorizations runs as one library call for each lane, and those
calls cost more than their arithmetic.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._pytree import record
from jaxglm.core.design import Design, dot
from jaxglm.core.newton import solve_definite

_MOST_SEPARATE_COLUMNS = 8
_MOST_ELIMINATED_COLUMNS = 16
_MOST_PRODUCTS = 2**18


@record
class _Separate(Design):
    """For a design that differs by lane: every sum is over one product of vectors."""

    columns: tuple[Any, ...] = ()

    def matvec(self, coef: Array) -> Array:
        terms = [column * coef[j] for j, column in enumerate(self.columns)]
        return sum(terms[1:], terms[0])

    def rmatvec(self, v: Array) -> Array:
        return jnp.stack([jnp.sum(column * v) for column in self.columns])

    def gram(self, w: Array) -> Array:
        x, order = self.columns, range(len(self.columns))
        sums = {(i, j): jnp.sum(w * x[i] * x[j]) for i in order for j in order[: i + 1]}
        entries = [sums[max(i, j), min(i, j)] for i in order for j in order]
        return jnp.stack(entries).reshape(len(x), len(x))


@record
class _Multiplied(Design):
    """For a design that all lanes share: their Gram matrices are one matrix product."""

    products: Any = None

    def gram(self, w: Array) -> Array:
        return dot(w, self.products).reshape(self.shape[1], self.shape[1])


def for_lanes(design: Design, shared: bool) -> Design:
    """The same matrix, arranged for the vectors of many lanes. `matvec` then takes vectors only."""
    (n, p), x = design.shape, design.numeric
    if design.codes is not None:
        return design
    if shared and n * p**2 <= _MOST_PRODUCTS:
        return _Multiplied(x, products=(x[:, :, None] * x[:, None, :]).reshape(n, p**2))
    if not shared and p <= _MOST_SEPARATE_COLUMNS:
        return _Separate(x, columns=tuple(x[:, j] for j in range(p)))
    return design


def avoids_lapack(size: int) -> bool:
    """Whether `solve_narrow` is plain arithmetic for a matrix of this size."""
    return size <= _MOST_ELIMINATED_COLUMNS


def solve_narrow(matrix: Array, right: Array) -> tuple[Array, Array]:
    """`newton.solve_definite`, by elimination while the matrix is small."""
    p = len(matrix)
    if not avoids_lapack(p):
        return solve_definite(matrix, right)

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = carry
        row, here = table[j] / table[j, j], jnp.arange(p) == j
        reduced = jnp.where(here[:, None], row, table - table[:, j, None] * row)
        return reduced, jnp.where(here, table[j, j], pivots)

    first = jnp.column_stack([matrix, right]), jnp.zeros(p, matrix.dtype)
    table, pivots = jax.lax.fori_loop(0, p, eliminate, first)
    return table[:, p:].reshape(right.shape), pivots
