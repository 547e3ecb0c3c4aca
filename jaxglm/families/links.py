"""Link functions η = g(μ).

A link also gives log μ and log(1 − μ) straight from η, so that neither tail is lost to rounding.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxglm.errors import InputError
from jaxglm.special.elementary import expm1, log1mexp, log_sigmoids, sigmoid
from jaxglm.special.tails import normal_tails

__all__ = ["Cauchit", "Cloglog", "Link", "Log", "Logit", "Power", "Probit"]


@dataclass(frozen=True)
class Link:
    """A smooth, monotone map from the mean to the linear predictor. Methods are elementwise."""

    #: Whether every η gives a mean in (0, 1).
    unit_interval: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def __call__(self, mu: Array) -> Array:
        """η from μ."""
        raise NotImplementedError

    def inverse(self, eta: Array) -> Array:
        """μ from η; NaN where no mean has that η."""
        raise NotImplementedError

    def log_inverse(self, eta: Array) -> Array:
        """log μ."""
        return jnp.log(self.inverse(eta))

    def log_complement(self, eta: Array) -> Array:
        """log(1 − μ)."""
        return jnp.log1p(-self.inverse(eta))


@dataclass(frozen=True)
class Log(Link):
    """η = log μ."""

    def __call__(self, mu: Array) -> Array:
        return jnp.log(mu)

    def inverse(self, eta: Array) -> Array:
        return jnp.exp(eta)

    def log_inverse(self, eta: Array) -> Array:
        return eta

    def log_complement(self, eta: Array) -> Array:
        return log1mexp(eta)


@dataclass(frozen=True)
class Power(Link):
    """η = μ^exponent. Except for the identity and the inverse, η must be positive."""

    exponent: float

    def __post_init__(self) -> None:
        if not math.isfinite(self.exponent) or self.exponent == 0:
            raise InputError(
                f"A power link needs a finite exponent other than 0, not {self.exponent}. "
                "For the limit at 0 use link='log'."
            )

    @property
    def name(self) -> str:
        names = {1: "identity", -1: "inverse", -2: "inverse-square", 0.5: "sqrt"}
        return names.get(self.exponent, f"power({self.exponent:g})")

    def __call__(self, mu: Array) -> Array:
        return self._raise(mu, self.exponent)

    def inverse(self, eta: Array) -> Array:
        return self._raise(eta, 1 / self.exponent)

    def log_inverse(self, eta: Array) -> Array:
        return jnp.log(eta) / self.exponent

    @staticmethod
    def _raise(x: Array, exponent: float) -> Array:
        if abs(exponent) == 1:
            return x if exponent > 0 else 1 / x
        return jnp.where(x >= 0, x**exponent, jnp.nan)


@dataclass(frozen=True)
class Logit(Link):
    """η = log(μ / (1 − μ))."""

    unit_interval: ClassVar[bool] = True

    def __call__(self, mu: Array) -> Array:
        return jnp.log(mu) - jnp.log1p(-mu)

    def inverse(self, eta: Array) -> Array:
        return sigmoid(eta)

    def log_inverse(self, eta: Array) -> Array:
        return log_sigmoids(eta)[0]

    def log_complement(self, eta: Array) -> Array:
        return log_sigmoids(eta)[1]


@dataclass(frozen=True)
class Probit(Link):
    """η = Φ⁻¹(μ)."""

    unit_interval: ClassVar[bool] = True

    def __call__(self, mu: Array) -> Array:
        return ndtri(mu)

    def inverse(self, eta: Array) -> Array:
        return ndtr(eta)

    def log_inverse(self, eta: Array) -> Array:
        return normal_tails(eta)[0]

    def log_complement(self, eta: Array) -> Array:
        return normal_tails(eta)[1]


@dataclass(frozen=True)
class Cloglog(Link):
    """η = log(−log(1 − μ))."""

    unit_interval: ClassVar[bool] = True

    def __call__(self, mu: Array) -> Array:
        return jnp.log(-jnp.log1p(-mu))

    def inverse(self, eta: Array) -> Array:
        return -expm1(self.log_complement(eta))

    def log_inverse(self, eta: Array) -> Array:
        # Far to the left, log μ = η − e^η / 2 to rounding, and e^η itself may underflow.
        far = eta < -18
        near = log1mexp(self.log_complement(jnp.where(far, 0, eta)))
        return jnp.where(far, eta + self.log_complement(eta) / 2, near)

    def log_complement(self, eta: Array) -> Array:
        # The cap keeps e^η and its powers finite, so that 0 × log(1 − μ) is 0.
        cap = math.log(jnp.finfo(jnp.result_type(eta, float)).max) / 5
        return -jnp.exp(jnp.minimum(eta, cap))


@dataclass(frozen=True)
class Cauchit(Link):
    """η = tan(π (μ − ½))."""

    unit_interval: ClassVar[bool] = True

    def __call__(self, mu: Array) -> Array:
        return jnp.sign(mu - 0.5) / jnp.tan(jnp.pi * jnp.minimum(mu, 1 - mu))

    def inverse(self, eta: Array) -> Array:
        return jnp.arctan2(jnp.ones_like(eta), -eta) / jnp.pi

    def log_inverse(self, eta: Array) -> Array:
        lower = jnp.log(self.inverse(jnp.where(eta < 0, eta, 0)))
        return jnp.where(eta < 0, lower, jnp.log1p(-self.inverse(-jnp.where(eta < 0, 0, eta))))

    def log_complement(self, eta: Array) -> Array:
        return self.log_inverse(-eta)


@dataclass(frozen=True)
class Rescaled(Link):
    """η = g((μ − origin) / unit), for a parameter whose range is not that of g."""

    standard: Link
    origin: float
    unit: float

    @property
    def name(self) -> str:
        return f"rescaled {self.standard.name}"

    def __call__(self, mu: Array) -> Array:
        return self.standard((mu - self.origin) / self.unit)

    def inverse(self, eta: Array) -> Array:
        return self.origin + self.unit * self.standard.inverse(eta)


def link_onto(lower: float, upper: float) -> Link:
    """The link whose inverse maps the whole line onto this range."""
    if math.isinf(lower) and math.isinf(upper):
        return IDENTITY
    if math.isinf(lower):
        return Rescaled(Log(), upper, -1.0)
    standard, unit = (Log(), 1.0) if math.isinf(upper) else (Logit(), upper - lower)
    return standard if (lower, unit) == (0, 1) else Rescaled(standard, lower, unit)


IDENTITY = Power(1)
_NAMED = {
    link.name: link
    for link in (
        *(IDENTITY, Log(), Logit(), Probit(), Cloglog(), Cauchit()),
        *(Power(-1), Power(-2), Power(0.5)),
    )
}


def as_link(link: "Link | str") -> Link:
    """The link itself, or the one with that name."""
    if isinstance(link, Link):
        return link
    name = str(link).lower().replace("_", "-").replace("1/mu^2", "inverse-square")
    if name not in _NAMED:
        raise InputError(
            f"Unknown link {link!r}. Choose from {', '.join(_NAMED)}, "
            "or pass an object such as jaxglm.links.Power(1/3)."
        )
    return _NAMED[name]
