"""Deletion measures that any model has, as NumPy arrays with one row for each deletion."""

from functools import partial
from typing import Any

import numpy as np

from jaxglm._runtime import lazy
from jaxglm.engine.deletion.gears import Deletions, delete_each
from jaxglm.engine.status import is_converged
from jaxglm.errors import InputError
from jaxglm.models.base import Fit, without_row


class Measures:
    """For a model that has only estimates, their covariance and a likelihood.

    `rows` are positions among the used rows. The covariance stands in for φ C.
    """

    #: The measures with one number for each row.
    scalars: tuple[str, ...] = ("cooks_distance", "likelihood_distance")

    def __init__(self, fit: Fit, rows: np.ndarray, tol: float) -> None:
        self.fit, self.rows, self.tol = fit, rows, tol

    def get(self, name: str) -> np.ndarray:
        if not hasattr(type(self), name):
            raise InputError(
                f"`{name}` is defined for GLMs, not for a {type(self.fit).__name__}. It has "
                f"coef, family_params, dfbetas, {', '.join(self.scalars)} and error."
            )
        # Refits that do not exist, and fits without residual degrees of freedom, give NaN.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return getattr(self, name)

    @lazy
    def deletions(self) -> Deletions:
        refit = partial(without_row, self.fit)
        return delete_each(self.fit._local_model(), refit, self.rows, self.se, self.tol)

    @lazy
    def se(self) -> np.ndarray:
        return self.fit._standard_errors().to_numpy()

    @property
    def rank(self) -> int:
        return int(np.isfinite(self.fit._estimates.iloc[: self.fit._n_coef]).sum())

    @property
    def coef(self) -> np.ndarray:
        return self.deletions.estimates[:, : self.fit._n_coef]

    @property
    def family_params(self) -> np.ndarray:
        return self.deletions.estimates[:, self.fit._n_coef :]

    @property
    def error(self) -> np.ndarray:
        return self.deletions.error

    @property
    def dfbeta(self) -> np.ndarray:
        """δ = β̂ − β̂(i)."""
        return self.fit._estimates.to_numpy()[: self.fit._n_coef] - self.coef

    @lazy
    def dfbetas(self) -> np.ndarray:
        return self.dfbeta / self.se[: self.fit._n_coef]

    @lazy
    def cooks_distance(self) -> np.ndarray:
        known = np.flatnonzero(np.isfinite(self.se[: self.fit._n_coef]))
        correlation = self.fit._covariance[np.ix_(known, known)] / np.outer(*[self.se[known]] * 2)
        scaled = self.dfbetas[:, known]
        return np.sum(scaled @ np.linalg.inv(correlation) * scaled, axis=1) / len(known)

    @lazy
    def likelihood_distance(self) -> np.ndarray:
        distance, exists = np.full(len(self.rows), np.nan), self.exists
        if exists.any():
            loglik = self.fit._loglik_at(self.deletions.estimates[exists])
            distance[exists] = 2 * (self.fit.loglik - loglik)
        return np.maximum(distance, 0)

    @property
    def exists(self) -> Any:
        return is_converged(self.deletions.status)
