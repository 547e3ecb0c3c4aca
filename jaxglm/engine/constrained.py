"""Many minima of one objective, each with some linear functions of θ held: a profile's refits."""

from typing import Any

from jax import Array

from jaxglm.engine.design import dot
from jaxglm.engine.namespace import each
from jaxglm.engine.newton import Box, Evaluation, Minimum, minimize, staged_by_objective
from jaxglm.engine.variance_objective import PearsonObjective


@staged_by_objective
def held_minima(objective: Any, basis: Any, starts: Array, box: Box) -> Minimum:
    """Minimise over u, where θ = basis @ u, from each row of `starts`.

    The entries of u that `box` does not free keep their start. Each evaluation's `value` is minus
    the log-likelihood or EQL, and its derivatives are in u.
    """

    def evaluate(u: Array, cautious: Array) -> Evaluation:
        value, gradient, hessian, unit = objective.evaluate(dot(basis, u), cautious)
        return Evaluation(value, dot(gradient, basis), dot(basis.T, dot(hessian, basis)), unit)

    def refit(start: Array) -> Minimum:
        minimum = minimize(evaluate, start, box)
        if not isinstance(objective, PearsonObjective):
            return minimum
        value = objective.criterion(dot(basis, minimum.theta), box.free)
        return minimum._replace(evaluation=minimum.evaluation._replace(value=value))

    return each(refit, starts)
