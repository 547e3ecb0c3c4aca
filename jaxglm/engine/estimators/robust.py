"""M-estimates of a linear model, by reweighted least squares. `dispersion` is the squared scale."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxglm._compile import staged
from jaxglm._pytree import replace
from jaxglm._runtime import epsilon
from jaxglm.engine.basis import working_design
from jaxglm.engine.blocks import sum_rows
from jaxglm.engine.design import Design
from jaxglm.engine.estimators import glm
from jaxglm.engine.glm import Solution
from jaxglm.engine.model import Model
from jaxglm.engine.rowwise import fetch, times
from jaxglm.engine.status import Status

_MAX_ROUNDS = 2000


class Loss(NamedTuple):
    """ψ(u) / u and ψ′(u), as functions of |u| / `cutoff`."""

    #: The value that gives 95% efficiency on normal errors.
    cutoff: float
    weight: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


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
    for name in dict.fromkeys(["huber", loss]):
        theta, step, ending = _reweight(model, design, working.basis.free, theta, LOSSES[name])
    rows = model.rows
    eta = times(design, theta) + rows.offset
    residuals = np.sqrt(rows.weights) * (rows.y - eta)
    squares = np.asarray(rows.frequencies @ residuals**2)
    return replace(
        solution,
        status=solution.status if ending == Status.CONVERGED else np.int32(ending),
        coef=np.where(working.basis.free, working.basis.transform @ theta, np.nan),
        linear_predictor=eta,
        deviance=squares,
        pearson_chi2=squares,
        dispersion=np.asarray(scale_of(model, residuals) ** 2 if solution.df_resid > 0 else np.nan),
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


def _reweight(
    model: Model, design: Design, free: np.ndarray, theta: np.ndarray, loss: Loss
) -> tuple[np.ndarray, np.ndarray, Status]:
    """The estimate, the last step and the status."""
    rows, root, floor = model.rows, np.sqrt(model.rows.weights), resolution(model)
    step, inside = np.zeros_like(theta), np.ix_(free, free)
    for _ in range(_MAX_ROUNDS):
        residuals = rows.y - rows.offset - times(design, theta)
        scale = scale_of(model, root * residuals)
        if scale <= floor:
            return theta, step, Status.CONVERGED
        w = rows.frequencies * rows.weights
        w *= loss.weight(np.abs(root * residuals) / (loss.cutoff * scale))
        gram, moments = fetch(_normal_equations(design, w, w * residuals))
        # The bisquare can reject all rows of a level, whose coefficient then stays put.
        sizes = np.sqrt(np.maximum(np.diag(gram)[free], np.finfo(float).tiny))
        scaled = gram[inside] / sizes / sizes[:, None]
        step[free] = np.linalg.lstsq(scaled, moments[free] / sizes, 1e-14)[0] / sizes
        theta = theta + step
        if step @ moments <= (epsilon() ** 0.64 * scale) ** 2 + floor**2 * free.sum():
            return theta, step, Status.CONVERGED
    return theta, step, Status.MAX_STEPS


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
