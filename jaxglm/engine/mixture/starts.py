"""Where the searches begin."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxglm.engine.design import dot
from jaxglm.engine.mixture.layout import Layout
from jaxglm.engine.mixture.likelihood import normalised
from jaxglm.engine.mixture.problem import Problem
from jaxglm.engine.namespace import choose, cond, fori_loop, xp

#: Values of `Start.kind`. Places that are unused let batches of any size share one program.
UNUSED, GIVEN, GUESS, GAUSS_HERMITE, RANDOM = range(5)


class Start(NamedTuple):
    """One start, or with a leading axis a batch.

    Attributes
    ----------
    theta : (P,) array
        Counts only if the start is given.
    uniform : array of `uniform_shape`
        The numbers between 0 and 1 that a random start is made from.
    key : (2,) uint32 array
        The data of a threefry key, for Monte Carlo draws.
    """

    kind: Any
    theta: Any
    uniform: Any
    key: Any


def uniform_shape(layout: Layout) -> tuple[int, int]:
    return layout.components + 1, sum(layout.varying) + 3


def first_posterior(problem: Problem, start: Start) -> Array:
    """Membership probabilities (K, n) for the first M-step.

    Starts are drawn in the space of the pooled fit's residuals, and reach θ by an M-step, so they
    are valid under any link. The Gauss-Hermite start shifts that fit by the quadrature's nodes.
    """
    rows, count = problem.model.rows, problem.model.layout.components
    residuals, mass = problem.residuals, rows.mass
    nodes = np.polynomial.hermite_e.hermegauss(count)[0].astype(residuals.dtype)
    # Outer nodes beyond the data would begin with empty components.
    low, high = xp.min(residuals) / min(nodes[0], -1), xp.max(residuals) / max(nodes[-1], 1)
    nodes = nodes * xp.minimum(xp.where(nodes < 0, low, high), 1)

    def nearness(squares: Array, widths: Any) -> Array:
        return rows.pooled(-(squares / widths + xp.log(widths)) / 2)

    shifted = nearness((residuals - nodes[:, None]) ** 2, 1 / count)
    shifted, random = (
        xp.broadcast_to(shifted, start.kind.shape + shifted.shape),
        start.kind == RANDOM,
    )
    logs = cond(
        random.any(),
        lambda: choose(random, nearness(*_random_lines(problem, start.uniform)), shifted),
        lambda: shifted,
    )
    posterior = normalised(logs)[1]
    if problem.guess is not None:
        posterior = xp.where((start.kind == GUESS)[..., None, None], problem.guess, posterior)
    # A sliver of every row keeps each component's first M-step determined.
    sliver = 0.1 * problem.one_row / xp.sum(mass)
    return (1 - sliver) * posterior + sliver / count


def _random_lines(problem: Problem, uniform: Array) -> tuple[Array, Array]:
    """Squared distances (K, n) from K random planes, and variances (K, 1) to weigh them by.

    Each plane passes through a row, drawn as in k-means++: the further from the planes so far, the
    likelier. Unequal variances find components that differ in their dispersion alone.
    """
    model, residuals = problem.model, problem.residuals
    rows, n = model.rows, len(residuals)
    x = model.design[: sum(model.layout.varying)]
    tilt, unevenness, greed = (uniform[..., -1:, k, None] for k in range(3))
    centred = 4 * uniform[..., :-1, :] - 2
    heights = residuals - dot(centred[..., 3:], x) * tilt / max(len(x) - 1, 1) ** 0.5
    size = rows.pooled(xp.ones_like(residuals))

    def add_plane(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (nearest, levels), height = carry, heights[..., k, None, :]
        weights = xp.cumsum(rows.mass * xp.where(xp.isinf(nearest), 1, nearest**greed), axis=-1)
        before = weights < uniform[..., k, None, :1] * weights[..., -1:]
        anchor = xp.minimum(before.sum(axis=-1, keepdims=True), n - 1)
        level = xp.take_along_axis(rows.pooled(height) / size, anchor, axis=-1)
        levels = xp.where(xp.arange(levels.shape[-2])[:, None] == k, level, levels)
        return xp.minimum(nearest, rows.pooled((height - level) ** 2) / size), levels

    blank = xp.full_like(heights[..., :1, :], xp.inf), xp.zeros_like(heights[..., :1])
    nearest, levels = fori_loop(0, model.layout.components, add_plane, blank)
    variance = dot(nearest, rows.mass)[..., None] / rows.mass.sum() + 1e-3
    return (heights - levels) ** 2, variance * xp.exp(2 * unevenness**2 * centred[..., 1:2])
