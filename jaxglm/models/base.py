"""What the results of all models share."""

import os
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxglm import errors
from jaxglm.core.newton import Box
from jaxglm.core.objective import RowObjective
from jaxglm.core.status import Status, is_converged
from jaxglm.errors import FitWarning, InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.models.summary import Summary, number


class Note(NamedTuple):
    """A line for the summary. With a category it is also a warning when the model is fitted."""

    message: str
    category: type[FitWarning] | None = None


class Refit(NamedTuple):
    """A model's `_estimates` on reweighted rows, and a bound on the error in each."""

    estimates: np.ndarray
    error: np.ndarray
    status: Status


class LocalModel(NamedTuple):
    """A fit as the minimum `theta` of a row objective, whose first rows are the fit's."""

    objective: RowObjective
    theta: np.ndarray
    box: Box
    #: Maps an (m, P) array of θ to the fit's `_estimates`.
    to_estimates: Callable[[np.ndarray], np.ndarray]


class Estimates:
    """Immutable estimates with their Wald inference.

    A subclass provides `summary` and the private properties that raise NotImplementedError.
    """

    family: Family
    status: Status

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

    @property
    def _n_coef(self) -> int:
        return len(self._frame.predictor.columns)

    @property
    def _n_parameters(self) -> float:
        return int(self._estimates.notna().sum())

    def _require(self, inference: Literal["wald", "likelihood"]) -> None:
        if reason := self._no_wald if inference == "wald" else self._no_likelihood_ratio:
            raise InputError(reason)

    def _refit(self, frequencies: np.ndarray, start: np.ndarray | None = None) -> Refit:
        """Fit again with other frequencies on the used rows, from `start` or from this fit."""
        raise InputError(f"A {type(self).__name__} cannot be refitted without some of its rows.")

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
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.stdtrit(df, (1 + level) / 2))


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def listing(names: Sequence[Any], most: int = 8) -> str:
    """Some names for a message."""
    shown = ", ".join(map(str, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
