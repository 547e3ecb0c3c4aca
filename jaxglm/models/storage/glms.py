"""What is saved of the fits that rest on a GLM's solution: those of `glm` and `robust_lm`."""

import functools
from typing import Any

import numpy as np

from jaxglm._pytree import replace
from jaxglm.engine.glm import Solution
from jaxglm.engine.rowwise import as_arrays
from jaxglm.errors import FitWarning, warn
from jaxglm.formula import ModelFrame
from jaxglm.models.covariance import Covariance
from jaxglm.models.glm.api import assemble
from jaxglm.models.glm.firth import FirthFit
from jaxglm.models.glm.problem import Problem
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.glm.ridge import RidgeFit
from jaxglm.models.glm.robust import RobustFit, RobustProblem
from jaxglm.models.storage.cache import from_cache, to_cache

MODELS = ("glm", "robust_lm")


def to_saved(fit: GLMFit) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """The model's name, its options and its estimates."""
    requested, p = fit._problem.family, fit._n_coef
    names = [parameter.name for parameter in requested.estimated]
    values = fit._estimates.to_numpy()
    estimates = {
        "coef": fit._solution.coef,
        "family_params": dict(zip(names, values[p:], strict=False)),
        "dispersion_params": values[p + len(names) :],
        "status": fit.status,
        "cache": to_cache(fit._solution),
    }
    options: dict[str, Any] = {"family": requested}
    if isinstance(fit, RobustFit):
        return "robust_lm", options | {"loss": fit.loss}, estimates
    options |= {"cov": fit._cov.kind, "lags": fit._cov.lags, "firth": isinstance(fit, FirthFit)}
    options["ridge"] = fit.ridge if isinstance(fit, RidgeFit) else None
    return "glm", options, estimates


def from_saved(
    model: str, frame: ModelFrame, options: dict[str, Any], estimates: dict[str, Any]
) -> GLMFit:
    if model == "robust_lm":
        problem = RobustProblem.of(frame, options["family"], loss=options["loss"])
        return RobustFit(frame, problem, _solution(estimates, problem), Covariance())
    return assemble(
        frame,
        options["family"],
        **{name: options[name] for name in ("cov", "lags", "ridge", "firth")},
        solve=functools.partial(_solution, estimates),
    )


def _solution(estimates: dict[str, Any], problem: Problem) -> Solution:
    """The saved solution: from the cache if it suits this version, else from the estimates."""
    coef, values = estimates["coef"], estimates["family_params"]
    family = as_arrays(problem.family.with_values(values))
    solution = from_cache(estimates.get("cache"), family)
    if isinstance(solution, Solution) and np.array_equal(solution.coef, coef, equal_nan=True):
        return solution

    # Started at its own answer, the solver only fills in what follows from that answer.
    start = np.concatenate([coef, list(values.values()), estimates["dispersion_params"]])
    solution = problem.solve(start)
    single = np.array_equal(coef, coef.astype(np.float32), equal_nan=True)
    tolerance = (0.1 if single else 1e-4) * np.nan_to_num(np.asarray(solution.se)) + 1e-8 * np.abs(
        coef
    )
    if solution.converged and not np.allclose(solution.coef, coef, 0, tolerance, equal_nan=True):
        warn(
            "The saved coefficients do not solve this model's equations, so the other results may "
            "not match them. Fit the model again.",
            FitWarning,
        )
    return replace(solution, coef=coef, family=family, status=np.int32(estimates["status"]))
