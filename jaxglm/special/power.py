"""The deviance of the variance function μᵖ, smooth in p."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm.special.elementary import polynomial

_EXPREL = tuple(1 / math.factorial(k + 1) for k in range(15))


def exprel(x: Array) -> Array:
    """(eˣ − 1) / x, smooth through 0."""
    near = jnp.abs(x) < 0.4
    far = jnp.where(near, 1, x)
    return jnp.where(near, polynomial(_EXPREL, jnp.where(near, x, 0)), (jnp.exp(far) - 1) / far)


@jax.custom_jvp
def power_divergence(y: Array, log_mu: Array, power: Array) -> Array:
    """∫_μ^y (y − t) / tᵖ dt for y ≥ 0 and any real power p: half the unit deviance.

    The textbook formula has poles at p = 1 and 2 that cancel each other. This one has none, so
    its derivatives in p hold there too. At y = 0 the integral is infinite unless p < 2.
    """
    log_y = jnp.log(jnp.where(y > 0, y, 1))
    u = log_mu - log_y
    positive = (
        jnp.exp((2 - power) * log_y) * u * (exprel((2 - power) * u) - exprel((1 - power) * u))
    )
    room = jnp.where(power < 2, 2 - power, 1)
    at_zero = jnp.where(power < 2, jnp.exp(room * log_mu) / room, jnp.inf)
    return jnp.where(y > 0, positive, jnp.where(y == 0, at_zero, jnp.nan))


def _by_response(dy: Array, value: Array, y: Array, log_mu: Array, power: Array) -> Array:
    u = jnp.log(jnp.where(y > 0, y, 1)) - log_mu
    return jnp.exp((1 - power) * log_mu) * u * exprel((1 - power) * u) * dy


def _by_mean(dlog_mu: Array, value: Array, y: Array, log_mu: Array, power: Array) -> Array:
    # The quasi-score: a fit with a known power differentiates nothing else.
    weight = jnp.exp(jnp.where(y > 0, 1 - power, 0) * log_mu)
    return (jnp.exp((2 - power) * log_mu) - y * weight) * dlog_mu


def _by_power(dpower: Array, value: Array, y: Array, log_mu: Array, power: Array) -> Array:
    plain = power_divergence.fun
    return jax.jvp(lambda p: plain(y, log_mu, p), (power,), (jnp.ones_like(power),))[1] * dpower


def _power_divergence_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = power_divergence(*primals)
    slopes = [
        rule(tangent, value, *primals)
        for rule, tangent in zip((_by_response, _by_mean, _by_power), tangents, strict=True)
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    ]
    return value, sum(slopes, jnp.zeros_like(value))


power_divergence.defjvp(_power_divergence_jvp, symbolic_zeros=True)
