"""The pure function that fits a mixture."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxglm._checks import check_count
from jaxglm._compile import compiled
from jaxglm._pytree import replace
from jaxglm.core.arrays import as_problem
from jaxglm.engine.censored import Censoring
from jaxglm.engine.implicit import only_where
from jaxglm.engine.mixture.layout import Layout, Parameters, spread_of
from jaxglm.engine.mixture.likelihood import Observations
from jaxglm.engine.mixture.problem import Problem, prepare
from jaxglm.engine.mixture.search import Method, MixtureSolution, best_of, conclude, search
from jaxglm.engine.mixture.starts import GAUSS_HERMITE, GIVEN, RANDOM, Start, uniform_shape
from jaxglm.engine.namespace import tracing
from jaxglm.engine.status import is_converged
from jaxglm.errors import InputError
from jaxglm.families import Family, as_family

MixtureParameters = Parameters


@tracing()
def fit_mixture(
    X: Any,
    y: Any,
    family: Family | str,
    components: int = 2,
    *,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
    left: Any = None,
    right: Any = None,
    varying: Any = None,
    shared_dispersion: bool = False,
    membership: Any = None,
    group: Any = None,
    method: str = "auto",
    starts: int | Parameters = 20,
    key: Array | None = None,
    draws: Any = "auto",
    max_draws: int = 10_000,
    max_steps: int = 1000,
    tol: float | None = None,
) -> MixtureSolution:
    """Fit a finite mixture of GLMs from a batch of starts, under `jit`, `vmap` and `grad`.

    Derivatives are those of the maximum that was chosen, from its score equations; a fit that did
    not converge has none. Arguments that are not described here are those of `jaxglm.mixture`.
    Those that set shapes or the algorithm, such as `components` and `draws`, must be concrete.

    Parameters
    ----------
    X : (n, p) array
    y : (n,) array, or (n, 2) inclusive bounds that are infinite where open and equal where exact
    left, right : scalar or (n,) array, optional
        Limits: a response at or beyond one is censored there.
    varying : p bools, optional
        The columns whose coefficients differ between components; by default all.
    membership : (n, q) array, optional
        The design of the membership probabilities, used as given.
    group : (n,) int array, optional
        Codes from 0 to n − 1.
    starts : int or MixtureParameters
        The Gauss-Hermite start and random ones, so many in all; or values to start from, whose
        arrays may have a leading axis of starts.
    key : JAX random key, optional
        For random starts and Monte Carlo draws; by default that of seed 0.

    Returns
    -------
    MixtureSolution
        A pytree with `coef` (p, K), `se`, `proportions`, `params`, `posterior`, `status` and more.
    """
    family, algorithm = as_family(family), Method.checked(method, tol, max_steps, draws, max_draws)
    X, rows, censoring = _observations(
        X, y, family, weights, frequencies, offset, left, right, group
    )
    (n, p), dtype = X.shape, X.dtype
    if membership is not None:
        membership = jnp.asarray(membership, dtype)
        if membership.ndim != 2 or len(membership) != n:
            raise InputError(f"membership must have shape ({n}, q), not {membership.shape}.")
    varying = np.ones(p, bool) if varying is None else np.asarray(varying)
    if varying.shape != (p,) or varying.dtype != bool:
        raise InputError(f"varying must hold True or False for each of the {p} columns of X.")
    layout = checked_layout(
        family, components, varying, shared_dispersion, membership, censoring, algorithm
    )
    layout = replace(layout, weighted=weights is not None and family.weights_are != "multipliers")
    family = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), family)
    inputs = X, membership, rows, family
    fixed = prepare(*stop_gradient(inputs), layout)
    kinds, theta = _starts(fixed, starts)
    batch = _with_randomness(kinds, theta, key, uniform_shape(layout))
    run, end, outcomes = _best_of(*search(fixed, batch, algorithm))
    problem = prepare(*_if_found(fixed.valid, end.status, inputs), layout)
    return replace(conclude(problem, run, end), starts=outcomes)


_best_of = compiled(best_of, up_to=1200)


@compiled
def _if_found(valid: Array, status: Array, inputs: Any) -> Any:
    return only_where(valid & is_converged(status), inputs)


def checked_layout(
    family: Family,
    components: Any,
    varying: np.ndarray,
    shared_dispersion: Any,
    membership: Any,
    censoring: Censoring,
    method: Method,
) -> Layout:
    """The layout of a mixture, unless the arguments contradict each other."""
    check_count("components", components)
    if not isinstance(shared_dispersion, bool | np.bool_):
        raise InputError(f"shared_dispersion must be True or False, not {shared_dispersion!r}.")
    spread = spread_of(family)
    if components > 1 and not varying.any() and (spread is None or shared_dispersion):
        raise InputError("Nothing differs between the components. Name some terms in varying=.")
    if method.name == "mcem" and censoring == "none":
        raise InputError(
            "method='mcem' draws the censored values, but the response is not censored. Use "
            "method='em', whose E-step is exact."
        )
    if censoring != "none" and family.support.closed and family.weights_are != "multipliers":
        raise InputError(
            f"A mixture of {family.name} cannot be censored. Use Gaussian, LogNormal, Gamma, "
            "InverseGaussian, Poisson or NegativeBinomial."
        )
    q = 1 if membership is None else membership.shape[1]
    shared = bool(shared_dispersion) and spread is not None
    return Layout(int(components), tuple(varying.tolist()), spread, shared, q, censoring)


def _observations(
    X: Any, y: Any, family: Family, weights: Any, frequencies: Any, offset: Any, *others: Any
) -> tuple[Array, Observations, Censoring]:
    left, right, group = others
    y, limits = y if hasattr(y, "dtype") else np.asarray(y), left is not None or right is not None
    bounded = y.ndim == 2 and y.shape[1] == 2
    if bounded and limits:
        raise InputError("Give either bounds as y, or limits as left= and right=, not both.")
    design, rows = as_problem(X, y[:, 0] if bounded else y, weights, frequencies, offset)
    values, lower, upper = rows.y, None, None
    if bounded:
        lower, upper = values, jnp.asarray(y[:, 1], values.dtype)
    elif limits:
        left, right = (
            jnp.asarray(none if limit is None else limit, values.dtype)
            for limit, none in ((left, -jnp.inf), (right, jnp.inf))
        )
        if not {left.shape, right.shape} <= {(), values.shape}:
            raise InputError(f"left and right must be scalars or have shape {values.shape} like y.")
        values = jnp.where(left < right, jnp.clip(values, left, right), jnp.nan)
        lower = jnp.where(values <= left, -jnp.inf, values)
        upper = jnp.where(values >= right, jnp.inf, values)
    if lower is not None and upper is not None:
        first, last = (
            jnp.where(jnp.isinf(lower), upper, lower),
            jnp.where(jnp.isinf(upper), lower, upper),
        )
        values = first + (last - first) / 2
    if group is not None:
        group = jnp.asarray(group)
        if group.shape != values.shape or not jnp.issubdtype(group.dtype, jnp.integer):
            raise InputError(f"group must hold integer codes and have shape {values.shape} like y.")

    # A negative weight or frequency stays negative in `copies`, where it is reported.
    weights, multiplies = rows.weights, family.weights_are == "multipliers"
    copies = rows.frequencies * (weights if multiplies else jnp.sign(weights))
    copies = jnp.where((weights < 0) | (rows.frequencies < 0), -1, copies)
    weights = jnp.ones_like(weights) if multiplies else weights
    censoring: Censoring = "intervals" if bounded else "one-sided" if limits else "none"
    observed = Observations(values, weights, copies, rows.offset, lower, upper, group)
    return design.numeric, observed, censoring


@partial(compiled, static_argnames="shape")
def _with_randomness(kinds: Any, theta: Array, key: Array | None, shape: tuple[int, int]) -> Start:
    size = math.prod(shape)
    bits = jax.random.bits(
        jax.random.key(0) if key is None else key, (len(kinds), size + 2), "uint32"
    )
    uniform = bits[:, :size].astype(theta.dtype).reshape(-1, *shape) * 2.0**-32
    return Start(kinds, theta, uniform, bits[:, size:])


def _starts(problem: Problem, starts: Any) -> tuple[np.ndarray, Any]:
    if isinstance(starts, Parameters):
        dtype, layout = problem.base.dtype, problem.model.layout
        given = stop_gradient(
            Parameters(*(a if a is None else jnp.asarray(a, dtype) for a in starts))
        )
        if given.coef.ndim == 2:
            given = jax.tree.map(lambda a: a[None], given)
        leading = {"coef": (layout.p,), "membership": (layout.membership_columns,)}
        for name, values in given._asdict().items():
            shape = (*leading.get(name, ()), layout.components)
            if values is not None and values.shape != (*given.coef.shape[:1], *shape):
                raise InputError(f"{name} must have shape {shape} in each start.")
        theta = jax.vmap(problem.theta)(given)
        return np.full(len(theta), GIVEN), theta
    if isinstance(starts, bool) or not isinstance(starts, int | np.integer) or starts < 1:
        raise InputError(
            f"starts must be a positive whole number or MixtureParameters, not {starts!r}."
        )
    kinds = np.where(np.arange(starts) == 0, GAUSS_HERMITE, RANDOM)
    return kinds, np.zeros((starts, len(problem.base)), problem.base.dtype)
