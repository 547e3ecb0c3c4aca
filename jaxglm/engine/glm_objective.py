"""The objective of a GLM: half the deviance, or minus the log-likelihood if the family has
parameters to estimate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm._pytree import record, replace
from jaxglm.engine.design import Design
from jaxglm.engine.kernel import Pick
from jaxglm.engine.namespace import choose, xp
from jaxglm.engine.newton import Box, Evaluation
from jaxglm.engine.objective import (
    Designs,
    Predictors,
    RowFunction,
    RowObjective,
    chain_gradient,
    chain_hessian,
    derivatives,
    partials,
    predictors,
)
from jaxglm.families.base import Family


@record
class Rows:
    """What a GLM knows about each row, apart from the design. Each field has shape (n,).

    `shifted` marks rows that get a mean of their own, as in the mean-shift outlier test: they say
    nothing about the coefficients, but still count towards the family's parameters.
    """

    y: Any
    weights: Any
    frequencies: Any
    offset: Any
    shifted: Any = None

    @property
    def live(self) -> Any:
        return (self.frequencies > 0) & (self.weights > 0)


@record
class GLMObjective(RowObjective):
    """θ holds the coefficients of `designs[0]`, then the family's estimated parameters.

    Attributes
    ----------
    anchor : scalar
        A valid linear predictor, which stands in on the rows that do not count.
    barrier : scalar or None
        The weight of a logarithmic barrier at the family's `predictor_bounds`.
    shift_only : bool scalar or None
        Whether deleting a row marks it as `shifted` instead.
    deviance_only : bool scalar or None
        Whether the loss leaves out the saturated likelihood.
    """

    designs: Designs
    rows: Rows
    family: Family
    anchor: Any
    penalty: Any = None
    barrier: Any = None
    shift_only: Any = None
    deviance_only: Any = None

    @classmethod
    def of(
        cls, design: Design, rows: Rows, family: Family, anchor: Any, penalty: Any = None
    ) -> "GLMObjective":
        return cls((design, *[None] * len(family.estimated)), rows, family, anchor, penalty)

    def box(self, free: Any) -> Box:
        """Bounds on θ, given which coefficients are free. NumPy in, NumPy out."""
        parameters, p = self.family.estimated, len(free)
        dtype = jax.dtypes.canonicalize_dtype(self.rows.y.dtype)
        append = np.append if isinstance(free, np.ndarray) else jnp.append
        return Box(
            append(free, np.ones(len(parameters), bool)),
            np.array([-np.inf] * p + [parameter.lower for parameter in parameters], dtype),
            np.array([np.inf] * p + [parameter.upper for parameter in parameters], dtype),
        )

    def unpack(self, eta: Predictors, rows: Rows) -> tuple[Array, Family]:
        """The linear predictor with its offset, and the family with its parameters filled in."""
        values = {p.name: value for p, value in zip(self.family.estimated, eta[1:], strict=True)}
        mean = xp.where(rows.live, eta[0] + rows.offset, self.anchor)
        return mean, self.family.with_values(values)

    def differentiate(self, function: RowFunction, eta: Predictors, order: int) -> list[Array]:
        return (partials if len(eta) <= 2 else derivatives)(function, eta, order)

    def removed(self, rows: Rows) -> tuple["GLMObjective", Rows]:
        return replace(self, deviance_only=self.shift_only), replace(rows, shifted=None)

    def outside(self, eta: Predictors, rows: Rows) -> Array | bool:
        beyond: Array | bool = False
        for slack in self.slacks(self.unpack(eta, rows)[0]):
            beyond |= slack <= 0
        return beyond

    def row_loss(self, eta: Predictors, rows: Rows) -> Array:
        mean, family = self.unpack(eta, rows)
        loss = rows.weights * family.unit_deviance(rows.y, mean) / 2
        if self.family.estimated:
            loss = loss if rows.shifted is None else xp.where(rows.shifted, 0, loss)
            weights = xp.where(rows.live, rows.weights, 1)
            saturated = family.saturated_log_prob(rows.y, family.dispersion, weights)
            counted = rows.live if self.deviance_only is None else rows.live & ~self.deviance_only
            loss = loss / family.dispersion - xp.where(counted, saturated, 0)
        if self.barrier is not None:
            loss -= self.barrier * rows.weights * sum(map(xp.log, self.slacks(mean)))
        return rows.frequencies * loss

    def without(self, rows: Rows, deleted: Array) -> Rows:
        if self.shift_only is None:
            return RowObjective.without(self, rows, deleted)
        kept = RowObjective.without(self, rows, deleted & ~self.shift_only)
        return replace(kept, shifted=deleted)

    def slacks(self, eta: Array) -> list[Array]:
        """Distances to each of the family's `predictor_bounds`."""
        lower, upper = self.family.predictor_bounds
        return ([] if lower is None else [eta - lower]) + ([] if upper is None else [upper - eta])

    def expected_curvature(self, eta: Predictors, rows: Rows) -> Array:
        """The expectation of the loss's second derivative in the linear predictor."""
        mean, family = self.unpack(eta, rows)
        information = family.information(mean)
        if self.family.estimated:
            information /= family.dispersion
        if self.barrier is not None:
            information += self.barrier * sum(slack**-2 for slack in self.slacks(mean))
        return rows.frequencies * rows.weights * information

    def second_order(self, eta: Predictors, rows: Rows, pick: Pick = None) -> list[Array]:
        """With `expected_curvature` as a fourth."""
        if not xp.traced:
            # Fits, deletions and mean shifts then share one trace.
            self = replace(self, shift_only=None, deviance_only=bool(self.deviance_only))
            rows = replace(rows, shifted=False) if rows.shifted is None else rows
        return self.on_rows(_curvatures, eta, rows, pick=pick)

    def evaluate(self, theta: Array, cautious: Any = False) -> Evaluation:
        """With `cautious`, this is Fisher scoring."""

        def block(part: tuple[Designs, Rows]) -> tuple[Array, ...]:
            designs, rows = part
            eta = predictors(designs, theta)
            loss, slope, observed, expected = self.second_order(eta, rows)
            substitute = self._substitute_curvature(expected, slope, rows)
            hessian = chain_hessian(designs, choose(cautious, substitute, observed))
            scales = self._scales(eta, rows, slope[0], expected)
            return loss.sum(), chain_gradient(designs, slope), hessian, scales

        value, gradient, hessian, scales = self.sum(block)
        return Evaluation(
            *self.penalized(theta, value, gradient, hessian), self._unit(value, scales)
        )

    def _substitute_curvature(self, expected: Array, slope: Array, rows: Rows) -> Array:
        """Diagonal and positive: squared scores stand in for the family's parameters."""
        multipliers = rows.weights if self.family.weights_are == "multipliers" else 1
        copies = xp.where(rows.live, rows.frequencies * multipliers, 1)
        diagonal = xp.concatenate([expected[None], slope[1:] ** 2 / copies])
        return xp.eye(len(slope), dtype=slope.dtype)[:, :, None] * diagonal

    def _scales(self, eta: Predictors, rows: Rows, slope: Array, expected: Array) -> Array:
        mean, _ = self.unpack(eta, rows)
        pearson = slope**2 / xp.where(expected > 0, expected, xp.inf)
        # Rounding moves η by ε |η|, and rounding in μ moves it by ε unless the link is a power.
        size = eta[0] ** 2 + mean**2 + (not hasattr(self.family.link, "exponent"))
        count = xp.where(rows.live, rows.frequencies, 0)
        return xp.array([v.sum() for v in (count, count * rows.weights, pearson, expected * size)])

    def _unit(self, value: Array, scales: Array) -> Array:
        """The dispersion, but never so small that a perfect fit would chase rounding errors."""
        count, weight, pearson, size = scales
        limits = xp.finfo(value.dtype)
        floor = 256 * limits.eps ** (4 / 3) * size + limits.tiny
        if self.family.estimated or self.family.discrete:
            return xp.minimum(weight, 1) + floor
        return xp.minimum(2 * xp.abs(value), pearson) / count + floor


def _curvatures(objective: GLMObjective, eta: Predictors, rows: Rows) -> list[Array]:
    return [*objective.row_derivatives(eta, rows, 2), objective.expected_curvature(eta, rows)]
