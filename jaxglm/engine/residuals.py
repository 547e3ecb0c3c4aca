"""Residuals of one observation with linear predictor η, weight w and dispersion φ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxglm.engine.seeds import generator
from jaxglm.families import Family
from jaxglm.families.lognormal import LogNormal


def response(family: Family, y: Array, eta: Array, weights: Array) -> Array:
    """y − μ."""
    return y - family.link.inverse(eta)


def pearson(family: Family, y: Array, eta: Array, weights: Array) -> Array:
    """(y − μ) √(w / V(μ))."""
    return jnp.sqrt(weights) * family.pearson_residual(y, eta)


def deviance(family: Family, y: Array, eta: Array, weights: Array) -> Array:
    """sign(y − μ) √(w d(y, μ))."""
    size = jnp.sqrt(jnp.maximum(weights * family.unit_deviance(y, eta), 0))
    return jnp.sign(family.pearson_residual(y, eta)) * size


def working(family: Family, y: Array, eta: Array, weights: Array) -> Array:
    """(y − μ) dη/dμ."""
    mu, slope = jax.jvp(family.link.inverse, (eta,), (jnp.ones_like(eta),))
    if family.link.unit_interval:
        # Where μ rounds to 1 the difference still has digits; beyond underflow the limit is ±1.
        difference = y * jnp.exp(family.link.log_complement(eta)) - (1 - y) * mu
        return jnp.where((difference == 0) & (slope == 0), 2 * y - 1, difference / slope)
    return family.pearson_residual(y, eta) * jnp.sqrt(family.variance(mu)) / slope


def anscombe(family: Family, y: Array, eta: Array, weights: Array) -> Array:
    """√w ∫_μ^y V(t)^(−1/3) dt / V(μ)^(1/6), by tanh-sinh quadrature, since V(y) may be 0."""
    if isinstance(family, LogNormal):
        return pearson(family, y, eta, weights)  # already those of log y, which is normal
    mu, step = family.link.inverse(eta), 1 / 12

    def add_node(total: Array, node: Array) -> tuple[Array, None]:
        share = jax.nn.sigmoid(jnp.pi * jnp.sinh(node))
        rest = jax.nn.sigmoid(-jnp.pi * jnp.sinh(node))
        variance = family.variance(mu * rest + y * share)
        height = jnp.where(variance > 0, variance ** (-1 / 3), 0)
        return total + step * jnp.pi * jnp.cosh(node) * share * rest * height, None

    average, _ = jax.lax.scan(add_node, jnp.zeros_like(mu), jnp.arange(-42, 43) * step)
    return pearson(family, y, eta, weights) * average * family.variance(mu) ** (1 / 3)


def score(family: Family, y: Array, eta: Array, weights: Array) -> Array:
    """The derivative in η of minus half the deviance: φ times the score."""
    return -weights / 2 * jax.jvp(lambda e: family.unit_deviance(y, e), (eta,), (eta * 0 + 1,))[1]


KINDS = {f.__name__: f for f in (response, pearson, deviance, working, anscombe)}


def randomized_quantile(below: Any, at: Any, seed: int | None) -> np.ndarray:
    """Quantile residuals from the pairs (log cdf, log sf) at the two ends of each row's value."""
    u = generator(seed, 2**31).uniform(size=len(at[0]))
    log_cdf, log_sf = (
        np.logaddexp(np.log1p(-u) + start, np.log(u) + stop)
        for start, stop in zip(below, at, strict=True)
    )
    normal = special.ndtri_exp(np.minimum(log_cdf, log_sf))
    return np.where(log_cdf < log_sf, normal, -normal)
