"""The result of fitting a mixture."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxglm._checks import check_choice
from jaxglm._runtime import double_precision, lazy
from jaxglm.engine.status import Status
from jaxglm.models import storage
from jaxglm.models.base import critical_value
from jaxglm.models.censoring import censor, limits_of
from jaxglm.models.mixture import prediction
from jaxglm.models.mixture.parameters import flatten
from jaxglm.models.mixture.state import MixtureState
from jaxglm.models.summary import Summary, number

_METHODS = {"auto": "EM, then Newton's method", "em": "EM", "mcem": "Monte Carlo EM"}


@storage.saved_as("mixture")
class MixtureFit(MixtureState):
    """A fitted mixture of GLMs, as `jaxglm.mixture` returns it.

    Components are numbered from 0 in ascending order of their mean fitted value. In flat tables
    "x[1]" is component 1's coefficient of x, and "x" a shared one.

    Attributes
    ----------
    family : Family
        With the estimated parameter filled in: an array if each component has its own.
    status : Status
    """

    @property
    def components(self) -> int:
        return self._options.components

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients, by design column and component. A shared one is repeated."""
        return self._by_component(self._found.params.coef, self._frame.predictor.columns)

    @property
    def se(self) -> pd.DataFrame:
        """Their standard errors, from the observed information about all parameters."""
        errors = self._errors[self._catalogue.places.coef]
        return self._by_component(errors, self._frame.predictor.columns)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided Wald p-values of the coefficients."""
        return 2 * special.ndtr(-abs(self.coef / self.se))

    @property
    def proportions(self) -> pd.Series:
        """The membership probabilities, averaged over the rows or groups."""
        return pd.Series(self._found.params.proportions, self._labels, name="proportion", copy=True)

    @property
    def dispersion(self) -> pd.Series:
        """Each component's φ, by maximum likelihood where it is free. For the Gaussian it is σ²."""
        values = np.full(self.components, self.family.dispersion)
        return pd.Series(values, self._labels, name="dispersion")

    @property
    def membership(self) -> pd.DataFrame:
        """The coefficients of each component's log odds against component 0."""
        predictor = self._frame.extra_predictors.get("membership")
        columns = ["Intercept"] if predictor is None else predictor.columns
        return self._by_component(self._found.params.membership, columns)

    @property
    def family_params(self) -> pd.DataFrame:
        """Dispersions or alphas, proportions and membership coefficients, with standard errors."""
        return self._table(self._catalogue.others)

    @property
    def loglik(self) -> float:
        """The observed log-likelihood at the estimates, constants included."""
        return self._found.loglik

    @property
    def deviance(self) -> float:
        """−2 `loglik`. A mixture has no saturated fit to measure from."""
        return -2 * self.loglik

    @lazy
    def null_deviance(self) -> float:
        """`deviance` of one component with only the offset and the intercept; NaN without one."""
        if not self._frame.predictor.has_intercept:
            return np.nan
        null = self._with_components(1, self._frame.with_terms())
        return null.deviance if null.converged else np.nan

    @property
    def df_resid(self) -> float:
        """`nobs` less the number of estimated parameters of all kinds."""
        return self.nobs - self._n_parameters

    @property
    def icl(self) -> float:
        """`bic` − 2 Σ log of each row's or group's largest posterior: overlap is penalised."""
        return self.bic - 2 * float(self._problem.units.mass @ np.log(self._posterior.max(axis=1)))

    @property
    def posterior(self) -> pd.DataFrame:
        """Each component's probability given the response, indexed like the data."""
        return self._frame.expand(self._posterior, columns=self._labels)

    def classify(self) -> pd.Series:
        """Each row's likeliest component. If some rows were not used, they are <NA>."""
        labels = self._frame.expand(self._posterior.argmax(axis=1).astype(float), name="component")
        return labels.astype("int64" if self._frame.used.all() else "Int64")

    @property
    def fitted(self) -> pd.Series:
        """The marginal means before any censoring, indexed like the data."""
        return self.predict().rename("fitted")

    @property
    def trace(self) -> pd.Series:
        """The log-likelihood at each iteration of the best start."""
        trace = self._found.trace
        return pd.Series(trace, pd.RangeIndex(len(trace), name="step"), name="loglik", copy=True)

    @property
    def starts(self) -> pd.DataFrame:
        """The `loglik`, `status` and `steps` of each start. Those that were given come first."""
        loglik, status, steps = self._found.starts
        words = [str(Status(int(code))) for code in status]
        return pd.DataFrame({"loglik": loglik, "status": words, "steps": steps}).rename_axis(
            "start"
        )

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct ends of the starts, best first: `loglik`, `status` and how many `starts`."""
        return self._optima.copy()

    @property
    def mc_error(self) -> pd.Series:
        """The Monte Carlo standard error of each estimate; 0 unless the method is "mcem"."""
        catalogue, errors = self._catalogue, self._found.mc_error
        shown = np.append(catalogue.free[: self._n_coef], catalogue.others)
        values = np.zeros(len(shown)) if errors is None else errors[shown]
        return pd.Series(values, catalogue.names[shown].tolist(), name="mc_error")

    @property
    def draws(self) -> pd.Series:
        """The draws for each censored row and component at each iteration; 0 unless "mcem"."""
        draws = self._found.draws
        return pd.Series(0 if draws is None else draws, self.trace.index, name="draws", copy=True)

    def vcov(self, kind: str | None = None) -> pd.DataFrame:
        """The coefficients' covariance or, with ``kind="observed"``, all free parameters'."""
        return self._covariance_table(kind)

    @double_precision
    def predict(
        self,
        data: Any = None,
        *,
        kind: str = "marginal",
        scale: str = "response",
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
        weights: Any = None,
    ) -> Any:
        """Predict for new rows, or for the fit's own. Means are those before any censoring.

        Parameters
        ----------
        kind : str
            "marginal": the mean over the components, as a Series. The others give a column for
            each component. "components": its mean. "membership": its probability before the
            response is seen. "posterior": its probability given the responses in `data`.
        scale : {"response", "link"}
            "link" gives the components' linear predictors.
        interval : {None, "confidence"}
            For the marginal mean: a DataFrame of `estimate`, its `se`, `lower` and `upper`.
        offset, weights : column name or array, optional
            For the new rows, where the fit's own columns do not supply them.
        """
        return prediction.predict(self, data, kind, scale, interval, level, offset, weights)

    @double_precision
    def residuals(self, kind: str = "quantile", *, seed: int | None = 0) -> pd.Series:
        """Residuals, indexed like the data.

        Parameters
        ----------
        kind : {"quantile", "response"}
            Quantile residuals are independent and standard normal if the model holds; those of
            counts and censored rows are randomized. Response residuals are y − `fitted`, and NaN
            in censored rows.
        seed : int or None
        """
        check_choice("kind", kind, ["quantile", "response"])
        bounds = self._bounds
        if kind == "quantile":
            return self._frame.expand(self._rows.quantile_residuals(bounds, seed), name=kind)
        fitted = self.fitted.to_numpy()[self._frame.used]
        return self._frame.expand(np.where(bounds.exact, bounds.values - fitted, np.nan), name=kind)

    @double_precision
    def simulate(
        self, n: int = 1, *, seed: int | None = None, left: Any = None, right: Any = None
    ) -> pd.DataFrame:
        """Draw `n` new components and responses for each row, as columns.

        Censored values are recorded at their limit. `left` and `right` are numbers, columns or
        arrays, by default those of the formula; ``left=-np.inf, right=np.inf`` censors nothing.
        Binomial draws are proportions.
        """
        limits = limits_of(self._frame, self.family, self._frame, self._frame.data, left, right)
        draws = censor(self._rows.draw(n, seed)[0], *limits)
        return self._frame.expand(draws, columns=range(draws.shape[1]))

    @double_precision
    def summary(self) -> Summary:
        """The estimates, their tests and the fit's statistics, for a terminal or a notebook."""
        places, varying = self._catalogue.places.coef, np.array(self._problem.layout.varying)
        columns = np.array(self._frame.predictor.columns, object)
        parts = {f"Component {k}": (varying, k) for k in range(self.components)}
        tables = {
            caption: self._tests(places[rows, k]).set_axis(columns[rows])
            for caption, (rows, k) in (parts | {"Shared": (~varying, 0)}).items()
            if rows.any()
        }
        tables["Other parameters"] = self._table(self._catalogue.others, noise=True)
        statistics = {
            "Log-likelihood": number(self.loglik),
            "AIC, BIC, ICL": ", ".join(number(value) for value in (self.aic, self.bic, self.icl)),
        }
        title = f"Mixture of {self.components} component{'s' * (self.components > 1)}"
        return Summary(
            title, self._facts(), tables, statistics, [note.message for note in self._notes]
        )

    def _facts(self) -> dict[str, str]:
        facts, frame, found = super()._facts(), self._frame, self._found
        if frame.response.is_censored:
            facts["Response"] = self._bounds.describe(frame.frequencies)
        if "membership" in frame.extra_formulas:
            facts["Membership"] = frame.extra_formulas["membership"]
        if (group := self._problem.units.group) is not None:
            facts["Groups"] = f"{group.max() + 1:,}"
        facts["Method"] = f"{_METHODS[self._options.method]}: {len(found.trace):,} steps"
        if found.draws is not None:
            facts["Method"] += f", ending with {found.draws[-1]:,} draws"
        facts["Starts"] = f"{self._optima['starts'][0]} of {len(found.starts.steps)} ended here"
        return facts | {"Standard errors": "observed information"}

    def _coefficient_table(self) -> pd.DataFrame:
        return self._tests(self._catalogue.free[: self._n_coef])

    @property
    def _labels(self) -> pd.Index:
        return pd.RangeIndex(self.components, name="component")

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self._found.cov))

    def _by_component(self, values: np.ndarray, rows: Any) -> pd.DataFrame:
        return pd.DataFrame(values, list(rows), self._labels, copy=True)

    def _table(self, places: np.ndarray, noise: bool = False) -> pd.DataFrame:
        columns = {"estimate": flatten(self._found.params)[places], "se": self._errors[places]}
        if noise and self._found.mc_error is not None:
            columns["MC error"] = self._found.mc_error[places]
        return pd.DataFrame(columns, self._catalogue.names[places].tolist())

    def _tests(self, places: np.ndarray) -> pd.DataFrame:
        table = self._table(places, noise=True)
        z, margin = table["estimate"] / table["se"], critical_value(0.95, np.inf) * table["se"]
        ends = {"2.5%": table["estimate"] - margin, "97.5%": table["estimate"] + margin}
        return table.assign(z=z, p=2 * special.ndtr(-abs(z)), **ends)
