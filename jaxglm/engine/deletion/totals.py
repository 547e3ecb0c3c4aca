"""Sums over the remaining rows at each refit's estimate, such as its deviance.

Each comes in two forms: a direct pass over the data, and a Taylor series whose cost does not grow
with n. The series is for refits that moved so little that gear 1 could vouch for them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._compile import compiled
from jaxglm.engine.blocks import sum_rows
from jaxglm.engine.deletion.expansion import outer, third_moment
from jaxglm.engine.deletion.pivot import jacobians
from jaxglm.engine.design import Design, dot
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.objective import (
    Designs,
    Predictors,
    chain_gradient,
    chain_hessian,
    predictors,
)

#: Each row's term of a sum, frequency included.
Term = Callable[[GLMObjective, Predictors, Rows], Array]


def deviance(objective: GLMObjective, eta: Predictors, rows: Rows) -> Array:
    mean, family = objective.unpack(eta, rows)
    return rows.frequencies * rows.weights * family.unit_deviance(rows.y, mean)


def pearson(objective: GLMObjective, eta: Predictors, rows: Rows) -> Array:
    mean, family = objective.unpack(eta, rows)
    return rows.frequencies * rows.weights * family.pearson_residual(rows.y, mean) ** 2


def loss(objective: GLMObjective, eta: Predictors, rows: Rows) -> Array:
    return objective.row_loss(eta, rows)


def fisher_weight(objective: GLMObjective, eta: Predictors, rows: Rows) -> Array:
    mean, family = objective.unpack(eta, rows)
    return rows.frequencies * rows.weights * family.information(mean)


@partial(compiled, up_to=128, static_argnums=0)
def own(term: Term, objective: GLMObjective, thetas: Array, index: Array) -> Array:
    """The term of each row in `index` at its own row of the (m, P) array `thetas`."""
    designs, rows = jax.tree.map(lambda a: a[index], (objective.designs, objective.rows))
    design = _mean_design(designs)
    p = design.shape[1]
    return term(objective, (jnp.sum(design.dense() * thetas[:, :p], 1), *thetas[:, p:].T), rows)


@partial(compiled, up_to=128, static_argnums=0)
def direct(term: Term, objective: GLMObjective, thetas: Array, index: Array) -> Array:
    """The sum of the other rows' terms at each row of `thetas`."""
    return _over_others(term, objective, thetas, index, lambda _, terms: jnp.sum(terms, 0), 0)


@partial(compiled, up_to=128)
def direct_log_det(objective: GLMObjective, whitener: Array, thetas: Array, index: Array) -> Array:
    """log det of the other rows' information at each row of `thetas`, less the full fit's."""
    rank = whitener.shape[1]

    def grams(design: Design, weights: Array) -> Array:
        whitened = design.matvec(whitener)
        return dot(weights.T, outer(whitened, whitened))

    information = _over_others(fisher_weight, objective, thetas, index, grams, rank**2)
    information = information.reshape(-1, rank, rank)
    if objective.penalty is not None:
        p = len(whitener)
        information += dot(whitener.T, dot(objective.penalty[:p, :p], whitener))
    # One at a time, so that this can run on several threads.
    factors = jax.lax.map(jax.lax.linalg.cholesky, information)
    return 2 * jnp.sum(jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)), axis=1)


class Series(NamedTuple):
    """A sum over all rows, and its first three derivatives in θ at the full fit."""

    value: Array
    gradient: Array
    hessian: Array
    tensor: Array


@partial(compiled, up_to=128, static_argnums=0)
def make_series(
    term: Term, objective: GLMObjective, theta: Array, whitener: Array | None = None
) -> Series:
    """With a `whitener` R, each term is multiplied by its row's ‖R'z‖²."""

    def block(part: tuple[Designs, Rows]) -> Series:
        designs, rows = part
        factor = 1 if whitener is None else jnp.sum(_mean_design(designs).matvec(whitener) ** 2, 1)
        value, slope, second, third = objective.differentiate(
            lambda eta: factor * term(objective, eta, rows), predictors(designs, theta), 3
        )
        jacobian = jacobians(designs, jnp.eye(len(theta), dtype=theta.dtype), len(value))
        gradient, hessian = chain_gradient(designs, slope), chain_hessian(designs, second)
        return Series(jnp.sum(value), gradient, hessian, third_moment(jacobian, third))

    return objective.sum(block, len(theta) ** 2)


@partial(compiled, up_to=128)
def change(series: Series, shift: Array) -> Array:
    """How much the sum over all rows grows when θ moves by each row of `shift`."""
    bend = dot(shift, series.hessian) / 2 + dot(outer(shift, shift), series.tensor) / 6
    return jnp.sum((series.gradient + bend) * shift, axis=1)


@partial(compiled, up_to=128)
def information_slope(objective: GLMObjective, theta: Array, whitener: Array) -> Array:
    """The derivative in θ of the whitened information, with shape (P, rank²)."""

    def block(part: tuple[Designs, Rows]) -> Array:
        designs, rows = part
        _, slope = objective.differentiate(
            lambda eta: fisher_weight(objective, eta, rows), predictors(designs, theta), 1
        )
        jacobian = jacobians(designs, jnp.eye(len(theta), dtype=theta.dtype), slope.shape[1])
        whitened = _mean_design(designs).matvec(whitener)
        return dot(jnp.sum(slope[..., None] * jacobian, axis=0).T, outer(whitened, whitened))

    return objective.sum(block, len(theta) ** 2)


@partial(compiled, up_to=128)
def series_log_det(
    objective: GLMObjective,
    theta: Array,
    whitener: Array,
    trace: Series,
    slope: Array,
    shift: Array,
    index: Array,
) -> Array:
    """`direct_log_det` from log det(I + E − w u u') ≈ tr E − ½ tr E² + log(1 − w u'(I − E)u)."""
    whitened = _mean_design(objective.designs).take(index).matvec(whitener)
    along = jnp.sum(dot(outer(whitened, whitened), slope.T) * shift, axis=1)
    square = jnp.sum(dot(shift, dot(slope, slope.T)) * shift, axis=1)
    weight = own(fisher_weight, objective, theta + shift, index)
    return (
        change(trace, shift) - square / 2 + jnp.log1p(-weight * (jnp.sum(whitened**2, 1) - along))
    )


def _over_others(
    term: Term,
    objective: GLMObjective,
    thetas: Array,
    index: Array,
    reduce: Callable[[Design, Array], Array],
    width: int,
) -> Array:
    def block(part: tuple[Designs, Rows, Array]) -> Array:
        designs, rows, position = part
        rows = jax.tree.map(lambda a: a[:, None], rows)
        terms = term(objective, predictors(designs, thetas.T), rows)
        return reduce(_mean_design(designs), jnp.where(position[:, None] == index, 0, terms))

    positions = jnp.arange(len(objective.rows.y))
    return sum_rows(
        block, (objective.designs, objective.rows, positions), max(4 * len(index), width)
    )


def _mean_design(designs: Designs) -> Any:
    return designs[0]
