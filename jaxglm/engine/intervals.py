"""Confidence and prediction intervals from a linear predictor and its standard error."""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxglm.engine.rowwise import rowwise
from jaxglm.families import Family, links


def confidence_interval(
    family: Family, eta: np.ndarray, margin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means at η ∓ margin, in ascending order, cut off at the ends of the mean's range."""
    return rowwise(_confidence_interval, family, eta, margin)


def prediction_interval(
    family: Family, eta: np.ndarray, se: np.ndarray, weights: Any, dispersion: Any, critical: float
) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of a new response whose linear predictor is itself normal around its estimate.

    They are taken at Φ(∓critical). Where `critical` comes from t, that allows for the estimated
    dispersion, exactly so in the linear model.
    """
    columns = np.array(np.broadcast_arrays(eta, se, weights, dispersion))
    ends = np.full((2, len(eta)), np.nan)
    # The estimate's share of the variance decides how fine the quadrature over η must be.
    share = rowwise(_variance_ratio, family, *columns)
    known = np.isfinite(columns).all(axis=0)
    grade = np.searchsorted([0.1, 1.0], share)
    for fineness in range(3):
        if (rows := known & (grade == fineness)).any():
            shared = (family, *_rule(fineness), special.ndtr(-critical))
            ends[:, rows] = rowwise(_predictive_quantiles, shared, *columns[:, rows])
    return ends[0], ends[1]


def _mean_in_range(family: Family, eta: Array, centre: Array) -> Array:
    link = family.link
    if isinstance(link, links.Power) and link != links.IDENTITY:
        # η = 0 is where the mean vanishes or has a pole; beyond it lies another branch.
        side = jnp.where(centre < 0, -1, 1)
        eta = side * jnp.maximum(side * eta, 0)
    return jnp.clip(link.inverse(eta), family.support.lower, family.support.upper)


def _confidence_interval(family: Family, eta: Array, margin: Array) -> tuple[Array, Array]:
    ends = _mean_in_range(family, jnp.stack([eta - margin, eta + margin]), eta)
    return ends.min(axis=0), ends.max(axis=0)


def _variance_ratio(family: Family, eta: Array, se: Array, weights: Array, phi: Array) -> Array:
    precision = 1 if family.weights_are == "multipliers" else weights
    return se**2 * family.information(eta) * precision / phi


@cache
def _rule(fineness: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and masses for the standard normal."""
    if fineness:
        nodes = np.linspace(-5.5, 5.5, 23 if fineness == 1 else 221)
        masses = np.exp(-(nodes**2) / 2)
    else:
        nodes, masses = np.polynomial.hermite_e.hermegauss(7)
    return nodes, masses / masses.sum()


def _predictive_quantiles(
    shared: tuple[Family, Array, Array, Array], eta: Array, se: Array, weights: Array, phi: Array
) -> tuple[Array, Array]:
    family, nodes, masses, tail = shared
    support, tiny = family.support, 1e-150

    def add_node(y: Array, total: Array, pair: tuple[Array, Array]) -> tuple[Array, Any]:
        node, mass = pair
        mu = _mean_in_range(family, eta + node * se, eta)
        mu = jnp.clip(
            mu, max(support.lower + tiny, -1 / tiny), min(support.upper - 1e-16, 1 / tiny)
        )
        log_cdf, log_sf = family.log_tails(y, family.link(mu), phi, weights)
        return total + mass * jnp.exp(jnp.stack([log_cdf[0], log_sf[1]])), None

    # Bisect on a scale that reaches from far below the spread to far above it.
    centre = family.link.inverse(eta)
    origin = centre if support.lower < 0 else support.lower
    unit = jnp.sqrt(phi / weights) if support.lower < 0 else 1e-40 * jnp.maximum(centre, 1e-10)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        y = origin + unit * jnp.sinh(middle)
        chance, _ = jax.lax.scan(
            partial(add_node, y),
            jnp.zeros_like(y),
            (nodes, masses),
        )
        reached = jnp.stack([chance[0] >= tail, chance[1] <= tail])
        return jnp.where(reached, bracket[0], middle), jnp.where(reached, middle, bracket[1])

    top = jnp.full((2, len(eta)), 160.0)
    low, high = jax.lax.fori_loop(0, 48, halve, (-top if support.lower < 0 else 0 * top, top))
    y = jnp.where(low == 0, origin, origin + unit * jnp.sinh(high))
    y = jnp.where(high == top, jnp.inf, y)
    if family.discrete:
        trials = weights if family.weights_are == "trials" else 1
        y = jnp.round(y * trials) / trials
    return y[0], y[1]
