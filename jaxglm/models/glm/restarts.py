"""Look for a higher maximum where a GLM's likelihood can have several.

That takes a link under which the loss is not convex, and few and noisy rows. Each maximum then
follows some rows at the cost of others, so fits under random weights lead to the different ones.
"""

import numpy as np

from jaxglm._pytree import replace
from jaxglm.engine import elementwise
from jaxglm.engine.glm import Solution
from jaxglm.errors import FitWarning
from jaxglm.models.base import Note
from jaxglm.models.glm.problem import Problem

_NOT_CONVEX = {
    "Gaussian": ("log", "inverse"),
    "Gamma": ("identity",),
    "InverseGaussian": ("identity", "log"),
}
_RESTARTS = 16
#: A smaller share of the deviance may be lost to rounding in float32.
_ROUNDING = 1e-4
_MOST_ROWS, _MOST_ROWS_FOR_A_COEFFICIENT = 512, 25


def highest_maximum(problem: Problem) -> Solution:
    best = problem.solve()
    rows, rng = problem.rows, np.random.default_rng(0)
    for _ in range(_RESTARTS if _is_suspect(problem, best) else 0):
        tilt = np.exp(2 * rng.standard_normal(len(rows.y)))
        tilted = replace(problem, rows=replace(rows, weights=rows.weights * tilt))
        rival = problem.descend_from(tilted.solve().coef)
        best = rival if _is_higher(rival, best) else best
    return best


def rival_notes(problem: Problem, solution: Solution) -> list[Note]:
    """Say so if the usual start, and so probably other software, ends at a lower maximum."""
    if not (_is_suspect(problem, solution) and _is_higher(solution, usual := problem.solve())):
        return []
    message = (
        f"The likelihood has several maxima. This is the highest that {_RESTARTS} restarts found, "
        f"with deviance {solution.deviance:.6g}; the usual start leads to {usual.deviance:.6g}. "
        "Standard errors describe this maximum alone. Under the canonical link there is only one."
    )
    return [Note(message, FitWarning)]


def _is_higher(one: Solution, other: Solution) -> bool:
    comparable = one.converged and other.converged and one.rank == other.rank
    return bool(comparable and one.deviance < other.deviance * (1 - _ROUNDING))


def _is_suspect(problem: Problem, solution: Solution) -> bool:
    family, plain = problem.family, type(problem) is Problem and solution.converged
    if not (plain and family.link.name in _NOT_CONVEX.get(family.name, ())):
        return False
    live = problem.rows.live
    if live.sum() > min(_MOST_ROWS, _MOST_ROWS_FOR_A_COEFFICIENT * solution.rank):
        return False
    # Under all these links, a row's loss is convex while y is within a third of its mean.
    mu = elementwise.mean(family, solution.linear_predictor)
    return bool(np.any(live & (3 * np.abs(problem.rows.y - mu) > np.abs(mu))))
