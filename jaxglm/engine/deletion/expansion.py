"""Gear 1: solve each refit's score equations from their Taylor series around the full fit.

Without row i the gradient is g + δ + ½ T[δ, δ] + R(δ) − gᵢ(δ). The tensor T is summed once, and
the row's own gradient gᵢ is exact. Within a radius, the remainder obeys ‖R(δ)‖ ≤ ‖δ‖ δ'Qδ.

On few rows that bound is often just too wide, and a pass of gear 2 is dear for NumPy. There the
series has one more term, U[δ, δ, δ] / 6, and the bound one more factor ‖δ‖.
"""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxglm._compile import FEW_ROWS, staged
from jaxglm.engine.deletion.pivot import Deleted, Pivot, jacobians, norms
from jaxglm.engine.design import dot
from jaxglm.engine.namespace import cond, each, eigh, while_loop, xp
from jaxglm.engine.objective import Designs, Predictors, RowObjective, predictors

#: The remainder is probed at points, and may peak between them.
_SAFETY = 1.5
_MOST_PARAMETERS_FOR_U = 20


class Expansion(NamedTuple):
    tensor: Array  # T, with shape (P², P)
    quartic: Array | None  # U, with shape (P², P²)
    remainder: Array  # Q
    radius: Array
    tensor_norm: Array
    remainder_norm: Array


def is_worthwhile(objective: RowObjective, parameters: int, deletions: int) -> bool:
    """Whether the tensor's P³ entries for each row cost less than passes over the data would."""
    channels, n = len(objective.designs), len(objective.rows.frequencies)
    if all(design is None for design in objective.designs):
        return n > 512 and parameters**3 < deletions
    cost = 3 * channels**2 * parameters**3
    return n > 512 and channels <= 3 and cost < deletions * (2 * parameters + 30)


def make_expansion(pivot: Pivot, tol: Array) -> Expansion:
    """Sum T and Q. `tol` is a length in δ."""
    return with_norms(pivot, *sum_expansion(pivot, tol, len(pivot.objective.rows.frequencies)))


@partial(staged, rows=FEW_ROWS, static_argnums=3)
def sum_expansion(pivot: Pivot, tol: Array, n: Any, tensor: bool = True) -> tuple[Any, Array]:
    """T, U and Q over the pivot's rows, which may be some of the fit's n, and the radius."""
    objective, size = pivot.objective, len(pivot.theta)
    longer = not xp.traced and n <= FEW_ROWS and size <= _MOST_PARAMETERS_FOR_U
    # Q is about P / 6n in standard errors, so that δ much beyond this radius could not pass anyway.
    relative = 6 * tol / pivot.standard_error * n / size
    radius = (4 * relative * (n / size) ** 0.5) ** 0.25 if longer else 1.5 * xp.cbrt(relative)
    radius = pivot.standard_error * xp.minimum(radius, 1)

    def block(part: tuple[Designs, Any]) -> tuple[Any, ...]:
        designs, rows = part
        eta = predictors(designs, pivot.theta)
        jacobian = jacobians(designs, pivot.root, len(rows.frequencies))
        _, *series = objective.derivatives(eta, rows, 3)
        if longer:
            steps = 0.01 * radius * norms(jacobian * pivot.interior)
            series.append(_fourth_derivatives(objective, eta, rows, steps))
        weights = _remainder_weights(pivot, eta, rows, jacobian, series, radius)
        remainder = sum(dot(j.T * w, j) for j, w in zip(jacobian, weights, strict=True))
        quartic = _fourth_moment(jacobian, series[3]) if longer else None
        return third_moment(jacobian, series[2]) if tensor else None, quartic, remainder

    return objective.sum(block, size**2 if tensor else size), radius


@partial(staged, rows=FEW_ROWS)
def with_norms(pivot: Pivot, sums: Any, radius: Array) -> Expansion:
    tensor, quartic, remainder = sums
    remainder = xp.where(pivot.interior[:, None] & pivot.interior, remainder, 0)
    squares = xp.stack([dot(tensor.T, tensor), remainder])
    largest = each(lambda square: eigh(square)[0][-1], squares, together=1)
    return Expansion(tensor, quartic, remainder, radius, xp.sqrt(largest[0]), largest[1])


@partial(staged, rows=FEW_ROWS)
def expand(
    pivot: Pivot,
    expansion: Expansion,
    index: Array,
    near: Any = None,
    *,
    tol: Array,
    own: Any = None,
) -> tuple[Array, Array]:
    """δ (m, P) for the deletion of each row in `index`, and bounds (m,) on its error's length.

    The search may start from a δ that is `near`. Or it may do without the tensor, given each
    row's `own` T[j, j] for its Jacobian j; it then stops after one correction.
    """
    return solve_series(pivot, Deleted.of(pivot, index), expansion, tol, near, own)


def solve_series(
    pivot: Pivot, deleted: Any, expansion: Expansion, tol: Any, near: Any = None, along: Any = None
) -> tuple[Array, Array]:
    """`expand` for `Deleted` rows or `DeletedSets`."""
    quartic = expansion.quartic

    cold = int(near is None)

    def share_of(delta: Array) -> Array:
        """The multiple of j that is nearest to δ."""
        squares = xp.sum(deleted.jacobian[0] ** 2, axis=1)
        return (xp.sum(delta * deleted.jacobian[0], 1) / xp.where(squares > 0, squares, 1))[:, None]

    def bend_at(delta: Array) -> Array:
        if along is not None:
            return share_of(delta) ** 2 * along / 2
        squares = outer(delta, delta)
        bend = dot(squares, expansion.tensor) / 2
        if quartic is None:
            return bend
        return (
            bend
            + dot(dot(squares, quartic.T).reshape(*delta.shape, -1), delta[..., None])[..., 0] / 6
        )

    def improve(state: Any) -> Any:
        # Round 0 only evaluates the rows, and round 1 starts from δ = 0; neither needs the tensor.
        count, delta, own, curvature, _, _ = state
        bend = cond(count > cold, lambda: bend_at(delta), lambda: zeros)
        bent_at = delta if along is None else share_of(delta) * deleted.jacobian[0]
        residual = pivot.gradient + dot(delta, pivot.hessian) + bend - own
        step = xp.where(count > 0, -deleted.solve(pivot, curvature, residual), 0)
        delta = delta + step
        own, curvature = deleted.derivatives(pivot, delta)
        residual = pivot.gradient + dot(delta, pivot.hessian) + bend - own

        length, stride = norms(delta), norms(delta - bent_at)
        # Bounds on how fast the series' Hessian changes, and on the remainder over δ'Qδ.
        rate, power = expansion.tensor_norm, length
        if quartic is not None:
            rate, power = rate + xp.linalg.norm(quartic) * (length + stride), length**2
        unsolved = norms(residual * pivot.interior) + rate * (length + stride) * stride
        remainder = power * xp.sum(dot(delta, expansion.remainder) * delta, axis=1) + pivot.noise
        drift = (rate + (3 if quartic is None else 4) * expansion.remainder_norm * power) * length
        stiffness = 1 - deleted.leverage(pivot, curvature) - drift
        sound = (stiffness > 0.1) & (length <= expansion.radius)
        sound &= pivot.admits(delta, residual, unsolved + remainder)
        error = xp.where(sound, (unsolved + remainder) / stiffness, xp.inf)
        # Another round is worth it only for rows that it would bring within the tolerance.
        promising = sound & (remainder < tol * stiffness) & (error > tol)
        return (
            count + 1,
            delta,
            own,
            curvature,
            error,
            (count <= cold) | (xp.any(promising) & (along is None)),
        )

    curvature = deleted.flat()
    zeros = xp.zeros((len(curvature), len(pivot.theta)), pivot.theta.dtype)
    start = (xp.int32(0), zeros if cold else near, zeros, curvature, zeros[:, 0], xp.array(True))
    _, delta, _, _, error, _ = while_loop(lambda s: s[5] & (s[0] < 6), improve, start)
    return delta, error


def outer(a: Array, b: Array) -> Array:
    """Each row's outer product, flattened."""
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)


def third_moment(jacobian: Array, third: Array) -> Array:
    """Chain third derivatives in the predictors, (K, K, K, n), to a (P², P) tensor."""
    channels = range(len(jacobian))
    terms = (
        dot(xp.sum(third[a, b][..., None] * jacobian, axis=0).T, outer(jacobian[a], jacobian[b]))
        for a, b in product(channels, channels)
    )
    return xp.transpose(sum(terms))


def _fourth_derivatives(objective: RowObjective, eta: Predictors, rows: Any, steps: Array) -> Array:
    """By differences. Their error becomes part of the remainder, which is measured."""

    def third(k: int, step: Array) -> Array:
        return objective.derivatives((*eta[:k], eta[k] + step, *eta[k + 1 :]), rows, 3)[3]

    return xp.stack(
        [(third(k, h) - third(k, -h)) / xp.where(h > 0, 2 * h, 1) for k, h in enumerate(steps)], 3
    )


def _fourth_moment(jacobian: Array, fourth: Array) -> Array:
    pairs = xp.stack([outer(a, b) for a, b in product(jacobian, jacobian)], axis=1)
    inner = dot(fourth.reshape(pairs.shape[1], pairs.shape[1], -1).transpose(2, 0, 1), pairs)
    return dot(pairs.reshape(-1, pairs.shape[2]).T, inner.reshape(-1, pairs.shape[2]))


def _remainder_weights(
    pivot: Pivot, eta: Predictors, rows: Any, jacobian: Array, series: list[Array], radius: Array
) -> Array:
    """Weights (K, n): a row's remainder is at most Σₖ weightₖ (Δηₖ)² times ‖δ‖, or with U ‖δ‖².

    They come from the true remainder at points on the axes and corners of the box that each row's
    predictors can reach within the radius.
    """
    channels = len(jacobian)
    reach = norms(jacobian * pivot.interior)
    shares = np.array([1, -1, 0.5, -0.5, 0.25, -0.25])
    axes = np.eye(channels)[:, None] * shares[:, None]
    corners = np.array(list(product((1, -1), repeat=channels)) if channels > 1 else [])
    points = np.vstack([axes.reshape(-1, channels), corners.reshape(-1, channels)])

    def probe(point: Array) -> Array:
        change = radius * point[:, None] * reach
        moved = tuple(e + change[k] for k, e in enumerate(eta))
        actual = xp.stack(pivot.objective.slopes(moved, rows))
        taylor = series[-1]
        for order in range(len(series) - 1, 0, -1):
            taylor = series[order - 1] + xp.sum(taylor * change, axis=order) / order
        gap = xp.sum(xp.abs(actual - taylor) * norms(jacobian), axis=0)
        gap = xp.where(pivot.objective.outside(moved, rows), xp.nan, gap)
        return gap / (radius * xp.max(xp.abs(point))) ** len(series)

    ratios = each(probe, xp.asarray(points, reach.dtype))
    on_axes = ratios[: axes.size // channels].reshape(channels, len(shares), -1).max(axis=1)
    if channels > 1:
        on_axes += xp.maximum(ratios[-len(corners) :].max(axis=0) - on_axes.sum(axis=0), 0)
    return _SAFETY * on_axes / xp.where(reach > 0, reach**2, xp.inf)
