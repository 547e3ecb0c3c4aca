"""Exact draws from the Tweedie distribution with p > 2, an exponentially tilted stable law.

With α = (p − 2) / (p − 1), b = p − 2 and ζ = B(θ)^(1−α) for Zolotarev's function B, a draw with
mean 1 is ζ eˢ, where θ in (0, π) and s have a joint density proportional to

    ζ exp(−L (ζ − 1)) · exp(−b s − λ ζ g(s)),    g(s) = (eˢ − 1) + (e^(−bs) − 1) / b ≥ 0,

for L = 1 / (ξ b) and λ = L α. Both proposals below are accepted at a rate that is bounded away
from 0, whatever ξ.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf, erfinv

from jaxglm.special.arguments import broadcast_floats
from jaxglm.special.tweedie import descent_path

_MAX_ROUNDS = 500


@jax.jit
def sample_tilted_stable(key: Array, xi: Array, power: Array) -> Array:
    """Draws with mean 1 and variance ξ, one for each element of `xi`."""
    xi, power = broadcast_floats(xi, power)
    b = power - 2
    alpha, tilt, rate = b / (power - 1), 1 / (xi * b), 1 / (xi * (power - 1))

    def g(s: Array) -> Array:
        return jnp.expm1(s) + jnp.expm1(-b * s) / b

    def log_kernel(s: Array) -> Array:
        return -b * s - rate * g(s)

    # Since ζ ≥ 1, the density of s lies under exp(log_kernel). That is log-concave, and so lies
    # under its tangents, here at the two points where it has fallen to about −1.
    sides = jnp.array([-1, 1], xi.dtype).reshape((2,) + (1,) * xi.ndim)

    def bisect(index: Array, log_s: Array) -> Array:
        return log_s + jnp.where(log_kernel(sides * jnp.exp(log_s)) > -1, 20, -20) * 0.5**index

    touch = sides * jnp.exp(jax.lax.fori_loop(0, 12, bisect, jnp.zeros_like(sides * xi)))
    heights, (rise, fall) = jax.jvp(log_kernel, (touch,), (jnp.ones_like(touch),))
    corner = (heights[1] - heights[0] + rise * touch[0] - fall * touch[1]) / (rise - fall)
    top = heights[0] + rise * (corner - touch[0])
    # And log ζ ≥ α (1 − α) θ² / 2, so for L > 1 the density of θ lies under a normal curve.
    strong = tilt > 1
    scale = jnp.sqrt(jnp.where(strong, (tilt - 1) * alpha * (1 - alpha), 1) / 2)

    def attempt(state: tuple) -> tuple:
        index, draw = state
        u = jax.random.uniform(jax.random.fold_in(key, index), (4, *xi.shape), xi.dtype)
        theta = jnp.where(strong, erfinv(u[0] * erf(jnp.pi * scale)) / scale, jnp.pi * u[0])
        zolotarev_excess = -b * descent_path(theta, jnp.sin(theta), alpha).h
        log_zeta, drop = (1 - alpha) * jnp.log1p(zolotarev_excess), -jnp.log1p(-u[1])

        tilted = corner - drop / jnp.where(u[2] < fall / (fall - rise), rise, fall)
        excess = jnp.expm1(log_zeta) * (tilt + rate * g(tilted))
        tilted_odds = log_zeta + (scale * theta) ** 2 - excess + log_kernel(tilted) - (top - drop)
        # For L ≤ 1, propose the stable law itself and accept by the tilt.
        stable = (log_zeta - jnp.log(drop / (tilt * (1 - alpha)))) / b

        value = jnp.exp(log_zeta + jnp.where(strong, tilted, stable))
        accepted = jnp.log(u[3]) < jnp.where(strong, tilted_odds, -rate * value)
        return index + 1, jnp.where(jnp.isnan(draw) & accepted, value, draw)

    def waiting(state: tuple) -> Array:
        return jnp.any(jnp.isnan(state[1]) & (rate > 0) & (b > 0)) & (state[0] < _MAX_ROUNDS)

    return jax.lax.while_loop(waiting, attempt, (0, jnp.full_like(xi, jnp.nan)))[1]
