"""Drive the solver from Python over rows in parts: the chunks of a stream, or one per core."""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import jax
import numpy as np

from jaxglm._compile import compiled
from jaxglm._pytree import replace
from jaxglm.core import newton
from jaxglm.core.basis import Basis
from jaxglm.core.glm import Findings, Solution, inspect_rows, summarize
from jaxglm.core.glm_objective import GLMObjective
from jaxglm.core.newton import Box, Evaluation, Minimum

#: One pass: the values, as NumPy arrays, of a function on each part's objective.
Pass = Callable[[Callable[[GLMObjective], Any]], Iterable[Any]]


def descend(each: Pass, start: Any, box: Box, *, tol: Any = None, scoring: bool = False) -> Minimum:
    """Newton's method, or with `scoring` Fisher's."""
    state = _begin(start)
    while newton.running(jax.device_get(state)):
        cautious = True if scoring else state.cautious
        evaluation = _total(each, _trial_point(state, box), cautious, 2)
        state = _advance(state, evaluation, box, tol, 100)
    return _conclude(state, box)


def approach(each: Pass, start: np.ndarray, box: Box, hessian: np.ndarray, tol: Any) -> Minimum:
    """Come close to the minimum by gradients alone, refining a guess at the Hessian."""
    state = _begin(start)
    while newton.running(jax.device_get(state)):
        evaluation = _total(each, _trial_point(state, box), False, 1)
        state = _advance(state, _with_bfgs(state, evaluation, box, hessian), box, tol, 12)
    return _conclude(state, box)


def solution_at(
    each: Pass,
    objective: GLMObjective,
    basis: Basis,
    minimum: Minimum,
    *,
    scoring: bool = False,
    keep_rows: bool = True,
) -> Solution:
    """The solution of all parts together. `objective` is any one of them."""

    def join(a: Findings, b: Findings) -> Findings:
        rows = jax.tree.map(np.append, a.rows, b.rows) if keep_rows else b.rows
        # A part can only add separation to the solver's own status.
        status = a.status if a.status != minimum.status else b.status
        return Findings(rows, status, jax.tree.map(np.add, a.sums, b.sums))

    findings = reduce(join, each(lambda part: _inspect_rows(part, minimum, scoring=scoring)))
    bare = replace(objective, designs=(), rows=None)
    solution = jax.device_get(
        _summarize(bare, basis, minimum, findings._replace(rows=(None, None)))
    )
    eta, on_edge = findings.rows
    working = replace(solution._working, on_edge=on_edge)
    return replace(solution, linear_predictor=eta, _working=working)


def _total(each: Pass, theta: Any, cautious: Any, order: int) -> Evaluation:
    fixed = isinstance(cautious, bool)
    parts = each(
        lambda part: _evaluate(part, theta, None if fixed else cautious, fixed and cautious, order)
    )
    evaluation, count = reduce(partial(jax.tree.map, np.add), parts)
    return evaluation._replace(unit=evaluation.unit / count)


@partial(compiled, static_argnums=(3, 4))
def _evaluate(
    objective: GLMObjective, theta: Any, cautious: Any, scoring: bool, order: int
) -> tuple[Evaluation, Any]:
    evaluation = objective.evaluate(theta, scoring if cautious is None else cautious, order=order)
    count = objective.rows.live.sum().astype(theta.dtype)
    return evaluation._replace(unit=jax.numpy.where(count > 0, evaluation.unit * count, 0)), count


_begin, _trial_point = compiled(newton.begin), compiled(newton.trial_point)
_advance, _conclude = compiled(newton.advance), compiled(newton.conclude)
_with_bfgs = compiled(newton.with_bfgs)
_inspect_rows = compiled(inspect_rows, static_argnames="scoring")
_summarize = compiled(summarize)
