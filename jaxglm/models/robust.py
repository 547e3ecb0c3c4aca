"""Linear regression by M-estimation, which bounds the pull of outlying responses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm._checks import check_choice, listing
from jaxglm._runtime import double_precision
from jaxglm.engine.estimators import glm, robust
from jaxglm.engine.glm import Solution
from jaxglm.engine.model import Model
from jaxglm.engine.padding import pad
from jaxglm.engine.roots import interior_root
from jaxglm.errors import ConvergenceWarning, FitWarning
from jaxglm.families import Gaussian
from jaxglm.formula import build_frame
from jaxglm.models.deviance import Deviance
from jaxglm.results.covariance import Covariance, Spread
from jaxglm.results.fit import Fit, announced
from jaxglm.results.fitted import Fitted
from jaxglm.results.glm import GLM
from jaxglm.results.notes import Note, aliasing_notes
from jaxglm.results.summary import number


@double_precision
def robust_lm(
    formula: str,
    data: Any,
    *,
    loss: str = "huber",
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
    cov: str | None = None,
    cluster: Any = None,
    lags: int | None = None,
    mesh: Any = None,
    dtype: Any = "float64",
) -> "RobustFit":
    """Fit a linear model that outlying responses and heavy tails cannot pull far.

    It solves Σ ψ(rᵢ / s) xᵢ = 0, with s the median absolute residual scaled to estimate σ. Rows
    that are remote in the predictors can still pull the fit, under either loss.

    Parameters
    ----------
    formula : str
    data : DataFrame or dict of arrays
    loss : {"huber", "bisquare"}
        Huber's caps a residual's pull at 1.345 s. Tukey's bisquare ignores residuals beyond
        4.685 s; it can have several minima, and returns the one reached from Huber's fit.
    weights, frequencies, offset : column name or array, optional
        As in `glm`: precisions, repeat counts, and a known part of the mean.
    cov, cluster, lags
        A sandwich as in `jaxglm.glm`, in place of Huber's covariance.
    mesh, dtype
        As in `jaxglm.glm`.
    """
    method = Robust(loss)
    arguments = {"weights": weights, "frequencies": frequencies, "offset": offset}
    frame = build_frame(formula, data, **arguments, extra_columns={"cluster": cluster})
    return announced(
        Fitted.of(frame, Gaussian(), method, cov=cov, lags=lags, mesh=mesh, dtype=dtype)
    )


class RobustFit(Fit):
    """A linear model fitted by `jaxglm.robust_lm`.

    Standard errors are Huber's, for errors of equal spread and any symmetric shape, and Wald tests
    use t. `dispersion` is the squared `scale`, and `deviance` the residual sum of squares. There is
    no likelihood, so `loglik`, `aic` and `bic` are NaN. `simulate` draws normal errors.
    """

    @property
    def loss(self) -> str:
        return self._fitted.options["loss"]

    @property
    def scale(self) -> float:
        """The median absolute residual over 0.6745: σ, if the errors are normal."""
        return float(np.sqrt(self.dispersion))

    @property
    def robustness_weights(self) -> pd.Series:
        """How much each row counts, from 1 down to 0 for an outlier; indexed like the data."""
        fitted = self._fitted
        return fitted.frame.expand(fitted.require_glm().robustness, name="robustness_weight")


@dataclass(frozen=True)
class Robust(Deviance):
    loss: str = "huber"

    function = "robust_lm"
    title = "Robust linear model"
    result = RobustFit
    traits = frozenset({"robust"})

    def __post_init__(self) -> None:
        check_choice("loss", self.loss, list(robust.LOSSES))

    def solution(self, model: Model, start: np.ndarray | None = None) -> Solution:
        return robust.solve(model, self.loss)

    def local(self, fitted: Fitted) -> None:
        """None: the scale is a median, not the minimum of a sum over rows."""

    def glm(self, fitted: Fitted) -> GLM:
        own = super().glm(fitted)
        exact = np.sqrt(own.dispersion) <= robust.resolution(own.model)
        weights = robust.LOSSES[self.loss].weight(self._distance(own))
        return GLM(own.model, own.solution, own.family, weights, bool(exact))

    def loglik(self, fitted: Fitted) -> float:
        return np.nan

    def spread(self, fitted: Fitted, choice: Covariance, whole: bool = False) -> Spread:
        """Huber's κ² s² Σψ² / ((n − p) m²), with m = mean(ψ′) and κ = 1 + p var(ψ′) / (n m²)."""
        own = fitted.require_glm()
        n, p, copies = fitted.nobs, own.rank, fitted.model.frequencies
        if n <= max(p, 1) or own.is_exact:
            return Spread(own.root * np.nan)
        if choice.is_sandwich:
            return self.sandwich(fitted, choice)
        slope = robust.LOSSES[self.loss].slope(self._distance(own))
        mean = copies @ slope / n
        kappa = 1 + p / n * (copies @ (slope - mean) ** 2 / (n - 1)) / mean**2
        pull = own.robustness * own.residuals("pearson")
        return Spread(own.root * abs(kappa / mean) * np.sqrt(copies @ pull**2 / (n - p)))

    def pulls(self, own: GLM) -> tuple[np.ndarray, np.ndarray]:
        bread = own.gram(own.fisher_weights * robust.LOSSES[self.loss].slope(self._distance(own)))
        return own.robustness * own.scores, interior_root(bread, np.ones(own.rank, bool))

    def notes(self, fitted: Fitted) -> list[Note]:
        own, names = fitted.require_glm(), fitted.estimates.index
        notes, rejected = aliasing_notes(names[~own.free].tolist()), own.robustness == 0
        if not fitted.converged:
            notes.append(Note(fitted.status.message, ConvergenceWarning))
        elif fitted.df_resid <= 0 or own.is_exact:
            message = (
                "At least half of the rows are fitted exactly, so there is no scale to judge the "
                "others by, and there are no standard errors. Use fewer terms, or jaxglm.glm."
            )
            notes.append(Note(message, FitWarning))
        elif (
            rejected.any()
            and (open_ := glm.undetermined(own.model, own.solution, pad(rejected, True))).any()
        ):
            message = (
                "The bisquare rejects every row that determines these coefficients, so their "
                f"values and tests mean nothing: {listing(names[open_].tolist())}. "
                "Merge rare levels, or use loss='huber'."
            )
            notes.append(Note(message, FitWarning))
        return notes

    def facts(self, fitted: Fitted) -> dict[str, str]:
        loss = f"{self.loss}, cut off at {robust.LOSSES[self.loss].cutoff} times the scale"
        errors = str(fitted.cov) if fitted.cov.is_sandwich else ""
        return {"Family": "", "Loss": loss, "Standard errors": errors}

    def statistics(self, fitted: Fitted) -> dict[str, str]:
        scale = number(np.sqrt(fitted.dispersion))
        statistics = {"Scale": f"{scale} (MAD) on {number(fitted.df_resid)} df"}
        if (low := fitted.require_glm().robustness < 0.5).any():
            statistics["Weight below 0.5"] = fitted.frame.describe_rows(low)
        return statistics

    def _distance(self, own: GLM) -> np.ndarray:
        """Each residual's size over the loss's cut-off."""
        scale = max(np.sqrt(own.dispersion), robust.resolution(own.model), 1e-150)
        return np.abs(own.residuals("pearson")) / (robust.LOSSES[self.loss].cutoff * scale)
