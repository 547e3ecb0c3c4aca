"""The criteria by which variance parameters and a model for the dispersion are estimated."""

from typing import Any

import jax
from jax import Array

from jaxglm._pytree import record
from jaxglm.engine.design import dot
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.kernel import Pick, on_arrays
from jaxglm.engine.namespace import solve, stop_gradient, xp
from jaxglm.engine.newton import Box, Evaluation, restrict
from jaxglm.engine.objective import (
    Designs,
    Predictors,
    RowObjective,
    chain_gradient,
    chain_hessian,
    derivatives,
    predictors,
)
from jaxglm.families.base import Family
from jaxglm.families.quasi import log_response_variance
from jaxglm.special.elementary import HALF_LOG_2PI


class _VarianceRows(GLMObjective):
    """θ holds the mean's coefficients, the family's estimated parameters, then any for log φ."""

    def unpack(self, eta: Predictors, rows: Rows) -> tuple[Array, Family]:
        return GLMObjective.unpack(self, eta[: 1 + len(self.family.estimated)], rows)

    def second_order(self, eta: Predictors, rows: Rows, pick: Pick = None) -> list[Array]:
        return RowObjective.second_order(self, eta, rows, pick)

    def _parts(self, eta: Predictors, rows: Rows) -> tuple[Array, Family, Array, Array]:
        """η, the family, weights that are safe to divide by, and how often each row counts."""
        count = xp.where(rows.live, rows.frequencies, 0)
        return *self.unpack(eta, rows), xp.where(rows.live, rows.weights, 1), count


@record
class JointObjective(_VarianceRows):
    """Minus the log-likelihood, or the EQL of a quasi family.

    Unless the family knows φ, the last of `designs` is that of log φ; None for a constant.
    """

    penalty_unit: Any = None

    def row_loss(self, eta: Predictors, rows: Rows) -> Array:
        mean, family, weights, count = self._parts(eta, rows)
        dispersion = xp.exp(eta[-1]) if family.dispersion is None else family.dispersion
        if family.has_likelihood:
            peak = family.saturated_log_prob(rows.y, dispersion, weights)
        else:
            spread = xp.log(dispersion / weights) + log_response_variance(family, rows.y, weights)
            peak = -HALF_LOG_2PI - spread / 2
        deviance = weights * family.unit_deviance(rows.y, mean)
        return count * (deviance / (2 * dispersion) - peak)

    def evaluate(self, theta: Array, cautious: Any = False) -> Evaluation:
        return RowObjective.evaluate(self, theta, cautious)

    def box(self, free: Array) -> Box:
        """Bounds on θ, given which of its entries are free."""
        p, bounded = self.designs[0].shape[1], len(self.family.estimated)  # type: ignore[union-attr]
        known = GLMObjective.box(self, free[:p])
        rest = xp.full(len(free) - p - bounded, xp.inf, known.lower.dtype)
        return Box(free, xp.append(known.lower, -rest), xp.append(known.upper, rest))

    def profile(self, theta: Array, free: Array, walls: Array) -> Evaluation:
        """The criterion as a function of all but β, which is at its optimum in `theta`.

        `free` marks the coefficients in use, and `walls` is added to their Hessian.
        """
        p, (value, gradient, hessian, unit) = len(free), self.evaluate(theta)
        cross = hessian[:p, p:] * free[:, None]
        through_mean = dot(cross.T, solve(restrict(hessian[:p, :p] + walls, free), cross))
        return Evaluation(value, gradient[p:], hessian[p:, p:] - through_mean, unit)


@record
class PearsonObjective(_VarianceRows):
    """Minus the EQL with Pearson's φ plugged in, along the β that solve the quasi-score.

    No function of θ has this estimate as its minimum. `evaluate` is that of half the deviance in
    β alone, with the variance parameters held; `profile` then gives the criterion.
    """

    def row_loss(self, eta: Predictors, rows: Rows) -> Array:
        mean, family, weights, count = self._parts((eta[0], *stop_gradient(eta[1:])), rows)
        return count * weights * family.unit_deviance(rows.y, mean) / 2

    def evaluate(self, theta: Array, cautious: Any = False) -> Evaluation:
        evaluation = RowObjective.evaluate(self, theta, cautious)
        return evaluation._replace(unit=2 * evaluation.value / xp.sum(self.rows.frequencies))

    def criterion(self, theta: Array, free: Array) -> Array:
        """Minus the EQL at `theta`; `free` marks the coefficients in use."""
        sums = self.sum(
            lambda part: self.on_rows(_terms, predictors(part[0], theta), part[1]).sum(-1)
        )
        return _from_sums(sums, xp.sum(free))

    def profile(self, theta: Array, free: Array, walls: Array) -> Evaluation:
        """The criterion F as a function of the variance parameters k, with β = β(k) in `theta`.

        With g the quasi-score and H its derivative in β, the path has the slope −H⁻¹ ∂g/∂k. Along
        that tangent, the Lagrangian F − λ'g with λ = H⁻¹ ∂F/∂β has the profile's first two
        derivatives, so the path's own curvature is never needed.
        """
        p = len(free)

        def first(part: tuple[Designs, Rows]) -> tuple[Array, ...]:
            designs, rows = part
            terms, slopes, _ = self.derivatives(predictors(designs, theta), rows, 2, _terms)
            by_theta = chain_gradient(designs, [slope.T for slope in slopes])
            # The slope of D / 2 in η, chained once more, is the quasi-score's derivative in θ.
            cross = chain_gradient(designs[:1], [slopes[1:, -1].T])
            return terms.sum(-1), by_theta, cross, chain_hessian(designs[:1], slopes[None, :, -1])

        sums, by_theta, cross, hessian = self.sum(first)
        value, by_sums, bend = on_arrays(_criterion_derivatives, sums, xp.sum(free))
        pull = dot(by_theta, by_sums)
        targets = xp.column_stack([pull[:p], cross]) * free[:, None]
        solved = solve(restrict(hessian + walls, free), targets)
        multiplier = solved[:, 0]
        tangent = xp.vstack([-solved[:, 1:], xp.eye(len(theta) - p, dtype=theta.dtype)])

        def second(part: tuple[Designs, Rows]) -> Array:
            designs, rows = part
            curvatures = self.derivatives(predictors(designs, theta), rows, 2, _terms)[2]
            constraint = curvatures[:, :, -1] * predictors(designs[:1], multiplier)[0]
            return chain_hessian(designs, dot(by_sums, curvatures) - constraint)

        pull = pull - dot(multiplier, xp.column_stack([hessian, cross]))
        curvature = self.sum(second) + dot(by_theta, dot(bend, by_theta.T))
        curvature = dot(tangent.T, dot(curvature, tangent))
        return Evaluation(value, dot(pull, tangent), curvature, xp.ones_like(value))


def _terms(objective: PearsonObjective, eta: Predictors, rows: Rows) -> Array:
    """Each row's share in n, Σ log(V(y) / w), D, X², and the slope of D / 2 in η."""
    mean, family, weights, count = objective._parts(eta, rows)
    mu, slope = jax.jvp(family.link.inverse, (mean,), (xp.ones_like(mean),))
    variance = family.variance(mu)
    ratio = count * weights * (rows.y - mu) / xp.where(variance > 0, variance, 1)
    spread = log_response_variance(family, rows.y, weights) - xp.log(weights)
    deviance = count * weights * family.unit_deviance(rows.y, mean)
    return xp.stack([count, count * spread, deviance, ratio * (rows.y - mu), -ratio * slope])


def _from_sums(sums: Any, rank: Array) -> Array:
    n, spread, deviance, pearson, _ = sums
    dispersion = pearson / (n - rank)
    return n * (HALF_LOG_2PI + xp.log(dispersion) / 2) + spread / 2 + deviance / (2 * dispersion)


def _criterion_derivatives(sums: Array, rank: Array) -> list[Array]:
    return derivatives(lambda each: _from_sums(each, rank), tuple(sums), 2)
