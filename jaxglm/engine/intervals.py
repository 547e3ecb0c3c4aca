"""Confidence and prediction intervals from a linear predictor and its standard error."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxglm.engine.rowwise import by_cell, in_rows
from jaxglm.families import Family, links

#: The end of the search for a quantile on its scale, and its tolerance as a normal score.
_FAR, _CLOSE = 160.0, 1e-11
_MOST_TURNS = 120


def confidence_interval(
    family: Family, eta: np.ndarray, margin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means at η ∓ margin, in ascending order, cut off at the ends of the mean's range."""
    return by_cell(_confidence_interval, family, eta, margin)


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
    share = by_cell(_variance_ratio, family, *columns)
    known = np.isfinite(columns).all(axis=0)
    grade = np.searchsorted([0.1, 1.0], share)
    for fineness in range(3):
        rows, size = np.flatnonzero(known & (grade == fineness)), 2**19 // len(_rule(fineness)[0])
        for start in range(0, len(rows), size):
            some = rows[start : start + size]
            both = np.tile(columns[:, some], 2), np.repeat([-critical, critical], len(some))
            own = in_rows(family, np.tile(some, 2))
            ends[:, some] = _predictive_quantiles(own, fineness, *both).reshape(2, -1)
    return ends[0], ends[1]


def _mean_in_range(family: Family, eta: Array, centre: Array) -> Array:
    link = family.link
    if isinstance(link, links.Power) and link != links.IDENTITY:
        # η = 0 is where the mean vanishes or has a pole; beyond it lies another branch.
        side = jnp.where(centre < 0, -1, 1)
        eta = side * jnp.maximum(side * eta, 0)
    if not family.mean_is_inverse_link and not family.has_deviance:  # μ may be any parameter.
        return link.inverse(eta)
    return jnp.clip(link.inverse(eta), family.support.lower, family.support.upper)


def _confidence_interval(family: Family, eta: Array, margin: Array) -> tuple[Array, Array]:
    ends = _mean_in_range(family, jnp.stack([eta - margin, eta + margin]), eta)
    return ends.min(axis=0), ends.max(axis=0)


def _variance_ratio(family: Family, eta: Array, se: Array, weights: Array, phi: Array) -> Array:
    if not family.has_deviance:
        shift = jax.jvp(lambda eta: family.mean(eta, phi, weights), (eta,), (se,))[1]
        return shift**2 / family.response_variance(eta, phi, weights)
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


@np.errstate(all="ignore")
def _predictive_quantiles(
    family: Family, fineness: int, columns: np.ndarray, score: np.ndarray
) -> np.ndarray:
    """The least y whose chance of not being exceeded is Φ(score), by the secant method.

    It runs on a scale u that reaches from far below the spread to far above it, on which the normal
    score of that chance is nearly linear.
    """
    (_, _, weights, phi), (nodes, masses), support = columns, _rule(fineness), family.support
    centre, spread = by_cell(_mean_and_spread, family, *columns)
    real, trials = support.lower < 0, weights if family.weights_are == "trials" else 1
    origin = centre if real else support.lower
    unit = np.sqrt(phi / weights) if real else 1e-40 * np.maximum(centre, 1e-10)

    def scaled(y: Any) -> np.ndarray:
        return np.arcsinh((y - origin) / unit)

    def excess(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        at = y[rows], *columns[:, rows]
        tails = by_cell(_tails_at_node, in_rows(family, rows), nodes[:, None], *at)
        below, above = (special.ndtri(np.minimum(masses @ np.exp(t), 1)) for t in tails)
        result = np.zeros_like(y)
        result[rows] = np.where(below < 0, below, -above) - score[rows]
        return result

    top = np.minimum(origin + unit * np.sinh(_FAR), support.upper)
    low, high = np.maximum(2 * origin - top, support.lower), top
    active = np.ones(len(top), bool)
    if support.closed:
        active &= ~(excess(low, active) >= 0)
        high = np.where(active, high, low)
    stride = np.nan_to_num(scaled(centre + spread) - scaled(centre), nan=1).clip(1e-9, 10)
    u, before = scaled(centre) + score * stride, None
    for turn in range(_MOST_TURNS):
        u = np.where((scaled(low) < u) & (u < scaled(high)), u, (scaled(low) + scaled(high)) / 2)
        y = origin + unit * np.sinh(u)
        if family.discrete:
            least, most = np.round(low * trials) + 1, np.round(high * trials) - 1
            active &= least <= most
            y = np.round(y * trials).clip(least, most) / trials
        if not active.any():
            break
        u, gap = scaled(y), excess(y, active)
        reached = gap >= (0 if family.discrete else -_CLOSE)
        low, high = np.where(active & ~reached, y, low), np.where(active & reached, y, high)
        active &= (high - low > 1e-14 * np.abs(high)) & (scaled(high) - scaled(low) > 1e-13)
        active &= family.discrete | ~(np.abs(gap) <= _CLOSE)
        step = gap * (stride if before is None else (u - before[0]) / (gap - before[1]))
        step = np.where(step * gap > 0, step, np.where(reached, np.inf, -np.inf))
        before, stride = (u, gap), 2 * stride
        # Where the secant makes slow progress, every other step halves the bracket.
        u = u - step.clip(-stride, stride) if turn < 12 or turn % 2 else u * np.nan
    return np.where(np.isnan(centre), np.nan, np.where(high < top, high, support.upper))


def _mean_and_spread(
    family: Family, eta: Array, se: Array, weights: Array, phi: Array
) -> tuple[Array, Array]:
    mu, shift = jax.jvp(family.link.inverse, (eta,), (se,))
    if not family.has_deviance:
        mean = family.mean(eta, phi, weights)
        mu = jnp.where(jnp.isfinite(mean), mean, mu)
    return mu, jnp.sqrt(shift**2 + family.response_variance(eta, phi, weights))


def _tails_at_node(
    family: Family, node: Array, y: Array, eta: Array, se: Array, weights: Array, phi: Array
) -> tuple[Array, Array]:
    if not family.has_deviance:
        return family.log_tails(y, eta + node * se, phi, weights)
    support, tiny = family.support, 1e-150
    mu = _mean_in_range(family, eta + node * se, eta)
    mu = jnp.clip(mu, max(support.lower + tiny, -1 / tiny), min(support.upper - 1e-16, 1 / tiny))
    return family.log_tails(y, family.link(mu), phi, weights)
