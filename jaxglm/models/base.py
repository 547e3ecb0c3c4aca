"""What the results of all models share."""

import os
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from jaxglm import errors
from jaxglm._checks import check_choice, check_level
from jaxglm._runtime import lazy
from jaxglm.engine.estimate import LocalModel as LocalModel
from jaxglm.engine.estimate import Refit as Refit
from jaxglm.engine.status import Status, is_converged
from jaxglm.errors import FitWarning, InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame, pad
from jaxglm.models.estimability import (
    free_directions,
    not_estimable,
    warn_not_estimable,
)
from jaxglm.models.summary import Summary, number


class Note(NamedTuple):
    """A line for the summary. With a category it is also a warning when the model is fitted."""

    message: str
    category: type[FitWarning] | None = None


class Estimates:
    """Immutable estimates with their Wald inference.

    A subclass provides `summary` and the private properties that raise NotImplementedError.
    """

    family: Family
    status: Status
    nobs: Any
    #: The precision of the search.
    _dtype = "float64"

    def __init__(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A fit cannot be changed; fit the model again to get another {name}.")

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def converged(self) -> bool:
        """Whether a maximum was reached, be it on a boundary or without aliased columns."""
        return bool(is_converged(self.status))

    @property
    def coef(self) -> Any:
        """The coefficients, by design column; NaN where one is aliased."""
        return self._estimates.iloc[: self._n_coef].rename("coef").copy()

    @property
    def se(self) -> Any:
        """The coefficients' standard errors."""
        return self._standard_errors().iloc[: self._n_coef]

    @property
    def pvalues(self) -> Any:
        """Two-sided Wald p-values of the coefficients."""
        return (2 * special.stdtr(self._df_tests, -abs(self._wald_statistics()))).rename("p")

    @property
    def family_params(self) -> pd.DataFrame:
        """The estimated parameters other than the coefficients, with their standard errors."""
        table = pd.DataFrame({"estimate": self._estimates, "se": self._standard_errors()})
        return table.iloc[self._n_coef :]

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals for the coefficients. `jaxglm.profile` gives likelihood intervals."""
        margin = critical_value(level, self._df_tests) * self._standard_errors()
        ends = {"lower": self._estimates - margin, "upper": self._estimates + margin}
        return pd.DataFrame(ends).iloc[: self._n_coef]

    def summary(self) -> Summary:
        raise NotImplementedError

    @property
    def _estimates(self) -> pd.Series:
        """All estimates by name, the coefficients first."""
        raise NotImplementedError

    @property
    def _covariance(self) -> np.ndarray:
        """The covariance of `_estimates` behind the reported standard errors."""
        raise NotImplementedError

    @property
    def _n_coef(self) -> int:
        raise NotImplementedError

    @property
    def _df_tests(self) -> float:
        """Degrees of freedom of t and F tests; infinite for z and χ²."""
        return np.inf

    @property
    def _notes(self) -> Sequence[Note]:
        raise NotImplementedError

    def _standard_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self._covariance)), self._estimates.index, name="se")

    def _rounding_gain(self) -> float:
        """By how many standard errors a relative error of 1 in the data could move the estimates.

        Rounding moves each term in proportion to itself, and collinearity magnifies that.
        """
        se = self._standard_errors().to_numpy()
        known = np.flatnonzero(se > 0)
        correlation = self._covariance[np.ix_(known, known)] / np.outer(se[known], se[known])
        values, vectors = np.linalg.eigh(correlation)
        inflation = np.sqrt(vectors**2 @ (1 / np.maximum(values, np.finfo(float).eps)))
        terms = np.abs(self._estimates.to_numpy()[known] / se[known]) @ inflation
        return terms + np.sqrt(self.nobs) * inflation.max(initial=0)

    def _wald_statistics(self) -> pd.Series:
        return (self._estimates / self._standard_errors()).iloc[: self._n_coef]

    def _warn(self) -> None:
        for note in self._notes:
            if note.category is not None:
                errors.warn(note.message, note.category)

    def _coefficient_table(self) -> pd.DataFrame:
        columns = {
            "estimate": self._estimates.iloc[: self._n_coef],
            "se": self._standard_errors().iloc[: self._n_coef],
            "z" if np.isinf(self._df_tests) else "t": self._wald_statistics(),
            "p": self.pvalues,
        }
        return pd.DataFrame(columns).join(self.conf_int().set_axis(["2.5%", "97.5%"], axis=1))


class Fit(Estimates):
    """The result of fitting a model, with the data behind it.

    Whatever is indexed like the data has a row for every row of it, and NaN in those not used.
    `_refit`, `_loglik_at` and `_local_model` give a model its deletion diagnostics.
    """

    _frame: ModelFrame
    _problem: Any
    #: Why Wald tests, or differences of the likelihood, do not hold for this kind of fit.
    _no_wald: str | None = None
    _no_likelihood_ratio: str | None = None

    def __repr__(self) -> str:
        model = self.formula or "from arrays"
        return f"<{type(self).__name__} {model}; {self.family!r}; {self.status}>"

    @property
    def formula(self) -> str | None:
        return self._frame.formula

    @property
    def nobs(self) -> float:
        """The number of rows used, counting their frequencies."""
        total = float(self._frame.frequencies.sum())
        return int(total) if total.is_integer() else total

    @property
    def loglik(self) -> float:
        raise NotImplementedError

    @property
    def eql(self) -> float:
        """The extended quasi-likelihood of a quasi family; NaN for the others."""
        return np.nan

    @property
    def aic(self) -> float:
        """−2 `loglik` + 2 k, where k counts every estimated parameter."""
        return -2 * self.loglik + 2 * self._n_parameters

    @property
    def bic(self) -> float:
        """−2 `loglik` + k log `nobs`."""
        return float(-2 * self.loglik + np.log(self.nobs) * self._n_parameters)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `jaxglm.load` opens."""
        from jaxglm.models.storage import save

        save(self, path)

    @lazy
    def _requested(self) -> Family:
        """The family as the caller gave it, with None for what was estimated."""
        return self._problem.family

    @property
    def _n_coef(self) -> int:
        return len(self._frame.predictor.columns)

    @property
    def _n_parameters(self) -> float:
        return int(self._estimates.notna().sum())

    def _new_rows(self, data: Any, offset: Any, weights: Any, **options: Any) -> Any:
        """The rows to predict: `NewRows`, or the fit's own frame if `data` is None."""
        frame = self._frame
        if data is None:
            if offset is not None or weights is not None:
                raise InputError("offset= and weights= describe new rows: pass `data` as well.")
            return frame
        rows = frame.new_rows(data, offset=offset, weights=weights, **options)
        warn_not_estimable(rows, self._not_estimable(rows))
        return rows

    def _not_estimable(self, rows: Any) -> np.ndarray:
        return not_estimable(rows.design, self._frame.predictor.design, self._free_directions)

    @lazy
    def _free_directions(self) -> np.ndarray:
        """A column for each aliased coefficient: a direction in which the fit does not change."""
        frame = self._frame
        if not self._estimates.iloc[: self._n_coef].isna().any():
            return np.zeros((len(frame.predictor.columns), 0))
        return free_directions(frame.predictor.padded, pad(frame.weights * frame.frequencies, 0.0))

    def _covariance_table(self, kind: str | None) -> pd.DataFrame:
        """`vcov` of a model that has only the observed information."""
        check_choice("kind", kind, [None, "observed"])
        names = self._estimates.index[: None if kind else self._n_coef]
        return pd.DataFrame(self._covariance[: len(names), : len(names)], names, names, copy=True)

    def _require(self, inference: Literal["wald", "likelihood"]) -> None:
        if reason := self._no_wald if inference == "wald" else self._no_likelihood_ratio:
            raise InputError(reason)

    def _refit(self, frequencies: np.ndarray, start: np.ndarray | None = None) -> Refit:
        """Fit again with other frequencies on the used rows, from `start` or from this fit."""
        raise InputError(f"A {type(self).__name__} cannot be refitted without some of its rows.")

    def _at_maximum(self) -> Self:
        """This fit without any Monte Carlo error, which would pass for the influence of a row."""
        return self

    def _loglik_at(self, estimates: np.ndarray) -> np.ndarray:
        """The log-likelihood of all rows at each row of the (m, P) array `estimates`."""
        return np.full(len(estimates), np.nan)

    def _local_model(self) -> LocalModel | None:
        """The way to fast deletion, for a model that has one."""
        return None

    def _facts(self) -> dict[str, str]:
        frame = self._frame
        rows = [f"{int(frame.used.sum()):,} used"]
        if self.nobs != frame.used.sum():
            rows.append(f"standing for {number(self.nobs)} observations")
        if frame.n_missing:
            rows.append(f"{frame.n_missing:,} dropped for missing values")
        if frame.n_zero_weight:
            rows.append(f"{frame.n_zero_weight:,} left out with weight 0")
        facts = {} if self.formula is None else {"Formula": self.formula}
        if frame.response.modelled_level is not None:
            facts["Modelled"] = f"P({frame.response.name} = {frame.response.modelled_level})"
        family = f"{self.family.name}, {self.family.link.name} link"
        return facts | {"Family": family, "Rows": ", ".join(rows), "Status": str(self.status)}


def critical_value(level: float, df: float) -> float:
    """The quantile of t, or of the normal if `df` is infinite, for a two-sided interval."""
    check_level(level, 0.95)
    return float(special.stdtrit(df, (1 + level) / 2))


def check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a fit, such as jaxglm.glm returns, not a {type(fit).__name__}.")


def check_converged(fit: Any, purpose: str) -> None:
    """`purpose` ends the sentence "There is no estimate …", as "to examine" does."""
    check_fit(fit)
    if not fit.converged:
        raise InputError(
            f"The fit has the status '{fit.status}', so there is no estimate {purpose}. "
            f"{fit.status.message} See the notes in its summary."
        )


def without_row(fit: Fit, row: int, start: np.ndarray | None) -> Refit:
    frequencies = fit._frame.frequencies.copy()
    frequencies[row] = 0
    return fit._refit(frequencies, start)
