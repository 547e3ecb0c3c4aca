"""The log-normal family."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._pytree import record, static
from jaxglm.families.base import POSITIVE, Family, Support
from jaxglm.special.elementary import HALF_LOG_2PI
from jaxglm.special.tails import normal_tails


@record
class LogNormal(Family):
    """Positive responses whose logarithm is normal, with variance φ / w.

    The link applies to the median μ, so under the default link the linear predictor is the mean of
    log y. The mean of y is μ exp(φ / 2w). Deviance and Pearson residuals are those of log y; the
    log-likelihood is that of y, and compares with other families'.
    """

    link: Any = static(default="log")
    dispersion: Any = None

    @property
    def support(self) -> Support:
        return POSITIVE

    def mean(self, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        """E(y), which exceeds the median."""
        return jnp.exp(self.link.log_inverse(eta) + dispersion / (2 * weights))

    def response_variance(self, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        return self.mean(eta, dispersion, weights) ** 2 * jnp.expm1(dispersion / weights)

    def variance(self, mu: Array) -> Array:
        """μ²: with this V, the usual formulas give the information about the median."""
        return mu**2

    def unit_deviance(self, y: Array, eta: Array) -> Array:
        return self.pearson_residual(y, eta) ** 2

    def pearson_residual(self, y: Array, eta: Array) -> Array:
        return jnp.log(y) - self.link.log_inverse(eta)

    def information(self, eta: Array) -> Array:
        return jax.jvp(self.link.log_inverse, (eta,), (jnp.ones_like(eta),))[1] ** 2

    def saturated_log_prob(self, y: Array, dispersion: Any, weights: Any) -> Array:
        return -HALF_LOG_2PI - jnp.log(dispersion / weights) / 2 - jnp.log(y)

    def log_tails(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> tuple[Array, Array]:
        return normal_tails(
            self.pearson_residual(jnp.maximum(y, 0), eta) / jnp.sqrt(dispersion / weights)
        )

    def sample(self, key: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        noise = jax.random.normal(key, eta.shape, eta.dtype)
        return self.link.inverse(eta) * jnp.exp(jnp.sqrt(dispersion / weights) * noise)

    def initial_mean(self, y: Array, weights: Array, average: Array) -> Array:
        return y
