"""Families for continuous responses."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._pytree import record, static
from jaxglm.families.base import POSITIVE, Family, Support
from jaxglm.families.links import IDENTITY, Link, Power
from jaxglm.special import tails
from jaxglm.special.elementary import HALF_LOG_2PI, expm1, poisson_divergence, stirling_remainder


@record
class Gaussian(Family):
    """Normal responses: V(μ) = 1. `dispersion` is the variance, where it is known."""

    link: Any = static(default="identity")
    dispersion: Any = None

    def variance(self, mu: Array) -> Array:
        return jnp.ones_like(mu)

    def unit_deviance(self, y: Array, eta: Array) -> Array:
        return (y - self.link.inverse(eta)) ** 2

    def saturated_log_prob(self, y: Array, dispersion: Any, weights: Any) -> Array:
        return jnp.full_like(y, -HALF_LOG_2PI) - jnp.log(dispersion / weights) / 2

    def log_tails(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> tuple[Array, Array]:
        return tails.normal_tails((y - self.link.inverse(eta)) / jnp.sqrt(dispersion / weights))

    def sample(self, key: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        noise = jax.random.normal(key, eta.shape, eta.dtype)
        return self.link.inverse(eta) + jnp.sqrt(dispersion / weights) * noise

    def initial_mean(self, y: Array, weights: Array, average: Array) -> Array:
        if self.link == IDENTITY:
            return y
        # Responses that the link cannot take, such as 0 under the log, must not spoil the start.
        mean = jnp.full_like(y, 0.5)
        for better in (jnp.abs(average), average, (y + average) / 2):
            mean = jnp.where(jnp.isfinite(self.link(better)), better, mean)
        return mean

    @property
    def predictor_bounds(self) -> tuple[float | None, float | None]:
        exponent = _exponent(self.link)
        return 0.0 if exponent > 0 and exponent != 1 else None, None


@record
class Gamma(Family):
    """Positive responses with a constant coefficient of variation: V(μ) = μ², shape w / φ."""

    link: Any = static(default="inverse")
    dispersion: Any = None

    @property
    def support(self) -> Support:
        return POSITIVE

    def variance(self, mu: Array) -> Array:
        return mu**2

    def unit_deviance(self, y: Array, eta: Array) -> Array:
        log_ratio = jnp.log(y) - self.link.log_inverse(eta)
        return 2 * poisson_divergence(jnp.ones_like(log_ratio), log_ratio)

    def saturated_log_prob(self, y: Array, dispersion: Any, weights: Any) -> Array:
        spread = jnp.asarray(dispersion / weights)
        return -HALF_LOG_2PI - jnp.log(spread) / 2 - stirling_remainder(spread) - jnp.log(y)

    def log_tails(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> tuple[Array, Array]:
        shape = weights / dispersion
        return tails.gamma_tails(shape, shape * y / self.link.inverse(eta))

    def sample(self, key: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        shape = weights / dispersion
        draw = self.link.inverse(eta) * jax.random.gamma(key, shape, eta.shape, eta.dtype) / shape
        return jnp.maximum(draw, jnp.finfo(eta.dtype).tiny)


@record
class InverseGaussian(Family):
    """Positive, strongly skewed responses: V(μ) = μ³."""

    link: Any = static(default="inverse-square")
    dispersion: Any = None

    @property
    def support(self) -> Support:
        return POSITIVE

    def variance(self, mu: Array) -> Array:
        return mu**3

    def unit_deviance(self, y: Array, eta: Array) -> Array:
        return expm1(jnp.log(y) - self.link.log_inverse(eta)) ** 2 / y

    def saturated_log_prob(self, y: Array, dispersion: Any, weights: Any) -> Array:
        return -HALF_LOG_2PI - jnp.log(dispersion / weights) / 2 - 1.5 * jnp.log(y)

    def log_tails(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> tuple[Array, Array]:
        return tails.inverse_gaussian_tails(y, self.link.inverse(eta), dispersion / weights)

    def sample(self, key: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        # The deviance is φ χ²₁. Its two roots are μ r and μ / r; the first has chance 1 / (1 + r).
        mu = self.link.inverse(eta)
        normal_key, uniform_key = jax.random.split(key)
        c = mu * dispersion / weights * jax.random.normal(normal_key, eta.shape, eta.dtype) ** 2 / 2
        r = 1 + c + jnp.sqrt(c * (2 + c))
        larger = jax.random.uniform(uniform_key, eta.shape, eta.dtype) < 1 / (1 + r)
        return jnp.where(larger, mu * r, mu / r)

    @property
    def predictor_bounds(self) -> tuple[float | None, float | None]:
        # The deviance stays finite as μ grows without bound, which these links reach at η = 0.
        return 0.0 if -1 <= _exponent(self.link) < 0 else None, None


def _exponent(link: Link) -> float:
    return link.exponent if isinstance(link, Power) else 0.0
