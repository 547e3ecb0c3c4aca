"""Exact draws from a family between two bounds, however far out in a tail they lie.

The continuous families are log-concave in y or in log y, so they are drawn by rejection from an
envelope of three pieces, which accepts about four proposals in five. Counts are drawn by inversion.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm.errors import InputError
from jaxglm.families.base import Family
from jaxglm.families.continuous import Gamma, Gaussian, InverseGaussian
from jaxglm.families.lognormal import LogNormal

#: (key, count) -> proposals and whether each is accepted, both with a leading axis of that length.
Sampler = Callable[[Array, int], tuple[Array, Array]]
Elementwise = Callable[[Array], Array]


class _LogConcave(NamedTuple):
    """A variable u with a concave log density (up to a constant), and its maps from and to y."""

    log_density: Elementwise
    mode: Array
    from_response: Elementwise
    to_response: Elementwise


def truncated_sampler(
    family: Family, lower: Array, upper: Array, eta: Array, weights: Any
) -> Sampler:
    """A sampler of Y given lower ≤ Y ≤ upper, elementwise. The family's parameters must be set.

    Accepted proposals are independent draws. Elements with equal bounds give no useful draws.
    """
    lower, upper, eta = jnp.broadcast_arrays(jnp.maximum(lower, family.support.lower), upper, eta)
    if family.weights_are == "multipliers":
        return _by_inversion(family, lower, upper, eta)
    shape = _log_concave(family, eta, family.dispersion / weights)
    return _by_rejection(shape, shape.from_response(lower), shape.from_response(upper))


def _log_concave(family: Family, eta: Array, spread: Array) -> _LogConcave:
    mu, zero, sigma = family.link.inverse(eta), jnp.zeros_like(eta), jnp.sqrt(spread)
    if isinstance(family, Gaussian):
        return _LogConcave(_parabola, zero, lambda y: (y - mu) / sigma, lambda u: mu + sigma * u)
    log_mu, tiny = family.link.log_inverse(eta), jnp.finfo(eta.dtype).tiny
    if isinstance(family, LogNormal):
        return _LogConcave(
            _parabola,
            zero,
            lambda y: (jnp.log(y) - log_mu) / sigma,
            lambda u: jnp.exp(log_mu + sigma * u),
        )
    maps = (lambda y: jnp.log(y) - log_mu), (lambda u: jnp.maximum(mu * jnp.exp(u), tiny))
    if isinstance(family, Gamma):
        return _LogConcave(lambda u: (1 + u - jnp.exp(u)) / spread, zero, *maps)
    if isinstance(family, InverseGaussian):
        skew = spread * mu
        return _LogConcave(
            lambda u: -2 * jnp.sinh(u / 2) ** 2 / skew - u / 2, -jnp.arcsinh(skew / 2), *maps
        )
    raise InputError(f"Monte Carlo EM has no sampler for {family.name}. Use method='auto'.")


def _parabola(u: Array) -> Array:
    return -u * u / 2


def _by_rejection(shape: _LogConcave, lower: Array, upper: Array) -> Sampler:
    """The envelope is flat around the peak, and follows a tangent down each side."""
    peak = jnp.clip(shape.mode, lower, upper)
    top, ends = shape.log_density(peak), jnp.stack([lower, upper])
    sides = jnp.array([-1, 1], peak.dtype).reshape(2, *[1] * peak.ndim)

    def drop(distance: Array) -> tuple[Array, Array]:
        """How far the log density has fallen on each side, and how fast it falls there."""
        return jax.jvp(
            lambda d: top - shape.log_density(peak + sides * d), (distance,), (jnp.ones_like(ends),)
        )

    # Any tangent bounds the density; those where it has fallen by 1 waste the fewest proposals.
    def improve(_: int, distance: Array) -> Array:
        fallen, rate = drop(distance)
        step = jnp.nan_to_num(jnp.log(fallen) * fallen / (distance * rate), nan=1)
        return distance * jnp.exp(-jnp.clip(step, -2, 2))

    (_, rate), (_, bend) = jax.jvp(drop, (jnp.zeros_like(ends),), (jnp.ones_like(ends),))
    distance = 2 / (jnp.abs(rate) + jnp.sqrt(rate**2 + 2 * bend))
    distance = jax.lax.fori_loop(0, 4, improve, distance)
    fallen, rate = drop(distance)
    room = sides * (ends - peak)
    rate = jnp.where(room > 0, rate, 1)
    flat = jnp.where(room > 0, jnp.clip(distance - fallen / rate, 0, room), 0)
    tails = -jnp.expm1(-rate * (room - flat)) / rate
    corners = peak + sides * flat
    total = jnp.sum(flat + tails, axis=0)

    def propose(key: Array, count: int) -> tuple[Array, Array]:
        place, trial = _uniforms(key, (count, *peak.shape), peak.dtype)
        # The envelope's area up to u, counted from its left corner.
        area = place * total - tails[0]
        left, beyond = area < 0, jnp.maximum(-area, area - flat[0] - flat[1])
        slope = jnp.where(left, rate[0], rate[1])
        height = 1 - slope * jnp.maximum(beyond, 0)
        outwards = -jnp.log(height) / slope
        u = jnp.where(left, corners[0] - outwards, corners[1] + outwards)
        u = jnp.clip(jnp.where(left | (beyond > 0), u, corners[0] + area), lower, upper)
        accepted = (height > 0) & (trial * height <= jnp.exp(shape.log_density(u) - top))
        return shape.to_response(u), accepted

    return propose


def _by_inversion(family: Family, lower: Array, upper: Array, eta: Array) -> Sampler:
    lower, upper = jnp.ceil(lower), jnp.floor(upper)
    log_cdf, log_sf = family.log_tails(jnp.stack([lower - 1, upper]), eta)
    # Work in the smaller tail, which has all its digits.
    from_below = log_cdf[1] < log_sf[0]
    ends = jnp.where(from_below, log_cdf, log_sf)

    def propose(key: Array, count: int) -> tuple[Array, Array]:
        u, _ = _uniforms(key, (count, *eta.shape), eta.dtype)
        target = jnp.logaddexp(jnp.log1p(-u) + ends[0], jnp.log(u) + ends[1])

        def narrow(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, tries = bracket
            y = jnp.where(jnp.isinf(high), 2 * low - lower, jnp.floor((low + high) / 2))
            log_cdf, log_sf = family.log_tails(y, eta)
            short = (low < high) & jnp.where(from_below, log_cdf < target, log_sf > target)
            return jnp.where(short, y + 1, low), jnp.where(short, high, y), tries + 1

        low, high, _ = jax.lax.while_loop(
            lambda bracket: jnp.any(bracket[0] < bracket[1]) & (bracket[2] < 128),
            narrow,
            (jnp.broadcast_to(lower, u.shape), jnp.broadcast_to(upper, u.shape), jnp.int32(0)),
        )
        return low, low == high

    return propose


def _uniforms(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Two arrays of uniform numbers strictly between 0 and 1, from 32 random bits each."""
    digits = min(32, jnp.finfo(dtype).nmant)
    bits = jax.random.bits(key, (2, *shape), jnp.uint32) >> (32 - digits)
    return (bits.astype(dtype) + 0.5) * 2.0**-digits
