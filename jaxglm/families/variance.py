"""Variance functions V(μ) for quasi-likelihood, whose parameters can be estimated."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm._pytree import record, replace, static
from jaxglm.errors import InputError
from jaxglm.families.base import NON_NEGATIVE, PROPORTION, REAL, Parameter, Support
from jaxglm.families.counts import NegativeBinomial
from jaxglm.families.links import Link
from jaxglm.special.arguments import broadcast_floats
from jaxglm.special.elementary import log_sigmoid, sigmoid
from jaxglm.special.power import power_divergence
from jaxglm.special.quadrature import integrate

#: Estimated exponents stay within ± this. An estimate that reaches it is reported as a boundary.
EXPONENT_LIMIT = 20.0
NODES = 48


class Variance:
    """V(μ): a frozen pytree whose leaves are its parameters. Methods are elementwise."""

    def __call__(self, mu: Array) -> Array:
        raise NotImplementedError

    def __post_init__(self) -> None:
        for parameter in self.parameters:
            value = checked_value(
                type(self).__name__, parameter.name, getattr(self, parameter.name)
            )
            object.__setattr__(self, parameter.name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._settings())})"

    @property
    def support(self) -> Support:
        return NON_NEGATIVE

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        raise NotImplementedError

    @property
    def default_link(self) -> str:
        return {PROPORTION: "logit", REAL: "identity"}.get(self.support, "log")

    def initial_values(self, average: Array) -> dict[str, Any]:
        """Where the search starts, for responses with this average."""
        return {parameter.name: 1.0 for parameter in self.parameters}

    def arguments(self) -> dict[str, Any]:
        """What the class takes to build this function again."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields if field.init}

    def value_of(self, name: str) -> Any:
        return getattr(self, name)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        return replace(self, **values)

    def unit_deviance(self, y: Array, eta: Array, link: Link) -> Array:
        """2 ∫_μ^y (y − t) / V(t) dt."""
        raise NotImplementedError

    def _settings(self) -> list[str]:
        values = {p.name: self.value_of(p.name) for p in self.parameters}
        return [
            f"{name}={value:.6g}" if type(value) is float else f"{name}={value!r}"
            for name, value in values.items()
            if value is not None
        ]


def checked_value(owner: str, name: str, value: Any) -> Any:
    if value is None or isinstance(value, jax.core.Tracer):
        return value
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not math.isfinite(value):
        raise InputError(
            f"{owner} needs {name} to be a finite number, not {value!r}. "
            "Leave it None to estimate it."
        )
    return float(value)


def power_deviance(y: Array, eta: Array, link: Link, power: Any, support: Support) -> Array:
    """The unit deviance of V = μ^power. On the whole line, the power is 0."""
    if support == REAL:
        return (y - link.inverse(eta)) ** 2
    return 2 * power_divergence(*broadcast_floats(y, link.log_inverse(eta), power))


@record
class PowerVariance(Variance):
    """V(μ) = μ^power, for any real power. Left None, the power is estimated.

    Responses must not be negative, unless the power is given as 0. Zeros need a power below 2.
    """

    power: Any = None
    _support: Support = static(default=NON_NEGATIVE, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        constant = type(self.power) is float and self.power == 0
        object.__setattr__(self, "_support", REAL if constant else NON_NEGATIVE)

    def __call__(self, mu: Array) -> Array:
        return jnp.ones_like(mu) if self._support == REAL else mu**self.power

    @property
    def support(self) -> Support:
        return self._support

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("power", -EXPONENT_LIMIT, EXPONENT_LIMIT),)

    @property
    def default_link(self) -> str:
        return "log"

    def initial_values(self, average: Array) -> dict[str, Any]:
        return {"power": 1.5}

    def unit_deviance(self, y: Array, eta: Array, link: Link) -> Array:
        return power_deviance(y, eta, link, self.power, self._support)


@record
class NegativeBinomialVariance(Variance):
    """V(μ) = μ + α μ², α ≥ 0. Left None, α is estimated."""

    alpha: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if type(self.alpha) is float and self.alpha < 0:
            raise InputError(
                f"NegativeBinomialVariance needs alpha ≥ 0, not {self.alpha}. For a variance that "
                "grows more slowly than the mean, use PowerVariance."
            )

    def __call__(self, mu: Array) -> Array:
        return mu + self.alpha * mu**2

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("alpha", lower=0.0),)

    def initial_values(self, average: Array) -> dict[str, Any]:
        return {"alpha": 1 / average}

    def unit_deviance(self, y: Array, eta: Array, link: Link) -> Array:
        return replace(NegativeBinomial(link=link), alpha=self.alpha).unit_deviance(y, eta)


@record
class BinomialVariance(Variance):
    """V(μ) = μᵏ (1 − μ)ˡ on (0, 1), for real k and l. Those left None are estimated.

    A response of 0 needs k < 2, and a response of 1 needs l < 2.
    """

    k: Any = None
    l: Any = None

    def __call__(self, mu: Array) -> Array:
        return mu**self.k * (1 - mu) ** self.l

    @property
    def support(self) -> Support:
        return PROPORTION

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, -EXPONENT_LIMIT, EXPONENT_LIMIT) for name in "kl")

    def unit_deviance(self, y: Array, eta: Array, link: Link) -> Array:
        def weight(s: Array) -> Array:
            log_t = log_sigmoid(s)
            return jnp.exp((1 - self.k) * log_t + (1 - self.l) * (log_t - s))

        return proportion_deviance(weight, y, eta, link, NODES, depth=0.8)


def proportion_deviance(
    weight: Callable[[Array], Array], y: Array, eta: Array, link: Link, nodes: int, depth: float
) -> Array:
    """The deviance as an integral over s = logit t, given `weight` = t (1 − t) / V(t).

    For y = 0 or 1 the rule ends at a distance of eps^depth from y, and a power law does the rest.
    """
    y, start = broadcast_floats(y, link.log_inverse(eta) - link.log_complement(eta))
    edge, direction = (y == 0) | (y == 1), 2 * y - 1
    far = jnp.maximum(
        direction * jax.lax.stop_gradient(start) + 1, -depth * math.log(jnp.finfo(y.dtype).eps)
    )
    inner = jnp.where(edge, 0.5, y)
    end = jnp.where(edge, direction * far, jnp.log(inner) - jnp.log1p(-inner))

    def integrand(s: Array) -> Array:
        return (y * sigmoid(-s) - (1 - y) * sigmoid(s)) * weight(s)

    return 2 * integrate(integrand, start, end, centre=0 * y, open_ended=edge, nodes=nodes)
