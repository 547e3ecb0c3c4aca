"""The criteria by which variance parameters and a model for the dispersion are estimated."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._pytree import record
from jaxglm.engine.design import Design, dot
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.newton import Box, Evaluation, restrict
from jaxglm.engine.objective import (
    Designs,
    Predictors,
    RowObjective,
    chain_gradient,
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

    def removed_loss(self, eta: Predictors, rows: Rows) -> Array:
        return self.row_loss(eta, rows)

    def _parts(self, eta: Predictors, rows: Rows) -> tuple[Array, Family, Array, Array]:
        """η, the family, weights that are safe to divide by, and how often each row counts."""
        count = jnp.where(rows.live, rows.frequencies, 0)
        return *self.unpack(eta, rows), jnp.where(rows.live, rows.weights, 1), count


@record
class JointObjective(_VarianceRows):
    """Minus the log-likelihood, or the EQL of a quasi family.

    Unless the family knows φ, the last of `designs` is that of log φ; None for a constant.
    """

    def row_loss(self, eta: Predictors, rows: Rows) -> Array:
        mean, family, weights, count = self._parts(eta, rows)
        dispersion = jnp.exp(eta[-1]) if family.dispersion is None else family.dispersion
        if family.has_likelihood:
            peak = family.saturated_log_prob(rows.y, dispersion, weights)
        else:
            spread = jnp.log(dispersion / weights) + log_response_variance(family, rows.y, weights)
            peak = -HALF_LOG_2PI - spread / 2
        deviance = weights * family.unit_deviance(rows.y, mean)
        return count * (deviance / (2 * dispersion) - peak)

    def evaluate(self, theta: Array, cautious: Any = False) -> Evaluation:
        return RowObjective.evaluate(self, theta, cautious)

    def box(self, free: Array) -> Box:
        """Bounds on θ, given which of its entries are free."""
        p, bounded = self.designs[0].shape[1], len(self.family.estimated)  # type: ignore[union-attr]
        known = GLMObjective.box(self, free[:p])
        rest = jnp.full(len(free) - p - bounded, jnp.inf, known.lower.dtype)
        return Box(free, jnp.append(known.lower, -rest), jnp.append(known.upper, rest))

    def profile(self, theta: Array, free: Array, walls: Array) -> Evaluation:
        """The criterion as a function of all but β, which is at its optimum in `theta`.

        `free` marks the coefficients in use, and `walls` is added to their Hessian.
        """
        p, (value, gradient, hessian, unit) = len(free), self.evaluate(theta)
        cross = hessian[:p, p:] * free[:, None]
        through_mean = dot(
            cross.T, jnp.linalg.solve(restrict(hessian[:p, :p] + walls, free), cross)
        )
        return Evaluation(value, gradient[p:], hessian[p:, p:] - through_mean, unit)


@record
class PearsonObjective(_VarianceRows):
    """Minus the EQL with Pearson's φ plugged in, along the β that solve the quasi-score.

    No function of θ has this estimate as its minimum. `evaluate` is that of half the deviance in
    β alone, with the variance parameters held; `profile` then gives the criterion.
    """

    def row_loss(self, eta: Predictors, rows: Rows) -> Array:
        mean, family, weights, count = self._parts((eta[0], *jax.lax.stop_gradient(eta[1:])), rows)
        return count * weights * family.unit_deviance(rows.y, mean) / 2

    def evaluate(self, theta: Array, cautious: Any = False) -> Evaluation:
        evaluation = RowObjective.evaluate(self, theta, cautious)
        return evaluation._replace(unit=2 * evaluation.value / jnp.sum(self.rows.frequencies))

    def criterion(self, theta: Array, free: Array) -> Array:
        """Minus the EQL at `theta`; `free` marks the coefficients in use."""
        sums = self.sum(lambda part: self._terms(predictors(part[0], theta), part[1]).sum(-1))
        return self._from_sums(sums, free)

    def profile(self, theta: Array, free: Array, walls: Array) -> Evaluation:
        """The criterion F as a function of the variance parameters k, with β = β(k) in `theta`.

        With g the quasi-score and H its derivative in β, the path has the slope −H⁻¹ ∂g/∂k. Along
        that tangent, the Lagrangian F − λ'g with λ = H⁻¹ ∂F/∂β has the profile's first two
        derivatives, so the path's own curvature is never needed.
        """
        p, design = len(free), self.designs[0]
        assert design is not None

        def first(part: tuple[Designs, Rows]) -> tuple[Array, ...]:
            designs, rows = part
            mean_design: Design = designs[0]  # type: ignore[assignment]
            terms, slopes = derivatives(
                lambda e: self._terms(e, rows), predictors(designs, theta), 1
            )
            by_coef = mean_design.rmatvec(slopes[0].T)
            return (
                terms.sum(-1),
                by_coef,
                chain_gradient(designs[:1], [slopes[1:, -1].T]),
                mean_design.gram(slopes[0, -1]),
            )

        sums, by_coef, cross, hessian = self.sum(first)
        pull = dot(by_coef, jax.grad(self._from_sums)(sums, free))
        targets = jnp.column_stack([pull, cross]) * free[:, None]
        solved = jnp.linalg.solve(restrict(hessian + walls, free), targets)
        multiplier, tangent = (
            solved[:, 0],
            jnp.vstack([-solved[:, 1:], jnp.eye(len(theta) - p, dtype=theta.dtype)]),
        )

        def lagrangian(t: Predictors) -> Array:
            def block(part: tuple[Designs, Rows]) -> Array:
                designs, rows = part
                terms = self._terms(predictors(designs, theta + dot(tangent, jnp.stack(t))), rows)
                score = dot(terms[-1], predictors(designs[:1], multiplier)[0])
                return terms.sum(-1).at[-1].set(score)

            sums = self.sum(block)
            return self._from_sums(sums, free) - sums[-1]

        _, gradient, curvature = derivatives(lagrangian, tuple(jnp.zeros_like(theta[p:])), 2)
        value = self._from_sums(sums, free)
        return Evaluation(value, gradient, curvature, jnp.ones_like(value))

    def _terms(self, eta: Predictors, rows: Rows) -> Array:
        """Each row's share in n, Σ log(V(y) / w), D, X², and the slope of D / 2 in η."""
        mean, family, weights, count = self._parts(eta, rows)
        mu, slope = jax.jvp(family.link.inverse, (mean,), (jnp.ones_like(mean),))
        variance = family.variance(mu)
        ratio = count * weights * (rows.y - mu) / jnp.where(variance > 0, variance, 1)
        spread = log_response_variance(family, rows.y, weights) - jnp.log(weights)
        deviance = count * weights * family.unit_deviance(rows.y, mean)
        return jnp.stack([count, count * spread, deviance, ratio * (rows.y - mu), -ratio * slope])

    @staticmethod
    def _from_sums(sums: Array, free: Array) -> Array:
        n, spread, deviance, pearson, _ = sums
        dispersion = pearson / (n - jnp.sum(free))
        return (
            n * (HALF_LOG_2PI + jnp.log(dispersion) / 2) + spread / 2 + deviance / (2 * dispersion)
        )
