"""Elementary functions that keep their digits, and their derivatives', where plain ones cancel."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

HALF_LOG_2PI = math.log(2 * math.pi) / 2


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Σ coefficients[k] xᵏ. Each derivative is again one polynomial, so graphs stay small."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = jax.lax.mul(total, x) + coefficient if coefficient else jax.lax.mul(total, x)
    return total


@polynomial.defjvp
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slope = tuple(k * c for k, c in enumerate(coefficients))[1:] or (0.0,)
    return polynomial(coefficients, *primals), polynomial(slope, *primals) * tangents[0]


@jax.custom_jvp
def sigmoid(x: Array) -> Array:
    """1 / (1 + e⁻ˣ), with derivatives that are accurate in both tails."""
    small = jnp.exp(-jnp.abs(x))
    return jnp.where(x < 0, small, 1) / (1 + small)


sigmoid.defjvps(lambda dx, value, x: value * sigmoid(-x) * dx)


@jax.custom_jvp
def log_sigmoid(x: Array) -> Array:
    """−log(1 + e⁻ˣ)."""
    return jnp.minimum(x, 0) - jnp.log1p(jnp.exp(-jnp.abs(x)))


log_sigmoid.defjvps(lambda dx, value, x: sigmoid(-x) * dx)


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """eˣ − 1. JAX's own derivative is expm1(x) + 1, which loses the left tail."""
    return jnp.expm1(x)


expm1.defjvps(lambda dx, value, x: jnp.exp(x) * dx)


@jax.custom_jvp
def log1mexp(x: Array) -> Array:
    """log(1 − eˣ) for x ≤ 0."""
    return jnp.where(x > -math.log(2), jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))


log1mexp.defjvps(lambda dx, value, x: jnp.exp(x) / expm1(x) * dx)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, smooth through 0."""
    near = jnp.abs(x) < 0.05
    series = polynomial(tuple((-1) ** k / (k + 1) for k in range(14)), jnp.where(near, x, 0))
    far = jnp.where(near, 1, x)
    return jnp.where(near, series, jnp.log1p(far) / far)


@jax.custom_jvp
def poisson_divergence(y: Array, log_mu: Array) -> Array:
    """y log(y / μ) − (y − μ) for y ≥ 0, without the cancellation near μ = y."""
    t = log_mu - jnp.log(jnp.where(y > 0, y, 1))
    return jnp.where(y > 0, y * (jnp.expm1(t) - t), jnp.exp(log_mu))


poisson_divergence.defjvps(
    lambda dy, value, y, log_mu: (jnp.log(jnp.where(y > 0, y, 1)) - log_mu) * dy,
    lambda dlog_mu, value, y, log_mu: (jnp.exp(log_mu) - y) * dlog_mu,
)

# Stirling's series B₂ₖ / (2k (2k − 1)) u²ᵏ⁻¹, and the coefficients of (z + 1)(z + 2)…(z + 9).
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_RISING = (362880.0, 1026576.0, 1172700.0, 723680.0, 269325.0, 63273.0, 9450.0, 870.0, 45.0, 1.0)


def stirling_remainder(u: Array) -> Array:
    """log Γ(z) − (z − ½) log z + z − ½ log 2π at z = 1 / u; smooth through u = 0.

    Densities written with it need no differences of log Γ, which cancel for large z.
    """
    small = u > 0.1
    z = 1 / jnp.where(small, u, 1)
    v = jnp.where(small, 1 / (z + 10), u)
    series = v * polynomial(_STIRLING, v * v)
    shift = (z + 9.5) * jnp.log(z + 10) - (z + 0.5) * jnp.log(z) - jnp.log(polynomial(_RISING, z))
    return series + jnp.where(small, shift - 10, 0)


def log_poisson_peak(y: Array) -> Array:
    """y log y − y − log y!: the Poisson log probability of y at mean y, for y ≥ 0."""
    safe = jnp.where(y > 0, y, 1)
    return jnp.where(y > 0, -HALF_LOG_2PI - jnp.log(safe) / 2 - stirling_remainder(1 / safe), 0)
