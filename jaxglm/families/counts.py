"""Families for counts."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._pytree import record, static
from jaxglm.families.base import NON_NEGATIVE, Family, Parameter, Support
from jaxglm.special import tails
from jaxglm.special.elementary import (
    log1p_ratio,
    log_poisson_peak,
    negative_binomial_divergence,
    poisson_divergence,
    stirling_remainder,
)

_ALPHA = Parameter("alpha", lower=0.0)


class _PoissonVariance(Family):
    @property
    def support(self) -> Support:
        return NON_NEGATIVE

    def variance(self, mu: Array) -> Array:
        return mu

    def unit_deviance(self, y: Array, eta: Array) -> Array:
        return 2 * poisson_divergence(y, self.link.log_inverse(eta))


@record
class Poisson(_PoissonVariance):
    """Counts with V(μ) = μ and φ = 1. Weights multiply a row's log-likelihood."""

    link: Any = static(default="log")

    dispersion: ClassVar[float] = 1.0  # type: ignore[misc]
    discrete: ClassVar = True
    weights_are: ClassVar = "multipliers"

    def saturated_log_prob(self, y: Array, dispersion: Any, weights: Any) -> Array:
        return weights * log_poisson_peak(y)

    def log_tails(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> tuple[Array, Array]:
        return tails.poisson_tails(y, self.link.inverse(eta))

    def sample(self, key: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        return sample_poisson(key, self.link.inverse(eta))


@record
class QuasiPoisson(_PoissonVariance):
    """Non-negative responses with Var(y) = φ μ / w and a free φ."""

    link: Any = static(default="log")
    dispersion: Any = None

    has_likelihood: ClassVar = False


@record
class NegativeBinomial(Family):
    """Overdispersed counts: V(μ) = μ + α μ², φ = 1.

    α = 0 is the Poisson distribution, and R's θ is 1 / α. Left None, α is estimated jointly with
    the coefficients. Weights multiply a row's log-likelihood.
    """

    alpha: Any = None
    link: Any = static(default="log")

    dispersion: ClassVar[float] = 1.0  # type: ignore[misc]
    discrete: ClassVar = True
    weights_are: ClassVar = "multipliers"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number(_ALPHA, "zero or a positive number")

    @property
    def support(self) -> Support:
        return NON_NEGATIVE

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (_ALPHA,)

    def variance(self, mu: Array) -> Array:
        return mu + self.alpha * mu**2

    def unit_deviance(self, y: Array, eta: Array) -> Array:
        return 2 * negative_binomial_divergence(y, self.link.log_inverse(eta), self.alpha)

    def saturated_log_prob(self, y: Array, dispersion: Any, weights: Any) -> Array:
        alpha = jnp.asarray(self.alpha)
        gamma_terms = stirling_remainder(alpha / (1 + alpha * y)) - stirling_remainder(alpha)
        return weights * (log_poisson_peak(y) - jnp.log1p(alpha * y) / 2 + gamma_terms)

    def log_tails(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> tuple[Array, Array]:
        return tails.negative_binomial_tails(y, self.link.inverse(eta), self.alpha)

    def sample(self, key: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        gamma_key, poisson_key = jax.random.split(key)
        mixed = self.alpha > jnp.finfo(eta.dtype).eps
        shape = 1 / jnp.where(mixed, self.alpha, 1)
        frailty = jax.random.gamma(gamma_key, shape, eta.shape, eta.dtype) / shape
        return sample_poisson(poisson_key, self.link.inverse(eta) * jnp.where(mixed, frailty, 1))

    def initial_values(
        self, y: Array, eta: Array | None, weights: Array, frequencies: Array
    ) -> dict[str, Array]:
        if eta is None:
            return {"alpha": jnp.ones((), y.dtype)}
        # The moment estimate, with rows weighted as if α were 1. The likelihood can have a local
        # maximum at 0 beside a higher one inside, so the search starts inside.
        mu = self.link.inverse(eta)
        weight = weights * frequencies / (1 + mu) ** 2
        excess = jnp.sum(weight * jnp.maximum((y - mu) ** 2 - y, 0))
        return {"alpha": jnp.clip(jnp.nan_to_num(excess / jnp.sum(weight * mu**2)), 0, 20)}

    def parameter_information(self, eta: Array) -> Array:
        # Fisher's series for the information about 1/α is Σ_{j≥2} qʲ B(j, 1/α) / j, with
        # q = αμ / (1 + αμ). Summed under the beta integral it is ∫ e⁻ᵘ α q² s R(qs) du, where
        # s = 1 − e^(−αu) and R(x) = (−log(1 − x) − x) / x². Nothing cancels, whatever α and μ.
        mu, alpha = self.link.inverse(eta), jnp.maximum(self.alpha, 1e-30)
        reach, step = mu / (1 + alpha * mu), 0.125

        def add_node(total: Array, log_u: Array) -> tuple[Array, None]:
            u = jnp.exp(log_u)
            s = -jnp.expm1(-alpha * u)
            x = alpha * reach * s
            closed = (log1p_ratio(-x) - 1) / jnp.maximum(x, 1e-4)
            remainder = jnp.where(x < 1e-4, 1 / 2 + x / 3 + x**2 / 4, closed)
            return total + step * u * jnp.exp(-u) * s / alpha * remainder, None

        nodes = jnp.arange(-22, 4, step, dtype=eta.dtype)
        return (reach**2 * jax.lax.scan(add_node, jnp.zeros_like(mu), nodes)[0])[..., None, None]


def sample_poisson(key: Array, mu: Array) -> Array:
    """Poisson draws in the dtype of `mu`.

    JAX's sampler works in single precision, which distorts it at large means. There a normal draw
    is mapped through the Cornish-Fisher expansion of the quantile, whose error is O(1 / μ) counts.
    """
    large = mu > 1000
    small_key, large_key = jax.random.split(key)
    exact = jax.random.poisson(small_key, jnp.where(large, 0, mu), mu.shape).astype(mu.dtype)
    z, root = jax.random.normal(large_key, mu.shape, mu.dtype), jnp.sqrt(mu)
    expanded = jnp.floor(mu + root * z + (2 + z**2) / 6 - (2 * z + z**3) / (72 * root))
    return jnp.where(large, expanded, exact)
