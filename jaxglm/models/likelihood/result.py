"""What censored and random-intercept fits share: one likelihood, maximised in all parameters."""

from typing import Any, Self

import numpy as np
import pandas as pd

from jaxglm._checks import listing
from jaxglm._runtime import double_precision, lazy
from jaxglm.engine import elementwise, residuals
from jaxglm.engine.rowwise import times
from jaxglm.engine.status import Status, status_named
from jaxglm.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InputError,
    SeparationWarning,
)
from jaxglm.families import Family, as_family
from jaxglm.families.tweedie import Tweedie
from jaxglm.formula import ModelFrame
from jaxglm.models.base import Fit, Note, Refit
from jaxglm.models.censoring import Bounds, bounds_of
from jaxglm.models.glm.notes import aliasing_notes
from jaxglm.models.likelihood.problem import Outcome
from jaxglm.models.response import check_response, distribution_weights
from jaxglm.models.summary import Summary, number

_RUNAWAY = {
    ("dispersion", -1): "dispersion escapes to 0, because the model can meet every row's value or "
    "bounds exactly. Use fewer terms, or give the family a known dispersion=",
    ("dispersion", 1): "dispersion escapes to infinity, because the bounds do not show the scale "
    "of the response. Give the family a known dispersion=",
    ("alpha", 1): "alpha escapes to infinity. Give NegativeBinomial a known alpha",
    ("intercept_sd", 1): "intercept_sd escapes to infinity, because the response varies within no "
    "group. Use one row for each group in jaxglm.glm",
}


def likelihood_family(family: Any, model: str) -> Family:
    """The family, if `model` can maximise its likelihood."""
    family = as_family(family)
    if not family.has_likelihood or isinstance(family, Tweedie):
        raise InputError(
            f"{model} cannot use {family.name}. Choose Gaussian, LogNormal, Gamma or "
            "InverseGaussian for measurements, and Poisson or NegativeBinomial for counts."
        )
    return family


class LikelihoodFit(Fit):
    """A maximum-likelihood fit whose standard errors come from the joint observed information."""

    _outcome: Outcome
    #: The names of the estimates that follow the coefficients.
    _parameter_names: tuple[str, ...]

    def __init__(
        self, frame: ModelFrame, family: Family, outcome: Outcome, names: Any, **attributes: Any
    ) -> None:
        if outcome.status == Status.NO_START:
            raise InputError(outcome.status.message)
        super().__init__(
            status=outcome.status,
            _frame=frame,
            _requested=family,
            _outcome=outcome,
            _parameter_names=tuple(names),
            **attributes,
        )
        self.__dict__["family"] = self._family_at(outcome.estimates)

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood, constants included."""
        return self._outcome.loglik

    @property
    def deviance(self) -> float:
        """−2 `loglik`. These models have no saturated fit to measure from."""
        return -2 * self.loglik

    @lazy
    def null_deviance(self) -> float:
        """`deviance` with only the offset, and the intercept if the model has one."""
        null = self._with_frame(self._null_frame())
        return null.deviance if null.converged else np.nan

    @property
    def dispersion(self) -> float:
        """φ, by maximum likelihood where it is free. For the Gaussian it is σ²."""
        return float(self.family.dispersion)

    @property
    def df_resid(self) -> float:
        """`nobs` less the number of estimated parameters of all kinds."""
        return self.nobs - self._n_parameters

    def vcov(self, kind: str | None = None) -> pd.DataFrame:
        """The coefficients' covariance or, with ``kind="observed"``, that of all parameters."""
        return self._covariance_table(kind)

    @double_precision
    def summary(self) -> Summary:
        """The estimates, their tests and the fit's statistics, for a terminal or a notebook."""
        tables = {"Coefficients": self._coefficient_table()}
        if len(self.family_params):
            tables["Other parameters"] = self.family_params
        facts = self._facts() | {"Standard errors": "observed information"}
        notes = [note.message for note in self._notes]
        return Summary(self._title, facts, tables, self._statistics(), notes)

    # What a subclass provides.

    _title: str

    @lazy
    def _problem(self) -> Any:
        """Has `with_rows`, `solve` and `loglik_at`, like `LikelihoodProblem`."""
        raise NotImplementedError

    def _with_frame(self, frame: ModelFrame) -> Self:
        """The same kind of fit for another formula on the same rows."""
        raise NotImplementedError

    # Estimates.

    @lazy
    def _estimates(self) -> pd.Series:
        names = [*self._frame.predictor.columns, *self._parameter_names]
        return pd.Series(self._outcome.estimates, names)

    @lazy
    def _covariance(self) -> np.ndarray:
        return self._covariance_from(self._outcome.root)

    def _covariance_from(self, root: np.ndarray) -> np.ndarray:
        known = self._outcome.root.any(axis=1)
        return np.where(np.outer(known, known), root @ root.T, np.nan)

    @property
    def _coef(self) -> np.ndarray:
        return np.nan_to_num(self._outcome.estimates[: self._n_coef])

    def _family_at(self, estimates: np.ndarray) -> Family:
        own = {"dispersion", *(parameter.name for parameter in self._requested.estimated)}
        values = zip(self._parameter_names, estimates[self._n_coef :].tolist(), strict=True)
        return self._requested.with_values({name: v for name, v in values if name in own})

    def _refit(self, frequencies: np.ndarray, start: np.ndarray | None = None) -> Refit:
        problem = self._problem.with_rows(frequencies=frequencies)
        outcome = problem.solve(self._outcome.estimates if start is None else start)
        return Refit(outcome.estimates, outcome.error, outcome.status)

    def _loglik_at(self, estimates: np.ndarray) -> np.ndarray:
        return self._problem.loglik_at(estimates)

    def _null_frame(self) -> ModelFrame:
        return self._frame.with_terms()

    # Rows.

    @lazy
    def _bounds(self) -> Bounds:
        return bounds_of(self._frame, self._requested)

    @property
    def _weights(self) -> np.ndarray:
        return distribution_weights(self._frame)

    @lazy
    def _eta(self) -> np.ndarray:
        return times(self._frame.predictor.design, self._coef) + self._frame.offset

    def _rows(self, data: Any, offset: Any, weights: Any) -> tuple[Any, Any, np.ndarray, Any]:
        """The rows to predict, with their design, linear predictor and weights."""
        rows = self._new_rows(data, offset, weights)
        if rows is self._frame:
            return rows, rows.predictor.design, self._eta, self._weights
        return rows, rows.design, times(rows.design, self._coef) + rows.offset, rows.weights

    def _tails_at_bounds(self, eta: np.ndarray) -> np.ndarray:
        """(log cdf, log sf) just below each row's lower bound and at its upper: (2, 2, n)."""
        bounds, weights = self._bounds, self._weights
        half = self.family.discrete / 2 / (weights if self.family.weights_are == "trials" else 1)
        ends = bounds.lower - half, bounds.upper + half
        columns = eta, self.dispersion, weights
        return np.array([elementwise.log_tails(self.family, y, *columns) for y in ends])

    def _quantile_residuals(self, eta: np.ndarray, seed: int | None) -> np.ndarray:
        below, at = self._tails_at_bounds(eta)
        return residuals.randomized_quantile(below, at, seed)

    # Words.

    @lazy
    def _notes(self) -> list[Note]:
        return self._solution_notes()

    def _solution_notes(self) -> list[Note]:
        frame, outcome, p = self._frame, self._outcome, self._n_coef
        names = self._estimates.index
        notes = check_response(frame, self._requested)
        notes += aliasing_notes(names[self._estimates.isna()].tolist())
        if self.status == Status.SEPARATION:
            return [*notes, Note(self._separation_message(), SeparationWarning)]
        if not self.converged:
            return [*notes, Note(self.status.message, ConvergenceWarning)]
        if outcome.on_edge.any():
            message = (
                f"The maximum lies on the boundary: the fitted mean is at the end of its range in "
                f"{frame.describe_rows(outcome.on_edge)}. Standard errors and Wald tests do not "
                "hold there. The log link avoids this."
            )
            notes.append(Note(message, BoundaryWarning))
        for name in names[p:][~outcome.root[p:].any(axis=1)]:
            message = f"The estimate {name} = 0 lies on the boundary of its range, so it has no "
            message += "standard error. The other results are those of the model without it."
            notes.append(Note(message, BoundaryWarning))
        return notes

    def _separation_message(self) -> str:
        outcome, names, p = self._outcome, self._estimates.index, self._n_coef
        causes = [
            _RUNAWAY.get((name, sign), f"{name} escapes")
            for name, sign in zip(names[p:], outcome.infinite[p:], strict=True)
            if sign
        ]
        if outcome.infinite[:p].any():
            causes.append(
                f"the mean runs to an end of its range in "
                f"{self._frame.describe_rows(outcome.on_edge)}, as happens when a level is wholly "
                f"censored or has only zeros. These coefficients are infinite or undetermined: "
                f"{listing(names[:p][outcome.infinite[:p] != 0].tolist())}. Merge such levels, or "
                "drop the term"
            )
        return (
            f"The likelihood has no finite maximum: {'. Also, '.join(causes)}. The estimates and "
            "tests only show where the search stopped."
        )

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        if self._frame.response.is_censored:
            facts["Response"] = self._bounds.describe(self._frame.frequencies)
        return facts

    def _statistics(self) -> dict[str, str]:
        statistics = {
            "Log-likelihood": number(self.loglik),
            "AIC, BIC": f"{number(self.aic)}, {number(self.bic)}",
        }
        if self.family.name in ("Gaussian", "LogNormal"):
            label = "Residual sd" + " of log y" * (self.family.name == "LogNormal")
            return {label: number(self.dispersion**0.5)} | statistics
        return statistics

    # Saving.

    def _saved_estimates(self) -> dict[str, Any]:
        outcome = self._outcome
        return {
            "coef": outcome.estimates[: self._n_coef],
            "parameters": self._estimates.iloc[self._n_coef :].to_dict(),
            "vcov_root": outcome.root,
            "loglik": outcome.loglik,
            "status": str(outcome.status),
            "infinite": outcome.infinite,
            "on_edge": outcome.on_edge,
        }

    @staticmethod
    def _saved_outcome(saved: dict[str, Any]) -> tuple[Outcome, list[str]]:
        estimates = np.append(saved["coef"], list(saved["parameters"].values()))
        status = status_named(saved["status"])
        outcome = Outcome(
            *(estimates, np.zeros_like(estimates), saved["vcov_root"], saved["loglik"], status),
            *(saved["infinite"], saved["on_edge"]),
        )
        return outcome, list(saved["parameters"])
