"""What a fitted GLM holds, and the quantities from which its questions are answered."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxglm._compile import compiled
from jaxglm._pytree import replace
from jaxglm._runtime import lazy
from jaxglm.engine import elementwise, residuals
from jaxglm.engine.dispersion import ml_dispersion, saturated_slope
from jaxglm.engine.glm import Solution
from jaxglm.engine.rowwise import rowwise, squared_norms
from jaxglm.engine.status import Status
from jaxglm.errors import InputError
from jaxglm.families import links
from jaxglm.formula import ModelFrame
from jaxglm.models import covariance
from jaxglm.models.base import Fit, LocalModel, Note, Refit
from jaxglm.models.covariance import Covariance
from jaxglm.models.glm.notes import solution_notes
from jaxglm.models.glm.problem import Problem, estimates_of
from jaxglm.models.response import is_fractional


class GLMState(Fit):
    """The part of `GLMFit` that the rest of the package builds on."""

    _problem: Problem
    _solution: Solution
    _cov: Covariance
    _input_notes: Sequence[Note]

    def __init__(
        self,
        frame: ModelFrame,
        problem: Problem,
        solution: Solution,
        cov: Covariance,
        notes: Sequence[Note] = (),
    ) -> None:
        super().__init__(
            family=jax.tree.map(lambda v: float(v) if np.ndim(v) == 0 else v, solution.family),
            status=Status(int(solution.status)),
            _frame=frame,
            _problem=problem,
            _solution=solution,
            _cov=cov,
            _input_notes=notes,
        )

    @property
    def df_resid(self) -> float:
        """`nobs` less the number of coefficients that are not aliased."""
        return self.nobs - self._rank

    @property
    def deviance(self) -> float:
        return max(float(self._solution.deviance), 0.0)

    @property
    def dispersion(self) -> float:
        """φ: Pearson's X² / `df_resid` where it is free, else the known value."""
        return float(self._solution.dispersion)

    @property
    def fitted(self) -> pd.Series:
        """The fitted means, indexed like the data."""
        return self._frame.expand(self._mu, name="fitted")

    # The used rows, as NumPy vectors.

    @property
    def _y(self) -> np.ndarray:
        return self._frame.response.values

    @property
    def _eta(self) -> np.ndarray:
        return self._solution.linear_predictor[: len(self._y)]

    @property
    def _weights(self) -> np.ndarray:
        """The w of Var(y) = φ V(μ) / w."""
        return self._problem.rows.weights[: len(self._y)]

    @property
    def _distribution_weights(self) -> np.ndarray:
        """The weights that shape a row's distribution. Beside `cbind`, others only multiply."""
        trials = self._frame.response.trials
        return trials if trials is not None and self.family.discrete else self._weights

    @lazy
    def _mu(self) -> np.ndarray:
        return elementwise.mean(self.family, self._eta)

    @lazy
    def _fisher_weights(self) -> np.ndarray:
        """The diagonal of W, frequencies included."""
        information = elementwise.information(self.family, self._eta)
        return self._frame.frequencies * self._weights * information

    @lazy
    def _leverage(self) -> np.ndarray:
        """The diagonal of the hat matrix. A row's copies add up."""
        leverage = self._fisher_weights * squared_norms(self._frame.predictor.design, self._root)
        return np.where(leverage > 1 - 1e-12, 1.0, leverage)

    def _residuals(self, kind: str) -> np.ndarray:
        return rowwise(residuals.KINDS[kind], self.family, self._y, self._eta, self._weights)

    def _standardize(self, values: np.ndarray) -> np.ndarray:
        variance = self.dispersion * (1 - self._leverage / np.maximum(self._frame.frequencies, 1))
        return values / np.sqrt(np.where(variance > 0, variance, np.nan))

    def _whole(self, weights: np.ndarray, y: Any = 0.0) -> np.ndarray:
        """The weights, once it is sure that they and `y` describe counts where they must."""
        trials = weights if self.family.weights_are == "trials" else np.ones(1)
        if self.family.discrete and (is_fractional(trials) | is_fractional(trials * y)).any():
            raise InputError(
                f"This needs the {self.family.name} distribution, but some counts or numbers "
                "of trials are not whole. Give whole numbers, or work with deviance residuals."
            )
        return np.rint(weights) if self.family.weights_are == "trials" else weights

    # Estimates and their covariance.

    @property
    def _is_linear(self) -> bool:
        return self.family.name == "Gaussian" and self.family.link == links.IDENTITY

    @property
    def _rank(self) -> int:
        return int(self._solution.rank)

    @lazy
    def _estimates(self) -> pd.Series:
        family = self._problem.family
        names = [*self._frame.predictor.columns, *(p.name for p in family.estimated)]
        return pd.Series(estimates_of(self._solution, family), names)

    @property
    def _n_parameters(self) -> float:
        return self._rank + len(self._problem.family.estimated) + (self.family.dispersion is None)

    @property
    def _df_tests(self) -> float:
        return self.df_resid if self._problem.family.dispersion is None else np.inf

    @lazy
    def _ml_dispersion(self) -> float:
        if self.family.dispersion is not None:
            return self.family.dispersion

        def slope(phi: np.ndarray) -> np.ndarray:
            slopes = rowwise(saturated_slope, self.family, self._y, self._weights, phi)
            return self._frame.frequencies @ slopes

        return float(ml_dispersion(np.array(self.deviance), np.array(self.nobs), slope))

    @lazy
    def _notes(self) -> list[Note]:
        return [*self._input_notes, *solution_notes(self._frame, self._problem, self._solution)]

    @lazy
    def _root(self) -> np.ndarray:
        """A, of shape (p, rank), with A A' = (X'WX)⁻¹ and zero rows for aliased columns."""
        working = self._solution._working
        return (working.basis.transform @ working.whitener)[:, working.basis.free]

    @lazy
    def _meat(self) -> np.ndarray:
        return self._meat_for(self._cov)

    @lazy
    def _covariance(self) -> np.ndarray:
        p, coefficients = self._n_coef, self._coef_covariance(self._cov)
        if len(self._estimates) == p:
            return coefficients
        return self._joined(coefficients, self._observed_covariance[p:, p:])

    def _coef_covariance(self, choice: Covariance) -> np.ndarray:
        meat = self._meat if choice is self._cov else self._meat_for(choice)
        free = self._solution._working.basis.free
        return np.where(np.outer(free, free), self._root @ meat @ self._root.T, np.nan)

    def _joined(self, coefficients: np.ndarray, others: np.ndarray) -> np.ndarray:
        p, matrix = self._n_coef, np.zeros((len(self._estimates),) * 2)
        matrix[:p, :p], matrix[p:, p:] = coefficients, others
        unknown = np.isnan(np.diag(matrix))
        return np.where(unknown[:, None] | unknown, np.nan, matrix)

    def _meat_for(self, choice: Covariance) -> np.ndarray:
        """M, such that the coefficients' covariance is A M A'."""
        frame, root, working = self._frame, self._root, self._solution._working
        if choice.kind == "expected":
            return self.dispersion * np.eye(self._rank)
        if choice.kind == "observed":
            free = np.flatnonzero(working.basis.free)
            back = np.linalg.inv(working.whitener[np.ix_(free, free)])
            return back @ self._inverse_hessian[np.ix_(free, free)] @ back.T
        scores = rowwise(residuals.score, self.family, self._y, self._eta, self._weights)
        if self.df_resid <= 0:
            return np.full((self._rank, self._rank), np.nan)
        if choice.cluster is not None:
            return covariance.cluster_meat(frame, root, scores, choice.cluster)
        if choice.lags is not None:
            return covariance.newey_west_meat(frame, root, scores, choice.lags)
        squares = frame.frequencies * scores**2
        if choice.kind == "HC1":
            squares *= self.nobs / self.df_resid
        elif choice.kind != "HC0":
            rest = 1 - self._leverage / np.maximum(frame.frequencies, 1)
            if (rest == 0).any():
                raise InputError(
                    f"{choice.kind} divides by 1 − leverage, which is 0 in "
                    f"{frame.describe_rows(rest == 0)}. Use HC1, or merge levels with one row."
                )
            squares /= rest if choice.kind == "HC2" else rest**2
        return covariance.heteroscedastic_meat(frame, root, squares)

    @lazy
    def _inverse_hessian(self) -> np.ndarray:
        """The inverse observed information in working coordinates; 0 for what is not interior."""
        working, joint = self._solution._working, bool(self._problem.family.estimated)
        hessian = working.hessian
        if not joint:
            objective = Problem.objective(self._problem, self._solution)
            hessian = np.asarray(hessian_at(objective, working.theta)) / self.dispersion
        return covariance.interior_inverse(hessian, working.interior)

    @lazy
    def _observed_covariance(self) -> np.ndarray:
        interior = self._solution._working.interior
        matrix = self._transform @ self._inverse_hessian @ self._transform.T
        return np.where(np.outer(interior, interior), matrix, np.nan)

    def _expected_family_covariance(self) -> np.ndarray:
        p = self._n_coef
        rows = elementwise.parameter_information(self.family, self._eta)
        if rows is None or len(self._estimates) == p:
            return self._covariance[p:, p:]
        if not self._solution._working.interior[p:].all():
            return np.full(rows.shape[1:], np.nan)
        return np.linalg.inv(np.tensordot(self._frame.frequencies * self._weights, rows, 1))

    @lazy
    def _transform(self) -> np.ndarray:
        """The matrix that takes the working θ to `_estimates`."""
        p, transform = self._n_coef, np.eye(len(self._estimates))
        transform[:p, :p] = self._solution._working.basis.transform
        return transform

    def _rounding_gain(self) -> float:
        sizes, solution = self._problem.column_sizes(), self._solution
        terms = sizes @ np.abs(solution.coef) + np.abs(self._frame.offset).max()
        terms += not hasattr(self.family.link, "exponent")
        inflation = np.max(sizes * np.sqrt(np.diag(solution.unscaled_cov)), initial=0)
        scale = np.sqrt(max(solution.dispersion, np.finfo(float).tiny))
        return np.sqrt(self._fisher_weights.sum()) * (terms / scale + inflation)

    # Refits.

    def _refit(self, frequencies: np.ndarray, start: np.ndarray | None = None) -> Refit:
        return self._solve_again(self._problem.with_rows(frequencies=frequencies), start)

    def _solve_again(self, problem: Problem, start: np.ndarray | None) -> Refit:
        solution = problem.solve(self._estimates.to_numpy() if start is None else start)
        status, working, p = Status(int(solution.status)), solution._working, self._n_coef
        if solution.rank < self._rank:
            status = Status.SINGULAR
        error = np.append(working.basis.transform @ working.step[:p], working.step[p:])
        return Refit(estimates_of(solution, problem.family), np.abs(error), status)

    def _local_model(self) -> LocalModel | None:
        working = self._solution._working
        objective = None if working.on_edge.any() else self._problem.objective(self._solution)
        if objective is None:
            return None
        aliased = np.where(self._estimates.isna(), np.nan, 0)

        def to_estimates(theta: np.ndarray) -> np.ndarray:
            return theta @ self._transform.T + aliased

        return LocalModel(objective, working.theta, objective.box(working.basis.free), to_estimates)

    def _with_frame(self, frame: ModelFrame) -> Self:
        """The same kind of fit for another formula on the same rows."""
        keep = np.ones(len(frame.predictor.columns), bool)
        problem = replace(self._problem, design=frame.predictor.padded, keep=keep)
        problem = problem.with_rows(offset=frame.offset)
        return type(self)(frame, problem, problem.solve(), self._cov)


@compiled
def hessian_at(objective: Any, theta: jax.Array) -> jax.Array:
    return objective.evaluate(theta).hessian
