"""Deletion measures of the fits that do not maximise a likelihood: ridge, Firth and robust."""

from typing import Any

import numpy as np

from jaxglm._runtime import lazy
from jaxglm.diagnostics.influence.exact import Exact
from jaxglm.engine.deletion import totals
from jaxglm.engine.rowwise import squared_norms
from jaxglm.errors import InputError
from jaxglm.models.glm.firth import FirthFit
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.glm.ridge import RidgeFit
from jaxglm.models.glm.robust import RobustFit


class _Adjusted(Exact):
    """Refits are exact. The measures that rest on a maximum of the likelihood are refused."""

    scalars: Any = tuple(name for name in Exact.scalars if name != "likelihood_distance")

    def get(self, name: str) -> np.ndarray:
        if name in Exact.scalars and name not in self.scalars:
            raise InputError(
                f"`{name}` does not hold for a {type(self.fit).__name__}. It has coef, dfbetas, "
                f"{', '.join(self.scalars)} and error."
            )
        return super().get(name)

    @lazy
    def mean_shift_statistic(self) -> np.ndarray:
        """The row's deviance as the others predict it, over the variance of that prediction."""
        return self.own(totals.deviance, self.points) * self.rest / self.comparable_dispersion


class _Ridge(_Adjusted):
    fit: RidgeFit
    scalars = tuple(name for name in _Adjusted.scalars if name != "covratio")

    @property
    def remaining_df(self) -> np.ndarray:
        """Without a row, the penalty takes w x'CΛCx / (1 − h) more of the effective df."""
        fit = self.fit
        assert fit._problem.ridge is not None
        matrix = fit._root @ fit._root.T * np.sqrt(fit._problem.ridge)
        norms = squared_norms(fit._frame.predictor.design.take(self.rows), matrix)
        df = fit.df_resid - self.copies + fit._fisher_weights[self.rows] * norms / self.rest
        return np.where(df > 0, df, np.nan)


class _Robust(_Adjusted):
    fit: RobustFit
    scalars = _Ridge.scalars

    @lazy
    def dispersion(self) -> np.ndarray:
        """The squared scale of each refit."""
        fit, points, result = self.fit, self.points, np.full(len(self.rows), np.nan)
        for k in np.flatnonzero(points.exists):
            others = fit._frame.frequencies * (np.arange(len(fit._y)) != self.rows[k])
            problem = fit._problem.with_rows(frequencies=others)
            result[k] = problem.at(fit._solution, points.theta + points.shift[k]).dispersion
        return result


def adjusted_measures(fit: object, method: str) -> type[Exact] | None:
    """The measures for one of these fits; None for any other."""
    kinds: dict[type[GLMFit], type[Exact]] = {
        FirthFit: _Adjusted,
        RidgeFit: _Ridge,
        RobustFit: _Robust,
    }
    kind = next((kind for cls, kind in kinds.items() if isinstance(fit, cls)), None)
    if kind is not None and method != "exact":
        raise InputError(
            f"One-step measures start from a maximum of the likelihood, which a "
            f"{type(fit).__name__} is not. Use method='exact'."
        )
    return kind
