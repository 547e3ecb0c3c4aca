"""Families for times to an event: log y = log μ + z / shape, for a standard z."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxglm._pytree import record, static
from jaxglm.families.base import POSITIVE, DensityFamily, Parameter, Support, average
from jaxglm.families.links import Cloglog, Link, Logit
from jaxglm.special._tail_pair import with_ends
from jaxglm.special.elementary import log_sigmoids


class _Lifetime(DensityFamily):
    shape: Any
    #: Its inverse is the distribution function of z.
    _standard: ClassVar[Link]
    _sd: ClassVar[float]

    @property
    def support(self) -> Support:
        return POSITIVE

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("shape", 0.0, logged=True),)

    def log_prob(self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        z = self.shape * (jnp.log(y) - self.link.log_inverse(eta))
        return weights * (self._log_density(z) + jnp.log(self.shape) - jnp.log(y))

    def log_tails(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> tuple[Array, Array]:
        below, above = y <= 0, y == jnp.inf
        z = self.shape * (jnp.log(jnp.where(below | above, 1, y)) - self.link.log_inverse(eta))
        tails = self._standard.log_inverse(z), self._standard.log_complement(z)
        return with_ends(tails, below, above)

    def sample(self, key: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        tiny = jnp.finfo(eta.dtype).tiny
        z = self._standard(jax.random.uniform(key, eta.shape, eta.dtype, tiny))
        return jnp.maximum(self.link.inverse(eta) * jnp.exp(z / self.shape), tiny)

    def mean(self, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        return jnp.exp(self.link.log_inverse(eta) + self._log_moment(1 / self.shape))

    def response_variance(self, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        first, second = self._log_moment(1 / self.shape), self._log_moment(2 / self.shape)
        excess = jnp.where(second < jnp.inf, jnp.expm1(second - 2 * first), jnp.inf)
        return self.mean(eta) ** 2 * excess

    def initial_values(
        self, y: Array, eta: Array | None, weights: Array, frequencies: Array
    ) -> dict[str, Array]:
        mass = weights * frequencies
        error = jnp.log(y) - (0 if eta is None else self.link.log_inverse(eta))
        error -= average(error, mass) * (eta is None)
        # A far outlier would overflow at the shape that suits the other rows.
        farthest = jnp.max(jnp.where(mass > 0, error, 0))
        spread = jnp.maximum(jnp.sqrt(average(error**2, mass)) / self._sd, farthest / 10)
        return {"shape": 1 / jnp.where(spread > 0, spread, 1)}

    def _log_density(self, z: Array) -> Array:
        raise NotImplementedError

    def _log_moment(self, s: Any) -> Array:
        """log E exp(s z)."""
        raise NotImplementedError


@record
class Weibull(_Lifetime):
    """P(Y > y) = exp(−(y / μ)^shape). The link applies to the scale μ, which is not the mean.

    The `scale` of R's `survreg` is 1 / shape. Weights multiply a row's log-likelihood.
    """

    shape: Any = None
    link: Any = static(default="log")

    _standard: ClassVar = Cloglog()
    _sd: ClassVar = math.pi / math.sqrt(6)

    def _log_density(self, z: Array) -> Array:
        return z - jnp.exp(z)

    def _log_moment(self, s: Any) -> Array:
        return gammaln(1 + s)


@record
class LogLogistic(_Lifetime):
    """P(Y > y) = 1 / (1 + (y / μ)^shape). The link applies to the median μ.

    The mean is finite for a shape above 1, and the variance above 2. The `scale` of R's `survreg`
    is 1 / shape. Weights multiply a row's log-likelihood.
    """

    shape: Any = None
    link: Any = static(default="log")

    _standard: ClassVar = Logit()
    _sd: ClassVar = math.pi / math.sqrt(3)

    def _log_density(self, z: Array) -> Array:
        return jnp.add(*log_sigmoids(z))

    def _log_moment(self, s: Any) -> Array:
        angle = jnp.pi * jnp.where(s < 1, s, 0.5)
        return jnp.where(s < 1, jnp.log(angle / jnp.sin(angle)), jnp.inf)
