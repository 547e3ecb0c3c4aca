"""Deletion measures of the fits that do not maximise a likelihood: ridge, Firth and robust."""

from typing import Any

import numpy as np

from jaxglm._runtime import lazy
from jaxglm.diagnostics.influence.exact import Exact
from jaxglm.diagnostics.influence.measures import Measures
from jaxglm.engine.deletion import totals
from jaxglm.engine.rowwise import squared_norms
from jaxglm.errors import InputError
from jaxglm.results.fitted import Fitted


class _Adjusted(Exact):
    """Refits are exact. The measures that rest on a maximum of the likelihood are refused."""

    scalars: Any = tuple(name for name in Exact.scalars if name != "likelihood_distance")

    def get(self, name: str) -> np.ndarray:
        if name in Exact.scalars and name not in self.scalars:
            raise InputError(
                f"`{name}` does not hold for a fit that does not maximise the likelihood. It has "
                f"coef, dfbetas, {', '.join(self.scalars)} and error."
            )
        return super().get(name)

    @lazy
    def mean_shift_statistic(self) -> np.ndarray:
        """The row's deviance as the others predict it, over the variance of that prediction."""
        return self.own(totals.deviance, self.points) * self.rest / self.comparable_dispersion


class _Ridge(_Adjusted):
    scalars = tuple(name for name in _Adjusted.scalars if name != "covratio")

    @property
    def remaining_df(self) -> np.ndarray:
        """Without a row, the penalty takes w x'CΛCx / (1 − h) more of the effective df."""
        fit, glm = self.fit, self.glm
        assert fit.model.ridge is not None
        matrix = glm.root @ glm.root.T * np.sqrt(fit.model.ridge)
        norms = squared_norms(fit.frame.predictor.design.take(self.rows), matrix)
        df = fit.df_resid - self.copies + glm.fisher_weights[self.rows] * norms / self.rest
        return np.where(df > 0, df, np.nan)


class _Robust(_Adjusted):
    scalars = _Ridge.scalars

    @lazy
    def dispersion(self) -> np.ndarray:
        """The squared scale of each refit."""
        model, result = self.fit.model, np.full(len(self.rows), np.nan)
        method: Any = self.fit.method
        for k in np.flatnonzero(self.exists):
            others = model.resampled(np.arange(model.n) != self.rows[k])
            result[k] = method.scale_at(others, self.coef[k]) ** 2
        return result


def adjusted_measures(fit: Fitted) -> type[Measures] | None:
    """The measures for one of these fits; None for any other."""
    if fit.can("maximum"):
        return None
    if fit.ridge:
        return Measures if "variance" in fit.traits else _Ridge
    return _Adjusted if fit.require_glm().robustness is None else _Robust
