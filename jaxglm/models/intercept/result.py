"""The result of fitting a random intercept, whatever its distribution."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxglm._checks import check_choice, listing
from jaxglm._runtime import double_precision, lazy
from jaxglm.engine import elementwise, residuals
from jaxglm.engine.random_intercept import Posterior
from jaxglm.engine.rowwise import rowwise, times
from jaxglm.engine.seeds import generator
from jaxglm.engine.simulation import draw_around
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.families.censoring import response_mean
from jaxglm.models.base import critical_value
from jaxglm.models.censoring import censor, limits_of
from jaxglm.models.intercept.problem import Groups
from jaxglm.models.likelihood.result import LikelihoodFit

_KINDS = ("conditional", "marginal", "typical")


class RandomInterceptFit(LikelihoodFit):
    """A fitted GLM with a random intercept of mean 0, as `jaxglm.random_intercept` returns it.

    Attributes
    ----------
    family : Family
        The distribution given the intercept, with the estimated parameters filled in.
    status : Status
    distribution : {"normal", "npml"}
    """

    distribution: str

    @property
    def intercept_sd(self) -> float:
        """The standard deviation of the random intercept."""
        return float(self.family_params.loc["intercept_sd", "estimate"])

    @property
    def random_effects(self) -> pd.DataFrame:
        """Empirical Bayes predictions of the intercepts, by group or else indexed like the data.

        `estimate`, `sd` and `mode` describe each posterior, with the parameters taken as known.
        """
        table = np.column_stack([*_moments(self._fitted_posterior), self._fitted_posterior.mode])
        columns = ["estimate", "sd", "mode"]
        if self._groups.shared:
            return pd.DataFrame(table, self._groups.labels.copy(), columns)
        return self._frame.expand(table, columns=columns)

    @property
    def fitted(self) -> pd.Series:
        """The means at each row's predicted intercept, indexed like the data."""
        return self.predict().rename("fitted")

    @double_precision
    def predict(
        self,
        data: Any = None,
        *,
        kind: str = "conditional",
        scale: str = "response",
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
        weights: Any = None,
    ) -> Any:
        """Predict the mean for new rows, or for the fit's own.

        Parameters
        ----------
        kind : {"conditional", "marginal", "typical"}
            At the predicted intercept of the row's group, averaged over the intercepts, or at an
            intercept of 0. A new row of a model without groups has only a marginal mean.
        scale : {"response", "link"}
        interval : {None, "confidence"}
            Allows for the uncertainty of all parameters and of a group's intercept.
        offset, weights : column name or array, optional
            For the new rows, where the fit's own columns do not supply them.

        Returns
        -------
        Series, or with an interval a DataFrame of `estimate`, its `se`, `lower` and `upper`.
        """
        check_choice("kind", kind, _KINDS)
        check_choice("scale", scale, ["response", "link"])
        check_choice("interval", interval, [None, "confidence"])
        rows, design, eta, weights = self._rows(data, offset, weights)
        if kind == "conditional" and data is not None and not self._groups.shared:
            kind = "marginal"
        codes = self._codes(rows) if kind == "conditional" else None
        estimates = np.nan_to_num(self._outcome.estimates)

        def linked(shift: np.ndarray | None) -> np.ndarray:
            """The prediction on the link scale, with the estimates moved by `shift`."""
            at, moved = estimates, eta
            if shift is not None:
                at, moved = estimates + shift, eta + times(design, shift[: self._n_coef])
            if codes is not None:
                posterior = self._fitted_posterior if shift is None else self._posterior(at)
                moved = moved + _lookup(_moments(posterior)[0], codes)
            if scale == "link":
                return moved
            points, masses = self._prior(at) if kind == "marginal" else (np.zeros(1), np.ones(1))
            return rowwise(_linked_average, (self._family_at(at), points, masses), moved, weights)

        def final(values: np.ndarray) -> tuple[np.ndarray, Any]:
            if scale == "link":
                return values, 1.0
            return elementwise.mean_and_slope(self.family, values)

        centre = linked(None)
        estimate, slope = final(centre)
        if interval is None:
            what = "mean" if scale == "response" else "linear predictor"
            return rows.expand(estimate, name=f"{kind} {what}")
        critical, variance = critical_value(level, np.inf), np.zeros(len(eta))
        if codes is not None:
            variance += _lookup(_moments(self._fitted_posterior)[1], codes) ** 2
        # The delta method, by central differences along each independent source of error.
        for direction in self._outcome.root.T:
            variance += ((linked(1e-4 * direction) - linked(-1e-4 * direction)) / 2e-4) ** 2
        se = np.sqrt(variance)
        ends = (final(centre + sign * critical * se)[0] for sign in (-1, 1))
        table = np.column_stack([estimate, slope * se, *ends])
        return rows.expand(table, columns=["estimate", "se", "lower", "upper"])

    @double_precision
    def residuals(self, kind: str = "quantile", *, seed: int | None = 0) -> pd.Series:
        """Residuals, indexed like the data.

        Parameters
        ----------
        kind : {"quantile", "response", "pearson", "deviance"}
            Quantile residuals are independent and standard normal if the model holds. With groups
            they are taken at one draw from each intercept's posterior; without, under the marginal
            distribution. The others are taken at the predicted intercepts, and need exact rows.
        seed : int or None
        """
        exact = self._bounds.censoring == "none"
        check_choice("kind", kind, ["quantile", *["response", "pearson", "deviance"] * exact])
        posterior, codes = self._fitted_posterior, self._groups.codes
        if kind == "response":
            return (self._frame.expand(self._bounds.values) - self.fitted).rename(kind)
        if kind != "quantile":
            columns = self._bounds.values, self._eta + _moments(posterior)[0][codes], self._weights
            values = rowwise(residuals.KINDS[kind], self.family, *columns)
        elif self._groups.shared:
            drawn = self._draw_posterior(generator(seed))
            values = self._quantile_residuals(self._eta + drawn[codes], seed)
        else:
            tails = np.full((2, 2, len(codes)), -np.inf)
            for point, mass in zip(*self._prior(self._outcome.estimates), strict=True):
                tails = np.logaddexp(tails, np.log(mass) + self._tails_at_bounds(self._eta + point))
            values = residuals.randomized_quantile(tails[0], tails[1], seed)
        return self._frame.expand(values, name=kind)

    @double_precision
    def simulate(
        self, n: int = 1, *, seed: int | None = None, left: Any = None, right: Any = None
    ) -> pd.DataFrame:
        """Draw `n` new data sets, as columns, each with new intercepts.

        Binomial draws are proportions. `left` and `right` are as for `jaxglm.censored_glm`.
        """
        frame = self._frame
        limits = limits_of(frame, self.family, frame, frame.data, left, right)
        draws = draw_around(
            *(self.family, self._eta, self._weights, self._groups.codes),
            *(self._draw_intercepts, n, seed),
        )
        return frame.expand(censor(draws, *limits), columns=range(draws.shape[1]))

    # What each distribution provides. `estimates` are on the scale of `_estimates`.

    def _prior(self, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points and masses that stand for the intercepts' distribution."""
        raise NotImplementedError

    def _posterior(self, estimates: np.ndarray) -> Posterior:
        raise NotImplementedError

    def _draw_intercepts(self, rng: np.random.Generator, size: int) -> np.ndarray:
        raise NotImplementedError

    def _draw_posterior(self, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    @lazy
    def _groups(self) -> Groups:
        return Groups.of(self._frame)

    @lazy
    def _fitted_posterior(self) -> Posterior:
        return self._posterior(self._outcome.estimates)

    def _codes(self, rows: Any) -> np.ndarray:
        """The positions of the rows' groups among the fit's; −1 where the group is missing."""
        if rows is self._frame:
            return self._groups.codes
        labels, way_out = rows.column("group"), "For new groups use kind='marginal'."
        if labels is None:
            name = self._frame.arguments.get("group")
            need = f"the column {name!r}" if isinstance(name, str) else "group= to name a column"
            raise InputError(f"Conditional predictions need {need}. {way_out}")
        codes = self._groups.labels.get_indexer(labels)
        if (unseen := (codes < 0) & ~pd.isna(labels)).any():
            names = listing(pd.unique(labels[unseen]).tolist())
            raise InputError(f"The fit never saw the groups {names}. {way_out}")
        return codes

    def _facts(self) -> dict[str, str]:
        groups = self._groups
        unit = f"{len(groups.labels):,} groups" if groups.shared else "one for each row"
        return super()._facts() | {"Random intercept": unit}


def _moments(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    mean = np.sum(posterior.masses * posterior.points, axis=0)
    return mean, np.sqrt(np.sum(posterior.masses * (posterior.points - mean) ** 2, axis=0))


def _lookup(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.where(codes < 0, np.nan, values[codes])


def _linked_average(shared: tuple[Family, Any, Any], eta: jax.Array, weights: jax.Array) -> Any:
    """The link of the mean response, averaged over intercepts with these points and masses."""
    family, points, masses = shared

    def add(total: jax.Array, node: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return total + node[1] * response_mean(
            family, eta + node[0], family.dispersion, weights
        ), None

    if len(points) == 1 and family.name != "LogNormal":  # There and back would lose the far tails.
        return eta + points[0]
    return family.link(jax.lax.scan(add, 0 * eta, (points, masses))[0])
