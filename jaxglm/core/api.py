"""The pure functions of a GLM. They work under `jit`, `vmap` and `grad`, and never raise on values.

Throughout, X is an (n, p) array that is used as given, and y, `weights`, `frequencies` and
`offset` are (n,) arrays. A row with weight or frequency 0 is ignored, but its X must be finite.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._compile import compiled
from jaxglm.core.arrays import as_problem
from jaxglm.engine.density import solve_density
from jaxglm.engine.design import Design
from jaxglm.engine.glm import Hints, Solution, solve
from jaxglm.engine.glm_objective import Rows
from jaxglm.engine.namespace import tracing
from jaxglm.engine.status import Status as Status
from jaxglm.engine.variance_search import needs_search, solve_with_variance
from jaxglm.errors import InputError
from jaxglm.families import Family, as_family
from jaxglm.families.categories import Categorical


@tracing()
def fit(
    X: Any,
    y: Any,
    family: Family | str,
    *,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
    ridge: Any = None,
) -> Solution:
    """Fit a GLM by safeguarded Newton steps.

    Parameters
    ----------
    ridge : scalar or (p,) array, optional
        Adds ½ Σ λⱼ βⱼ² to half the deviance. A scalar spares the constant columns.

    Returns
    -------
    Solution
        A pytree with `coef`, `se`, `family`, `status` and more, in the dtype of the input.
    """
    design, rows = as_problem(X, y, weights, frequencies, offset)
    return fit_problem(design, rows, as_family(family), ridge)


@compiled
def fit_problem(design: Design, rows: Rows, family: Family, ridge: Any) -> Solution:
    p, dtype = design.shape[1], rows.y.dtype
    family = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), family)
    if isinstance(family, Categorical):
        family.with_levels(())._require_support()
    if not family.has_deviance:
        return solve_density(design, rows, family, ridge_vector(design, rows, ridge))
    if needs_search(family):
        if ridge is not None:
            raise InputError("ridge needs values for the parameters of the variance function.")
        return solve_with_variance(design, rows, family)
    start = jnp.full(p + len(family.estimated), jnp.nan, dtype)
    hints = Hints(jnp.ones(p, bool), start, jnp.ones_like(rows.y))
    return solve(design, rows, family, ridge_vector(design, rows, ridge), hints)


def ridge_vector(design: Design, rows: Rows, ridge: Any) -> Array | None:
    if ridge is None:
        return None
    ridge = jnp.asarray(ridge, rows.y.dtype)
    if ridge.shape == design.shape[1:]:
        return ridge
    if ridge.shape != ():
        raise InputError(f"ridge must be a scalar or have shape {design.shape[1:]}.")
    x, live = design.numeric, rows.live[:, None]
    largest = jnp.max(x, axis=0, where=live, initial=-jnp.inf)
    constant = largest == jnp.min(x, axis=0, where=live, initial=jnp.inf)
    return jnp.where(constant & (largest != 0), 0, ridge)


@tracing()
def log_likelihood(
    coef: Any,
    X: Any,
    y: Any,
    family: Family | str,
    *,
    dispersion: Any = None,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
) -> Array:
    """The full log-likelihood at `coef`, in which NaN (an aliased column) counts as 0.

    The family's parameters must be set. φ is `dispersion`, or else the family's own.
    """
    design, rows = as_problem(X, y, weights, frequencies, offset)
    family, dispersion = with_dispersion(family, dispersion)
    # The ignored rows copy a live one, so that they cannot leak NaN into a gradient.
    first = jnp.argmax(rows.live)
    y, eta, weights = (
        jnp.where(rows.live, a, a[first])
        for a in (rows.y, linear_predictor(coef, design, rows), rows.weights)
    )
    copies = jnp.where(rows.live, rows.frequencies, 0)
    return jnp.sum(copies * family.log_prob(y, eta, dispersion, weights))


@tracing()
def fisher_information(
    coef: Any,
    X: Any,
    family: Family | str,
    *,
    dispersion: Any = None,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
) -> Array:
    """The expected information about the coefficients, X'WX / φ, as a (p, p) array."""
    design, rows = as_problem(X, jnp.zeros(len(X), bool), weights, frequencies, offset)
    family, dispersion = with_dispersion(family, dispersion)
    information = jnp.where(rows.live, family.information(linear_predictor(coef, design, rows)), 0)
    return design.gram(rows.frequencies * rows.weights * information) / dispersion


def linear_predictor(coef: Any, design: Design, rows: Rows) -> Array:
    coef = jnp.asarray(coef, rows.y.dtype)
    if coef.shape != design.shape[1:]:
        raise InputError(f"coef must have shape {design.shape[1:]}, not {coef.shape}.")
    # A fit that failed has no coefficients at all, and must not pass for a vector of zeros.
    aliased = jnp.isnan(coef) & ~jnp.all(jnp.isnan(coef))
    return design.matvec(jnp.where(aliased, 0, coef)) + rows.offset


def with_dispersion(family: Family | str, dispersion: Any) -> tuple[Family, Any]:
    family = as_family(family)
    dispersion = family.dispersion if dispersion is None else dispersion
    missing = [p.name for p in family.estimated if p.name != "dispersion"]
    if missing:
        raise InputError(f"{family.name} needs a value for {missing[0]}: pass a fit's `family`.")
    if dispersion is None:
        raise InputError(f"{family.name} has a free dispersion: pass `dispersion=`.")
    return family, dispersion
