"""Elementary functions that keep their digits, and their derivatives', where plain ones cancel.

`jax.jit` here only spares tracing a function again for each of its uses and derivatives.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

HALF_LOG_2PI = math.log(2 * math.pi) / 2


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Σ coefficients[k] xᵏ. Each derivative is again one polynomial, so graphs stay small."""
    return _horner(coefficients, x)


@partial(jax.jit, static_argnums=0)
def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    """Traced once, however often the rules of derivatives come back to it."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = jax.lax.mul(total, x)
        total = jax.lax.add(total, np.asarray(coefficient, total.dtype)) if coefficient else total
    return total


@polynomial.defjvp
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slope = polynomial(_derived(coefficients), *primals)
    return polynomial(coefficients, *primals), slope * tangents[0]


def _derived(coefficients: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(k * c for k, c in enumerate(coefficients))[1:] or (0.0,)


def _with_partials(*partials: Callable[..., Array]) -> Callable[[Callable[..., Array]], Any]:
    """Give an elementwise function these partial derivatives. Those not needed are not traced."""

    def decorate(function: Callable[..., Array]) -> Any:
        def rule(point: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
            value = smooth(*point)
            terms = [
                slope(*point) * tangent
                for slope, tangent in zip(partials, tangents, strict=True)
                if not isinstance(tangent, SymbolicZero)
            ]
            return value, jnp.broadcast_to(sum(terms[1:], terms[0]), value.shape).astype(
                value.dtype
            )

        smooth: Any = jax.custom_jvp(jax.jit(function))
        smooth.defjvp(rule, symbolic_zeros=True)
        return smooth

    return decorate


@jax.custom_jvp
def sigmoids(x: Array) -> tuple[Array, Array]:
    """σ(x) = 1 / (1 + e⁻ˣ) and σ(−x), with derivatives that are accurate in both tails.

    As a pair, they and their logarithms all share one exponential.
    """
    small = jnp.exp(-jnp.abs(x))
    large = 1 / (1 + small)
    return jnp.where(x < 0, small, 1) * large, jnp.where(x < 0, 1, small) * large


@sigmoids.defjvp
def _sigmoids_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    success, failure = sigmoids(*primals)
    change = success * failure * tangents[0]
    return (success, failure), (change, -change)


@jax.custom_jvp
def log_sigmoids(x: Array) -> tuple[Array, Array]:
    """log σ(x) and log σ(−x)."""
    shortfall = jnp.log1p(jnp.exp(-jnp.abs(x)))
    return jnp.minimum(x, 0) - shortfall, jnp.minimum(-x, 0) - shortfall


@log_sigmoids.defjvp
def _log_sigmoids_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    success, failure = sigmoids(*primals)
    return log_sigmoids(*primals), (failure * tangents[0], -success * tangents[0])


def sigmoid(x: Array) -> Array:
    return sigmoids(x)[0]


def log_sigmoid(x: Array) -> Array:
    return log_sigmoids(x)[0]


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
    return _log1p_ratio(0, x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _log1p_ratio(order: int, x: Array) -> Array:
    """Its derivative of that order, by Leibniz's rule away from 0."""
    series = tuple((-1) ** k * math.perm(k, order) / (k + 1) for k in range(order, order + 13))
    value = jnp.log1p(x) / x
    for k in range(1, order + 1):
        value = (-math.factorial(k - 1) / (-1 - x) ** k - k * value) / x
    return jnp.where(jnp.abs(x) < 0.05, polynomial(series, x), value)


@_log1p_ratio.defjvp
def _log1p_ratio_jvp(
    order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return _log1p_ratio(order, *primals), _log1p_ratio(order + 1, *primals) * tangents[0]


@_with_partials(
    lambda y, log_mu: jnp.log(jnp.where(y > 0, y, 1)) - log_mu,
    lambda y, log_mu: jnp.exp(log_mu) - y,
)
def poisson_divergence(y: Array, log_mu: Array) -> Array:
    """y log(y / μ) − (y − μ) for y ≥ 0, without the cancellation near μ = y."""
    t = log_mu - jnp.log(jnp.where(y > 0, y, 1))
    return jnp.where(y > 0, y * (jnp.expm1(t) - t), jnp.exp(log_mu))


@jax.jit
def _damped_residual(y: Array, log_mu: Array, alpha: Array) -> Array:
    mu = jnp.exp(log_mu)
    return (y - mu) / (1 + alpha * mu)


def _log_variance_ratio(y: Array, log_mu: Array, alpha: Array) -> Array:
    """log(1 + αq), which would round away if it were computed from a q near −1 / α."""
    return jnp.log1p(alpha * y) - jnp.log1p(alpha * jnp.exp(log_mu))


def _slope_in_y(y: Array, log_mu: Array, alpha: Array) -> Array:
    return jnp.log(jnp.where(y > 0, y, 1)) - log_mu - _log_variance_ratio(y, log_mu, alpha)


@jax.jit
def _slope_in_alpha(y: Array, log_mu: Array, alpha: Array) -> Array:
    """(log(1 + αq) − αq) / α²."""
    q = _damped_residual(y, log_mu, alpha)
    x = alpha * q
    near = jnp.abs(x) < 0.05
    series = polynomial(tuple((-1) ** (k + 1) / (k + 2) for k in range(12)), jnp.where(near, x, 0))
    far = (_log_variance_ratio(y, log_mu, alpha) - x) / jnp.where(near, 1, alpha) ** 2
    return jnp.where(near, q**2 * series, far)


@_with_partials(_slope_in_y, lambda *point: -_damped_residual(*point), _slope_in_alpha)
def negative_binomial_divergence(y: Array, log_mu: Array, alpha: Array) -> Array:
    """y log(y / μ) − (y + 1/α) log((1 + αy) / (1 + αμ)), for y ≥ 0 and α ≥ 0.

    The terms are regrouped so that neither a huge y nor a tiny α cancels.
    """
    q = _damped_residual(y, log_mu, alpha)
    tail = jnp.where(
        alpha * q > -0.5, q * log1p_ratio(alpha * q), _log_variance_ratio(y, log_mu, alpha) / alpha
    )
    count = jnp.where(y > 0, y, 1)
    near = (y > 0) & (q < count / 2)
    log_ratio = jnp.where(near, -jnp.log1p(-q / count), jnp.log(count) - log_mu - alpha * tail)
    return y * log_ratio - tail


# Stirling's series B₂ₖ / (2k (2k − 1)) u²ᵏ⁻¹, and the coefficients of (z + 1)(z + 2)…(z + 9).
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_RISING = (362880.0, 1026576.0, 1172700.0, 723680.0, 269325.0, 63273.0, 9450.0, 870.0, 45.0, 1.0)


@jax.custom_jvp
@jax.jit
def stirling_remainder(u: Array) -> Array:
    """log Γ(z) − (z − ½) log z + z − ½ log 2π at z = 1 / u; smooth through u = 0.

    Densities written with it need no differences of log Γ, which cancel for large z.
    """
    small, z, v = _shifted_by_ten(u)
    shift = (z + 9.5) * jnp.log(z + 10) - (z + 0.5) * jnp.log(z) - jnp.log(polynomial(_RISING, z))
    return v * polynomial(_STIRLING, v * v) + jnp.where(small, shift - 10, 0)


@jax.jit
def _stirling_slope(u: Array) -> Array:
    small, z, v = _shifted_by_ten(u)
    series = polynomial(tuple((2 * k + 1) * c for k, c in enumerate(_STIRLING)), v * v)
    harmonic = polynomial(_derived(_RISING), z) / polynomial(_RISING, z)
    shift = z * (jnp.log1p(10 / z) - v / 2 - harmonic - v**2 * series) - 0.5
    return jnp.where(small, -z * shift, series)


stirling_remainder.defjvps(lambda du, value, u: _stirling_slope(u) * du)


def _shifted_by_ten(u: Array) -> tuple[Array, Array, Array]:
    """Where z = 1 / u is too small for the series, that z, and the argument for the series."""
    small = u > 0.1
    z = 1 / jnp.where(small, u, 1)
    return small, z, jnp.where(small, 1 / (z + 10), u)


def log_poisson_peak(y: Array) -> Array:
    """y log y − y − log y!: the Poisson log probability of y at mean y, for y ≥ 0."""
    safe = jnp.where(y > 0, y, 1)
    return jnp.where(y > 0, -HALF_LOG_2PI - jnp.log(safe) / 2 - stirling_remainder(1 / safe), 0)
