"""EM with an exact E-step, accelerated by squared extrapolation and stopped by Aitken's rule.

The missing data are the components and the censored values. A cell's expected log density is that
of its expected response, plus a term in the spread alone; by Fisher's identity both follow from the
score of the cell's observed likelihood. So no family needs formulas of its own.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm.engine.design import dot
from jaxglm.engine.mixture.likelihood import Mixture, bordered
from jaxglm.engine.mixture.problem import Problem
from jaxglm.engine.mixture.starts import GIVEN, UNUSED, Start, first_posterior, for_each, stage
from jaxglm.engine.newton import Evaluation, Minimum, made_definite, minimize, restrict
from jaxglm.engine.objective import Predictors
from jaxglm.engine.status import Status
from jaxglm.families.continuous import Gaussian
from jaxglm.families.links import IDENTITY
from jaxglm.families.lognormal import LogNormal

RUNNING = -1
#: From θ to Σ posterior × E(cell), with the derivatives of `Mixture.cell_derivatives`.
_Expected = Callable[[Array], tuple[Array, Array, Array]]


class Completion(NamedTuple):
    """What an E-step fills in. The arrays have shape (K, n), or broadcast to it.

    Attributes
    ----------
    y
        The expected response; for the log-normal, exp E(log y).
    excess : array or None
        The expected score in the spread, less that of `y`. It is 0 in exact rows.
    """

    posterior: Array
    y: Array
    excess: Array | None = None


class Run(NamedTuple):
    """Where one start's iteration ended. `trace` holds a log-likelihood for each of its `steps`."""

    theta: Array
    status: Array
    steps: Array
    trace: Array
    #: What Monte Carlo EM knows about its own noise.
    noise: Any = None


def complete(
    model: Mixture, eta: Predictors, posterior: Array, scores: Sequence[Array]
) -> Completion:
    """The completion from each cell's expected complete-data scores, like `Cells.slope`."""
    rows, family = model.rows, model.family_at(eta)
    if isinstance(family, LogNormal):
        log_mu, slope = jax.jvp(family.link.log_inverse, eta[:1], (jnp.ones_like(eta[0]),))
        y = jnp.exp(log_mu + family.dispersion / rows.weights * scores[0] / slope)
    else:
        mu, slope = jax.jvp(family.link.inverse, eta[:1], (jnp.ones_like(eta[0]),))
        y = mu + family.dispersion / rows.weights * family.variance(mu) * scores[0] / slope
    # Far out in a tail the sum cancels, and rounding could leave the support.
    least = rows.lower
    if family.support.lower == 0:
        least = jnp.maximum(
            least, jnp.sqrt(jnp.finfo(y.dtype).eps) * rows.y * (not family.discrete)
        )
    known = rows.censored & (posterior > 0) & jnp.isfinite(y)
    y = jnp.where(known, jnp.clip(y, least, rows.upper), rows.y)
    if not model.layout.n_spread:
        return Completion(posterior, y)
    return Completion(
        posterior, y, jnp.where(known, scores[1] - model.density(y, eta, 1).slope[1], 0)
    )


def expect(model: Mixture, theta: Array) -> tuple[Array, Completion]:
    """The exact E-step, and the observed log-likelihood."""
    eta, censored = model.predictors(theta), model.layout.censoring != "none"
    cells, scores, _ = model.cells(eta, int(censored))
    loglik, posterior = model.memberships(theta, cells)
    if censored:
        return loglik, complete(model, eta, posterior, scores)
    return loglik, Completion(posterior, model.rows.y)


def maximize(problem: Problem, start: Array, completion: Completion) -> Minimum:
    """The M-step in all parameters at once, for the E-step that was taken at `start`."""
    model = problem.model
    is_linear = isinstance(model.family, Gaussian) and model.family.link == IDENTITY
    expected = (_linear_cells if is_linear else _expected_cells)(model, start, completion)
    claims = model.claims(completion.posterior)

    def evaluate(theta: Array, cautious: Array) -> Evaluation:
        value, *derivatives = expected(theta)
        value += dot(claims.ravel(), model.log_prior(theta).ravel())
        gradient, hessian = model.with_prior(theta, claims, *derivatives)
        hessian = restrict(-hessian, problem.box.free)
        hessian = jax.lax.cond(cautious, made_definite, lambda same: same, hessian)
        return Evaluation(-value, -gradient, hessian, problem.one_row)

    # Newton's error is the square of its step, and the steps shrink as EM converges.
    return minimize(evaluate, start, problem.box, tol=0.3, max_steps=25)


def _expected_cells(model: Mixture, start: Array, completion: Completion) -> _Expected:
    posterior, y, excess = completion
    before, weight = model.layout.split(start)[1], model.rows.copies * posterior

    def at(theta: Array) -> tuple[Array, Array, Array]:
        eta = model.predictors(theta)
        cells, slope, curvature = model.density(y, eta, 2)
        if excess is not None:
            gain, first, second = _spread_term(model.layout.spread, eta[1], before, y)
            cells += excess * gain
            slope = slope[0], slope[1] + excess * first
            curvature = *curvature[:2], curvature[2] + excess * second
        value = jnp.sum(weight * jnp.where(jnp.isneginf(cells) & (weight == 0), 0, cells))
        return value, *model.cell_derivatives(posterior, slope, curvature)

    return at


def _linear_cells(model: Mixture, start: Array, completion: Completion) -> _Expected:
    """The same for linear models, up to a constant, from sums that are formed once."""
    posterior, y, excess = completion
    (origin, before, _), weight = model.layout.split(start), model.rows.copies * posterior
    precision, residuals = weight * model.weights_of(model.rows), y - model.predictors(start)[0]
    count, gram = jnp.sum(weight, axis=1), model.grams(precision)
    moments = dot(precision * residuals, model.design.T)
    squares = jnp.sum(precision * residuals**2, axis=1)
    if excess is not None:
        squares += 2 * jnp.exp(before[:, 0]) * jnp.sum(weight * excess, axis=1)

    def at(theta: Array) -> tuple[Array, Array, Array]:
        coef, spread, _ = model.layout.split(theta)
        shift = coef - origin
        pull = moments - jnp.sum(gram * shift[:, None], axis=2)
        phi = (
            jnp.exp(spread[:, 0]) if spread.size else model.family.dispersion * jnp.ones_like(count)
        )
        misfit = (squares - jnp.sum((moments + pull) * shift, axis=1)) / (2 * phi)
        value = -jnp.sum(misfit + count * jnp.log(phi) / 2)
        slope, blocks = pull / phi[:, None], -gram / phi[:, None, None]
        if not spread.size:
            return value, slope, blocks
        gradient = jnp.column_stack([slope, misfit - count / 2])
        return value, gradient, bordered(blocks, -slope, -misfit)

    return at


def _spread_term(name: str | None, spread: Array, before: Array, y: Array) -> tuple[Array, ...]:
    """How the excess depends on the spread, with two derivatives; the slope is 1 at `before`.

    It is exactly linear in 1/φ. For α, which has no sufficient statistic, it is close to linear in
    α / (1 + αy); the slope is exact, so EM has its usual fixed points.
    """
    if name == "dispersion":
        ratio = jnp.exp(before - spread)
        return 1 - ratio, ratio, -ratio
    ratio = (1 + before * y) / (1 + spread * y)
    return (spread - before) * ratio, ratio**2, -2 * y * ratio**2 / (1 + spread * y)


def begin(problem: Problem, start: Start) -> tuple[Array, Array]:
    """The first θ, and the posterior that stands in for its own unless the start is given."""
    theta = jnp.where(start.kind == GIVEN, start.theta, problem.base)
    return theta, first_posterior(problem, start)


def halted(problem: Problem, theta: Array, loglik: Array, otherwise: Any) -> Array:
    """The status of an iteration at θ: a reason why it cannot go on, or else `otherwise`."""
    status = jnp.where(problem.is_empty(theta), Status.EMPTY_COMPONENT, otherwise)
    status = jnp.where(problem.on_floor(theta), Status.COLLAPSED, status)
    return jnp.where(jnp.isfinite(loglik), status, Status.NO_START).astype(jnp.int32)


class _State(NamedTuple):
    run: Run  # its θ is the latest point that was accepted
    point: Array  # where the next E-step is taken
    phase: Array  # the point is θ₀ (0), its update θ₁ (1), or extrapolated from them and θ₂ (2)
    second: Array  # θ₂, to fall back on
    logliks: Array  # at the last three points that were accepted
    reach: Array  # the longest extrapolation allowed
    calm: Array  # how many cycles in a row have met Aitken's rule


@stage(static_argnames="capacity")
def run_em(problem: Problem, starts: Start, tol: Any, max_steps: Any, capacity: int) -> Run:
    """EM from a batch of starts, until the log-likelihood is within about `tol` of its limit.

    `capacity`, the length of each trace, must be at least `max_steps`.
    """
    wanted = (starts.kind != UNUSED) & problem.valid
    return for_each(lambda start: _run(problem, start, tol, max_steps, capacity), wanted, starts)


def _run(problem: Problem, start: Start, tol: Any, max_steps: Any, capacity: int) -> Run:
    theta, opening = begin(problem, start)
    box, dtype = problem.box, theta.dtype

    def iterate(state: _State) -> _State:
        run, point, phase = state.run, state.point, state.phase
        loglik, completion = expect(problem.model, point)
        posterior = jnp.where(phase < 0, opening, completion.posterior)
        update = maximize(problem, point, completion._replace(posterior=posterior)).theta

        # SQUAREM (Varadhan and Roland, 2008). A length of 1 gives θ₂, which is plain EM.
        change, bend = point - run.theta, update - 2 * point + run.theta
        ratio = jnp.linalg.norm(change / problem.scale) / jnp.linalg.norm(bend / problem.scale)
        length = jnp.clip(jnp.nan_to_num(ratio, nan=1), 1, state.reach)
        leap = jnp.clip(run.theta + 2 * length * change + length**2 * bend, box.lower, box.upper)
        trouble = halted(problem, point, loglik, RUNNING)
        rejected = (phase == 2) & ~((loglik >= state.logliks[2]) & (trouble == RUNNING))
        reach = jnp.where((phase == 1) & (length == state.reach), 4 * state.reach, state.reach)

        # In phase 1 the last three points are plain EM iterates, as Aitken's rule needs.
        skip = rejected | (phase < 0)
        logliks = jnp.where(skip, state.logliks, jnp.append(state.logliks[1:], loglik))
        calm = jnp.where(phase == 1, (state.calm + 1) * _near_limit(logliks, tol), state.calm)
        steps = run.steps + (phase >= 0)
        status = jnp.where(steps >= max_steps, Status.MAX_STEPS, RUNNING)
        status = jnp.where(calm >= 2, Status.CONVERGED, status)
        status = jnp.where(rejected | (trouble == RUNNING), status, trouble).astype(jnp.int32)
        trace = run.trace.at[run.steps].set(logliks[2])
        return _State(
            Run(jnp.where(rejected, run.theta, point), status, steps, trace),
            point=jnp.where(rejected, state.second, jnp.where(phase == 1, leap, update)),
            phase=(phase + 1) % 3,
            second=update,
            logliks=logliks,
            reach=jnp.where(rejected, jnp.maximum(reach / 8, 1), reach),
            calm=calm,
        )

    zero, blank = jnp.int32(0), jnp.full(capacity, jnp.nan, dtype)
    run = Run(theta, jnp.int32(RUNNING), zero, blank)
    phase = jnp.where(start.kind == GIVEN, zero, -1)
    state = _State(run, theta, phase, theta, jnp.full(3, jnp.nan, dtype), jnp.ones((), dtype), zero)
    return jax.lax.while_loop(lambda state: state.run.status == RUNNING, iterate, state).run


def _near_limit(logliks: Array, tol: Any) -> Array:
    """Aitken's rule: if gains shrink at a constant rate, those to come add up to under `tol`."""
    earlier, later = jnp.diff(logliks)
    rate = later / earlier
    rounding = 8 * jnp.finfo(logliks.dtype).eps * jnp.abs(logliks[2])
    return (jnp.abs(later) <= rounding) | ((rate < 1) & (jnp.abs(later) < tol * (1 - rate)))
