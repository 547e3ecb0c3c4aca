"""A fit's residuals beside those of data for which its model is right."""

import dataclasses
from typing import Any, Self, TypedDict

import numpy as np
import pandas as pd

from jaxglm._checks import check_choice, check_count
from jaxglm._runtime import double_precision, lazy
from jaxglm.diagnostics.plot_data import replicates
from jaxglm.engine import residuals
from jaxglm.engine.rowwise import rowwise
from jaxglm.errors import InputError
from jaxglm.models.base import check_fit
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.intercept.result import RandomInterceptFit
from jaxglm.models.response import prior_weights

# Limits on all simulations of a plot together: rows, and multiply-adds of one Newton step each.
_MOST_VALUES = 500_000
_MOST_WORK = 1e10
_MOST_SIMULATIONS = 100_000


class Options(TypedDict, total=False):
    """The keywords that all residual plots take; `jaxglm.plots` describes them."""

    kind: str | None
    simulations: int | None
    resample: bool | None
    labels: int
    seed: int | None


@dataclasses.dataclass(eq=False)
class Analysis:
    """Residuals on all n rows, and on m observations that are also simulated.

    Where that is affordable, the m observations are the n rows and the model is refitted to each
    simulation. Otherwise they are a sample, in which a row appears as often as its frequency asks,
    and the fit stands in for the refits. Plots that share an analysis share its simulations.
    """

    fit: Any
    kind: str | None = None
    simulations: int | None = None
    resample: bool | None = None
    labels: int = 3
    seed: int | None = 0

    @classmethod
    def of(cls, fit: Any, options: Options) -> Self:
        if unknown := sorted(options.keys() - Options.__annotations__.keys()):
            known = ", ".join(Options.__annotations__)
            raise InputError(
                f"This plot has no option {unknown[0]!r}. Residual plots take {known}."
            )
        return fit if isinstance(fit, cls) else cls(fit, **options)

    def __post_init__(self) -> None:
        check_fit(self.fit)
        check_choice("kind", self.kind, [None, "quantile", *residuals.KINDS])
        check_count("labels", self.labels, least=0)
        for name in ("simulations", "seed"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least=0)
        if (self.simulations or 0) > _MOST_SIMULATIONS:
            raise InputError(
                f"{self.simulations:,} simulations leave no room for rows among the "
                f"{_MOST_VALUES:,} values that a plot simulates. Ask for "
                f"{_MOST_SIMULATIONS:,} at most."
            )
        if self.resample not in (None, True, False):
            raise InputError(f"resample must be True, False or None, not {self.resample!r}.")
        if self.seed is None:
            self.seed = int(np.random.default_rng().integers(2**31))
        self.frame, self.is_glm = self.fit._frame, isinstance(self.fit, GLMFit)
        if not self.is_glm and (self.resample or self.kind not in (None, "quantile")):
            raise InputError(
                "Censored, mixture and random-intercept fits are judged by their quantile "
                "residuals alone: leave out kind= and resample=."
            )
        if self.resample is False and not self.has_distribution:
            raise InputError(
                "This fit has no distribution to simulate from: its family is a quasi family, or "
                "its counts are not whole. Leave out resample= to resample its residuals."
            )
        self._stacks: dict[tuple[str, bool], np.ndarray] = {}
        self._observed: dict[tuple[str, bool], np.ndarray] = {}

    @lazy
    def has_distribution(self) -> bool:
        if not self.is_glm:
            return True
        try:
            self.fit._whole(self.fit._distribution_weights, self.fit._y)
        except InputError:
            return False
        return self.fit.family.has_likelihood

    @property
    def resamples(self) -> bool:
        return bool(self.resample) or not self.has_distribution

    @property
    def draws(self) -> int:
        """A fit that reached no maximum is not a model to simulate from."""
        wanted = 19 if self.simulations is None else self.simulations
        return wanted if self.fit.converged else 0

    @property
    def trend_kind(self) -> str:
        """The residuals that show trends in the mean."""
        if self.kind is not None:
            return self.kind
        if self.is_glm and self.fit._is_linear:
            return "response"
        return "quantile" if self.has_distribution else "deviance"

    @property
    def scaled_kind(self) -> str:
        """The residuals that show spread and shape, once they are standardized."""
        return "pearson" if self.trend_kind in ("response", "working") else self.trend_kind

    @property
    def is_normal(self) -> bool:
        """Whether the scaled residuals are standard normal under what is simulated."""
        return not self.resamples and (self.scaled_kind == "quantile" or self.fit._is_linear)

    def name(self, kind: str, standardized: bool = False) -> str:
        linear = self.is_glm and self.fit._is_linear and (standardized or kind == "response")
        word = "" if linear and kind != "quantile" else f"{kind} "
        word = word.capitalize() if kind in ("pearson", "anscombe") else word
        return f"{'standardized ' * (standardized and kind != 'quantile')}{word}residual"

    def rng(self, purpose: int) -> np.random.Generator:
        assert self.seed is not None
        return np.random.default_rng([self.seed, purpose])

    @lazy
    def index(self) -> pd.Index:
        return self.frame.index[self.frame.used]

    @lazy
    def sizes(self) -> np.ndarray | None:
        """Weights times frequencies, where they differ between rows."""
        sizes = self.weights * self.frame.frequencies
        return sizes if np.ptp(sizes) > 1e-9 * sizes.max() else None

    @property
    def weights(self) -> np.ndarray:
        return self.fit._weights if self.is_glm else prior_weights(self.frame)

    @lazy
    def rows(self) -> np.ndarray:
        """The rows of the m observations, ascending."""
        copies, most = self.frame.frequencies, _MOST_VALUES // max(self.draws + 1, 25)
        if self.refits:
            return np.arange(len(copies))
        total = max(round(copies.sum()), len(copies))
        chosen = np.arange(total)
        if total > most:
            chosen = np.sort(self.rng(1).choice(total, most, replace=False))
        return np.searchsorted(np.cumsum(copies), (chosen + 0.5) * copies.sum() / total)

    @lazy
    def is_sample(self) -> bool:
        return len(self.rows) < max(round(self.fit.nobs), self.frame.n_used)

    @lazy
    def refits(self) -> bool:
        n, design = self.frame.n_used, self.frame.predictor.design
        work = self.draws * (n * design.numeric.shape[1] ** 2 + design.shape[1] ** 3)
        affordable = n * max(self.draws + 1, 25) <= _MOST_VALUES and work <= _MOST_WORK
        return self.is_glm and affordable and bool((self.frame.frequencies == 1).all())

    @double_precision
    def observed(self, kind: str, standardized: bool = False) -> np.ndarray:
        """(n,) residuals of the fit."""
        key = kind, standardized and kind != "quantile"
        if key not in self._observed:
            self.check_scatter()
            self._observed[key] = self._residuals_of(self.fit, *key, self.seed)
        return self._observed[key]

    @double_precision
    def stack(self, kind: str, standardized: bool = False) -> np.ndarray:
        """(1 + draws, m) residuals: the fit's, then those of each simulation."""
        key = kind, standardized and kind != "quantile"
        if key not in self._stacks:
            own = self.observed(*key)[self.rows]
            if kind == "quantile" and self.is_glm and len(np.unique(self.rows)) < len(self.rows):
                # Each copy of a row needs a randomization of its own.
                own = self._unrefitted(self.fit._y[self.rows], *key, self.seed)
            self._stacks[key] = np.vstack([own, *self._simulated(*key)])
        return self._stacks[key]

    @lazy
    def extremity(self) -> np.ndarray:
        """The rows with the highest values get labels, which must not change with the seed."""
        if self.scaled_kind == "quantile":
            self.check_scatter()
            if self.is_glm and self.fit.family.support.closed:
                return np.abs(self.observed("deviance"))
            if not self.is_glm:
                draws = [self._residuals_of(self.fit, "quantile", False, seed) for seed in range(5)]
                return np.abs(np.median(draws, axis=0))
        return np.abs(self.observed(self.scaled_kind, True))

    @lazy
    def fitted(self) -> np.ndarray:
        fitted = self.fit.predict(**self.marginal) if self.marginal else self.fit.fitted
        return fitted.to_numpy()[self.frame.used]

    @property
    def marginal(self) -> dict[str, str]:
        """What makes `predict` leave out predicted intercepts, which correlate with residuals."""
        return {"kind": "marginal"} if isinstance(self.fit, RandomInterceptFit) else {}

    @lazy
    def fitted_stack(self) -> np.ndarray:
        """The fitted values that go with `stack`; just (m,) of them without refits."""
        if not self.refits:
            return self.fitted[self.rows]
        return np.vstack([self.fitted, *(refit._mu for refit in self._refits)])

    @lazy
    def response_stack(self) -> np.ndarray:
        """The responses that go with `stack`; only the observed ones unless the fit is a GLM."""
        own = self.frame.response.values[self.rows]
        if not self.is_glm:
            return own[None]
        return np.vstack([own, *([f._y for f in self._refits] if self.refits else self._responses)])

    @lazy
    def has_common_value(self) -> bool:
        """Whether half of the responses are equal, so a robust smooth would ignore the others."""
        y = self.frame.response.values[self.rows]
        return bool(np.unique(y, return_counts=True)[1].max() >= len(y) / 2)

    @lazy
    def _responses(self) -> np.ndarray:
        if not self.draws:
            return np.zeros((0, len(self.rows)))
        draw = replicates.resampled if self.resamples else replicates.simulated
        return draw(self.fit, self.rows, self.draws, self.rng(2))

    @lazy
    def _refits(self) -> list[GLMFit]:
        fits = replicates.refitted(self.fit, self._responses) if self.draws else []
        return [fit for fit in fits if fit.converged and fit.dispersion > 0]

    def _simulated(self, kind: str, standardized: bool) -> list[np.ndarray]:
        seeds = [int(seed) for seed in self.rng(3).integers(2**31, size=self.draws)]
        if self.refits:
            pairs = zip(self._refits, seeds, strict=False)
            return [self._residuals_of(fit, kind, standardized, seed) for fit, seed in pairs]
        if kind == "quantile" and not self.resamples:
            return list(self.rng(3).standard_normal((self.draws, len(self.rows))))
        seeded = zip(self._responses, seeds, strict=True)
        return [self._unrefitted(y, kind, standardized, seed) for y, seed in seeded]

    def _residuals_of(self, fit: Any, kind: str, standardized: bool, seed: Any) -> np.ndarray:
        if kind == "quantile":
            return fit.residuals(kind, seed=seed).to_numpy()[self.frame.used]
        return fit._standardize(fit._residuals(kind)) if standardized else fit._residuals(kind)

    def _unrefitted(self, y: np.ndarray, kind: str, standardized: bool, seed: Any) -> np.ndarray:
        fit, eta = self.fit, self.fit._eta[self.rows]
        if kind == "quantile":
            weights = fit._whole(fit._distribution_weights)[self.rows]
            return residuals.quantile(fit.family, y, eta, weights, fit.dispersion, seed)
        values = rowwise(residuals.KINDS[kind], fit.family, y, eta, fit._weights[self.rows])
        return values / np.sqrt(fit.dispersion) if standardized else values

    @double_precision
    def check_scatter(self) -> None:
        """Refuse a fit whose residuals are only rounding."""
        if not self.is_glm:
            return
        y = self.fit._y
        exact = np.abs(y - self.fitted).max() <= 1e-13 * np.abs(y).max()
        if self.fit.df_resid <= 0 or exact or not self.fit.dispersion > 0:
            raise InputError(
                "The model fits the rows exactly, so there are no residuals to judge. Use fewer "
                "terms, or more rows."
            )
