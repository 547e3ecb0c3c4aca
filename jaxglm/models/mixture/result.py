"""The result of fitting a mixture."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxglm.engine.status import Status
from jaxglm.models.mixture.notes import distinct_optima
from jaxglm.models.mixture.parameters import Catalogue, flatten
from jaxglm.results.fit import Fit
from jaxglm.results.fitted import Fitted


class MixtureFit(Fit):
    """A fitted mixture of GLMs, as `jaxglm.mixture` returns it.

    Components are numbered from 0 in ascending order of their mean fitted value. In flat tables
    "x[1]" is component 1's coefficient of x, and "x" a shared one.

    `family` holds an array for a parameter of which each component has its own. `null_deviance` is
    that of one component.
    """

    @property
    def components(self) -> int:
        return self._fitted.options["components"]

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients, by design column and component. A shared one is repeated."""
        return self._by_component(self._found.params.coef, self._fitted.frame.predictor.columns)

    @property
    def se(self) -> pd.DataFrame:
        """Their standard errors, from the observed information about all parameters."""
        errors = np.sqrt(np.diag(flat_covariance(self._fitted)))[self._catalogue.places.coef]
        return self._by_component(errors, self._fitted.frame.predictor.columns)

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
        predictor = self._fitted.frame.extra_predictors.get("membership")
        columns = ["Intercept"] if predictor is None else predictor.columns
        return self._by_component(self._found.params.membership, columns)

    @property
    def family_params(self) -> pd.DataFrame:
        """Dispersions or alphas, proportions and membership coefficients, with standard errors."""
        return flat_table(self._fitted, self._catalogue.others)

    @property
    def icl(self) -> float:
        """`bic` − 2 Σ log of each row's or group's largest posterior: overlap is penalised."""
        model = self._fitted.model
        mass = model.copies  # The rows of a group share one unit.
        mass = (
            mass if model.groups is None else mass / np.bincount(model.groups, mass)[model.groups]
        )
        return self.bic - 2 * float(mass @ np.log(self._fitted.posterior.max(axis=1)))

    @property
    def posterior(self) -> pd.DataFrame:
        """Each component's probability given the response, indexed like the data."""
        return self._fitted.frame.expand(self._fitted.posterior, columns=self._labels)

    def classify(self) -> pd.Series:
        """Each row's likeliest component. If some rows were not used, they are <NA>."""
        labels = self._fitted.frame.expand(
            self._fitted.posterior.argmax(axis=1).astype(float), name="component"
        )
        return labels.astype("int64" if self._fitted.frame.used.all() else "Int64")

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
        resolution = {"auto": 1e-5, "em": 1e-3, "mcem": 0.05}[self._fitted.options["method"]]
        return distinct_optima(self._found.starts, resolution)

    @property
    def mc_error(self) -> pd.Series:
        """The Monte Carlo standard error of each estimate; 0 unless the method is "mcem"."""
        catalogue, errors = self._catalogue, self._found.mc_error
        shown = np.append(catalogue.free[: catalogue.n_coef], catalogue.others)
        values = np.zeros(len(shown)) if errors is None else errors[shown]
        return pd.Series(values, catalogue.names[shown].tolist(), name="mc_error")

    @property
    def draws(self) -> pd.Series:
        """The draws for each censored row and component at each iteration; 0 unless "mcem"."""
        draws = self._found.draws
        return pd.Series(0 if draws is None else draws, self.trace.index, name="draws", copy=True)

    @property
    def _found(self) -> Any:
        return self._fitted.estimate.record

    @property
    def _catalogue(self) -> Catalogue:
        return self._fitted.prepared.catalogue

    @property
    def _labels(self) -> pd.Index:
        return pd.RangeIndex(self.components, name="component")

    def _by_component(self, values: np.ndarray, rows: Any) -> pd.DataFrame:
        return pd.DataFrame(values, list(rows), self._labels, copy=True)


def flat_covariance(fitted: Fitted) -> np.ndarray:
    """That of the flattened `Parameters`, which are functions of the free ones."""
    cov, root = fitted.estimate.record.cov, fitted.estimate.root
    if not (fitted.cov.is_sandwich and np.isfinite(root).all()):
        return cov
    inverse = np.linalg.pinv(root)
    flat = np.nan_to_num(cov[:, fitted.prepared.catalogue.free]) @ inverse.T @ inverse @ fitted.root
    return flat @ flat.T + 0 * cov


def flat_table(fitted: Fitted, places: np.ndarray, noise: bool = False) -> pd.DataFrame:
    """Some entries of the flattened `Parameters`, with their standard errors."""
    found, errors = fitted.estimate.record, np.sqrt(np.diag(flat_covariance(fitted)))
    columns = {"estimate": flatten(found.params)[places], "se": errors[places]}
    if noise and found.mc_error is not None:
        columns["MC error"] = found.mc_error[places]
    return pd.DataFrame(columns, fitted.prepared.catalogue.names[places].tolist())
