"""A random intercept of mean 0, whatever its distribution."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxglm._checks import listing
from jaxglm._pytree import replace
from jaxglm._runtime import double_precision
from jaxglm.engine import elementwise
from jaxglm.engine.random_intercept import Posterior
from jaxglm.engine.seeds import generator
from jaxglm.engine.simulation import draw_around
from jaxglm.errors import InputError
from jaxglm.formula import ModelFrame
from jaxglm.models.pooled import Pooled
from jaxglm.results.fit import Fit
from jaxglm.results.fitted import Fitted
from jaxglm.results.form import Form
from jaxglm.results.law import Law
from jaxglm.results.rows import Prediction, Request, Rows


class RandomInterceptFit(Fit):
    """A fitted GLM with a random intercept of mean 0, as `jaxglm.random_intercept` returns it.

    `family` is the distribution given the intercept.
    """

    @property
    def distribution(self) -> str:
        """Of the intercepts: "normal" or "npml"."""
        return self._fitted.method.structure["distribution"]

    @property
    def intercept_sd(self) -> float:
        """The standard deviation of the random intercept."""
        return float(self.family_params.loc["intercept_sd", "estimate"])

    @property
    @double_precision
    def random_effects(self) -> pd.DataFrame:
        """Empirical Bayes predictions of the intercepts, by group or else indexed like the data.

        `estimate`, `sd` and `mode` describe each posterior, with the parameters taken as known.
        """
        fitted, columns = self._fitted, ["estimate", "sd", "mode"]
        table = np.column_stack([*moments(fitted.posterior), fitted.posterior.mode])
        if fitted.model.groups is None:
            return fitted.frame.expand(table, columns=columns)
        return pd.DataFrame(table, group_labels(fitted.frame), columns)


@dataclass(frozen=True)
class Intercepts(Pooled):
    """A subclass gives the intercepts' distribution. `Fitted.posterior` is a `Posterior`."""

    function = "random_intercept"
    result: ClassVar[type] = RandomInterceptFit
    traits = frozenset({"joint", "intercepts", "pooled"})
    prediction_kinds = ("conditional", "marginal", "typical")

    def prior(self, fitted: Fitted, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points and masses that stand for the intercepts' distribution."""
        raise NotImplementedError

    def draw_prior(self, fitted: Fitted, rng: np.random.Generator, size: int) -> np.ndarray:
        raise NotImplementedError

    def draw_posterior(self, posterior: Posterior, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def law(self, fitted: Fitted, rows: Rows, values: np.ndarray) -> Law:
        points, masses = self.prior(fitted, values)
        log_masses = np.log(np.maximum(masses, np.finfo(float).tiny))
        return replace(super().law(fitted, rows, values), shifts=points, log_masses=log_masses)

    def form(self, fitted: Fitted) -> Form:
        """The points and the masses of `prior` are linear in the estimates."""
        units = np.eye(len(fitted.estimates))
        base = np.array(self.prior(fitted, 0 * units[0]))
        slopes = np.array([self.prior(fitted, unit) for unit in units]) - base
        used = np.flatnonzero(slopes.any(axis=(1, 2))).tolist()
        (inputs, cells), picks = super().form(fitted).with_scalars(used)
        points, masses = slopes[used].transpose(1, 2, 0) @ picks
        return Form(inputs, replace(cells, eta=cells.eta + points, base=base[1], masses=masses))

    def residual_law(self, fitted: Fitted, seed: int | None) -> Law:
        """With groups, at one draw from each intercept's posterior."""
        if (groups := fitted.model.groups) is None:
            return fitted.law
        eta = fitted.eta + self.draw_posterior(fitted.posterior, generator(seed))[groups]
        return Law(fitted.family, eta[:, None], fitted.law.weights)

    def centre(self, fitted: Fitted) -> np.ndarray:
        return fitted.eta + moments(fitted.posterior)[0][fitted.model.units]

    def draw(self, fitted: Fitted, count: int, seed: int | None) -> np.ndarray:
        rows = fitted.eta, fitted.law.whole().weights, fitted.model.units
        intercepts = partial(self.draw_prior, fitted)
        return draw_around(fitted.family, *rows, intercepts, count, seed)

    def predict(self, fitted: Fitted, rows: Rows, request: Request) -> Prediction:
        """An interval allows for the uncertainty of all parameters and of a group's intercept."""
        kind, scale, interval, critical = request[:4]
        if kind == "conditional" and rows.data is not None and fitted.model.groups is None:
            kind = "marginal"
        codes = _codes(fitted, rows) if kind == "conditional" else None
        family, values = fitted.family, np.nan_to_num(fitted.estimate.values)
        if scale != "link" and not family.mean_is_inverse_link:
            rows.check_weights(fitted.frame)

        def linked(at: np.ndarray) -> np.ndarray:
            """The prediction on the link scale."""
            law = self.law(fitted, rows, at)
            if codes is not None:
                posterior = fitted.posterior if at is values else self.posterior(fitted, at)
                law = replace(law, eta=law.eta + _lookup(moments(posterior)[0], codes)[:, None])
            # There and back would lose the far tails.
            if scale == "link" or (kind != "marginal" and family.mean_is_inverse_link):
                return law.eta[:, 0]
            law = law if kind == "marginal" else replace(law, shifts=0.0, log_masses=0.0)
            return elementwise.link(family, law.mean())

        def final(eta: np.ndarray) -> tuple[np.ndarray, Any]:
            return (eta, 1.0) if scale == "link" else elementwise.mean_and_slope(family, eta)

        centre = linked(values)
        estimate, slope = final(centre)
        if interval is None:
            return Prediction(
                estimate, f"{kind} {'linear predictor' if scale == 'link' else 'mean'}"
            )
        variance = np.zeros(len(centre))
        if codes is not None:
            variance += _lookup(moments(fitted.posterior)[1], codes) ** 2
        # The delta method, by central differences along each independent source of error.
        for step in 1e-4 * fitted.root.T:
            variance += ((linked(values + step) - linked(values - step)) / 2e-4) ** 2
        se = np.sqrt(variance)
        ends = [final(centre + sign * critical * se)[0] for sign in (-1, 1)]
        return Prediction(estimate, None, slope * se, ends)

    def facts(self, fitted: Fitted) -> dict[str, str]:
        groups = fitted.model.groups
        unit = "one for each row" if groups is None else f"{groups.max() + 1:,} groups"
        return {"Random intercept": unit}


def group_labels(frame: ModelFrame) -> pd.Index:
    name = frame.arguments.get("group")
    labels = pd.factorize(frame.extra_columns["group"], sort=True)[1]
    return pd.Index(labels, name=name if isinstance(name, str) else "group")


def moments(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    mean = np.sum(posterior.masses * posterior.points, axis=0)
    return mean, np.sqrt(np.sum(posterior.masses * (posterior.points - mean) ** 2, axis=0))


def _lookup(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.where(codes < 0, np.nan, values[codes])


def _codes(fitted: Fitted, rows: Rows) -> np.ndarray:
    """The positions of the rows' groups among the fit's; −1 where the group is missing."""
    if rows.data is None:
        return fitted.model.units
    labels, way_out = rows.source.column("group"), "For new groups use kind='marginal'."
    if labels is None:
        name = fitted.frame.arguments.get("group")
        need = f"the column {name!r}" if isinstance(name, str) else "group= to name a column"
        raise InputError(f"Conditional predictions need {need}. {way_out}")
    codes = group_labels(fitted.frame).get_indexer(labels)
    if (unseen := (codes < 0) & ~pd.isna(labels)).any():
        names = listing(pd.unique(labels[unseen]).tolist())
        raise InputError(f"The fit never saw the groups {names}. {way_out}")
    return codes
