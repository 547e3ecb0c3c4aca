"""Gear 2: iterate on all rows, with the full fit's Hessian less the deleted row's share.

A step for a whole batch of refits is two matrix products.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._compile import compiled
from jaxglm.engine.blocks import sum_rows
from jaxglm.engine.deletion.pivot import Deleted, Pivot, norms
from jaxglm.engine.design import dot
from jaxglm.engine.objective import Designs, chain_gradient, predictors, slopes

MAX_ROUNDS = 40


class Progress(NamedTuple):
    """Where m refits stand. Lengths are in δ."""

    delta: Any  # NaN before a start is known
    stride: Any  # the length of the last step; infinite before the first
    error: Any  # infinite while unknown, NaN once this gear has given up


@partial(compiled, up_to=128)
def iterate(pivot: Pivot, index: Array, progress: Progress) -> Progress:
    """One step for the deletion of each row in `index`."""
    deleted = Deleted.of(pivot, index)
    own, curvature = deleted.derivatives(pivot, jnp.zeros_like(progress.delta))
    one_step = -deleted.solve(pivot, curvature, pivot.gradient - own)
    delta = jnp.where(jnp.isnan(progress.delta), one_step, progress.delta)
    residual = dot(_gradients(pivot, pivot.thetas(delta), index), pivot.root)
    step = -deleted.solve(pivot, curvature, residual)
    delta += step

    stiffness = 1 - deleted.leverage(pivot, curvature)
    stride, noise = norms(step), pivot.noise / stiffness
    # The steps shrink at the rate at which the true Hessian differs from the one in use. The gap to
    # the one-step value shows the difference halfway there, even before two steps can be compared.
    bent = 2 * norms(delta - one_step) / (norms(delta) + noise)
    seen = jnp.where(stride > noise, stride / progress.stride, 0)
    rate = jnp.maximum(seen, jnp.where(jnp.isinf(progress.stride), bent, jnp.minimum(bent, 0.5)))
    # What is left is about stride × rate / (1 − rate). Counting the last step too leaves room for
    # a slower direction that has not shown yet.
    error = jnp.where(rate < 0.9, stride / (1 - rate) + noise, jnp.inf)
    error = jnp.where(pivot.admits(delta, residual, stride + noise), error, jnp.inf)
    alive = (stiffness > 1e-6) & (seen < 0.8) & jnp.isfinite(stride)
    alive &= jnp.isfinite(error) | (stride > 1e-3 * pivot.standard_error)
    return Progress(delta, stride, jnp.where(alive, error, jnp.nan))


def _gradients(pivot: Pivot, thetas: Array, index: Array) -> Array:
    """The gradient at each row of `thetas`, without the matching row of the data."""
    objective = pivot.objective

    def block(part: tuple[Designs, Any, Array]) -> Array:
        designs, rows, position = part
        rows = objective.without(
            jax.tree.map(lambda a: a[:, None], rows), position[:, None] == index
        )
        eta = predictors(designs, thetas.T)
        slope = slopes(lambda eta: objective.row_loss(eta, rows), eta)
        slope[0] = jnp.where(objective.outside(eta, rows), jnp.nan, slope[0])
        return chain_gradient(designs, slope)

    positions = jnp.arange(len(objective.rows.frequencies))
    total = sum_rows(block, (objective.designs, objective.rows, positions), 4 * len(index)).T
    return total if objective.penalty is None else total + dot(thetas, objective.penalty)
