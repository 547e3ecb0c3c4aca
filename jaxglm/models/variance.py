"""A GLM whose variance parameters, or model for the dispersion, are estimated with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm._pytree import replace
from jaxglm._runtime import double_precision
from jaxglm.engine.estimate import Estimate, LocalModel
from jaxglm.engine.estimators import variance
from jaxglm.engine.estimators.glm import hessian_at
from jaxglm.engine.model import Model
from jaxglm.engine.newton import Box
from jaxglm.engine.roots import block_diagonal, interior_root
from jaxglm.engine.rowwise import times
from jaxglm.engine.status import Status
from jaxglm.engine.variance_search import VarianceSolution
from jaxglm.errors import InputError
from jaxglm.formula import ModelFrame
from jaxglm.models import variance_notes as words
from jaxglm.models.deviance import Deviance
from jaxglm.results.fit import Fit
from jaxglm.results.fitted import Fitted
from jaxglm.results.glm import GLM
from jaxglm.results.law import Law
from jaxglm.results.notes import Note, aliasing_notes, solution_notes
from jaxglm.results.rows import Rows
from jaxglm.results.summary import number

ROLE = "dispersion_formula"


class VarianceFit(Fit):
    """A GLM with an estimated variance, as `jaxglm.glm` returns it.

    Whatever concerns the mean is that of the ordinary GLM at the estimated variance. Under a
    `dispersion_formula`, that GLM's weights are divided by each row's φ relative to their geometric
    mean, and `dispersion`, `deviance` and the residuals refer to those weights.
    """

    @property
    def family_params(self) -> pd.DataFrame:
        """The variance parameters, then a Tweedie's maximum-likelihood φ, with standard errors."""
        table = super().family_params
        return table.iloc[: len(table) - len(_columns(self._fitted))]

    @property
    def dispersion_params(self) -> pd.DataFrame:
        """The coefficients of log φ in `dispersion_formula`, with Wald tests and 95% intervals."""
        fitted, columns = self._fitted, _columns(self._fitted)
        if not columns:
            raise AttributeError("Only a fit with a dispersion_formula has dispersion_params.")
        last = slice(-len(columns), None)
        return fitted.tests(
            fitted.estimates.iloc[last].set_axis(columns), fitted.se.iloc[last], np.inf
        )

    @double_precision
    def predict_dispersion(self, data: Any = None) -> pd.Series:
        """φ as `dispersion_formula` gives it, for new rows or for the fit's own."""
        if not _columns(self._fitted):
            raise InputError("This fit has no dispersion_formula; its one φ is `fit.dispersion`.")
        rows = self._fitted.rows(data)
        return rows.source.expand(_dispersions(self._fitted, rows), name="dispersion")


@dataclass(frozen=True)
class Variance(Deviance):
    """See `engine.estimators.variance`. `Fitted.prepared` is the model of that search."""

    result = VarianceFit
    traits = frozenset({"variance"})

    solution = staticmethod(variance.solve)
    estimate_of = staticmethod(variance.estimate_of)

    def check(self, frame: ModelFrame, model: Model) -> list[Note]:
        if model.predictors:
            words.check_dispersion_model(frame, model.family)
        return super().check(frame, model)

    def solve(self, frame: ModelFrame, model: Model, like: Any = None) -> Estimate:
        solution = variance.highest(model)
        if like is None and solution.status in (Status.NO_START, Status.INVALID_INPUT):
            raise InputError(words.failure_reason(solution))
        return variance.estimate_of(model, solution)

    def prepare(self, fitted: Fitted) -> Any:
        return variance.search_of(fitted.model)

    def local(self, fitted: Fitted) -> LocalModel | None:
        """A ridge penalty moves with φ, which fast deletion cannot follow."""
        return self.criterion(fitted) if fitted.prepared.is_joint and not fitted.ridge else None

    def criterion(self, fitted: Fitted) -> LocalModel:
        """Its minimum is the estimate if the search is joint, and else once ψ is held."""
        model, solution = fitted.model, fitted.estimate.record
        objective = variance.objective_of(fitted.prepared, solution)
        theta = np.append(solution._working.theta, solution._search.theta)
        box, p = variance.box_of(fitted.prepared), fitted.n_coef
        before = solution._working.basis.free, np.full(p, -np.inf), np.full(p, np.inf)
        box = Box(*map(np.append, before, box))
        return LocalModel(
            objective, theta, box, lambda t: variance.to_estimates(model, solution, t)
        )

    def names(self, fitted: Fitted) -> tuple[list[str], list[str]]:
        coefficients, others = super().names(fitted)
        others += ["dispersion"] * variance.estimates_dispersion(fitted.model)
        return coefficients, others + [f"log(dispersion): {name}" for name in _columns(fitted)]

    def hidden_parameters(self, fitted: Fitted) -> float:
        listed = variance.estimates_dispersion(fitted.model) or fitted.model.predictors
        return fitted.requested.dispersion is None and not listed

    def glm(self, fitted: Fitted) -> GLM:
        solution = fitted.estimate.record
        own = GLM(
            replace(variance.held(fitted.model, solution), family=fitted.family),
            solution,
            fitted.family,
        )
        if _columns(fitted):
            phi = _dispersions(fitted, fitted.rows())[0] / solution._relative_dispersion[0]
            vars(own)["ml_dispersion"] = float(phi)
        elif variance.estimates_dispersion(fitted.model):
            vars(own)["ml_dispersion"] = float(fitted.estimate.values[-1])
        return own

    def held(self, fitted: Fitted) -> Fitted:
        """The ordinary GLM at the estimated variance, as a fit of its own."""
        own, plain = fitted.require_glm(), Deviance()
        held = fitted.with_estimate(
            plain.estimate_of(own.model, own.solution), own.model, fitted.frame
        )
        held.method = plain
        return held

    def loglik(self, fitted: Fitted) -> float:
        return super().loglik(fitted) if fitted.ridge else fitted.estimate.loglik

    def eql_and_dispersion(self, fitted: Fitted, phi: float | None = None) -> tuple[float, float]:
        phi = fitted.require_glm().ml_dispersion if _columns(fitted) else None
        return super().eql_and_dispersion(fitted, phi)

    def law(self, fitted: Fitted, rows: Rows, values: np.ndarray) -> Law:
        law = super().law(fitted, rows, values)
        if not _columns(fitted):
            return law
        relative = _dispersions(fitted, rows) / fitted.require_glm().ml_dispersion
        return replace(law, weights=law.weights / relative)

    def observed_root(self, fitted: Fitted) -> np.ndarray:
        solution = fitted.estimate.record
        if fitted.local is None:
            return block_diagonal(super().observed_root(fitted), self.parameter_root(fitted))
        hessian = np.asarray(hessian_at(fitted.local.objective, fitted.local.theta))
        interior = np.append(solution._working.interior, solution._search.interior)
        return _jacobian(fitted) @ interior_root(hessian, interior)

    def parameter_root(self, fitted: Fitted) -> np.ndarray:
        search, p = fitted.estimate.record._search, fitted.n_coef
        return _jacobian(fitted)[p:, p:] @ interior_root(search.evaluation.hessian, search.interior)

    def notes(self, fitted: Fitted) -> list[Note]:
        own, others = fitted.require_glm(), fitted.estimates.iloc[fitted.n_coef :]
        solution: VarianceSolution = fitted.estimate.record
        inner = replace(solution, dispersion=own.dispersion)
        if solution.status == solution._search.status:
            inner = replace(inner, status=np.int32(Status.CONVERGED))
        notes = words.quadrature_notes(fitted.frame, own.family, own.eta)
        notes += solution_notes(fitted.frame, own.model, inner)
        notes += aliasing_notes(others.index[others.isna()].tolist())
        notes += words.search_notes(fitted.requested, solution)
        if not own.family.has_likelihood and fitted.converged:
            notes.append(words.bias_note(own.family, own.mu, own.dispersion / own.weights))
        return notes

    def facts(self, fitted: Fitted) -> dict[str, str]:
        return {"Dispersion formula": fitted.frame.extra_formulas.get(ROLE, "")}

    def tables(self, fitted: Fitted) -> dict[str, pd.DataFrame]:
        extra = {"Log dispersion": fitted.fit.dispersion_params} if _columns(fitted) else {}
        return super().tables(fitted) | extra

    def statistics(self, fitted: Fitted) -> dict[str, str]:
        statistics = super().statistics(fitted)
        if _columns(fitted):
            phi = _dispersions(fitted, fitted.rows())
            statistics["Fitted dispersions"] = f"{number(phi.min())} to {number(phi.max())}"
        return statistics


def _columns(fitted: Fitted) -> list[str]:
    predictor = fitted.frame.extra_predictors.get(ROLE)
    return [] if predictor is None else list(predictor.columns)


def _dispersions(fitted: Fitted, rows: Rows) -> np.ndarray:
    coef = fitted.estimate.values[-len(_columns(fitted)) :]
    return np.exp(times(rows.predictors[ROLE], np.nan_to_num(coef)))


def _jacobian(fitted: Fitted) -> np.ndarray:
    """The derivative of the estimates in θ."""
    jacobian = variance.transform(fitted.model, fitted.estimate.record)
    if variance.estimates_dispersion(fitted.model):
        jacobian[-1] *= fitted.estimate.values[-1]
    return jacobian
