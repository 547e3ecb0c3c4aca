"""Run a batch of starts by one of the methods, choose the best, and describe it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxglm._pytree import record, replace
from jaxglm.engine.design import dot
from jaxglm.engine.implicit import only_where, stationary
from jaxglm.engine.mixture.batch import for_each, stage
from jaxglm.engine.mixture.em import Run, run_em
from jaxglm.engine.mixture.finish import POLISH_STEPS, End, finish
from jaxglm.engine.mixture.layout import Layout, Parameters, flatten, unflatten
from jaxglm.engine.mixture.likelihood import Mixture, Observations
from jaxglm.engine.mixture.mcem import Schedule, estimate_covariance, run_mcem
from jaxglm.engine.mixture.problem import Problem, prepare
from jaxglm.engine.mixture.starts import UNUSED, Start
from jaxglm.engine.namespace import stop_gradient, xp
from jaxglm.engine.newton import inverse_root
from jaxglm.engine.status import Status, is_converged
from jaxglm.errors import InputError
from jaxglm.families.base import Family
from jaxglm.families.censoring import response_mean

METHODS = ("auto", "em", "mcem")
#: In log-likelihood: what EM may leave to be gained, or what Monte Carlo noise may cost.
_TOLERANCES = {"auto": 0.1, "em": 1e-9, "mcem": 1e-3}
#: EM steps before "auto" hands over to Newton's method, however far they got.
_OPENING_STEPS = 30
_FIRST_DRAWS = 16
#: Counts of steps and of proposals must stay within 32 bits.
_MOST = 2**27 - 1
#: A run that a Newton step would raise by more than this has not converged, whatever its rule says.
_SHORTFALL = 0.05


class Method(NamedTuple):
    """An algorithm and its checked settings, as concrete values."""

    name: str
    tol: float
    max_steps: int
    schedule: Schedule

    @classmethod
    def checked(cls, name: Any, tol: Any, max_steps: Any, draws: Any, max_draws: Any) -> "Method":
        if not isinstance(name, str) or name not in METHODS:
            raise InputError(f"method must be 'auto', 'em' or 'mcem', not {name!r}.")
        tol = _TOLERANCES[name] if tol is None else tol
        if (
            isinstance(tol, bool)
            or not isinstance(tol, int | float | np.number)
            or not 0 < tol < np.inf
        ):
            raise InputError(f"tol must be a positive number, not {tol!r}.")
        for argument, value, least in (("max_steps", max_steps, 1), ("max_draws", max_draws, 2)):
            if np.ndim(value) or not _whole(value, least):
                raise InputError(
                    f"{argument} must be a whole number of at least {least}, not {value!r}."
                )
            if value > _MOST:
                raise InputError(
                    f"{argument} can be at most {_MOST:,}, not {value:,}. For an exact maximum "
                    "in few steps use method='auto'."
                )
        automatic = isinstance(draws, str) and draws == "auto"
        if not automatic and name != "mcem":
            raise InputError("draws= belongs to method='mcem'. The other methods draw nothing.")
        sizes = np.atleast_1d(min(_FIRST_DRAWS, max_draws) if automatic else draws)
        if sizes.ndim != 1 or not _whole(sizes, 2):
            raise InputError(
                "draws must be 'auto', a whole number of at least 2, or a list of them with one "
                f"for each iteration, not {draws!r}."
            )
        if sizes.max() > max_draws:
            raise InputError(
                f"draws goes up to {sizes.max():,} for each censored row, component and step, but "
                f"max_draws is {max_draws:,}. Raise that too, to at most {_MOST:,}."
            )
        by_step = sizes[np.minimum(np.arange(max_steps), len(sizes) - 1)].astype(np.int32)
        schedule = Schedule(by_step, np.int32(max_draws if automatic else 0))
        return cls(name, float(tol), int(max_steps), schedule)


def _whole(values: Any, least: int) -> bool:
    values = np.asarray(values)
    return values.size > 0 and values.dtype.kind in "iu" and bool(np.all(values >= least))


class Outcomes(NamedTuple):
    """How each of S starts ended: arrays of shape (S,)."""

    loglik: Array
    status: Array
    steps: Array


@record
class MixtureSolution:
    """A fitted mixture of K components, as a pytree. Components ascend in their mean fitted value.

    Attributes
    ----------
    params, params_se : Parameters
        Estimates, and standard errors from the observed information. Aliased ones are NaN.
    cov : square array
        The covariance of ``jax.flatten_util.ravel_pytree(params)``.
    posterior : (n, K) array
    loglik, status, steps : scalars
        `steps` counts the EM iterations and Newton steps of the best start.
    trace : array
        Its log-likelihood at each of those, then NaN.
    starts : named tuple of (S,) arrays
        The `loglik`, `status` and `steps` of each start.
    mc_error : Parameters or None
        The Monte Carlo standard errors of "mcem".
    draws : int array or None
        Its sample size at each iteration, then 0.
    """

    params: Parameters
    params_se: Parameters
    cov: Array
    posterior: Array
    loglik: Array
    status: Array
    steps: Array
    trace: Array
    starts: Any
    mc_error: Parameters | None
    draws: Array | None
    #: Each parameter's last Newton step, in units of its own scale.
    _drift: Parameters

    @property
    def coef(self) -> Array:
        return self.params.coef

    @property
    def se(self) -> Array:
        return self.params_se.coef

    @property
    def proportions(self) -> Array:
        return self.params.proportions

    @property
    def converged(self) -> Array:
        return is_converged(self.status)


def search(problem: Problem, starts: Start, method: Method) -> tuple[Run, End]:
    """Run every start to its end. Each stage is at most one compiled program."""
    tol, name, steps = np.asarray(method.tol, problem.base.dtype), method.name, method.max_steps
    # Where EM crawls along a ridge, Newton's method gets the last steps.
    rescue = name == "em" and steps >= 2 * POLISH_STEPS
    if name == "mcem":
        runs = run_mcem(problem, starts, tol, method.schedule)
    else:
        steps = min(steps, _OPENING_STEPS) if name == "auto" else steps - rescue * POLISH_STEPS
        runs = run_em(problem, starts, tol, steps, method.max_steps)
    level = None if runs.noise is None else runs.noise.level
    flags = np.bool_(name == "auto"), np.bool_(rescue)
    return runs, _finish_runs(problem, starts.kind, runs.theta, runs.status, level, tol, *flags)


@stage()
def _finish_runs(problem: Problem, *arrays: Any) -> End:
    kind, theta, status, level, tol, always, rescue = arrays
    if level is None:
        allowance = xp.full(len(kind), xp.clip(100 * tol, 1e-3, _SHORTFALL))
    else:
        allowance = xp.maximum(4 * level, _SHORTFALL)
    polish = always | (rescue & (status == Status.MAX_STEPS))
    return finish(problem, kind != UNUSED, theta, status, polish, allowance)


def best_of(runs: Run, ends: End) -> tuple[Run, End, Outcomes]:
    """The start with the highest likelihood, and how all ended.

    A spike's likelihood can be made as large as one likes, so spikes come last.
    """
    ran = ends.status != Status.NO_START.value
    sound = ran & (ends.status != Status.COLLAPSED.value)
    # Of starts that reach the same likelihood, take one that is known to have converged.
    merit = xp.where(is_converged(ends.status), ends.loglik + 1e-3, ends.loglik)
    best = xp.argmax(xp.where(xp.where(xp.any(sound), sound, ran), merit, -np.inf))
    run, end = jax.tree.map(lambda batch: batch[best], (runs, ends))
    return run, end, Outcomes(ends.loglik, ends.status, runs.steps + ends.steps)


@stage()
def conclude(problem: Problem, run: Run, end: End) -> MixtureSolution:
    """One start's end as a differentiable function of the problem, without `starts`."""
    theta, information = end.theta, end.hessian
    if xp.traced:
        problem = only_where(is_converged(end.status), problem)
        theta = stationary(problem.model, theta, end.interior)
        information = _information(problem.model, theta, information)
    model, fixed = problem.model, stop_gradient(problem.model)
    loglik, posterior = model.observe(theta)
    means = fixed.on_cells(_mean, fixed.predictors(end.theta), fixed.rows.weights)
    order = xp.argsort(dot(means, fixed.rows.counts), stable=True)

    params, jacobian = problem.parameters(theta, order), problem.jacobian(theta, order)
    unravel = partial(unflatten, like=params)
    root = dot(jacobian, inverse_root(information, end.interior))
    cov = dot(root, root.T)

    def stuck(moves: Array) -> Array:
        """The parameters that depend on θ, but on none of these entries."""
        return xp.any(jacobian != 0, axis=1) & ~xp.any((jacobian != 0) & moves, axis=1)

    def errors(variances: Array) -> Parameters:
        roots = xp.sqrt(xp.where(variances == 0, 1, variances)) * (variances != 0)
        return unravel(xp.where(unknown, xp.nan, roots))

    failed = ~problem.valid | (end.status == Status.NO_START)
    unknown = failed | stuck(end.interior)
    aliased = (end.status == Status.CONVERGED) & ~xp.all(problem.box.free)
    status = xp.where(
        problem.valid, xp.where(aliased, Status.ALIASED, end.status), Status.INVALID_INPUT
    )
    mc_error = None
    if run.noise is not None:
        noise = estimate_covariance(run.noise, end.hessian, end.interior)
        mc_error = stop_gradient(errors(xp.sum(dot(jacobian, noise) * jacobian, axis=1)))

    places = xp.arange(len(run.trace) + len(end.trace) - 1)
    trace = xp.where(
        places < run.steps,
        run.trace.take(places, mode="clip"),
        end.trace.take(places - run.steps + 1, mode="clip"),
    )
    step, reach = dot(jacobian, end.step), xp.linalg.norm(jacobian * problem.scale, axis=1)
    return MixtureSolution(
        params=unravel(xp.where(failed | stuck(problem.box.free), xp.nan, flatten(params))),
        params_se=errors(xp.diag(cov)),
        cov=xp.where(unknown[:, None] | unknown, xp.nan, cov),
        posterior=xp.where(failed, xp.nan, posterior[order].T),
        loglik=xp.where(failed, xp.nan, loglik),
        status=status.astype(xp.int32),
        steps=run.steps + end.steps,
        trace=xp.where(places < run.steps + end.steps, trace, xp.nan),
        starts=None,
        mc_error=mc_error,
        draws=None if run.noise is None else run.noise.draws,
        _drift=stop_gradient(unravel(step / xp.where(reach > 0, reach, 1))),
    )


def _mean(family: Family, eta: Array, weights: Array) -> Array:
    return response_mean(family, eta, family.dispersion, weights)


@jax.custom_jvp
def _information(model: Mixture, theta: Array, known: Array) -> Array:
    """`known`, the Hessian at θ. It is traced a second time only if it is to be differentiated."""
    return known


@_information.defjvp
def _information_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, change = jax.jvp(
        lambda model, theta: model.evaluate(theta).hessian, primals[:2], tangents[:2]
    )
    return _information(*primals), change


@stage(rows=0, static_argnames="layout")
def best_for_responses(
    X: Any,
    membership: Any,
    rows: Observations,
    responses: Any,
    starts: Start,
    family: Family,
    layout: Layout,
) -> tuple[Array, Array]:
    """The log-likelihood and status that "auto" reaches for each of a batch of responses.

    `responses` is (y, lower, upper), each with a leading axis. A y of NaN is not fitted.
    """
    method = Method.checked("auto", None, _OPENING_STEPS, "auto", 2)

    def fit(y: Array, lower: Any, upper: Any) -> tuple[Array, Array]:
        problem = prepare(
            X, membership, replace(rows, y=y, lower=lower, upper=upper), family, layout
        )
        end = best_of(*search(problem, starts, method))[1]
        return end.loglik, xp.where(problem.valid, end.status, Status.INVALID_INPUT)

    return for_each(fit, ~xp.isnan(responses[0][:, 0]), *responses)
