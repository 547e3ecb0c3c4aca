"""Solve a GLM on a mesh of devices or in float32, and say when float32 cannot be trusted."""

from typing import Any

import jax
import numpy as np

from jaxglm._devices import spread_over
from jaxglm.core.glm import Solution
from jaxglm.errors import InputError, PrecisionWarning
from jaxglm.models import residuals
from jaxglm.models.base import Note
from jaxglm.models.glm_problem import Problem
from jaxglm.models.rowwise import rowwise


def solve_placed(problem: Problem, mesh: Any, dtype: Any) -> tuple[Solution, list[Note]]:
    """The solution, with float64 leaves whatever `dtype` it was found in."""
    name = getattr(dtype, "__name__", str(dtype))
    if name not in ("float64", "float32"):
        raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    with spread_over(mesh, rows=len(problem.rows.y)):
        if name == "float64":
            return problem.solve(), []
        if type(problem) is not Problem:
            raise InputError(
                "dtype='float32' is not available with ridge=, firth=, dispersion_formula= or an "
                "estimated variance function. Leave it at 'float64'."
            )
        with jax.enable_x64(False), np.errstate(over="ignore"):
            solution = problem.solve()
            information = rowwise(residuals.information, solution.family, solution.linear_predictor)
    solution = jax.tree.map(lambda a: a.astype(float) if a.dtype == np.float32 else a, solution)
    return solution, _rounding_notes(problem, solution, information)


def _rounding_notes(problem: Problem, solution: Solution, information: np.ndarray) -> list[Note]:
    remedy = "Centre the columns, or use dtype='float64'."
    if not solution.converged or np.isnan(solution.coef).any():
        return [
            Note(
                f"Rounding to float32 may be the cause of what follows. {remedy}", PrecisionWarning
            )
        ]
    # Rounding moves each linear predictor by ε times its terms, and each column by ε times itself.
    rows, sizes = problem.rows, problem.column_sizes()
    total = np.sqrt(np.sum(rows.frequencies * rows.weights * information, where=rows.live))
    terms = sizes @ np.abs(solution.coef) + np.abs(rows.offset).max()
    terms += not hasattr(problem.family.link, "exponent")
    inflation = np.max(sizes * np.sqrt(np.diag(solution.unscaled_cov)))
    scale = np.sqrt(max(solution.dispersion, np.finfo(float).tiny))
    distance = 2 * np.finfo(np.float32).eps * total * (terms / scale + inflation)
    if not distance > 0.01:
        return []
    message = (
        f"float32 may be too coarse for these data: rounding can move the estimates by up to "
        f"{distance:.2g} standard errors, because the linear predictor is known so precisely or "
        f"its terms cancel. {remedy}"
    )
    return [Note(message, PrecisionWarning)]
