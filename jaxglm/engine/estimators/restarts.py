"""Look for a higher maximum where a GLM's likelihood can have several.

That takes a link under which the loss is not convex, and few and noisy rows. Each maximum then
follows some rows at the cost of others, so fits under random weights lead to the different ones.
"""

import numpy as np

from jaxglm.engine import elementwise
from jaxglm.engine.estimators.glm import solve, solve_once
from jaxglm.engine.glm import Solution
from jaxglm.engine.model import Model

_NOT_CONVEX = {
    "Gaussian": ("log", "inverse"),
    "Gamma": ("identity",),
    "InverseGaussian": ("identity", "log"),
}
RESTARTS = 16
#: A smaller share of the deviance may be lost to rounding in float32.
_ROUNDING = 1e-4
_MOST_ROWS, _MOST_ROWS_FOR_A_COEFFICIENT = 512, 25


def highest_maximum(model: Model, usual: Solution) -> Solution:
    """The best that restarts find; `usual` itself unless another is clearly better."""
    best, rows, rng = usual, model.rows, np.random.default_rng(0)
    for _ in range(RESTARTS if is_suspect(model, usual) else 0):
        tilt = np.exp(2 * rng.standard_normal(len(rows.y)))
        rival = solve_once(model, solve(model.with_precisions(tilt)).coef, insist=True)
        best = rival if is_higher(rival, best) else best
    return best


def is_higher(one: Solution, other: Solution) -> bool:
    comparable = one.converged and other.converged and one.rank == other.rank
    return bool(comparable and one.deviance < other.deviance * (1 - _ROUNDING))


def is_suspect(model: Model, solution: Solution) -> bool:
    family, plain = model.family, model.ridge is None and solution.converged
    if not (plain and family.link.name in _NOT_CONVEX.get(family.name, ())):
        return False
    live = model.rows.live
    if live.sum() > min(_MOST_ROWS, _MOST_ROWS_FOR_A_COEFFICIENT * solution.rank):
        return False
    # Under all these links, a row's loss is convex while y is within a third of its mean.
    mu = elementwise.mean(family, solution.linear_predictor)
    return bool(np.any(live & (3 * np.abs(model.rows.y - mu) > np.abs(mu))))
