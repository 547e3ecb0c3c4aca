"""M-estimates of a linear model, by reweighted least squares. `dispersion` is the squared scale."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxglm._compile import staged
from jaxglm._pytree import replace
from jaxglm._runtime import epsilon
from jaxglm.engine.basis import Basis, working_design
from jaxglm.engine.blocks import sum_rows
from jaxglm.engine.design import Design
from jaxglm.engine.estimators import glm
from jaxglm.engine.glm import Solution
from jaxglm.engine.model import Model
from jaxglm.engine.rowwise import fetch, times
from jaxglm.engine.status import Status

_MAX_ROUNDS = 2000
#: Stands in for a scale of 0.
TINY = 1e-150


class Loss(NamedTuple):
    """ψ(u) / u and ψ′(u), as functions of |u| / `cutoff`."""

    #: The value that gives 95% efficiency on normal errors.
    cutoff: float
    weight: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]
    #: Where the estimate minimises a sum of ρ, that lets Newton's method finish the search.
    rho: Any = None


LOSSES = {
    "huber": Loss(1.345, lambda v: 1 / np.maximum(v, 1), lambda v: 1.0 * (v <= 1)),
    "bisquare": Loss(
        4.685,
        lambda v: (1 - np.minimum(v, 1) ** 2) ** 2,
        lambda v: (1 - np.minimum(v, 1) ** 2) * (1 - 5 * np.minimum(v, 1) ** 2),
    ),
}


def solve(model: Model, loss: str) -> Solution:
    """Always from least squares: a refit must be what the same call would give on its rows."""
    solution = glm.solve(model)
    if not solution.converged:
        return solution
    working = solution._working
    design, theta = fetch(working_design(working.basis, model.design)), np.asarray(working.theta)
    basis, scale = working.basis, partial(scale_of, model)
    for name in dict.fromkeys(["huber", loss]):
        theta, step, ending = reweight(model, design, basis.free, theta, LOSSES[name], scale)
    return moved(model, solution, basis, design, theta, step, ending)


def moved(
    model: Model,
    solution: Solution,
    basis: Basis,
    design: Design,
    theta: np.ndarray,
    step: np.ndarray,
    ending: Any,
    scale: float | None = None,
) -> Solution:
    """The least-squares `solution`, moved to `theta` of a working `design` with its `basis`."""
    rows, working, free = model.rows, solution._working, basis.free
    eta, coef = times(design, theta) + rows.offset, basis.transform @ theta
    residuals = np.sqrt(rows.weights) * (rows.y - eta)
    squares = np.asarray(rows.frequencies @ residuals**2)
    scale = scale_of(model, residuals) if scale is None else scale
    if basis is not working.basis:
        change = np.linalg.solve(working.basis.transform + np.diag(~free), basis.transform)
        theta, step = change @ theta, change @ step
    return replace(
        solution,
        status=solution.status if ending == Status.CONVERGED else np.int32(ending),
        coef=np.where(free, coef, np.nan),
        linear_predictor=eta,
        deviance=squares,
        pearson_chi2=squares,
        dispersion=np.asarray(scale**2 if solution.df_resid > 0 else np.nan),
        _working=replace(working, theta=theta, step=step),
    )


def scale_of(model: Model, residuals: np.ndarray) -> float:
    """The median size of padded, weighted residuals, scaled to estimate σ."""
    live = model.rows.live
    return _median(np.abs(residuals[live]), model.rows.frequencies[live]) / special.ndtri(0.75)


def resolution(model: Model) -> float:
    """The size of a weighted residual that is only rounding."""
    rows = model.rows
    size = scale_of(model, np.sqrt(rows.weights) * (abs(rows.y) + abs(rows.offset)))
    return 64 * np.finfo(float).eps * size


def reweight(
    model: Model,
    design: Design,
    free: np.ndarray,
    theta: np.ndarray,
    loss: Loss,
    scale_of: Callable[[np.ndarray], float],
) -> tuple[np.ndarray, np.ndarray, Status]:
    """The estimate, the last step and the status."""
    rows, root, floor = model.rows, np.sqrt(model.rows.weights), resolution(model)
    step, gain, mass = np.zeros_like(theta), np.inf, rows.frequencies * rows.weights
    for _ in range(_MAX_ROUNDS):
        residuals = rows.y - rows.offset - times(design, theta)
        scale = scale_of(root * residuals)
        if scale <= 1.01 * max(floor, TINY):
            return theta, step, Status.CONVERGED
        unit = root / (loss.cutoff * scale)
        v = np.abs(unit * residuals)
        w, found = mass * loss.weight(v), False
        # Further away, Newton's step could lead to another minimum than reweighting does.
        if loss.rho and gain < 1e-3 * scale**2 * rows.frequencies.sum():
            step, gain, found = _step(design, free, mass * loss.slope(v), w * residuals)
            after = np.abs(unit * (residuals - times(design, step)))
            found &= rows.frequencies @ (loss.rho(after) - loss.rho(v)) < 1e-12 * len(v)
        if not found:
            step, gain, _ = _step(design, free, w, w * residuals)
        theta = theta + step
        if gain <= (epsilon() ** 0.64 * scale) ** 2 + floor**2 * free.sum():
            return theta, step, Status.CONVERGED
    return theta, step, Status.MAX_STEPS


def _step(design: Design, free: np.ndarray, w: np.ndarray, v: np.ndarray) -> tuple[Any, Any, Any]:
    """The solution of X'WX step = X'v, its product with X'v, and whether X'WX is definite."""
    gram, moments = fetch(_normal_equations(design, w, v))
    # The bisquare can reject all rows of a level, whose coefficient then stays put.
    sizes = np.sqrt(np.maximum(np.abs(np.diag(gram))[free], np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(gram[np.ix_(free, free)] / sizes / sizes[:, None])
    clear, step = values > 1e-14 * values.max(initial=0), np.zeros(len(free))
    vectors = vectors[:, clear] / sizes[:, None]
    step[free] = vectors @ (moments[free] @ vectors / values[clear])
    return step, step @ moments, clear.all()


@staged
def _normal_equations(design: Design, w: Any, v: Any) -> Any:
    width = design.numeric.shape[1]
    return sum_rows(lambda r: Design.normal_equations(*r), (design, w, v), width, design.gram_rows)


def _median(values: np.ndarray, copies: np.ndarray) -> float:
    """The median of the values, each repeated `copies` times."""
    if (copies == copies[0]).all():
        return float(np.median(values))
    order = np.argsort(values)
    below = np.cumsum(copies[order])
    middle = [np.searchsorted(below, below[-1] / 2, side=side) for side in ("left", "right")]
    return float(values[order[middle]].mean())
