"""The result of a GLM whose variance parameters, or model for the dispersion, were estimated."""

from dataclasses import replace as with_fields
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxglm._compile import compiled
from jaxglm._pytree import replace
from jaxglm._runtime import double_precision, lazy
from jaxglm.engine.design import Design
from jaxglm.engine.rowwise import times
from jaxglm.engine.status import Status
from jaxglm.engine.variance_search import VarianceSolution
from jaxglm.errors import InputError
from jaxglm.models.base import LocalModel, Note, Refit, critical_value
from jaxglm.models.covariance import interior_inverse
from jaxglm.models.glm.notes import aliasing_notes, solution_notes
from jaxglm.models.glm.problem import Problem
from jaxglm.models.glm.state import hessian_at
from jaxglm.models.summary import Summary, number
from jaxglm.models.variance.notes import bias_note, search_notes
from jaxglm.models.variance.problem import VarianceProblem
from jaxglm.models.variance.quasi import QuasiFit

ROLE = "dispersion_formula"
_PREFIX = "log(dispersion): "


class VarianceFit(QuasiFit):
    """A GLM with an estimated variance, as `jaxglm.glm` returns it.

    Whatever concerns the mean is that of the ordinary GLM at the estimated variance. Under a
    `dispersion_formula`, that GLM's weights are divided by each row's φ relative to their geometric
    mean, and `dispersion`, `deviance` and the residuals refer to those weights.
    """

    _problem: VarianceProblem
    _solution: VarianceSolution

    @property
    def family_params(self) -> pd.DataFrame:
        """The variance parameters, then a Tweedie's maximum-likelihood φ, with standard errors."""
        table = super().family_params
        return table.iloc[: len(table) - len(self._dispersion_columns)]

    @property
    def dispersion_params(self) -> pd.DataFrame:
        """The coefficients of log φ in `dispersion_formula`, with Wald tests and 95% intervals."""
        columns = self._dispersion_columns
        if not columns:
            raise AttributeError("Only a fit with a dispersion_formula has dispersion_params.")
        estimate, se = (
            v.to_numpy()[-len(columns) :] for v in (self._estimates, self._standard_errors())
        )
        z, margin = estimate / se, critical_value(0.95, np.inf) * se
        table = {"estimate": estimate, "se": se, "z": z, "p": 2 * special.ndtr(-np.abs(z))}
        return pd.DataFrame(
            table | {"2.5%": estimate - margin, "97.5%": estimate + margin}, columns
        )

    @double_precision
    def predict(self, data: Any = None, **options: Any) -> Any:
        """As for any GLM. A prediction interval follows each row's own dispersion."""
        if (
            data is not None
            and options.get("interval") == "prediction"
            and self._dispersion_columns
        ):
            given: dict[str, Any] = {name: options.get(name) for name in ("offset", "weights")}
            rows = self._frame.new_rows(data, **given)
            relative = self._dispersion_of(rows.extra_designs[ROLE]) / self._ml_dispersion
            options["weights"] = rows.expand(rows.weights / relative).to_numpy()
        return super().predict(data, **options)

    @double_precision
    def predict_dispersion(self, data: Any = None) -> pd.Series:
        """φ as `dispersion_formula` gives it, for new rows or for the fit's own."""
        if not self._dispersion_columns:
            raise InputError("This fit has no dispersion_formula; its one φ is `fit.dispersion`.")
        if data is None:
            return self._frame.expand(self._row_dispersions, name="dispersion")
        rows = self._frame.new_rows(data)
        return rows.expand(self._dispersion_of(rows.extra_designs[ROLE]), name="dispersion")

    @lazy
    def null_deviance(self) -> float:
        return self._held.null_deviance

    @lazy
    def loglik(self) -> float:
        """The log-likelihood at the joint maximum; NaN for a quasi family."""
        return (
            -float(self._solution._search.evaluation.value)
            if self.family.has_likelihood
            else np.nan
        )

    @lazy
    def _eql(self) -> tuple[float, float]:
        return self._eql_with(self._ml_dispersion if self._dispersion_columns else None)

    @double_precision
    def summary(self) -> Summary:
        summary = super().summary()
        if not self._dispersion_columns:
            return summary
        facts = summary.facts | {"Dispersion formula": self._frame.extra_formulas[ROLE]}
        tables = summary.tables | {"Log dispersion": self.dispersion_params}
        low, high = self._row_dispersions.min(), self._row_dispersions.max()
        statistics = summary.statistics | {"Fitted dispersions": f"{number(low)} to {number(high)}"}
        return with_fields(summary, facts=facts, tables=tables, statistics=statistics)

    @lazy
    def _held(self) -> QuasiFit:
        """The ordinary GLM at the estimated variance."""
        return QuasiFit(self._frame, self._problem.held(self._solution), self._solution, self._cov)

    @lazy
    def _weights(self) -> np.ndarray:
        return self._held._weights

    @lazy
    def _notes(self) -> list[Note]:
        problem, solution = self._problem, self._solution
        notes = list(self._input_notes)
        inner = solution
        if solution.status == solution._search.status:
            inner = replace(solution, status=np.int32(Status.CONVERGED))
        notes += solution_notes(self._frame, self._held._problem, inner)
        notes += aliasing_notes(
            [n for n in self._estimates.index[self._estimates.isna()] if n.startswith(_PREFIX)]
        )
        notes += search_notes(problem.family, solution)
        if not self.family.has_likelihood and self.converged:
            notes.append(bias_note(self.family, self._mu, self.dispersion / self._weights))
        return notes

    # The dispersion.

    @property
    def _dispersion_columns(self) -> list[str]:
        predictor = self._frame.extra_predictors.get(ROLE)
        return [] if predictor is None else list(predictor.columns)

    def _dispersion_of(self, design: Design) -> np.ndarray:
        coef = self._estimates.to_numpy()[-len(self._dispersion_columns) :]
        return np.exp(times(design, np.nan_to_num(coef)))

    @lazy
    def _row_dispersions(self) -> np.ndarray:
        return self._dispersion_of(self._frame.extra_predictors[ROLE].design)

    @lazy
    def _ml_dispersion(self) -> float:
        if self._dispersion_columns:
            return float(self._row_dispersions[0] / self._solution._relative_dispersion[0])
        if self._problem.estimates_dispersion:
            return float(self._estimates.iloc[-1])
        return self._held._ml_dispersion

    # Estimates and their covariance.

    @lazy
    def _estimates(self) -> pd.Series:
        problem = self._problem
        names = [*self._frame.predictor.columns, *(p.name for p in problem.family.estimated)]
        names += ["dispersion"] * problem.estimates_dispersion
        names += [_PREFIX + column for column in self._dispersion_columns]
        return pd.Series(problem.estimates(self._solution), names)

    @property
    def _n_parameters(self) -> float:
        unlisted = self.family.dispersion is None and not self._problem.estimates_dispersion
        return int(self._estimates.notna().sum()) + (unlisted and not self._dispersion_columns)

    @property
    def _theta(self) -> Any:
        return np.append(self._solution._working.theta, self._solution._search.theta)

    @property
    def _interior(self) -> np.ndarray:
        return np.append(self._solution._working.interior, self._solution._search.interior)

    @lazy
    def _transform(self) -> np.ndarray:
        transform = self._problem.transform(self._solution)
        if self._problem.estimates_dispersion:
            transform[-1] *= self._estimates.iloc[-1]
        return transform

    @lazy
    def _covariance(self) -> np.ndarray:
        p, search = self._n_coef, self._solution._search
        inverse = interior_inverse(search.evaluation.hessian, search.interior)
        return self._joined(
            self._coef_covariance(self._cov), _mapped(self._transform[p:, p:], inverse)
        )

    @lazy
    def _inverse_hessian(self) -> np.ndarray:
        from scipy.linalg import block_diag

        objective, search = self._problem.objective(self._solution), self._solution._search
        if objective is not None and not self._solution._working.on_edge.any():
            return interior_inverse(np.asarray(hessian_at(objective, self._theta)), self._interior)
        return block_diag(
            self._held._inverse_hessian,
            interior_inverse(search.evaluation.hessian, search.interior),
        )

    @lazy
    def _observed_covariance(self) -> np.ndarray:
        return _mapped(self._transform, self._inverse_hessian)

    # Refits.

    def _solve_again(self, problem: Problem, start: np.ndarray | None) -> Refit:
        assert isinstance(problem, VarianceProblem)
        solution = problem.solve(self._estimates.to_numpy() if start is None else start)
        estimates, status = problem.estimates(solution), Status(int(solution.status))
        if np.isnan(estimates).sum() > self._estimates.isna().sum() and solution.converged:
            status = Status.SINGULAR
        theta = np.append(solution._working.theta, solution._search.theta)
        step = np.append(solution._working.step, solution._search.step)
        return Refit(
            estimates, np.abs(estimates - problem.to_estimates(solution, theta - step)), status
        )

    def _local_model(self) -> LocalModel | None:
        problem, solution = self._problem, self._solution
        objective = None if solution._working.on_edge.any() else problem.objective(solution)
        if objective is None:
            return None
        free: Any = np.ones(len(self._theta), bool)
        free[: self._n_coef] = solution._working.basis.free
        if solution._dispersion_basis is not None:
            free[-len(self._dispersion_columns) :] = solution._dispersion_basis.free
        box = _box(objective, free)
        return LocalModel(objective, self._theta, box, lambda t: problem.to_estimates(solution, t))


def _mapped(transform: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The estimates' covariance; NaN for those that are aliased or on a bound."""
    matrix = transform @ covariance @ transform.T
    known = np.diag(matrix) > 0
    return np.where(np.outer(known, known), matrix, np.nan)


@compiled
def _box(objective: Any, free: jax.Array) -> Any:
    return objective.box(free)
