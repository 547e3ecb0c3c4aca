"""Quasi-likelihood with any variance function, and its V(y) for the extended one."""

import math
from collections.abc import Mapping
from dataclasses import field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._pytree import record, replace, static
from jaxglm.errors import InputError
from jaxglm.families.base import PROPORTION, REAL, Family, Parameter, Support
from jaxglm.families.continuous import Gaussian
from jaxglm.families.custom_variance import VarianceFunction
from jaxglm.families.links import IDENTITY, Log, Logit
from jaxglm.families.variance import PowerVariance, Variance
from jaxglm.special.arguments import broadcast_floats


@record
class Quasi(Family):
    """Responses known only by their mean and Var(y) = φ V(μ) / w.

    Parameters
    ----------
    variance : PowerVariance, BinomialVariance, NegativeBinomialVariance, VarianceFunction
        Or a bare JAX function ``V(mu, a, b, ...)`` of a positive mean. Parameters that are left
        None maximise the profile of the extended quasi-likelihood (EQL).
    link : str or Link, optional
        By default log, or logit for proportions.
    dispersion_method : {"pearson", "deviance", "ml"}
        The φ that is plugged into the EQL: X² / (n − p), D / (n − p), or its maximiser D / n.
    dispersion : float, optional
        φ, where it is known.
    """

    variance: Any = field()
    link: Any = static(default=None)
    dispersion_method: str = static(default="pearson", kw_only=True)
    dispersion: Any = field(default=None, kw_only=True)

    has_likelihood: ClassVar = False

    def __post_init__(self) -> None:
        if isinstance(self.variance, type) and issubclass(self.variance, Variance):
            object.__setattr__(self, "variance", self.variance())
        if not isinstance(self.variance, Variance):
            object.__setattr__(self, "variance", VarianceFunction(self.variance))
        if self.link is None:
            object.__setattr__(self, "link", self.variance.default_link)
        if self.dispersion_method not in ("pearson", "deviance", "ml"):
            raise InputError(
                "dispersion_method must be 'pearson', 'deviance' or 'ml', not "
                f"{self.dispersion_method!r}."
            )
        super().__post_init__()

    def __repr__(self) -> str:
        method = None if self.dispersion_method == "pearson" else self.dispersion_method
        return Family.__repr__(replace(self, dispersion_method=method)).replace("variance=", "", 1)

    @property
    def support(self) -> Support:
        return self.variance.support

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.variance.parameters

    def value_of(self, name: str) -> Any:
        return self.dispersion if name == "dispersion" else self.variance.value_of(name)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        own = {name: value for name, value in values.items() if name != "dispersion"}
        dispersion = values.get("dispersion", self.dispersion)
        return replace(self, variance=self.variance.with_values(own), dispersion=dispersion)

    def unit_deviance(self, y: Array, eta: Array) -> Array:
        return self.variance.unit_deviance(y, eta, self.link)

    def initial_mean(self, y: Array, weights: Array, average: Array) -> Array:
        if self.support == REAL:
            return Gaussian(self.link).initial_mean(y, weights, average)
        return super().initial_mean(y, weights, average)

    def initial_values(
        self, y: Array, eta: Array | None, weights: Array, frequencies: Array
    ) -> dict[str, Array]:
        average = jnp.sum(frequencies * weights * y) / jnp.sum(frequencies * weights)
        values = self.variance.initial_values(average)
        return {name: jnp.asarray(value, y.dtype) for name, value in values.items()}

    def log_quasi_density(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> Array:
        """log of exp(−w d(y, μ) / 2φ) / ω, where ω makes it integrate to 1 over y.

        Elementwise and differentiable. Its mean is in general not μ.
        """
        y, eta, spread = broadcast_floats(y, eta, dispersion / weights)
        return -self.unit_deviance(y, eta) / (2 * spread) - self._log_normaliser(eta, spread)

    def _log_normaliser(self, eta: Array, spread: Array) -> Array:
        """log ω, by the trapezoidal rule in v, where s(y) = s(μ) + c sinh v spans the line."""
        scale = {PROPORTION: Logit(), REAL: IDENTITY}.get(self.support, Log())
        mu = self.link.inverse(eta)
        centre, stretch = jax.jvp(scale, (mu,), (jnp.ones_like(mu),))
        width = stretch * jnp.sqrt(spread * self.variance(mu))
        centre, width = jax.lax.stop_gradient(
            (centre, width if scale == IDENTITY else jnp.minimum(width, 1))
        )
        step, depth = 1 / 48, -math.log(jnp.finfo(eta.dtype).eps)

        @jax.checkpoint
        def add(total: Array, v: Array) -> tuple[Array, None]:
            s = centre + width * jnp.sinh(v)
            # Further out, y rounds to an end of its range, or its powers overflow.
            kept = jnp.abs(s if scale == Logit() else s - centre) < (
                jnp.inf if scale == IDENTITY else depth - 1
            )
            y, slope = jax.jvp(scale.inverse, (jnp.where(kept, s, centre),), (width * jnp.cosh(v),))
            return total + kept * slope * jnp.exp(-self.unit_deviance(y, eta) / (2 * spread)), None

        nodes = jnp.arange(-5, 5 + step / 2, step, dtype=eta.dtype)
        return jnp.log(step * jax.lax.scan(add, jnp.zeros_like(mu), nodes)[0])


def needs_correction(family: Family, y: Array) -> Array:
    """The rows at an end of the range where V vanishes, so that the plain EQL is infinite."""
    edge = family.support.on_edge(y)
    if isinstance(family.variance, VarianceFunction):
        variance = jax.lax.stop_gradient(family.variance(y))
        return edge & ~((variance > 0) & (variance < jnp.inf))
    return edge


def correction_is_sound(family: Family, y: Array, weights: Array, counted: Array) -> Array:
    """Whether the counted rows are counts, or successes in known trials that are not all 1.

    A sixth of a count means nothing for amounts, whose unit is arbitrary.
    """

    def whole(values: Array) -> Array:
        slack = jnp.sqrt(jnp.finfo(values.dtype).eps) * jnp.minimum(values, 1)
        return jnp.all(~counted | (jnp.abs(values - jnp.round(values)) <= slack))

    if family.support != PROPORTION:
        return whole(y)
    return whole(weights) & whole(weights * y) & jnp.any(counted & (weights > 1))


def log_response_variance(family: Family, y: Array, weights: Array) -> Array:
    """log V(y). Where V(y) = 0, y moves inwards by a sixth of a count (Nelder and Pregibon)."""
    shift = (1 - 2 * y) / (6 * weights) if family.support == PROPORTION else 1 / 6
    y = jnp.where(needs_correction(family, y), y + shift, y)
    if isinstance(family.variance, PowerVariance) and family.support != REAL:
        return family.variance.power * jnp.log(y)
    return jnp.log(family.variance(y))
