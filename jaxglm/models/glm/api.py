"""Fit a generalized linear model from a formula or from arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxglm._runtime import double_precision
from jaxglm.engine.glm import Solution
from jaxglm.engine.status import Status
from jaxglm.engine.variance_search import needs_search
from jaxglm.errors import InputError
from jaxglm.families import Family, as_family
from jaxglm.families.custom import CustomFamily
from jaxglm.formula import ModelFrame, bucket, build_frame, frame_from_arrays
from jaxglm.models.covariance import Covariance
from jaxglm.models.glm.firth import FirthFit, FirthProblem
from jaxglm.models.glm.problem import Problem
from jaxglm.models.glm.restarts import highest_maximum, rival_notes
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.glm.ridge import RidgeFit, RidgeProblem, checked_strength
from jaxglm.models.own.custom import assemble_custom
from jaxglm.models.placement import found_in, placed
from jaxglm.models.response import check_response
from jaxglm.models.variance.notes import (
    check_dispersion_model,
    check_variance,
    failure_reason,
    quadrature_notes,
)
from jaxglm.models.variance.problem import VarianceProblem
from jaxglm.models.variance.quasi import QuasiFit
from jaxglm.models.variance.result import ROLE, VarianceFit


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
    ridge: float | None = None,
    firth: bool = False,
    cov: str | None = None,
    cluster: Any = None,
    lags: int | None = None,
    mesh: Any = None,
    dtype: Any = "float64",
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
    ridge : float, optional
        λ: adds ½ λ Σ β² to half the deviance, on the columns' own scale and without the intercept.
        Such a fit has no tests or intervals.
    firth : bool
        Firth's bias reduction for Binomial and Poisson, whose estimates are finite under
        separation.
    cov : str, optional
        The covariance behind standard errors, tests and intervals: "expected" (the default),
        "observed", "HC0" to "HC3", "cluster" or "newey-west".
    cluster : column name or array, optional
        Implies ``cov="cluster"``.
    lags : int, optional
        Implies ``cov="newey-west"``.
    mesh : jax.sharding.Mesh, optional
        The devices to shard the rows over while fitting.
    dtype : {"float64", "float32"}
        The precision of the search for the estimate. Results are float64.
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
    fit = assemble(
        frame,
        as_family(family),
        cov=cov,
        lags=lags,
        ridge=ridge,
        firth=firth,
        mesh=mesh,
        dtype=dtype,
    )
    fit._warn()
    return fit


@double_precision
def glm_from_arrays(
    X: Any,
    y: Any,
    family: Family | str = "gaussian",
    *,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
    ridge: float | None = None,
    firth: bool = False,
    cov: str | None = None,
    cluster: Any = None,
    lags: int | None = None,
    mesh: Any = None,
    dtype: Any = "float64",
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
    fit = assemble(
        frame,
        as_family(family),
        cov=cov,
        lags=lags,
        ridge=ridge,
        firth=firth,
        mesh=mesh,
        dtype=dtype,
    )
    fit._warn()
    return fit


def assemble(
    frame: ModelFrame,
    family: Family,
    *,
    cov: str | None = None,
    lags: int | None = None,
    ridge: float | None = None,
    firth: bool = False,
    mesh: Any = None,
    dtype: Any = "float64",
    solve: Callable[[Problem], Solution] | None = None,
) -> GLMFit:
    """Check, solve and build a fit, without issuing its warnings. `solve` replaces the search."""
    if frame.response.lower is not None:
        raise InputError(f"`{frame.response.name}` is censored: use jaxglm.censored_glm.")
    if isinstance(family, CustomFamily):
        options: dict[str, Any] = {"cluster": frame.arguments.get("cluster") is not None}
        options |= {"cov": cov, "lags": lags}
        options |= {"ridge": ridge, "firth": firth, ROLE: frame.extra_formulas.get(ROLE)}
        with placed(mesh, dtype, bucket(frame.n_used)):
            custom: Any = assemble_custom(frame, family, **options)
        return found_in(dtype, custom)
    covariance = Covariance.checked(frame, cov, frame.extra_columns.get("cluster"), lags)
    notes = check_response(frame, family)
    kind, problem = _choose(frame, family, checked_strength(ridge), firth)
    notes += check_variance(frame, problem)
    with placed(mesh, dtype, bucket(frame.n_used)):
        solution = (solve or highest_maximum)(problem)
        notes += rival_notes(problem, solution)
    if solution.status in (Status.NO_START, Status.INVALID_INPUT):
        raise InputError(failure_reason(solution))
    notes += quadrature_notes(frame, solution.family, solution.linear_predictor[: frame.n_used])
    return found_in(dtype, kind(frame, problem, solution, covariance, notes))


def _choose(
    frame: ModelFrame, family: Family, ridge: float, firth: bool
) -> tuple[type[GLMFit], Problem]:
    """The class of the result, and the way in which the model is estimated."""
    dispersion = frame.extra_predictors.get(ROLE)
    if not isinstance(firth, bool | np.bool_):
        raise InputError(f"firth must be True or False, not {firth!r}.")
    if bool(ridge) + bool(firth) + (dispersion is not None) > 1:
        raise InputError("ridge=, firth= and dispersion_formula= cannot be combined. Choose one.")
    if firth:
        return FirthFit, FirthProblem.checked(frame, family)
    if ridge:
        return RidgeFit, RidgeProblem.checked(frame, family, ridge)
    if dispersion is not None:
        check_dispersion_model(frame, family)
        return VarianceFit, VarianceProblem.of(frame, family, dispersion_design=dispersion.padded)
    if needs_search(family):
        return VarianceFit, VarianceProblem.of(frame, family)
    return GLMFit if family.has_likelihood else QuasiFit, Problem.of(frame, family)
