"""Maximise the likelihood of independent rows under any function of a parameter vector."""

from typing import Any

import jax
import numpy as np

from jaxglm.engine import row_likelihood
from jaxglm.engine.estimate import Estimate
from jaxglm.engine.estimators.density import escaping_parameters, flat_parameters
from jaxglm.engine.newton import Box, descend
from jaxglm.engine.padding import pad
from jaxglm.engine.roots import interior_root
from jaxglm.engine.row_likelihood import DataRows, RowLikelihood, RowModel
from jaxglm.engine.rowwise import fetch
from jaxglm.engine.status import Status, is_converged

#: The search ends with a Newton step under this many standard errors, which leaves its square.
_TOLERANCE = 1e-7


def objective_of(function: RowModel, data: Any, frequencies: np.ndarray) -> RowLikelihood:
    # The rows that do not count copy one that does, since their own may have no likelihood.
    frequencies = pad(frequencies, 0.0)
    source = np.where(frequencies > 0, np.arange(len(frequencies)), np.argmax(frequencies))
    return RowLikelihood(DataRows(jax.tree.map(lambda a: a[source], data), frequencies), function)


def open_box(size: int) -> Box:
    infinite = np.full(size, np.inf)
    return Box(np.ones(size, bool), -infinite, infinite)


def search(objective: RowLikelihood, start: np.ndarray, spread: np.ndarray) -> Estimate:
    """L-BFGS, then Newton's method. `spread` is that of the rows' scores at `start`."""
    near = row_likelihood.lbfgs(objective, start, 1 / np.where(spread > 0, spread, 1))
    estimate = polish(objective, fetch(near))
    if is_converged(estimate.status):
        return estimate
    # A long first step of L-BFGS can end on a plateau that Newton's method stays clear of.
    direct = polish(objective, start)
    return estimate if direct.loglik < estimate.loglik + 1e-9 else direct


def polish(objective: RowLikelihood, start: np.ndarray) -> Estimate:
    """Newton's method. `infinite` marks the parameters that escape, or that leave it flat."""

    def newton(theta: Any) -> Any:
        return fetch(descend(objective, theta, open_box(len(start)), _TOLERANCE))

    minimum = newton(start)
    status, hessian = Status(int(minimum.status)), minimum.evaluation.hessian
    if not is_converged(status):
        # The solver may have ended on a positive definite substitute.
        hessian = fetch(row_likelihood.information(objective, minimum.theta))
    doubtful, root = flat_parameters(hessian), np.full(hessian.shape, np.nan)
    if doubtful.any():
        status = Status.SINGULAR if is_converged(status) else status
    else:
        root = interior_root(hessian, ~doubtful)
    if is_converged(status):
        further = np.linalg.inv(newton(minimum.theta).evaluation.hessian)
        doubtful = escaping_parameters(np.sum(root**2, axis=1), np.diag(further))
        status = Status.SEPARATION if doubtful.any() else status
    loglik = -float(minimum.evaluation.value)
    return Estimate(minimum.theta, np.abs(minimum.step), status, loglik, root, doubtful)
