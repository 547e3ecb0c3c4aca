"""Fit a generalized linear model from a formula or from arrays."""

from typing import Any

from jaxglm._runtime import double_precision
from jaxglm.core.status import Status
from jaxglm.core.variance_search import needs_search
from jaxglm.errors import InputError
from jaxglm.families import Family, as_family
from jaxglm.formula import ModelFrame, build_frame, frame_from_arrays
from jaxglm.models.covariance import Covariance
from jaxglm.models.glm_problem import Problem
from jaxglm.models.glm_result import GLMFit
from jaxglm.models.quasi_result import QuasiFit
from jaxglm.models.response import check_response
from jaxglm.models.variance_notes import (
    check_dispersion_model,
    check_variance,
    failure_reason,
    quadrature_notes,
)
from jaxglm.models.variance_problem import VarianceProblem
from jaxglm.models.variance_result import ROLE, VarianceFit


@double_precision
def glm(
    formula: str,
    data: Any,
    family: Family | str = "gaussian",
    *,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
    dispersion_formula: str | None = None,
    cov: str | None = None,
    cluster: Any = None,
    lags: int | None = None,
) -> GLMFit:
    """Fit a generalized linear model, with Var(y) = φ V(μ) / w and g(μ) = Xβ + offset.

    Parameters
    ----------
    formula : str
        Such as ``"claims ~ C(merit) + offset(log(insured))"``.
    data : DataFrame or dict of arrays
        Rows with a missing value in any column that the model uses are dropped.
    family : Family or str
        Its parameters that are None are estimated.
    weights : column name or array, optional
        As in R: precisions, binomial trials, or multipliers of a count's log-likelihood.
    frequencies : column name or array, optional
        How many times each row was observed.
    offset : column name or array, optional
    dispersion_formula : str, optional
        One-sided, such as ``"~ batch"``: a linear predictor for log φ. It is fitted with the mean,
        by maximum likelihood, or by extended quasi-likelihood for a quasi family.
    cov : str, optional
        The covariance behind standard errors, tests and intervals: "expected" (the default),
        "observed", "HC0" to "HC3", "cluster" or "newey-west".
    cluster : column name or array, optional
        Implies ``cov="cluster"``.
    lags : int, optional
        Implies ``cov="newey-west"``.
    """
    frame = build_frame(
        formula,
        data,
        weights=weights,
        frequencies=frequencies,
        offset=offset,
        extra_formulas={ROLE: dispersion_formula},
        extra_columns={} if cluster is None else {"cluster": cluster},
    )
    return _fit(frame, as_family(family), cov, lags)


@double_precision
def glm_from_arrays(
    X: Any,
    y: Any,
    family: Family | str = "gaussian",
    *,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
    cov: str | None = None,
    cluster: Any = None,
    lags: int | None = None,
) -> GLMFit:
    """Fit a GLM to an (n, p) design X, used as given: no intercept is added.

    y has shape (n,), or (n, 2) for successes and failures. The rest is as in `glm`.
    """
    frame = frame_from_arrays(
        X,
        y,
        weights=weights,
        frequencies=frequencies,
        offset=offset,
        extra_columns={} if cluster is None else {"cluster": cluster},
    )
    return _fit(frame, as_family(family), cov, lags)


def _fit(frame: ModelFrame, family: Family, cov: str | None, lags: int | None) -> GLMFit:
    if frame.response.lower is not None:
        raise InputError(f"`{frame.response.name}` is censored: use jaxglm.censored_glm.")
    covariance = Covariance.checked(frame, cov, frame.extra_columns.get("cluster"), lags)
    notes = check_response(frame, family)
    problem = problem_for(frame, family)
    notes += check_variance(frame, problem)
    solution = problem.solve()
    if solution.status in (Status.NO_START, Status.INVALID_INPUT):
        raise InputError(failure_reason(solution))
    notes += quadrature_notes(frame, solution.family, solution.linear_predictor[: frame.n_used])
    fit = result_class(problem)(frame, problem, solution, covariance, notes)
    fit._warn()
    return fit


def problem_for(frame: ModelFrame, family: Family) -> Problem:
    """The way in which this model is estimated."""
    if ROLE in frame.extra_predictors:
        check_dispersion_model(frame, family)
        dispersion_design = frame.extra_predictors[ROLE].padded
        return VarianceProblem.of(frame, family, dispersion_design=dispersion_design)
    return (VarianceProblem if needs_search(family) else Problem).of(frame, family)


def result_class(problem: Problem) -> type[GLMFit]:
    if isinstance(problem, VarianceProblem):
        return VarianceFit
    return GLMFit if problem.family.has_likelihood else QuasiFit
