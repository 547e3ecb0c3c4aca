"""Minimum deviance, with a GLM's conventions: Pearson's φ, and the expected information."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxglm._pytree import replace
from jaxglm.core.eql import eql_at
from jaxglm.engine import elementwise
from jaxglm.engine.estimate import Estimate, LocalModel
from jaxglm.engine.estimators import glm, restarts
from jaxglm.engine.estimators.glm import hessian_at
from jaxglm.engine.glm import Solution
from jaxglm.engine.model import Model
from jaxglm.engine.roots import block_diagonal, interior_root
from jaxglm.engine.rowwise import as_arrays, products, rowwise
from jaxglm.errors import FitWarning, InputError
from jaxglm.families import Family
from jaxglm.families.quasi import Quasi, needs_correction
from jaxglm.formula import ModelFrame
from jaxglm.models.variance_notes import check_variance, quadrature_notes
from jaxglm.results.covariance import Covariance, Spread, sandwich
from jaxglm.results.fit import Fit
from jaxglm.results.fitted import Fitted
from jaxglm.results.glm import GLM
from jaxglm.results.law import Law
from jaxglm.results.method import Method
from jaxglm.results.notes import Note, solution_notes
from jaxglm.results.predict import held_out_single, predict_single
from jaxglm.results.rows import Rows
from jaxglm.results.summary import number
from jaxglm.storage.cache import from_cache, to_cache


class GLMFit(Fit):
    """A fitted generalized linear model, as `jaxglm.glm` returns it."""


@dataclass(frozen=True)
class Deviance(Method):
    """The estimates are the coefficients, then the family's parameters, such as α."""

    function = "glm"
    title = "Generalized linear model"
    result: ClassVar[type] = GLMFit
    default_cov = "expected"
    default_residuals = "deviance"

    predict = staticmethod(predict_single)
    held_out = staticmethod(held_out_single)

    def solution(self, model: Model, start: np.ndarray | None = None) -> Any:
        return glm.solve(model, start)

    def estimate_of(self, model: Model, solution: Any) -> Estimate:
        return glm.estimate_of(model, solution)

    def check(self, frame: ModelFrame, model: Model) -> list[Note]:
        family = model.family
        if frame.response.is_censored:
            raise InputError(f"`{frame.response.name}` is censored: use jaxglm.censored_glm.")
        if model.ridge is not None and family.estimated and not family.discrete:
            names = " and ".join(parameter.name for parameter in family.estimated)
            raise InputError(
                f"ridge= is measured against the deviance, whose scale changes with the {names} of "
                f"{family.name}. Give that a value, such as its estimate without ridge=."
            )
        return check_variance(frame, model)

    def solve(self, frame: ModelFrame, model: Model, like: Any = None) -> Estimate:
        solution = self.solution(model)
        if type(self) is Deviance and like is None:
            solution = restarts.highest_maximum(model, solution)
        return self.estimate_of(model, solution)

    def refit(self, fitted: Fitted, model: Model, start: np.ndarray) -> Estimate:
        return self.estimate_of(model, self.solution(model, start))

    def local(self, fitted: Fitted) -> LocalModel | None:
        solution, aliased = fitted.estimate.record, fitted.estimate.values * 0
        objective, transform = glm.objective(fitted.model, solution), _transform(solution)
        box = objective.box(solution._working.basis.free)
        return LocalModel(
            objective, solution._working.theta, box, lambda t: t @ transform.T + aliased
        )

    def names(self, fitted: Fitted) -> tuple[list[str], list[str]]:
        return list(fitted.frame.predictor.columns), [p.name for p in fitted.requested.estimated]

    def family_at(self, fitted: Fitted, values: np.ndarray) -> Family:
        names, others = (p.name for p in fitted.requested.estimated), values[fitted.n_coef :]
        return fitted.requested.with_values(dict(zip(names, others.tolist(), strict=False)))

    def effective_df(self, fitted: Fitted) -> float:
        return fitted.require_glm().effective_df

    def hidden_parameters(self, fitted: Fitted) -> float:
        return fitted.requested.dispersion is None

    def glm(self, fitted: Fitted) -> GLM:
        return GLM(fitted.model, fitted.estimate.record, fitted.family)

    def loglik(self, fitted: Fitted) -> float:
        if not fitted.family.has_likelihood:
            return np.nan
        if fitted.require_glm().ml_dispersion == 0:
            return np.inf
        return float(fitted.model.frequencies @ self.unit_logliks(fitted, fitted.estimate.values))

    def eql(self, fitted: Fitted) -> float:
        return np.nan if fitted.family.has_likelihood else self.eql_and_dispersion(fitted)[0]

    def eql_and_dispersion(self, fitted: Fitted, phi: float | None = None) -> tuple[float, float]:
        own = fitted.require_glm()
        arguments = as_arrays(own.family), own.solution.linear_predictor, own.solution.rank, phi
        value, used = eql_at(own.model.rows, *arguments)
        return float(value), float(used)

    def null_deviance(self, fitted: Fitted) -> float:
        return fitted.require_glm().null_deviance(fitted.frame.predictor.has_intercept)

    def law(self, fitted: Fitted, rows: Rows, values: np.ndarray) -> Law:
        family = with_dispersion(self.family_at(fitted, values), fitted.dispersion)
        return Law(family, fitted.linear_predictor(rows, values)[:, None], rows.weights.shape)

    # Covariances.

    def spread(self, fitted: Fitted, choice: Covariance, whole: bool = False) -> Spread:
        own, p, notes = fitted.require_glm(), fitted.n_coef, ()
        if choice.kind == "observed":
            root = self.observed_root(fitted)
            if whole:
                return Spread(root)
        elif choice.is_sandwich:
            root, notes = self.sandwich(fitted, choice)  # type: ignore[assignment]
        elif own.model.ridge is None:
            root = own.root * np.sqrt(own.dispersion)
        else:
            # A'(X'WX)A, summed from the rows: I − A'ΛA would cancel under a heavy penalty.
            values, vectors = np.linalg.eigh(own.dispersion * own.gram(own.fisher_weights))
            root = own.root @ (vectors * np.sqrt(np.abs(values)))
        if len(fitted.estimates) == p:
            return Spread(root, notes)
        others = self.parameter_root(fitted)
        if whole and others.any(axis=1).all():
            rows = elementwise.parameter_information(own.family, own.eta)
            if rows is not None and len(rows[0]) == len(others):
                information = np.tensordot(fitted.model.frequencies * own.weights, rows, 1)
                others = interior_root(information, np.ones(len(others), bool))
        return Spread(block_diagonal(root[:p], others), notes)

    def observed_root(self, fitted: Fitted) -> np.ndarray:
        """R with R R' the inverse observed information about all estimates."""
        own = fitted.require_glm()
        working = own.solution._working
        hessian = working.hessian
        if not own.model.family.estimated:
            objective = glm.objective(own.model, own.solution)
            hessian = np.asarray(hessian_at(objective, working.theta)) / own.dispersion
        return _transform(own.solution) @ interior_root(hessian, working.interior)

    def parameter_root(self, fitted: Fitted) -> np.ndarray:
        """The rows of such a root for the estimates after the coefficients."""
        return self.observed_root(fitted)[fitted.n_coef :]

    def pulls(self, own: GLM) -> tuple[np.ndarray, np.ndarray]:
        """One copy's term in the estimating equations, and a root B of the sandwich's bread.

        The copy moves the coefficients by that term times A B B'A'x.
        """
        return own.scores, np.eye(own.rank)

    def sandwich(self, fitted: Fitted, choice: Covariance) -> Spread:
        own, copies = fitted.require_glm(), fitted.model.frequencies
        if fitted.df_resid <= 0:
            return Spread(np.full(own.root.shape, np.nan))
        pulls, inverse = self.pulls(own)
        unit = np.sqrt(own.dispersion) or 1.0
        scores = copies * pulls / unit
        if choice.kind == "HC1":
            scores *= np.sqrt(fitted.nobs / fitted.df_resid)
        elif choice.kind in ("HC2", "HC3"):
            rest = 1 - own.leverage / np.maximum(copies, 1)
            if (rest == 0).any():
                raise InputError(
                    f"{choice.kind} divides by 1 − leverage, which is 0 in "
                    f"{fitted.frame.describe_rows(rest == 0)}. Use HC1, or merge levels with "
                    "one row."
                )
            scores /= np.sqrt(rest) if choice.kind == "HC2" else rest
        root = own.root @ inverse
        blocks = ((rows, scores[rows, None] * part) for rows, part in products(own.design, root))
        return sandwich(choice, root * unit, blocks, copies, fitted.frame.predictor.columns)

    # Words.

    def notes(self, fitted: Fitted) -> list[Note]:
        own, model = fitted.require_glm(), fitted.model
        notes = quadrature_notes(fitted.frame, own.family, own.eta)
        suspect = fitted.is_plain_glm and restarts.is_suspect(model, own.solution)
        # Other software, with the usual start, would probably end at the lower maximum.
        if suspect and restarts.is_higher(own.solution, usual := glm.solve(model)):
            message = (
                "The likelihood has several maxima. This is the highest that "
                f"{restarts.RESTARTS} restarts found, with deviance {own.deviance:.6g}; the "
                f"usual start leads to {usual.deviance:.6g}. Standard errors describe this "
                "maximum alone. Under the canonical link there is only one."
            )
            notes.append(Note(message, FitWarning))
        solution = replace(own.solution, dispersion=own.dispersion)
        return notes + solution_notes(fitted.frame, model, solution)

    def tables(self, fitted: Fitted) -> dict[str, pd.DataFrame]:
        tables = {"Coefficients": fitted.coefficient_table()}
        others = fitted.fit.family_params
        return tables | ({"Family parameters": others} if len(others) else {})

    def statistics(self, fitted: Fitted) -> dict[str, str]:
        null_df, family = fitted.nobs - fitted.frame.predictor.has_intercept, fitted.family
        source = "Pearson" if fitted.requested.dispersion is None else "fixed"
        statistics = {
            "Deviance": f"{number(fitted.deviance)} on {number(fitted.df_resid)} df",
            "Null deviance": f"{number(fitted.null_deviance)} on {number(null_df)} df",
            "Dispersion": f"{number(fitted.dispersion)} ({source})",
        }
        if family.has_likelihood:
            statistics["Log-likelihood"] = number(fitted.loglik)
            statistics["AIC, BIC"] = f"{number(fitted.aic)}, {number(fitted.bic)}"
        elif isinstance(family, Quasi) or fitted.model.predictors:
            text = number(fitted.eql)
            if not fitted.model.predictors:
                text += f" at dispersion {number(self.eql_and_dispersion(fitted)[1])}"
            if corrected := int(rowwise(needs_correction, family, fitted.y).sum()):
                rows = f"{corrected:,} row{'s' * (corrected > 1)} with V(y) = 0"
                text = (
                    f"undefined for {rows}"
                    if np.isnan(fitted.eql)
                    else f"{text}, corrected in {rows}"
                )
            statistics["EQL"] = text
        return statistics

    # Saving.

    def saved(self, fitted: Fitted) -> dict[str, Any]:
        values, p = fitted.estimate.values, fitted.n_coef
        names = [parameter.name for parameter in fitted.requested.estimated]
        return {
            "coef": values[:p],
            "family_params": dict(zip(names, values[p:], strict=False)),
            "dispersion_params": values[p + len(names) :],
            "status": fitted.status,
            "cache": to_cache(fitted.estimate.record),
        }

    def restore(self, frame: ModelFrame, model: Model, saved: dict[str, Any]) -> Estimate:
        """From the cache if that suits this version, and else from the estimates alone."""
        coef, values = saved["coef"], saved["family_params"]
        family = as_arrays(model.family.with_values(values))
        solution = from_cache(saved.get("cache"), family)
        if not (isinstance(solution, Solution) and np.array_equal(solution.coef, coef, True)):
            # Started at its own answer, the solver only fills in what follows from that answer.
            start = np.concatenate([coef, list(values.values()), saved["dispersion_params"]])
            solution = self.solution(model, start)
            solution = replace(solution, coef=coef, family=family, status=np.int32(saved["status"]))
        return self.estimate_of(model, solution)

    def agrees(self, fitted: Fitted) -> bool:
        saved, again = fitted.estimate, self.refit(fitted, fitted.model, fitted.estimate.values)
        share = 0.1 if fitted.dtype == "float32" else 1e-4
        solution, p = again.record, fitted.n_coef
        spread = np.append(solution.se, np.maximum(np.abs(again.values[p:]), 1))
        sizes = np.abs(np.nan_to_num(saved.values))
        tolerance = share * np.nan_to_num(spread) + 1e-8 * sizes + 1e-13 * sizes.max(initial=0)
        sums = [[s.deviance, s.dispersion] for s in (solution, saved.record)]
        floor = solution._working.unit * fitted.nobs
        close = np.allclose(again.values, saved.values, 0, tolerance, equal_nan=True)
        return close and np.allclose(sums[0], sums[1], share, share * floor, equal_nan=True)


def _transform(solution: Solution) -> np.ndarray:
    """The matrix that takes the working θ to the estimates."""
    working = solution._working
    return block_diagonal(working.basis.transform, np.eye(len(working.theta) - len(solution.coef)))


def with_dispersion(family: Family, phi: float) -> Family:
    return family.with_values({"dispersion": phi}) if family.dispersion is None else family
