"""Exact deletion measures where the variance parameters or a model for φ are estimated anew."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm._pytree import record
from jaxglm._runtime import lazy
from jaxglm.diagnostics.influence.exact import Exact, Points
from jaxglm.diagnostics.influence.one_step import OneStep
from jaxglm.engine.deletion import totals
from jaxglm.engine.deletion.gears import Deletions
from jaxglm.engine.estimate import LocalModel
from jaxglm.engine.estimators.glm import objective as objective_of
from jaxglm.engine.estimators.variance import estimates_dispersion
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.objective import Predictors
from jaxglm.engine.rowwise import as_arrays
from jaxglm.engine.variance_objective import JointObjective
from jaxglm.families import Family


@record
class _Rows(Rows):
    #: The columns of the design of log φ.
    columns: tuple[Any, ...] = ()


class _Scaled(Family):
    """A family whose variance function is multiplied by a factor for each row."""

    def __init__(self, family: Family, factor: Array) -> None:
        self.family, self.factor, self.link = family, factor, family.link

    def variance(self, mu: Array) -> Array:
        return self.family.variance(mu) * self.factor

    def information(self, eta: Array) -> Array:
        return self.family.information(eta) / self.factor

    def pearson_residual(self, y: Array, eta: Array) -> Array:
        return self.family.pearson_residual(y, eta) / jnp.sqrt(self.factor)


@record
class _AtRefits(GLMObjective):
    """The full fit's rows under a refit's variance.

    The predictors are the mean's, the variance parameters, and the change in each coefficient of
    log φ. `rows` has the weights of the full fit, under which φ is the constant `dispersion`.
    """

    dispersion: Any = None

    def unpack(self, eta: Predictors, rows: Rows) -> tuple[Array, Family]:
        mean, family = super().unpack(eta[: 1 + len(self.family.estimated)], rows)
        return mean, _Scaled(family, jnp.exp(self._change(eta, rows)))

    def row_loss(self, eta: Predictors, rows: Rows) -> Array:
        log_phi = jnp.log(self.dispersion) + self._change(eta, rows)
        joint = JointObjective(self.designs, rows, self.family, self.anchor)
        return joint.row_loss((*eta[: 1 + len(self.family.estimated)], log_phi), rows)

    def _change(self, eta: Predictors, rows: Any) -> Any:
        changes = eta[1 + len(self.family.estimated) :]
        return sum((c * z for c, z in zip(changes, rows.columns, strict=True)), 0.0)


class VarianceExact(Exact):
    @lazy
    def local(self) -> LocalModel | None:
        return self.fit.local

    @lazy
    def held(self) -> GLMObjective:
        """The ordinary GLM at the full fit's variance."""
        return self.placed(objective_of(self.glm.model, self.glm.solution))

    @lazy
    def columns(self) -> np.ndarray:
        """The design of log φ, with no columns if φ is not among the estimates."""
        model = self.fit.model
        if not model.predictors:
            return np.ones((len(model.rows.y), int(estimates_dispersion(model))))
        return model.predictors["dispersion"].to_numpy()

    @lazy
    def objective(self) -> GLMObjective:
        fit, held = self.fit, self.held
        designs = (*held.designs, *[None] * (len(fit.estimates) - fit.n_coef))
        rows = _Rows(**held.rows.__dict__, columns=tuple(self.columns.T))
        phi = np.float64(self.glm.ml_dispersion if fit.family.has_likelihood else 1)
        family = as_arrays(fit.requested)
        return self.placed(_AtRefits(designs, rows, family, held.anchor, dispersion=phi))

    def as_points(self, refits: Deletions) -> Points:
        fit, points = self.fit, super().as_points(refits)
        new, old = (
            values[..., len(points.theta) :]
            for values in (refits.estimates, fit.estimates.to_numpy())
        )
        change = np.nan_to_num(np.log(new / old) if estimates_dispersion(fit.model) else new - old)
        # Where μ is far from 1, a small step in an exponent moves V too much for a series.
        reach = 1 + np.abs(np.log(np.abs(self.glm.mu[self.glm.mu != 0]))).max()
        stretch = reach * np.abs(points.shift[:, fit.n_coef :]).sum(axis=1)
        stretch += np.abs(change) @ np.abs(self.columns).max(axis=0)
        return points._replace(
            theta=np.append(points.theta, np.zeros(change.shape[1])),
            shift=np.hstack([points.shift, change]),
            near=points.near & (stretch < 0.01),
        )

    @lazy
    def comparable_points(self) -> Points:
        points, p = self.points, self.fit.n_coef
        return points._replace(
            objective=self.held, theta=points.theta[:p], shift=points.shift[:, :p]
        )

    @lazy
    def comparable_dispersion(self) -> np.ndarray:
        if self.fit.family.dispersion is not None:
            return self.dispersion
        return Exact.comparable_dispersion.func(self)

    @lazy
    def likelihood_distance(self) -> np.ndarray:
        if not self.fit.family.has_likelihood:
            return OneStep.likelihood_distance.func(self)
        drop, _ = self.total(totals.loss, self.points, -self.fit.loglik)
        return np.maximum(2 * (self.own(totals.loss, self.points) - drop), 0)

    @lazy
    def log_loss(self) -> np.ndarray:
        return self.own(totals.loss, self.points) / self.copies

    @lazy
    def mean_shift_statistic(self) -> np.ndarray:
        return self.deviance_drop / self.comparable_dispersion
