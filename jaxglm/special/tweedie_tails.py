"""Both tails of the Tweedie distribution, for powers p > 1."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm.special.arguments import broadcast_floats
from jaxglm.special.elementary import HALF_LOG_2PI, log1mexp, log_poisson_peak, poisson_divergence
from jaxglm.special.power import power_divergence
from jaxglm.special.tails import gamma_tails, normal_tails
from jaxglm.special.tweedie import (
    MAX_TERMS,
    descent_path,
    end_turn,
    is_smooth,
    log_negligible,
    path_angle,
    path_step,
    terms_per_turn,
)


@jax.jit
def tweedie_tails(y: Array, mu: Array, dispersion: Array, power: Array) -> tuple[Array, Array]:
    """log P(Y ≤ y) and log P(Y > y), elementwise. Not meant to be differentiated."""
    y, mu, dispersion, power = broadcast_floats(y, mu, dispersion, power)
    inside = (y > 0) & (y < jnp.inf)
    safe = jnp.where(inside, y, mu)
    log_xi = jnp.log(dispersion) + (power - 2) * jnp.log(safe)

    count, smooth = jnp.exp(-log_xi) / (2 - power), is_smooth(log_xi, power)
    outer = jnp.where(
        smooth,
        _by_contour(safe, mu, dispersion, power, log_xi, inside & smooth),
        _by_series(safe, mu, dispersion, power, count, inside & ~smooth),
    )
    outer = jnp.minimum(outer, 0)

    at_zero = jnp.where(power < 2, -(mu ** (2 - power)) / (dispersion * (2 - power)), -jnp.inf)
    outer = jnp.select(
        [y == 0, (y < 0) | (y == jnp.inf), inside], [at_zero, -jnp.inf, outer], jnp.nan
    )
    inner = log1mexp(outer)
    return jnp.where(y <= mu, outer, inner), jnp.where(y <= mu, inner, outer)


def _by_series(
    y: Array, mu: Array, dispersion: Array, power: Array, count: Array, active: Array
) -> Array:
    """The log of the tail on y's side of μ, as a Poisson mixture of gamma tails.

    Tilting the distribution to the mean y shows that term j is at most a constant times
    Poisson(j; `count`), so only the terms around `count` matter, however far out y lies.
    """
    shape = (2 - power) / (power - 1)
    log_rate = (2 - power) * jnp.log(mu) - jnp.log(dispersion * (2 - power))
    x = y * mu ** (1 - power) / (dispersion * (power - 1))
    turn = terms_per_turn(y, 4)

    def add(state: tuple) -> tuple:
        first, going, total = state
        j = first + turn
        tail = jnp.where(y <= mu, *gamma_tails(j * shape, x))
        terms = log_poisson_peak(j) - poisson_divergence(j, log_rate) + tail
        terms = terms.reshape(turn.size, *y.shape)
        more = (first + turn.size <= count + 2) | (terms[-1] > total + log_negligible(y))
        grown = reduce(jnp.logaddexp, terms, total)
        return first + turn.size, going & more, jnp.where(going, grown, total)

    first = jnp.maximum(jnp.floor(count - 9 * jnp.sqrt(count)), 1)
    start = (first, active, jnp.where(y <= mu, -jnp.exp(log_rate), -jnp.inf))
    _, unfinished, total = jax.lax.while_loop(
        lambda state: jnp.any(state[1] & (state[0] < first + MAX_TERMS)), add, start
    )
    return jnp.where(unfinished, jnp.nan, total)


def _by_contour(
    y: Array, mu: Array, dispersion: Array, power: Array, log_xi: Array, active: Array
) -> Array:
    """The log of the tail on y's side of μ, from P(Y ≤ y) = Φ(r) + exp(−r² / 2) · correction.

    r is the signed root of the scaled deviance. The inversion integral has a pole at
    z₀ = (y / μ)^(p−1), which meets the path as y nears μ. Taking away the same integral for a
    normal distribution, which is Φ(r), leaves a smooth integrand: the difference between the angles
    under which the two paths are seen from their poles.
    """
    side = jnp.where(y <= mu, -1.0, 1.0).astype(y.dtype)
    distance = jnp.sqrt(jnp.maximum(2 * power_divergence(y, jnp.log(mu), power) / dispersion, 0))
    pole = jnp.expm1((power - 1) * jnp.log(y / mu))
    alpha, rate = (power - 2) / (power - 1), jnp.exp(-log_xi) / (power - 1)
    step, turn = path_step(log_xi, power), terms_per_turn(y)
    # At tiny ξ rounding spoils the integrand, and its leading order (Lugannani and Rice) is better.
    leading = log_xi + 2 * jnp.log(power) < 0.4 * log_negligible(y)

    def exponent_at(t: Array) -> tuple[Array, Array]:
        theta, sine, _ = path_angle(t)
        point = descent_path(theta, sine, alpha)
        radius = jnp.exp(point.log_radius)
        return rate * point.h, jnp.arctan2(radius * sine, radius * jnp.cos(theta) - 1 - pole)

    def add(state: tuple) -> tuple:
        index, going, total = state
        t = (index + turn + 0.5) * step
        exponent, slope, angle = jax.jvp(exponent_at, (t,), (jnp.ones_like(t),), has_aux=True)
        gap = angle - jnp.arctan2(jnp.sqrt(-2 * exponent), -side * distance)
        going, added = end_turn(
            going, exponent > log_negligible(y), gap * slope * jnp.exp(exponent)
        )
        return index + turn.size, going, total - added

    _, unfinished, total = jax.lax.while_loop(
        lambda state: jnp.any(state[1]) & (state[0] < MAX_TERMS),
        add,
        (0, active & ~leading, jnp.zeros_like(y)),
    )
    root_xi = jnp.exp(log_xi / 2)
    central = jnp.abs(pole) < jnp.finfo(y.dtype).eps ** (1 / 3)
    reciprocals = side * (1 / distance - (power - 1) * root_xi / jnp.abs(pole))
    approximate = jnp.where(central, power * root_xi / 6, reciprocals) / math.sqrt(2 * math.pi)
    correction = jnp.where(leading, approximate, step * total / jnp.pi)

    _, normal = normal_tails(distance)
    far = -HALF_LOG_2PI - jnp.log(distance) - distance**-2
    log_mills = jnp.where(distance**-6 < jnp.finfo(y.dtype).eps, far, normal + distance**2 / 2)
    # Rounding can cancel the whole normal tail only where that is far below any double.
    relative = jnp.maximum(-side * correction * jnp.exp(-log_mills), jnp.finfo(y.dtype).eps - 1)
    return jnp.where(unfinished, jnp.nan, normal + jnp.log1p(relative))
