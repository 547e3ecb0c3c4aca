"""The deviance of the variance function μᵖ, smooth in p."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm.special.elementary import polynomial


def exprel(x: Array) -> Array:
    """(eˣ − 1) / x, smooth through 0."""
    return _exprel(0, x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _exprel(order: int, x: Array) -> Array:
    """Its derivative of that order, ∫₀¹ tᵏ eˣᵗ dt, by parts away from 0."""
    near = jnp.abs(x) < 0.4
    series = tuple(1 / (math.factorial(j) * (j + order + 1)) for j in range(15))
    value = (jnp.exp(x) - 1) / x
    for k in range(1, order + 1):
        value = (jnp.exp(x) - k * value) / x
    return jnp.where(near, polynomial(series, x), value)


@_exprel.defjvp
def _exprel_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _exprel(order, *primals), _exprel(order + 1, *primals) * tangents[0]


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
