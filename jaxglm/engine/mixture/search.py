"""Run a batch of starts by one of the methods, choose the best, and describe it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from jaxglm._pytree import record, replace
from jaxglm.engine.design import dot
from jaxglm.engine.implicit import only_where, stationary
from jaxglm.engine.mixture.em import Run, run_em
from jaxglm.engine.mixture.finish import End, finish
from jaxglm.engine.mixture.layout import Layout, Parameters
from jaxglm.engine.mixture.likelihood import Mixture, Observations
from jaxglm.engine.mixture.mcem import Schedule, estimate_covariance, run_mcem
from jaxglm.engine.mixture.problem import Problem, prepare
from jaxglm.engine.mixture.starts import UNUSED, Start, for_each, stage
from jaxglm.engine.newton import restrict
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
    """Run every start to its end. Each stage is one compiled program."""
    tol = np.asarray(method.tol, problem.base.dtype)
    if method.name == "mcem":
        runs = run_mcem(problem, starts, tol, method.schedule)
        allowance = _allowance(runs.noise.level)
    else:
        steps = min(method.max_steps, _OPENING_STEPS) if method.name == "auto" else method.max_steps
        runs = run_em(problem, starts, tol, steps, method.max_steps)
        allowance = np.full(
            len(starts.kind), np.clip(100 * method.tol, 1e-3, _SHORTFALL), tol.dtype
        )
    polish = np.bool_(method.name == "auto")
    return runs, finish(problem, starts.kind != UNUSED, runs.theta, runs.status, polish, allowance)


@jax.jit
def _allowance(level: Array) -> Array:
    return jnp.maximum(4 * level, _SHORTFALL)


def best_of(runs: Run, ends: End) -> tuple[Run, End, Outcomes]:
    """The start with the highest likelihood, and how all ended. Takes JAX or NumPy arrays.

    A spike's likelihood can be made as large as one likes, so spikes come last.
    """
    xp = ends.loglik.__array_namespace__()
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
    problem = only_where(is_converged(end.status), problem)
    model = problem.model
    theta = stationary(model, end.theta, end.interior)
    loglik, posterior = model.observe(theta)
    order = jnp.argsort(_mean_fitted(stop_gradient(model), end.theta))

    params = problem.parameters(theta, order)
    unravel = ravel_pytree(params)[1]
    jacobian = jax.jacfwd(lambda theta: ravel_pytree(problem.parameters(theta, order))[0])(theta)
    identity = jnp.eye(len(theta), dtype=theta.dtype)
    information = restrict(_information(model, theta, end.hessian), end.interior)
    half = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(information), identity, lower=True)
    root = dot(jacobian * end.interior, half.T)
    cov = dot(root, root.T)

    def stuck(moves: Array) -> Array:
        """The parameters that depend on θ, but on none of these entries."""
        return jnp.any(jacobian != 0, axis=1) & ~jnp.any((jacobian != 0) & moves, axis=1)

    def errors(variances: Array) -> Parameters:
        roots = jnp.sqrt(jnp.where(variances == 0, 1, variances)) * (variances != 0)
        return unravel(jnp.where(unknown, jnp.nan, roots))

    failed = ~problem.valid | (end.status == Status.NO_START)
    unknown = failed | stuck(end.interior)
    aliased = (end.status == Status.CONVERGED) & ~jnp.all(problem.box.free)
    status = jnp.where(
        problem.valid, jnp.where(aliased, Status.ALIASED, end.status), Status.INVALID_INPUT
    )
    mc_error = None
    if run.noise is not None:
        noise = estimate_covariance(run.noise, end.hessian, end.interior)
        mc_error = stop_gradient(errors(jnp.sum(dot(jacobian, noise) * jacobian, axis=1)))

    places = jnp.arange(len(run.trace) + len(end.trace) - 1)
    trace = jnp.where(places < run.steps, run.trace[places], end.trace[places - run.steps + 1])
    step, reach = dot(jacobian, end.step), jnp.linalg.norm(jacobian * problem.scale, axis=1)
    return MixtureSolution(
        params=unravel(
            jnp.where(failed | stuck(problem.box.free), jnp.nan, ravel_pytree(params)[0])
        ),
        params_se=errors(jnp.diag(cov)),
        cov=jnp.where(unknown[:, None] | unknown, jnp.nan, cov),
        posterior=jnp.where(failed, jnp.nan, posterior[order].T),
        loglik=jnp.where(failed, jnp.nan, loglik),
        status=status.astype(jnp.int32),
        steps=run.steps + end.steps,
        trace=jnp.where(places < run.steps + end.steps, trace, jnp.nan),
        starts=None,
        mc_error=mc_error,
        draws=None if run.noise is None else run.noise.draws,
        _drift=stop_gradient(unravel(step / jnp.where(reach > 0, reach, 1))),
    )


def _mean_fitted(model: Mixture, theta: Array) -> Array:
    eta = model.predictors(theta)
    family = model.family_at(eta)
    return dot(
        response_mean(family, eta[0], family.dispersion, model.rows.weights), model.rows.copies
    )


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


@stage(static_argnames="layout")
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
        return end.loglik, jnp.where(problem.valid, end.status, Status.INVALID_INPUT)

    return for_each(fit, ~jnp.isnan(responses[0][:, 0]), *responses)
