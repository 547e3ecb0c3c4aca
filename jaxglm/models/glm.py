"""Fit a generalized linear model from a formula or from arrays."""

from typing import Any

from jaxglm._runtime import double_precision
from jaxglm.core.status import Status
from jaxglm.errors import InputError
from jaxglm.families import Family, as_family
from jaxglm.formula import ModelFrame, build_frame, frame_from_arrays
from jaxglm.models.covariance import Covariance
from jaxglm.models.glm_problem import Problem
from jaxglm.models.glm_result import GLMFit
from jaxglm.models.response import check_response


@double_precision
def glm(
    formula: str,
    data: Any,
    family: Family | str = "gaussian",
    *,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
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
    problem = Problem.of(frame, family)
    fit = GLMFit(frame, problem, problem.solve(), covariance, notes)
    if fit.status in (Status.NO_START, Status.INVALID_INPUT):
        raise InputError(fit.status.message)
    fit._warn()
    return fit
