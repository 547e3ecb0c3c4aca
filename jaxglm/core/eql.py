"""The extended quasi-likelihood (Nelder and Pregibon, 1987)."""

from typing import Any

from jax import Array

from jaxglm._compile import staged
from jaxglm.core.api import linear_predictor, with_dispersion
from jaxglm.core.arrays import as_problem
from jaxglm.engine.glm_objective import Rows
from jaxglm.engine.kernel import on_rows
from jaxglm.engine.namespace import tracing, xp
from jaxglm.engine.variance_search import has_eql
from jaxglm.families import Family, as_family
from jaxglm.families.quasi import log_response_variance
from jaxglm.special.elementary import HALF_LOG_2PI


@tracing()
def extended_quasi_likelihood(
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
    """Σ [−½ log(2π φ V(y) / w) − w d / 2φ] at `coef`, with d the unit deviance.

    Parameters
    ----------
    coef : (p,) array
        NaN marks an aliased column.
    X : (n, p) array
    y, weights, frequencies, offset : (n,) arrays
    family : Family or str
        Its variance parameters must be set; they may be traced.
    dispersion : scalar or (n,) array, optional
        By default the family's own φ, or else the estimate that its `dispersion_method` names.

    Returns
    -------
    scalar
        Where V(y) = 0, V is taken a sixth of a count further in. If the responses are then neither
        counts nor successes in several known trials, no correction is sound and the result is NaN.
    """
    design, rows = as_problem(X, y, weights, frequencies, offset)
    family, _ = with_dispersion(as_family(family), 1.0)
    rank = xp.sum(~xp.isnan(xp.asarray(coef, rows.y.dtype)))
    return eql_at(rows, family, linear_predictor(coef, design, rows), rank, dispersion)[0]


@staged
def eql_at(
    rows: Rows, family: Family, eta: Array, rank: Any, dispersion: Any = None
) -> tuple[Array, Array]:
    """The EQL at a linear predictor with `rank` coefficients, and the φ that went into it."""
    # The ignored rows copy a live one, so that they cannot leak NaN into a gradient.
    first, count = xp.argmax(rows.live), xp.where(rows.live, rows.frequencies, 0)
    y, eta, weights = (xp.where(rows.live, a, a[first]) for a in (rows.y, eta, rows.weights))
    deviance, pearson, log_variance = on_rows(_terms, family, y, eta, weights)
    dispersion = family.dispersion if dispersion is None else dispersion
    if dispersion is None:
        method = getattr(family, "dispersion_method", "pearson")
        squares = pearson if method == "pearson" else deviance
        df = xp.sum(count) - (0 if method == "ml" else rank)
        dispersion = xp.sum(count * squares) / xp.where(df > 0, df, xp.nan)
    phi = xp.where(rows.live, dispersion, 1)
    spread = xp.log(phi / weights) + log_variance
    total = -xp.sum(count * (HALF_LOG_2PI + spread / 2 + deviance / (2 * phi)))
    return xp.where(has_eql(rows, family), total, xp.nan), dispersion


def _terms(family: Family, y: Array, eta: Array, weights: Array) -> tuple[Array, Array, Array]:
    squares = family.unit_deviance(y, eta), family.pearson_residual(y, eta) ** 2
    return weights * squares[0], weights * squares[1], log_response_variance(family, y, weights)
