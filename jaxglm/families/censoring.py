"""One row's likelihood and expected value when the response is only known to lie between bounds.

Bounds are inclusive. ``lower == upper`` is an exact value; an open end is infinite, or at the end
of the family's support. All functions are elementwise and broadcast.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm.families.base import Family
from jaxglm.families.lognormal import LogNormal
from jaxglm.special.elementary import log1mexp


def censored_log_prob(
    family: Family,
    lower: Array,
    upper: Array,
    eta: Array,
    dispersion: Any = 1.0,
    weights: Any = 1.0,
    *,
    intervals: bool = True,
) -> Array:
    """The log density of an exact row, or log P(lower ≤ Y ≤ upper) of a censored one.

    Derivatives in `eta`, `dispersion` and the family's parameters are free of NaN in either mode.
    ``intervals=False`` promises that no row has two different finite bounds inside the support,
    which halves the work; a row that breaks the promise gets NaN.
    """
    multiplier = 1
    if family.weights_are == "multipliers":
        multiplier, weights = weights, 1.0
    exact = lower == upper
    if family.discrete:
        lower, upper = _whole_counts(family, lower, upper, weights, exact)
    no_lower, no_upper = lower <= family.support.lower, upper >= family.support.upper
    # An open end borrows the other bound, so that no infinity is ever differentiated.
    inside = 1 if family.has_deviance else family.support.inside(family.discrete)
    spare = jnp.where(no_lower, jnp.where(no_upper & ~exact, inside, upper), lower)
    lower, upper = jnp.where(no_lower, spare, lower), jnp.where(no_upper, spare, upper)
    before = _previous(family, lower, weights)
    two_sided = ~(no_lower | no_upper | exact)

    if intervals:
        others = eta, dispersion, weights, *jax.tree.leaves(family)
        ends = jnp.stack(jnp.broadcast_arrays(before, upper, *others)[:2])
        tails = family.log_tails(ends, eta, dispersion, weights)
        log_mass, narrow = between(tails, no_lower, no_upper, two_sided, family.discrete)
    else:
        limit = jnp.where(no_lower, upper, before)
        log_cdf, log_sf = family.log_tails(limit, eta, dispersion, weights)
        log_mass = jnp.where(no_lower, log_cdf, log_sf) * jnp.where(two_sided, jnp.nan, 1)
    log_mass = jnp.where(no_lower & no_upper, 0, log_mass)
    if family.discrete or not intervals:
        return multiplier * jnp.where(
            exact, family.log_prob(spare, eta, dispersion, weights), log_mass
        )

    # Two Gauss-Legendre nodes integrate a narrow interval. For an exact row they coincide.
    width = jnp.where(narrow, upper - lower, 0)
    inset = width * (1 - 3**-0.5) / 2
    nodes = jnp.stack([lower + inset, lower + width - inset])
    first, second = family.log_prob(nodes, eta, dispersion, weights)
    average = first + jnp.log((1 + jnp.exp(jnp.where(narrow, second - first, 0))) / 2)
    average += jnp.log(jnp.where(narrow, width, 1))
    return multiplier * jnp.where(exact | narrow, average, log_mass)


def response_mean(family: Family, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
    return family.mean(eta, dispersion, weights)


def truncated_moments(
    family: Family,
    lower: Array,
    upper: Array,
    eta: Array,
    dispersion: Any = 1.0,
    weights: Any = 1.0,
    *,
    intervals: bool = True,
) -> tuple[Array, Array]:
    """`censored_log_prob` without any multiplier, and E(Y | lower ≤ Y ≤ upper)."""
    if family.weights_are == "multipliers":
        weights = 1.0

    def log_mass(eta: Array) -> Array:
        return censored_log_prob(
            family, lower, upper, eta, dispersion, weights, intervals=intervals
        )

    if not family.has_deviance:
        plain, exact = log_mass(eta), lower == upper
        if family.discrete:
            lower, upper = _whole_counts(family, lower, upper, weights, exact)
        density = family.numerical(jnp.broadcast_to(eta, plain.shape), dispersion, weights)
        mean = density.mean(jnp.where(exact, -jnp.inf, lower), jnp.where(exact, jnp.inf, upper))
        return plain, jnp.where(exact, lower, mean)
    if isinstance(family, LogNormal):
        # y times the density is E(Y) times the density whose log has a mean larger by φ / w.
        tilted = family.link(jnp.exp(family.link.log_inverse(eta) + dispersion / weights))
        plain, weighted = jax.vmap(log_mass)(jnp.stack(jnp.broadcast_arrays(eta, tilted)))
        return plain, family.mean(eta, dispersion, weights) * jnp.exp(weighted - plain)
    # In an exponential family, the score in μ is w (E(Y | bounds) − μ) / (φ V(μ)).
    (plain, mu), (score, slope) = jax.jvp(
        lambda eta: (log_mass(eta), family.link.inverse(eta)), (eta,), (jnp.ones_like(eta),)
    )
    return plain, mu + dispersion / weights * family.variance(mu) / slope * score


def truncated_mean(
    family: Family,
    lower: Array,
    upper: Array,
    eta: Array,
    dispersion: Any = 1.0,
    weights: Any = 1.0,
    *,
    intervals: bool = True,
) -> Array:
    """E(Y | lower ≤ Y ≤ upper), with an absolute error of rounding on the scale of E(Y)."""
    _, mean = truncated_moments(family, lower, upper, eta, dispersion, weights, intervals=intervals)
    floor = jnp.maximum(lower, family.support.lower)
    return jnp.where(mean <= floor, floor, jnp.where(mean >= upper, upper, mean))


def between(
    tails: tuple[Array, Array], no_lower: Array, no_upper: Array, two_sided: Array, discrete: bool
) -> tuple[Array, Array]:
    """The log mass between two stacked ends, and where it is too narrow to get by subtraction."""
    log_cdf, log_sf = tails
    # Subtract within the smaller tail, which has all its digits.
    from_below = no_lower | (~no_upper & (log_cdf[1] < log_sf[0]))
    whole = jnp.where(from_below, log_cdf[1], log_sf[0])
    log_share = jnp.where(from_below, log_cdf[0], log_sf[1]) - whole
    narrow = two_sided & (log_share > -(jnp.finfo(whole.dtype).eps ** 0.25)) & (not discrete)
    subtract = two_sided & ~narrow
    return whole + jnp.where(subtract, log1mexp(jnp.where(subtract, log_share, -1)), 0), narrow


def _units(family: Family, weights: Any) -> Any:
    """How many counts make one unit of the response."""
    return weights if family.weights_are == "trials" else 1


def _whole_counts(
    family: Family, lower: Array, upper: Array, weights: Any, exact: Array
) -> tuple[Array, Array]:
    """Move the bounds of censored rows inwards, onto values that the response can take."""
    units = _units(family, weights)
    # A proportion times its trials is a whole number only up to rounding.
    slack = 4 * jnp.finfo(jnp.result_type(lower, float)).eps * (family.weights_are == "trials")
    least = jnp.ceil(lower * units * (1 - slack)) / units
    most = jnp.floor(upper * units * (1 + slack)) / units
    return jnp.where(exact, lower, least), jnp.where(exact, upper, most)


def _previous(family: Family, lower: Array, weights: Any) -> Array:
    """A point at which P(Y ≤ point) = P(Y < lower)."""
    return lower - 0.5 / _units(family, weights) if family.discrete else lower
