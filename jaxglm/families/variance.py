"""Variance functions V(μ) for quasi-likelihood, whose parameters can be estimated."""

import inspect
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
from jaxglm.special.elementary import log_sigmoid, sigmoid
from jaxglm.special.power import power_divergence
from jaxglm.special.quadrature import integrate
from jaxglm.special.tweedie import as_floats

#: Estimated exponents stay within ± this. An estimate that reaches it is reported as a boundary.
EXPONENT_LIMIT = 20.0
_NODES = 48


class Variance:
    """V(μ): a frozen pytree whose leaves are its parameters. Methods are elementwise."""

    def __call__(self, mu: Array) -> Array:
        raise NotImplementedError

    def __post_init__(self) -> None:
        for parameter in self.parameters:
            value = _checked(type(self).__name__, parameter.name, getattr(self, parameter.name))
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


def _checked(owner: str, name: str, value: Any) -> Any:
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
    return 2 * power_divergence(*as_floats(y, link.log_inverse(eta), power))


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

        return _proportion_deviance(weight, y, eta, link, _NODES, depth=0.8)


_SUPPORTS = {"positive": NON_NEGATIVE, "proportion": PROPORTION, "real": REAL}


@record
class VarianceFunction(Variance):
    """A variance function of your own.

    Parameters
    ----------
    function : callable
        ``function(mu, a, b, ...)``, elementwise and written with `jax.numpy`. Each argument after
        the first that has no default is a scalar parameter.
    values : mapping, optional
        The parameters that are known. The others are estimated.
    start : mapping, optional
        Where the search for each parameter begins; 1 by default.
    bounds : mapping, optional
        ``(lower, upper)`` for a parameter; None for an open end.
    support : {"positive", "proportion", "real"}
        The range of the mean. It sets the default link: log, logit or identity.
    nodes : int
        The size of the quadrature rule for the deviance.
    """

    function: Callable[..., Array] = static()
    values: Any = None
    start: Any = static(default=None, kw_only=True)
    bounds: Any = static(default=None, kw_only=True)
    support: Any = static(default="positive", kw_only=True)
    nodes: int = static(default=_NODES, kw_only=True)

    def __post_init__(self) -> None:
        names = _parameter_names(self.function)
        values, start, bounds = (
            dict(part or {}) for part in (self.values, self.start, self.bounds)
        )
        if unknown := {*values, *start, *bounds} - {*names}:
            raise InputError(
                f"The variance function has no parameter {min(unknown)!r}. Its parameters are the "
                f"arguments after the mean that have no default: {', '.join(names) or 'none'}."
            )
        if self.support not in _SUPPORTS:
            raise InputError(f"support must be one of {list(_SUPPORTS)}, not {self.support!r}.")
        if not isinstance(self.nodes, int) or self.nodes < 2:
            raise InputError(f"nodes must be a whole number of at least 2, not {self.nodes!r}.")
        declared = [_declare(name, bounds.get(name), start.get(name)) for name in names]
        self.__dict__.update(
            values={name: _checked("VarianceFunction", name, values.get(name)) for name in names},
            bounds=tuple(parameter for parameter, _ in declared),
            start=tuple(first for _, first in declared),
            support=_SUPPORTS[self.support],
        )

    def __call__(self, mu: Array) -> Array:
        return self.function(mu, **self.values) * jnp.ones_like(mu)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("values", ()):
            return self.values[name]
        raise AttributeError(f"{type(self).__name__} has no attribute or parameter {name!r}")

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "function")
        return f"VarianceFunction({', '.join([name, *self._settings()])})"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.bounds

    def initial_values(self, average: Array) -> dict[str, Any]:
        return {p.name: first for p, first in zip(self.bounds, self.start, strict=True)}

    def value_of(self, name: str) -> Any:
        return self.values[name]

    def with_values(self, values: Mapping[str, Any]) -> Self:
        return replace(self, values=self.values | dict(values))

    def unit_deviance(self, y: Array, eta: Array, link: Link) -> Array:
        def reciprocal(t: Array) -> Array:
            variance = self(t)
            return 1 / jnp.where(variance > 0, variance, jnp.nan)

        if self.support == PROPORTION:
            # The user's 1 − μ loses its digits near 1, so the rule stops short of it.
            return _proportion_deviance(
                lambda s: sigmoid(s) * sigmoid(-s) * reciprocal(sigmoid(s)),
                y,
                eta,
                link,
                self.nodes,
                depth=0.5,
            )
        if self.support == REAL:
            y, mu = as_floats(y, link.inverse(eta))
            closed = jnp.zeros_like(y, bool)
            return 2 * integrate(
                lambda t: (y - t) * reciprocal(t),
                mu,
                y,
                centre=0 * y,
                open_ended=closed,
                nodes=self.nodes,
            )
        y, log_mu = as_floats(y, link.log_inverse(eta))
        floor = jax.lax.stop_gradient(log_mu) + 0.8 * math.log(jnp.finfo(y.dtype).eps)

        def integrand(s: Array) -> Array:
            t = jnp.exp(s)
            return (y - t) * (t * reciprocal(t))

        end = jnp.where(y == 0, floor, jnp.log(jnp.where(y == 0, 1, y)))
        return 2 * integrate(
            integrand, log_mu, end, centre=log_mu, open_ended=y == 0, nodes=self.nodes
        )


def _proportion_deviance(
    weight: Callable[[Array], Array], y: Array, eta: Array, link: Link, nodes: int, depth: float
) -> Array:
    """The deviance as an integral over s = logit t, given `weight` = t (1 − t) / V(t).

    For y = 0 or 1 the rule ends at a distance of eps^depth from y, and a power law does the rest.
    """
    y, start = as_floats(y, link.log_inverse(eta) - link.log_complement(eta))
    edge, direction = (y == 0) | (y == 1), 2 * y - 1
    far = jnp.maximum(
        direction * jax.lax.stop_gradient(start) + 1, -depth * math.log(jnp.finfo(y.dtype).eps)
    )
    inner = jnp.where(edge, 0.5, y)
    end = jnp.where(edge, direction * far, jnp.log(inner) - jnp.log1p(-inner))

    def integrand(s: Array) -> Array:
        return (y * sigmoid(-s) - (1 - y) * sigmoid(s)) * weight(s)

    return 2 * integrate(integrand, start, end, centre=0 * y, open_ended=edge, nodes=nodes)


def _parameter_names(function: Any) -> list[str]:
    if not callable(function):
        raise InputError(
            "The variance must be PowerVariance, BinomialVariance, NegativeBinomialVariance or a "
            f"JAX function such as lambda mu, a: mu + a * mu**3, not {function!r}."
        )
    arguments = list(inspect.signature(function).parameters.values())[1:]
    names = [
        argument.name
        for argument in arguments
        if argument.default is argument.empty
        and argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
    ]
    if "dispersion" in names:
        raise InputError("The dispersion already multiplies V. Rename the parameter 'dispersion'.")
    return names


def _declare(name: str, bounds: Any, start: Any) -> tuple[Parameter, float]:
    """A user's parameter and its start value, which by default is 1 or else inside the bounds."""
    lower, upper = bounds or (None, None)
    lower = -math.inf if lower is None else float(lower)
    upper = math.inf if upper is None else float(upper)
    if start is None:
        inside = (1.0, (lower + upper) / 2, lower + 1, upper - 1)
        start = next((value for value in inside if lower < value < upper), math.nan)
    if not (lower < upper and lower <= start <= upper):
        raise InputError(
            f"The bounds of {name}, ({lower:g}, {upper:g}), must be ascending and hold its start."
        )
    return Parameter(name, lower, upper), float(start)
