"""Polish the end of each run by Newton's method, and judge what kind of point it is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm.engine import newton
from jaxglm.engine.design import dot
from jaxglm.engine.mixture.em import halted
from jaxglm.engine.mixture.problem import Problem
from jaxglm.engine.mixture.starts import for_each, stage
from jaxglm.engine.status import Status, is_converged

POLISH_STEPS = 100
#: A component is a spike if it has fewer rows than this for each parameter of its own ...
_ROWS_PER_PARAMETER = 4
#: ... and its dispersion is under this share of the largest.
_SPIKE_RATIO = 0.01


class End(NamedTuple):
    """Where one start ended.

    Attributes
    ----------
    hessian : (P, P) array
        The observed information; NaN unless it is positive definite.
    step : (P,) array
        The last Newton step, which bounds the error left.
    trace : (POLISH_STEPS + 1,) array
        The log-likelihood after each of the `steps` Newton steps.
    """

    theta: Array
    loglik: Array
    status: Array
    hessian: Array
    interior: Array
    step: Array
    steps: Array
    trace: Array


@stage()
def finish(
    problem: Problem, wanted: Any, theta: Any, status: Any, polish: Any, allowance: Any
) -> End:
    """Finish a batch of runs, which stopped at `theta` (S, P) with `status` (S,).

    Without `polish` θ stays as it is, and a run counts as converged only if a Newton step would
    gain less than its `allowance` (S,) in log-likelihood.
    """
    return for_each(
        lambda *run: _finish(problem, polish, *run),
        wanted & problem.valid,
        theta,
        status,
        allowance,
    )


def _finish(problem: Problem, polish: Any, theta: Array, before: Array, allowance: Array) -> End:
    model, box = problem.model, problem.box
    polish &= is_converged(before) | (before == Status.MAX_STEPS)
    informative = model.rows.copies
    if model.rows.lower is not None:
        informative *= (model.rows.lower > model.family.support.lower) & (
            model.rows.upper < jnp.inf
        )

    def iterate(carry: tuple[newton.State, Array, Array]) -> tuple[newton.State, Array, Array]:
        state, sizes, trace = carry
        point = newton.trial_point(state, box)
        evaluation, posterior = model.evaluate_with_posterior(point)
        hessian = newton.restrict(evaluation.hessian, box.free)
        hessian = jax.lax.cond(state.cautious, newton.made_definite, lambda same: same, hessian)
        evaluation = evaluation._replace(hessian=hessian, unit=problem.one_row)
        state = newton.advance(state, evaluation, box, None, jnp.where(polish, POLISH_STEPS, 0))
        loglik = -state.evaluation.value
        sizes = jnp.where(jnp.all(state.theta == point), dot(posterior, informative), sizes)
        state = state._replace(status=halted(problem, state.theta, loglik, state.status))
        return state, sizes, trace.at[state.steps - 1 + state.cautious].set(loglik, mode="drop")

    blank = jnp.full(POLISH_STEPS + 1, jnp.nan, theta.dtype)
    carry = newton.begin(theta), jnp.zeros(model.layout.components, theta.dtype), blank
    state, sizes, trace = jax.lax.while_loop(lambda c: newton.running(c[0]), iterate, carry)
    minimum = newton.conclude(state, box)
    hessian, loglik = (
        newton.restrict(state.evaluation.hessian, minimum.interior),
        -state.evaluation.value,
    )
    definite = ~state.cautious & (state.status != Status.SINGULAR)
    theta = jnp.where(polish, minimum.theta, theta)

    reached = jnp.where(jnp.any(box.free & ~minimum.interior), Status.BOUNDARY, Status.CONVERGED)
    verdict = jnp.where(state.length * state.decrement / 2 <= allowance, reached, Status.STALLED)
    verdict = jnp.where(is_converged(before), jnp.where(definite, verdict, Status.SINGULAR), before)
    status = jnp.where(polish, state.status, verdict)
    flat, escapes = _undetermined(problem, hessian, state.step)
    status = jnp.where(is_converged(status) & flat, Status.SINGULAR, status)
    status = jnp.where(escapes, Status.SEPARATION, status)
    status = jnp.where(_coincide(problem, theta), Status.SINGULAR, status)
    status = halted(problem, theta, loglik, status)
    status = jnp.where(
        _is_spike(problem, theta, sizes) & jnp.isfinite(loglik), Status.COLLAPSED, status
    )
    usable = definite & (
        (status <= Status.SEPARATION) | (status == Status.MAX_STEPS) | (status == Status.STALLED)
    )
    return End(
        theta,
        loglik,
        status.astype(jnp.int32),
        jnp.where(usable, hessian, jnp.nan),
        minimum.interior,
        state.step,
        jnp.maximum(state.steps - 1, 0),
        trace,
    )


def _undetermined(problem: Problem, hessian: Array, step: Array) -> tuple[Array, Array]:
    """Whether the information is singular but for rounding, and whether a parameter escapes.

    It does if it keeps moving although the data have ceased to say anything about it.
    """
    scaled = hessian * jnp.outer(problem.scale, problem.scale) / problem.one_row
    variance = jnp.abs(jnp.diag(jnp.linalg.inv(scaled)))
    flat = jnp.max(variance * jnp.diag(scaled)) > jnp.finfo(step.dtype).eps ** -0.7
    return flat, jnp.any(~(variance < 1e4) & (jnp.abs(step) > 1e-3 * problem.scale))


def _coincide(problem: Problem, theta: Array) -> Array:
    """Whether two components are the same, which leaves their proportions undetermined."""
    own = jnp.hstack(problem.model.layout.split(theta / problem.scale)[:2])
    if problem.model.layout.spread == "dispersion":
        # Tight components are told apart by less than the pooled fit's standard errors.
        spread = own[:, -1] - problem.model.layout.split(problem.base)[1][:, 0]
        own = own.at[:, :-1].multiply(jnp.exp(-jnp.min(spread) / 2))
    distance = jnp.max(jnp.abs(own[:, None] - own), axis=2)
    return jnp.any((distance < 1e-3) & ~jnp.eye(len(own), dtype=bool))


def _is_spike(problem: Problem, theta: Array, sizes: Array) -> Array:
    """Whether a component owes its likelihood to a few rows that happen to line up."""
    layout = problem.model.layout
    if layout.spread != "dispersion":
        return jnp.array(False)
    log_dispersion = layout.split(theta)[1][:, 0]
    narrow = jnp.exp(log_dispersion - jnp.max(log_dispersion)) < _SPIKE_RATIO
    few = sizes < _ROWS_PER_PARAMETER * (sum(layout.varying) + 1) * problem.one_row
    return jnp.any(narrow & few)
