"""The result of fitting a GLM."""

from typing import Any

import numpy as np
import pandas as pd

from jaxglm._checks import check_choice
from jaxglm._runtime import double_precision, lazy
from jaxglm.engine import elementwise, residuals, simulation
from jaxglm.engine.design import Design
from jaxglm.engine.status import Status
from jaxglm.families.lognormal import LogNormal
from jaxglm.models.covariance import Covariance
from jaxglm.models.glm.prediction import predict
from jaxglm.models.glm.problem import Problem
from jaxglm.models.glm.state import GLMState
from jaxglm.models.summary import Summary, number


class GLMFit(GLMState):
    """A fitted generalized linear model, as `jaxglm.glm` returns it.

    Attributes
    ----------
    family : Family
        With the estimated parameters filled in.
    status : Status
    """

    @lazy
    def null_deviance(self) -> float:
        """The deviance with only the offset, and the intercept if the model has one."""
        frame, problem = self._frame, self._problem
        eta, copies = frame.offset, frame.frequencies
        averaged = not (frame.offset.any() or isinstance(self.family, LogNormal))
        if frame.predictor.has_intercept and not averaged:
            null = Problem(
                Design(np.ones((len(problem.rows.y), 1))), problem.rows, self.family, _ONE
            )
            solution = null.solve()
            reached = solution.converged or solution.status == Status.SEPARATION
            return max(float(solution.deviance), 0.0) if reached else np.nan
        if frame.predictor.has_intercept:
            if np.ptp(self._y) == 0:
                return 0.0
            eta = elementwise.link(
                self.family, [np.average(self._y, weights=copies * self._weights)]
            )
        return float(
            (copies * self._weights) @ elementwise.unit_deviance(self.family, self._y, eta)
        )

    @lazy
    def loglik(self) -> float:
        """The full log-likelihood, at the maximum-likelihood φ; NaN for a quasi family."""
        if not self.family.has_likelihood:
            return np.nan
        if self._ml_dispersion == 0:
            return np.inf
        copies = self._frame.frequencies * self._weights / self._distribution_weights
        columns = (self._y, self._eta, self._ml_dispersion, self._distribution_weights)
        return float(copies @ elementwise.log_prob(self.family, *columns))

    @double_precision
    def vcov(
        self, kind: str | None = None, *, cluster: Any = None, lags: int | None = None
    ) -> pd.DataFrame:
        """The covariance of the estimates.

        Parameters
        ----------
        kind : str, optional
            By default, the coefficients' covariance behind `se`. "expected" and "observed" invert
            that information, and also cover estimated family parameters such as alpha. "HC0" to
            "HC3", "cluster" and "newey-west" are sandwiches for the coefficients.
        cluster : column name or array, optional
        lags : int, optional
            For "newey-west"; by default ⌊4 (n / 100)^(2/9)⌋.
        """
        names, choice = self._estimates.index, self._cov
        if cluster is not None or lags is not None or kind not in (None, choice.kind):
            labels = None if cluster is None else self._frame.column(cluster, "cluster")
            choice = Covariance.checked(self._frame, kind, labels, lags)
        if kind is not None and choice.kind == "observed":
            matrix = self._observed_covariance
        elif kind is not None and choice.kind == "expected":
            matrix = self._joined(self._coef_covariance(choice), self._expected_family_covariance())
        else:
            matrix, names = self._coef_covariance(choice), names[: self._n_coef]
        return pd.DataFrame(matrix, names, names, copy=True)

    @double_precision
    def residuals(
        self, kind: str = "deviance", *, standardized: bool = False, seed: int | None = 0
    ) -> pd.Series:
        """Residuals, indexed like the data. Those of a row with a frequency are one copy's.

        Parameters
        ----------
        kind : {"deviance", "pearson", "response", "working", "anscombe", "quantile"}
        standardized : bool
            Divide deviance, Pearson or Anscombe residuals by √(φ (1 − h)).
        seed : int or None
            For the randomization of quantile residuals of discrete responses.
        """
        check_choice("kind", kind, [*residuals.KINDS, "quantile"])
        if standardized:
            check_choice("A standardized kind", kind, ["deviance", "pearson", "anscombe"])
        if kind == "quantile":
            weights = self._whole(self._distribution_weights, self._y)
            values = residuals.quantile(
                self.family, self._y, self._eta, weights, self.dispersion, seed
            )
        else:
            values = self._residuals(kind)
        return self._frame.expand(self._standardize(values) if standardized else values, name=kind)

    @double_precision
    def predict(
        self,
        data: Any = None,
        *,
        scale: str = "response",
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
        weights: Any = None,
    ) -> Any:
        """Predict the mean for new rows, or for the fit's own.

        Parameters
        ----------
        scale : {"response", "link", "mean"}
            "response" is the inverse link: the mean, or for `LogNormal` the median.
        interval : {None, "confidence", "prediction"}
            For the mean, or for a new response. Both allow for the uncertainty of the coefficients.
        offset, weights : column name or array, optional
            For the new rows, where the fit's own columns do not supply them. Weights are the
            precisions or trials of a prediction interval.

        Returns
        -------
        Series, or with an interval a DataFrame of `estimate`, its `se`, `lower` and `upper`.
        """
        return predict(self, data, scale, interval, level, offset, weights)

    @double_precision
    def simulate(self, n: int = 1, *, seed: int | None = None) -> pd.DataFrame:
        """Draw `n` new responses for each row, as columns. Binomial draws are proportions."""
        weights = self._whole(self._distribution_weights)
        draws = simulation.draw(self.family, self._eta, weights, self.dispersion, n, seed)
        return self._frame.expand(draws, columns=range(draws.shape[1]))

    @double_precision
    def summary(self) -> Summary:
        """The estimates, their tests and the fit's statistics, for a terminal or a notebook."""
        tables = {"Coefficients": self._coefficient_table()}
        if len(self.family_params):
            tables["Family parameters"] = self.family_params
        facts = self._facts() | {"Standard errors": str(self._cov)}
        notes = [note.message for note in self._notes]
        return Summary("Generalized linear model", facts, tables, self._statistics(), notes)

    def _statistics(self) -> dict[str, str]:
        null_df = self.nobs - self._frame.predictor.has_intercept
        source = "Pearson" if self._problem.family.dispersion is None else "fixed"
        statistics = {
            "Deviance": f"{number(self.deviance)} on {number(self.df_resid)} df",
            "Null deviance": f"{number(self.null_deviance)} on {number(null_df)} df",
            "Dispersion": f"{number(self.dispersion)} ({source})",
        }
        if self.family.has_likelihood:
            statistics["Log-likelihood"] = number(self.loglik)
            statistics["AIC, BIC"] = f"{number(self.aic)}, {number(self.bic)}"
        return statistics


_ONE = np.ones(1, bool)
