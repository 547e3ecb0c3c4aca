"""Polish the end of each run by Newton's method, and judge what kind of point it is."""

from typing import Any, NamedTuple

from jax import Array

from jaxglm.engine import newton
from jaxglm.engine.design import dot
from jaxglm.engine.mixture.batch import for_each, noted, repeat, stage
from jaxglm.engine.mixture.em import advance, halted
from jaxglm.engine.mixture.problem import Problem
from jaxglm.engine.namespace import choose, solve, xp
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

    Without `polish` (S,) θ stays put, and a run counts as converged only if a Newton step would
    gain less than its `allowance` (S,) in log-likelihood.
    """
    runs = polish, theta, status, allowance
    return for_each(lambda *run: _finish(problem, *run), wanted & problem.valid, *runs)


def _finish(problem: Problem, polish: Any, theta: Array, before: Array, allowance: Array) -> End:
    model, box = problem.model, problem.box
    rows, shape = model.rows, before.shape
    polish = polish & (is_converged(before) | (before == Status.MAX_STEPS))
    informative = rows.counts
    if rows.lower is not None:
        informative = informative * (
            (rows.lower > model.family.support.lower) & (rows.upper < xp.inf)
        )

    def iterate(carry: tuple[newton.State, Array, Array], limit: Array) -> tuple[Any, ...]:
        state, sizes, trace = carry
        point = newton.trial_point(state, box)
        evaluation, posterior = model.evaluate_with_posterior(point)
        state = advance(problem, state, evaluation, None, limit)
        loglik = -state.evaluation.value
        sizes = choose((state.theta == point).all(axis=-1), dot(posterior, informative), sizes)
        state = state._replace(status=halted(problem, state.theta, loglik, state.status))
        return state, sizes, noted(trace, state.steps - 1 + state.cautious, loglik)

    blank = xp.full((*shape, POLISH_STEPS + 1), xp.nan, theta.dtype)
    carry: Any = (
        newton.begin(theta),
        xp.zeros((*shape, model.layout.components), theta.dtype),
        blank,
    )
    limit = xp.where(polish, POLISH_STEPS, 0)
    state, sizes, trace = repeat(lambda carry: newton.running(carry[0]), iterate, carry, limit)
    minimum = newton.conclude(state, box)
    hessian = newton.restrict(state.evaluation.hessian, minimum.interior)
    loglik = -state.evaluation.value
    definite = ~state.cautious & (state.status != Status.SINGULAR)
    theta = choose(polish, minimum.theta, theta)

    pinned = (box.free & ~minimum.interior).any(axis=-1)
    reached = xp.where(pinned, Status.BOUNDARY, Status.CONVERGED)
    verdict = xp.where(state.length * state.decrement / 2 <= allowance, reached, Status.STALLED)
    verdict = xp.where(is_converged(before), xp.where(definite, verdict, Status.SINGULAR), before)
    status = xp.where(polish, state.status, verdict)
    flat, escapes = _undetermined(problem, hessian, state.step)
    status = xp.where(is_converged(status) & flat, Status.SINGULAR, status)
    status = xp.where(escapes, Status.SEPARATION, status)
    status = xp.where(_coincide(problem, theta), Status.SINGULAR, status)
    status = halted(problem, theta, loglik, status)
    status = xp.where(
        _is_spike(problem, theta, sizes) & xp.isfinite(loglik), Status.COLLAPSED, status
    )
    usable = definite & (
        (status <= Status.SEPARATION) | (status == Status.MAX_STEPS) | (status == Status.STALLED)
    )
    return End(
        theta,
        loglik,
        status.astype(xp.int32),
        xp.where(usable[..., None, None], hessian, xp.nan),
        minimum.interior,
        state.step,
        xp.maximum(state.steps - 1, 0),
        trace,
    )


def _undetermined(problem: Problem, hessian: Array, step: Array) -> tuple[Array, Array]:
    """Whether the information is singular but for rounding, and whether a parameter escapes.

    It does if it keeps moving although the data have ceased to say anything about it.
    """
    scaled = hessian * xp.outer(problem.scale, problem.scale) / problem.one_row
    identity = xp.broadcast_to(xp.eye(step.shape[-1], dtype=step.dtype), scaled.shape)
    variance = xp.abs(xp.linalg.diagonal(solve(scaled, identity)))
    flat = (variance * xp.linalg.diagonal(scaled)).max(axis=-1) > xp.finfo(step.dtype).eps ** -0.7
    return flat, (~(variance < 1e4) & (xp.abs(step) > 1e-3 * problem.scale)).any(axis=-1)


def _coincide(problem: Problem, theta: Array) -> Array:
    """Whether two components are the same, which leaves their proportions undetermined."""
    layout = problem.model.layout
    coef, spread, _ = layout.split(theta / problem.scale)
    if layout.spread == "dispersion":
        # Tight components are told apart by less than the pooled fit's standard errors.
        least = (spread - layout.split(problem.base)[1]).min(axis=-2, keepdims=True)
        coef = coef * xp.exp(-least / 2)
    own = xp.concatenate([coef, spread], axis=-1)
    distance = xp.abs(own[..., None, :] - own[..., None, :, :]).max(axis=-1)
    return ((distance < 1e-3) & ~xp.eye(layout.components, dtype=bool)).any(axis=(-2, -1))


def _is_spike(problem: Problem, theta: Array, sizes: Array) -> Array:
    """Whether a component owes its likelihood to a few rows that happen to line up."""
    layout = problem.model.layout
    if layout.spread != "dispersion" or layout.least_dispersion:
        return xp.array(False)
    log_dispersion = layout.split(theta)[1][..., 0]
    narrow = xp.exp(log_dispersion - log_dispersion.max(axis=-1, keepdims=True)) < _SPIKE_RATIO
    few = sizes < _ROWS_PER_PARAMETER * (sum(layout.varying) + 1) * problem.one_row
    return (narrow & few).any(axis=-1)
