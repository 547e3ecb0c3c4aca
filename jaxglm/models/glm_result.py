"""The result of fitting a GLM."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxglm._pytree import replace
from jaxglm._runtime import double_precision, lazy
from jaxglm.core.basis import null_space
from jaxglm.core.design import Design
from jaxglm.core.glm import Solution
from jaxglm.core.status import Status
from jaxglm.errors import AliasingWarning, FitWarning, InputError, warn
from jaxglm.families import Family, links
from jaxglm.formula import ModelFrame
from jaxglm.models import covariance, prediction, residuals, simulation
from jaxglm.models.base import Fit, LocalModel, Note, Refit, check_choice, critical_value, listing
from jaxglm.models.covariance import Covariance
from jaxglm.models.dispersion import ml_dispersion, saturated_slope
from jaxglm.models.glm_notes import solution_notes
from jaxglm.models.glm_problem import Problem, estimates_of
from jaxglm.models.response import is_fractional
from jaxglm.models.rowwise import rowwise, squared_norms, times
from jaxglm.models.summary import Summary, number


class GLMFit(Fit):
    """A fitted generalized linear model, as `jaxglm.glm` returns it.

    Attributes
    ----------
    family : Family
        With the estimated parameters filled in.
    status : Status
    """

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

    @lazy
    def null_deviance(self) -> float:
        """The deviance with only the offset, and the intercept if the model has one."""
        frame, problem = self._frame, self._problem
        eta, copies = frame.offset, frame.frequencies
        if frame.predictor.has_intercept and frame.offset.any():
            null = Problem(
                Design(np.ones((len(problem.rows.y), 1))), problem.rows, self.family, _ONE
            )
            solution = null.solve()
            reached = solution.converged or solution.status == Status.SEPARATION
            return max(float(solution.deviance), 0.0) if reached else np.nan
        if frame.predictor.has_intercept:
            if np.ptp(self._y) == 0:
                return 0.0
            eta = rowwise(_link, self.family, [np.average(self._y, weights=copies * self._weights)])
        return float(copies @ rowwise(_deviance, self.family, self._y, eta, self._weights))

    @lazy
    def loglik(self) -> float:  # type: ignore[override]
        """The full log-likelihood, at the maximum-likelihood φ; NaN for a quasi family."""
        if not self.family.has_likelihood:
            return np.nan
        if self._ml_dispersion == 0:
            return np.inf
        copies = self._frame.frequencies * self._weights / self._distribution_weights
        columns = (self._y, self._eta, self._ml_dispersion, self._distribution_weights)
        return float(copies @ rowwise(_log_prob, self.family, *columns))

    @double_precision
    def vcov(
        self, kind: str | None = None, *, cluster: Any = None, lags: int | None = None
    ) -> pd.DataFrame:
        """The covariance of the estimates.

        Parameters
        ----------
        kind : str, optional
            By default, the coefficients' covariance behind `se`. "expected" and "observed" invert
            that information, and also cover estimated family parameters such as alpha. "HC0" to
            "HC3", "cluster" and "newey-west" are sandwiches for the coefficients.
        cluster : column name or array, optional
        lags : int, optional
            For "newey-west"; by default ⌊4 (n / 100)^(2/9)⌋.
        """
        names, choice = self._estimates.index, self._cov
        if cluster is not None or lags is not None or kind not in (None, choice.kind):
            labels = None if cluster is None else self._frame.column(cluster, "cluster")
            choice = Covariance.checked(self._frame, kind, labels, lags)
        if kind is not None and choice.kind == "observed":
            matrix = self._observed_covariance
        elif kind is not None and choice.kind == "expected":
            matrix = self._joined(self._coef_covariance(choice), self._expected_family_covariance())
        else:
            matrix, names = self._coef_covariance(choice), names[: self._n_coef]
        return pd.DataFrame(matrix, names, names, copy=True)

    @double_precision
    def residuals(
        self, kind: str = "deviance", *, standardized: bool = False, seed: int | None = 0
    ) -> pd.Series:
        """Residuals, indexed like the data. Those of a row with a frequency are one copy's.

        Parameters
        ----------
        kind : {"deviance", "pearson", "response", "working", "anscombe", "quantile"}
        standardized : bool
            Divide deviance, Pearson or Anscombe residuals by √(φ (1 − h)).
        seed : int or None
            For the randomization of quantile residuals of discrete responses.
        """
        check_choice("kind", kind, [*residuals.KINDS, "quantile"])
        if standardized:
            check_choice("A standardized kind", kind, ["deviance", "pearson", "anscombe"])
        if kind == "quantile":
            weights = self._whole(self._distribution_weights, self._y)
            values = residuals.quantile(
                self.family, self._y, self._eta, weights, self.dispersion, seed
            )
        else:
            values = self._residuals(kind)
        return self._frame.expand(self._standardize(values) if standardized else values, name=kind)

    @double_precision
    def predict(
        self,
        data: Any = None,
        *,
        scale: str = "response",
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
        weights: Any = None,
    ) -> Any:
        """Predict the mean for new rows, or for the fit's own.

        Parameters
        ----------
        scale : {"response", "link"}
        interval : {None, "confidence", "prediction"}
            For the mean, or for a new response. Both allow for the uncertainty of the coefficients.
        offset, weights : column name or array, optional
            For the new rows, where the fit's own columns do not supply them. Weights are the
            precisions or trials of a prediction interval.

        Returns
        -------
        Series, or with an interval a DataFrame of `estimate`, its `se`, `lower` and `upper`.
        """
        check_choice("scale", scale, ["response", "link"])
        check_choice("interval", interval, [None, "confidence", "prediction"])
        if interval == "prediction" and scale == "link":
            raise InputError("A prediction interval is for a response: use scale='response'.")
        rows, design, eta, weights = self._rows_to_predict(data, offset, weights, interval)
        estimate, slope = (eta, 1.0)
        if scale == "response":
            estimate, slope = rowwise(prediction.mean_and_slope, self.family, eta)
            support = self.family.support
            slack = np.clip(estimate, support.lower, support.upper) - estimate
            if (impossible := ~(np.abs(slack) < 1e-9) & ~np.isinf(estimate)).any():
                message = (
                    f"The {self.family.link.name} link gives {impossible.sum():,} of the rows "
                )
                warn(message + f"a mean that is not {support.description}.", FitWarning)
        if interval is None:
            return rows.expand(estimate, name="prediction")

        critical = critical_value(level, self._df_tests)
        values, vectors = np.linalg.eigh(np.nan_to_num(self._meat))
        se = np.sqrt(squared_norms(design, self._root @ (vectors * np.sqrt(np.abs(values)))))
        se += 0 * self._meat.sum()
        if scale == "link":
            ends = eta - critical * se, eta + critical * se
        elif interval == "confidence":
            ends = prediction.confidence_interval(self.family, eta, critical * se)
        elif self._is_linear:
            margin = critical * np.sqrt(se**2 + self.dispersion / weights)
            ends = eta - margin, eta + margin
        else:
            weights = self._whole(weights)
            ends = prediction.prediction_interval(
                self.family, eta, se, weights, self.dispersion, critical
            )
        table = np.column_stack([estimate, np.abs(slope) * se, *ends])
        return rows.expand(table, columns=["estimate", "se", "lower", "upper"])

    @double_precision
    def simulate(self, n: int = 1, *, seed: int | None = None) -> pd.DataFrame:
        """Draw `n` new responses for each row, as columns. Binomial draws are proportions."""
        weights = self._whole(self._distribution_weights)
        draws = simulation.draw(self.family, self._eta, weights, self.dispersion, n, seed)
        return self._frame.expand(draws, columns=range(draws.shape[1]))

    @double_precision
    def summary(self) -> Summary:
        """The estimates, their tests and the fit's statistics, for a terminal or a notebook."""
        tables = {"Coefficients": self._coefficient_table()}
        if len(self.family_params):
            tables["Family parameters"] = self.family_params
        facts = self._facts() | {"Standard errors": str(self._cov)}
        notes = [note.message for note in self._notes]
        return Summary("Generalized linear model", facts, tables, self._statistics(), notes)

    def _statistics(self) -> dict[str, str]:
        null_df = self.nobs - self._frame.predictor.has_intercept
        source = "Pearson" if self._problem.family.dispersion is None else "fixed"
        statistics = {
            "Deviance": f"{number(self.deviance)} on {number(self.df_resid)} df",
            "Null deviance": f"{number(self.null_deviance)} on {number(null_df)} df",
            "Dispersion": f"{number(self.dispersion)} ({source})",
        }
        if self.family.has_likelihood:
            statistics["Log-likelihood"] = number(self.loglik)
            statistics["AIC, BIC"] = f"{number(self.aic)}, {number(self.bic)}"
        return statistics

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
        return rowwise(residuals.mean, self.family, self._eta)

    @lazy
    def _fisher_weights(self) -> np.ndarray:
        """The diagonal of W, frequencies included."""
        information = rowwise(residuals.information, self.family, self._eta)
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

    def _rows_to_predict(
        self, data: Any, offset: Any, weights: Any, interval: str | None
    ) -> tuple[Any, Design, np.ndarray, np.ndarray]:
        frame = self._frame
        if data is None:
            if offset is not None or weights is not None:
                raise InputError("offset= and weights= describe new rows: pass `data` as well.")
            return frame, frame.predictor.design, self._eta, self._distribution_weights
        rows = frame.new_rows(data, offset=offset, weights=weights)
        if self._rank < self._n_coef:
            leak = np.abs(times(rows.design, self._null_space))
            sizes = self._problem.column_sizes() @ np.abs(self._null_space)
            if (doubtful := (leak > 1e-9 * sizes).any(axis=1)).any():
                labels = listing(rows.index[rows.used][doubtful].tolist())
                message = (
                    f"The prediction is not estimable for the rows {labels}: it depends on aliased "
                    "columns, whose coefficients were taken as 0."
                )
                warn(message, AliasingWarning)
        eta = times(rows.design, np.nan_to_num(self._solution.coef)) + rows.offset
        if interval == "prediction" and weights is None and frame.response.trials is not None:
            raise InputError("Give the number of trials of each new row as weights=.")
        return rows, rows.design, eta, rows.weights

    @lazy
    def _null_space(self) -> np.ndarray:
        problem = self._problem
        weights = problem.rows.weights * problem.rows.frequencies
        directions = np.asarray(null_space(problem.design, weights, problem.keep))
        return directions[:, np.isnan(self._solution.coef)]

    # Estimates and their covariance.

    @property
    def _is_linear(self) -> bool:
        return self.family.name == "Gaussian" and self.family.link == links.IDENTITY

    @property
    def _rank(self) -> int:
        return int(self._solution.rank)

    @lazy
    def _estimates(self) -> pd.Series:  # type: ignore[override]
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
    def _notes(self) -> list[Note]:  # type: ignore[override]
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
    def _covariance(self) -> np.ndarray:  # type: ignore[override]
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
            hessian = np.asarray(_hessian(objective, working.theta)) / self.dispersion
        inverse, inside = np.zeros_like(hessian), np.ix_(working.interior, working.interior)
        try:
            half = np.linalg.inv(np.linalg.cholesky(hessian[inside]))
            inverse[inside] = half.T @ half
        except np.linalg.LinAlgError:
            inverse[inside] = np.nan
        return inverse

    @lazy
    def _observed_covariance(self) -> np.ndarray:
        interior = self._solution._working.interior
        matrix = self._transform @ self._inverse_hessian @ self._transform.T
        return np.where(np.outer(interior, interior), matrix, np.nan)

    def _expected_family_covariance(self) -> np.ndarray:
        p = self._n_coef
        rows = rowwise(_parameter_information, self.family, self._eta)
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

        return LocalModel(
            objective, working.theta, _box(objective, working.basis.free), to_estimates
        )

    def _with_frame(self, frame: ModelFrame) -> "GLMFit":
        """The same kind of fit for another formula on the same rows."""
        keep = np.ones(len(frame.predictor.columns), bool)
        problem = replace(self._problem, design=frame.predictor.padded, keep=keep)
        problem = problem.with_rows(offset=frame.offset)
        return type(self)(frame, problem, problem.solve(), self._cov)


_ONE = np.ones(1, bool)


def _link(family: Family, mu: jax.Array) -> jax.Array:
    return family.link(mu)


def _deviance(family: Family, y: jax.Array, eta: jax.Array, weights: jax.Array) -> jax.Array:
    return weights * family.unit_deviance(y, eta)


def _log_prob(family: Family, *columns: jax.Array) -> jax.Array:
    return family.log_prob(*columns)


def _parameter_information(family: Family, eta: jax.Array) -> jax.Array | None:
    return family.parameter_information(eta)


@jax.jit
def _hessian(objective: Any, theta: jax.Array) -> jax.Array:
    return objective.evaluate(theta).hessian


@jax.jit
def _box(objective: Any, free: jax.Array) -> Any:
    return objective.box(free)
