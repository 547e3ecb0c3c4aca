"""Deletion measures that any model has, as NumPy arrays with one row for each deletion."""

from typing import Any

import numpy as np

from jaxglm._runtime import lazy
from jaxglm.diagnostics.influence.dispersion import log_loss_at
from jaxglm.engine.deletion.gears import Deletions
from jaxglm.engine.status import is_converged
from jaxglm.errors import InputError
from jaxglm.results.fitted import Fitted
from jaxglm.results.refit import delete_each


class Measures:
    """For a model that has only estimates, their covariance and a likelihood.

    `rows` are positions among the used rows. The covariance stands in for φ C.
    """

    #: The measures with one number for each row.
    scalars: tuple[str, ...] = ("cooks_distance", "likelihood_distance")

    def __init__(self, fit: Fitted, rows: np.ndarray, tol: float) -> None:
        self.fit, self.rows, self.tol = fit, rows, tol

    def __getstate__(self) -> dict[str, Any]:
        """The refits and the measures, without what holds closures or lives on a device."""
        kept = np.ndarray | Deletions | Fitted | float
        return {name: value for name, value in vars(self).items() if isinstance(value, kept)}

    def get(self, name: str) -> np.ndarray:
        if not hasattr(type(self), name):
            raise InputError(
                f"`{name}` is defined for GLMs, but this fit is not a plain one. It has "
                f"coef, family_params, dfbetas, {', '.join(self.scalars)} and error."
            )
        # Refits that do not exist, and fits without residual degrees of freedom, give NaN.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return getattr(self, name)

    @lazy
    def deletions(self) -> Deletions:
        return delete_each(self.fit, self.rows, self.se, self.tol)

    @lazy
    def se(self) -> np.ndarray:
        return np.sqrt(np.diag(self.fit.model_covariance))

    @property
    def rank(self) -> int:
        return int(np.isfinite(self.fit.estimates.iloc[: self.fit.n_coef]).sum())

    @property
    def coef(self) -> np.ndarray:
        return self.deletions.estimates[:, : self.fit.n_coef]

    @property
    def family_params(self) -> np.ndarray:
        return self.deletions.estimates[:, self.fit.n_coef :]

    @property
    def error(self) -> np.ndarray:
        return self.deletions.error

    @property
    def dfbeta(self) -> np.ndarray:
        """δ = β̂ − β̂(i)."""
        return self.fit.estimates.to_numpy()[: self.fit.n_coef] - self.coef

    @lazy
    def dfbetas(self) -> np.ndarray:
        return self.dfbeta / self.se[: self.fit.n_coef]

    @lazy
    def cooks_distance(self) -> np.ndarray:
        known = np.flatnonzero(np.isfinite(self.se[: self.fit.n_coef]))
        correlation = self.fit.model_covariance[np.ix_(known, known)] / np.outer(
            *[self.se[known]] * 2
        )
        scaled = self.dfbetas[:, known]
        return np.sum(scaled @ np.linalg.inv(correlation) * scaled, axis=1) / len(known)

    @lazy
    def likelihood_distance(self) -> np.ndarray:
        distance, exists = np.full(len(self.rows), np.nan), self.exists
        if exists.any():
            loglik = self.fit.method.loglik_at(self.fit, self.deletions.estimates[exists])
            distance[exists] = 2 * (self.fit.loglik - loglik)
        return np.maximum(distance, 0)

    @lazy
    def log_loss(self) -> np.ndarray:
        """Minus the log-likelihood of one copy of each row at its refit. `rows` must be all."""
        estimates = np.where(self.exists[:, None], self.deletions.estimates, self.fit.estimates)
        estimates, fit = np.nan_to_num(estimates), self.fit
        table = fit.method.held_out(fit, estimates, self.rows)
        if fit.glm is None and fit.has_deviance and fit.requested.dispersion is None:
            table["log_loss"] = [log_loss_at(fit, *pair) for pair in enumerate(estimates)]
        loss = table.get("log_loss", np.nan)
        return np.where(
            self.exists & ("log_loss" in table), np.where(np.isnan(loss), np.inf, loss), np.nan
        )

    @property
    def exists(self) -> Any:
        return is_converged(self.deletions.status)
