"""Families for binary responses and proportions."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._pytree import record, static
from jaxglm.families.base import PROPORTION, Family, Support
from jaxglm.special import tails
from jaxglm.special.elementary import log_poisson_peak


class _BinomialVariance(Family):
    """V(μ) = μ (1 − μ), worked from log μ and log(1 − μ) so that both tails hold."""

    @property
    def support(self) -> Support:
        return PROPORTION

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def unit_deviance(self, y: Array, eta: Array) -> Array:
        log_mu, log_complement = self._logs(eta)
        return 2 * (_divergence(y, log_mu) + _divergence(1 - y, log_complement))

    def information(self, eta: Array) -> Array:
        _, (success_slope, failure_slope) = jax.jvp(self._logs, (eta,), (jnp.ones_like(eta),))
        return -success_slope * failure_slope

    def pearson_residual(self, y: Array, eta: Array) -> Array:
        log_mu, log_complement = self._logs(eta)
        half_log_odds = (log_mu - log_complement) / 2
        above = y * jnp.exp(jnp.where(y > 0, -half_log_odds, 0))
        return above - (1 - y) * jnp.exp(jnp.where(y < 1, half_log_odds, 0))

    def _logs(self, eta: Array) -> tuple[Array, Array]:
        return self.link.log_inverse(eta), self.link.log_complement(eta)


def _divergence(share: Array, log_probability: Array) -> Array:
    return share * (jnp.log(jnp.where(share > 0, share, 1)) - log_probability)


@record
class Binomial(_BinomialVariance):
    """The proportion y of successes in w trials: V(μ) = μ (1 − μ), φ = 1."""

    link: Any = static(default="logit")

    dispersion: ClassVar[float] = 1.0  # type: ignore[misc]
    discrete: ClassVar = True
    weights_are: ClassVar = "trials"

    def saturated_log_prob(self, y: Array, dispersion: Any, weights: Any) -> Array:
        counts = jnp.stack(jnp.broadcast_arrays(weights * y, weights * (1 - y), weights))
        successes, failures, trials = log_poisson_peak(counts)
        return successes + failures - trials

    def log_tails(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> tuple[Array, Array]:
        # w y is a whole number only up to rounding.
        successes = jnp.floor(weights * y * (1 + 4 * jnp.finfo(eta.dtype).eps))
        log_mu, log_complement = self._logs(eta)
        # Above one half, count the failures instead: 1 − μ would have lost its digits.
        flip = log_mu > log_complement
        lower, upper = tails.binomial_tails(
            jnp.where(flip, weights - successes - 1, successes),
            weights,
            jnp.exp(jnp.where(flip, log_complement, log_mu)),
        )
        return jnp.where(flip, upper, lower), jnp.where(flip, lower, upper)

    def sample(self, key: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        mu = self.link.inverse(eta)
        return jax.random.binomial(key, weights, mu, eta.shape, eta.dtype) / weights


@record
class QuasiBinomial(_BinomialVariance):
    """Proportions with Var(y) = φ μ (1 − μ) / w and a free φ."""

    link: Any = static(default="logit")
    dispersion: Any = None

    has_likelihood: ClassVar = False
