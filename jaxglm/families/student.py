"""Student's t distribution, for responses with heavy tails."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._pytree import record, static
from jaxglm.families.base import DensityFamily, Parameter, average
from jaxglm.families.continuous import Gaussian
from jaxglm.special._tail_pair import from_one_side, with_ends
from jaxglm.special.elementary import HALF_LOG_2PI, log1p_ratio, stirling_remainder
from jaxglm.special.tails import beta_tails


@record
class StudentT(DensityFamily):
    """y = μ + scale × t, with `df` degrees of freedom.

    μ is the centre, and the mean where df > 1. Weights multiply a row's log-likelihood.
    """

    df: Any = None
    scale: Any = None
    link: Any = static(default="identity")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return Parameter("scale", 0.0, logged=True), Parameter("df", 0.0, logged=True)

    def log_prob(self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        z = (y - self.link.inverse(eta)) / self.scale
        decay = (self.df + 1) / 2 * jnp.log1p(z**2 / self.df)
        return weights * (self._log_peak() - decay - jnp.log(self.scale))

    def log_tails(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> tuple[Array, Array]:
        df, z = self.df, (jnp.where(jnp.isinf(y), 0, y) - self.link.inverse(eta)) / self.scale
        # The beta function is of z², which has no slope at the centre. A series serves there.
        central = z**2 < 1e-6 * jnp.minimum(df, 1)
        small, square = jnp.where(central, z, 0), jnp.where(central, 1, z**2)
        series = 1 - (df + 1) / df * small**2 * (1 / 6 - (df + 3) / df * small**2 / 40)
        near = square < df
        within, beyond = beta_tails(
            jnp.where(near, 0.5, df / 2),
            jnp.where(near, df / 2, 0.5),
            jnp.where(near, square, df) / (df + square),
        )
        tail = jnp.where(
            central,
            jnp.log(0.5 + jnp.exp(self._log_peak()) * small * series),
            jnp.where(near, beyond, within) - jnp.log(2),
        )
        return with_ends(from_one_side(tail, central | (z < 0)), y == -jnp.inf, y == jnp.inf)

    def sample(self, key: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        noise = jax.random.t(key, self.df, eta.shape, eta.dtype)
        return self.link.inverse(eta) + self.scale * noise

    def response_variance(self, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        finite = self.df > 2
        variance = self.scale**2 * self.df / jnp.where(finite, self.df - 2, 1)
        return jnp.where(finite, variance, jnp.inf) * jnp.ones_like(eta)

    def initial_mean(self, y: Array, weights: Array, average: Array) -> Array:
        return Gaussian(self.link).initial_mean(y, weights, average)

    def initial_values(
        self, y: Array, eta: Array | None, weights: Array, frequencies: Array
    ) -> dict[str, Array]:
        mass = weights * frequencies
        error = y - (average(y, mass) if eta is None else self.link.inverse(eta))
        # The mean root exists down to Cauchy's tails.
        scale = 1.3 * average(jnp.sqrt(jnp.abs(error)), mass) ** 2
        return {"scale": jnp.where(scale > 0, scale, 1), "df": jnp.asarray(4, y.dtype)}

    def _log_peak(self) -> Array:
        """The standard log density at 0, in a form that does not cancel at a large df."""
        u = 1 / jnp.asarray(self.df)
        gammas = stirling_remainder(2 * u / (1 + u)) - stirling_remainder(2 * u)
        return (log1p_ratio(u) - 1) / 2 + gammas - HALF_LOG_2PI
