"""Linear regression by M-estimation, which bounds the pull of outlying responses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxglm._checks import check_choice, listing
from jaxglm._compile import compiled
from jaxglm._pytree import replace
from jaxglm._runtime import double_precision, epsilon, lazy
from jaxglm.engine.blocks import sum_rows
from jaxglm.engine.design import Design
from jaxglm.engine.glm import Solution
from jaxglm.engine.rowwise import fetch, times
from jaxglm.engine.status import Status
from jaxglm.errors import ConvergenceWarning, FitWarning, InputError
from jaxglm.families import Gaussian
from jaxglm.formula import bucket, build_frame, pad
from jaxglm.models.base import Note
from jaxglm.models.covariance import Covariance
from jaxglm.models.glm.notes import aliasing_notes
from jaxglm.models.glm.problem import Problem
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.placement import found_in, placed
from jaxglm.models.response import check_response
from jaxglm.models.summary import Summary, number

_MAX_ROUNDS = 2000
_EPS = np.finfo(float).eps


class _Loss(NamedTuple):
    """ψ(u) / u and ψ′(u), as functions of |u| / `cutoff`."""

    #: The value that gives 95% efficiency on normal errors.
    cutoff: float
    weight: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


_LOSSES = {
    "huber": _Loss(1.345, lambda v: 1 / np.maximum(v, 1), lambda v: 1.0 * (v <= 1)),
    "bisquare": _Loss(
        4.685,
        lambda v: (1 - np.minimum(v, 1) ** 2) ** 2,
        lambda v: (1 - np.minimum(v, 1) ** 2) * (1 - 5 * np.minimum(v, 1) ** 2),
    ),
}


@double_precision
def robust_lm(
    formula: str,
    data: Any,
    *,
    loss: str = "huber",
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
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
    mesh, dtype
        As in `jaxglm.glm`.
    """
    check_choice("loss", loss, list(_LOSSES))
    frame = build_frame(formula, data, weights=weights, frequencies=frequencies, offset=offset)
    if frame.response.is_censored:
        raise InputError(f"`{frame.response.name}` is censored: use jaxglm.censored_glm.")
    check_response(frame, Gaussian())
    problem = RobustProblem.of(frame, Gaussian(), loss=loss)
    with placed(mesh, dtype, bucket(frame.n_used)):
        fit = RobustFit(frame, problem, problem.solve(), Covariance())
    if fit.status in (Status.NO_START, Status.INVALID_INPUT):
        raise InputError(fit.status.message)
    found_in(dtype, fit)._warn()
    return fit


@dataclass(frozen=True)
class RobustProblem(Problem):
    """The M-estimate, by reweighted least squares. Its `dispersion` is the squared scale."""

    loss: str = "huber"

    def solve(self, start: np.ndarray | None = None) -> Solution:
        # Always from least squares: a refit must be what the same call would give on its rows.
        solution = super().solve()
        if not solution.converged:
            return solution
        design, working = self._working_design(solution), solution._working
        theta, free = np.asarray(working.theta), np.asarray(working.basis.free)
        for loss in dict.fromkeys(["huber", self.loss]):
            theta, step, ending = self._reweight(design, free, theta, _LOSSES[loss])
        status = solution.status if ending == Status.CONVERGED else np.int32(ending)
        solution = replace(solution, status=status, _working=replace(working, step=step))
        return self.at(solution, theta)

    def at(self, solution: Solution, theta: np.ndarray) -> Solution:
        """A solution on this design, moved to other working coefficients."""
        rows, working = self.rows, solution._working
        eta = times(self._working_design(solution), theta) + rows.offset
        residuals = np.sqrt(rows.weights) * (rows.y - eta)
        squares = np.asarray(rows.frequencies @ residuals**2)
        return replace(
            solution,
            coef=np.where(working.basis.free, working.basis.transform @ theta, np.nan),
            linear_predictor=eta,
            deviance=squares,
            pearson_chi2=squares,
            dispersion=np.asarray(self._scale(residuals) ** 2 if solution.df_resid > 0 else np.nan),
            _working=replace(working, theta=theta),
        )

    def objective(self, solution: Solution) -> None:
        """None: the scale is a median, not the minimum of a sum over rows."""

    @property
    def resolution(self) -> float:
        """The size of a weighted residual that is only rounding."""
        rows = self.rows
        return 64 * _EPS * self._scale(np.sqrt(rows.weights) * (abs(rows.y) + abs(rows.offset)))

    def _working_design(self, solution: Solution) -> Design:
        objective = Problem.objective(self, solution)
        assert objective is not None
        return fetch(objective.designs[0])

    def _reweight(
        self, design: Design, free: np.ndarray, theta: np.ndarray, loss: _Loss
    ) -> tuple[np.ndarray, np.ndarray, Status]:
        """The estimate, the last step and the status."""
        rows, root, floor = self.rows, np.sqrt(self.rows.weights), self.resolution
        step, inside = np.zeros_like(theta), np.ix_(free, free)
        for _ in range(_MAX_ROUNDS):
            residuals = rows.y - rows.offset - times(design, theta)
            scale = self._scale(root * residuals)
            if scale <= floor:
                return theta, step, Status.CONVERGED
            w = rows.frequencies * rows.weights
            w *= loss.weight(np.abs(root * residuals) / (loss.cutoff * scale))
            gram, moments = fetch(_normal_equations(design, w, w * residuals))
            # The bisquare can reject all rows of a level, whose coefficient then stays put.
            sizes = np.sqrt(np.maximum(np.diag(gram)[free], np.finfo(float).tiny))
            scaled = gram[inside] / sizes / sizes[:, None]
            step[free] = np.linalg.lstsq(scaled, moments[free] / sizes, 1e-14)[0] / sizes
            theta = theta + step
            if step @ moments <= (epsilon() ** 0.64 * scale) ** 2 + floor**2 * free.sum():
                return theta, step, Status.CONVERGED
        return theta, step, Status.MAX_STEPS

    def _scale(self, residuals: np.ndarray) -> float:
        live = self.rows.live
        return _median(np.abs(residuals[live]), self.rows.frequencies[live]) / special.ndtri(0.75)


class RobustFit(GLMFit):
    """A linear model fitted by `jaxglm.robust_lm`.

    Standard errors are Huber's, for errors of equal spread and any symmetric shape, and Wald tests
    use t. `dispersion` is the squared `scale`, and `deviance` the residual sum of squares. There is
    no likelihood, so `loglik`, `aic` and `bic` are NaN. `simulate` draws normal errors.
    """

    _problem: RobustProblem

    _no_likelihood_ratio = (
        "A robust fit maximises no likelihood, and its sums of squares are not chi-square. Use "
        "jaxglm.wald_test and conf_int."
    )

    @property
    def loss(self) -> str:
        return self._problem.loss

    @property
    def scale(self) -> float:
        """The median absolute residual over 0.6745: σ, if the errors are normal."""
        return float(np.sqrt(self.dispersion))

    @property
    def robustness_weights(self) -> pd.Series:
        """How much each row counts, from 1 down to 0 for an outlier; indexed like the data."""
        return self._frame.expand(self._robustness, name="robustness_weight")

    @property
    def loglik(self) -> float:
        return np.nan

    def vcov(self, kind: str | None = None, **options: Any) -> pd.DataFrame:
        """The covariance of the coefficients. A robust fit has only this one kind."""
        if kind is not None or any(value is not None for value in options.values()):
            raise InputError(
                "A robust fit has only Huber's covariance: call vcov() without arguments. For "
                "unequal variances give weights=, or use jaxglm.glm with cov=."
            )
        return super().vcov()

    def predict(self, data: Any = None, *, interval: str | None = None, **options: Any) -> Any:
        """As for a GLM, but without prediction intervals."""
        if interval == "prediction":
            raise InputError(
                "A robust fit leaves the tails of the errors open, so it has no prediction "
                "interval. Use interval='confidence' for the centre."
            )
        return super().predict(data, interval=interval, **options)

    @double_precision
    def summary(self) -> Summary:
        """The estimates, their tests and the scale, for a terminal or a notebook."""
        facts = self._facts()
        del facts["Family"]
        facts["Loss"] = f"{self.loss}, cut off at {_LOSSES[self.loss].cutoff} times the scale"
        statistics = {"Scale": f"{number(self.scale)} (MAD) on {number(self.df_resid)} df"}
        if (low := self._robustness < 0.5).any():
            statistics["Weight below 0.5"] = self._frame.describe_rows(low)
        tables = {"Coefficients": self._coefficient_table()}
        notes = [note.message for note in self._notes]
        return Summary("Robust linear model", facts, tables, statistics, notes)

    @property
    def _is_exact(self) -> bool:
        return self.scale <= self._problem.resolution

    @lazy
    def _distance(self) -> np.ndarray:
        """Each residual's size over the loss's cut-off."""
        scale = max(self.scale, self._problem.resolution, 1e-150)
        return np.abs(self._residuals("pearson")) / (_LOSSES[self.loss].cutoff * scale)

    @property
    def _robustness(self) -> np.ndarray:
        return _LOSSES[self.loss].weight(self._distance)

    def _meat_for(self, choice: Covariance) -> np.ndarray:
        """κ² s² Σψ² / ((n − p) m²), with m the mean of ψ′ and κ = 1 + p var(ψ′) / (n m²)."""
        n, p, copies = self.nobs, self._rank, self._frame.frequencies
        if n <= max(p, 1) or self._is_exact:
            return np.full((p, p), np.nan)
        slope = _LOSSES[self.loss].slope(self._distance)
        mean = copies @ slope / n
        kappa = 1 + p / n * (copies @ (slope - mean) ** 2 / (n - 1)) / mean**2
        pull = self._robustness * self._residuals("pearson")
        return (kappa / mean) ** 2 * (copies @ pull**2) / (n - p) * np.eye(p)

    @lazy
    def _notes(self) -> list[Note]:
        notes = aliasing_notes(self.coef.index[self.coef.isna()].tolist())
        if not self.converged:
            notes.append(Note(self.status.message, ConvergenceWarning))
        elif self.df_resid <= 0 or self._is_exact:
            message = (
                "At least half of the rows are fitted exactly, so there is no scale to judge the "
                "others by, and there are no standard errors. Use fewer terms, or jaxglm.glm."
            )
            notes.append(Note(message, FitWarning))
        elif (open_ := self._undetermined()).any():
            message = (
                "The bisquare rejects every row that determines these coefficients, so their "
                f"values and tests mean nothing: {listing(self.coef.index[open_].tolist())}. "
                "Merge rare levels, or use loss='huber'."
            )
            notes.append(Note(message, FitWarning))
        return notes

    def _undetermined(self) -> np.ndarray:
        rejected = self._robustness == 0
        if not rejected.any():
            return np.zeros(self._n_coef, bool)
        working = replace(self._solution._working, on_edge=pad(rejected, True))
        return self._problem.undetermined(replace(self._solution, _working=working))


@compiled
def _normal_equations(design: Design, w: Any, v: Any) -> tuple[jax.Array, jax.Array]:
    width = design.numeric.shape[1]
    return sum_rows(lambda r: Design.normal_equations(*r), (design, w, v), width, design.gram_rows)


def _median(values: np.ndarray, copies: np.ndarray) -> float:
    """The median of the values, each repeated `copies` times."""
    if (copies == copies[0]).all():
        return float(np.median(values))
    order = np.argsort(values)
    below = np.cumsum(copies[order])
    middle = [np.searchsorted(below, below[-1] / 2, side=side) for side in ("left", "right")]
    return float(values[order[middle]].mean())
