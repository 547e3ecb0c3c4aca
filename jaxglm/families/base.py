"""What every family provides, and what follows from it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm._pytree import replace
from jaxglm.errors import InputError
from jaxglm.families.links import IDENTITY, Link, Power, Rescaled, as_link, link_onto
from jaxglm.families.numerical import Density
from jaxglm.families.totals import check_total
from jaxglm.special.arguments import broadcast_floats


class Parameter(NamedTuple):
    """A parameter of a family other than the mean. Its estimate may rest on a bound."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    #: Whether it is positive and can never rest on 0, so that a search works on its logarithm.
    logged: bool = False

    @property
    def link(self) -> Link:
        """Its inverse takes a linear predictor for this parameter into the range."""
        return link_onto(self.lower, self.upper)

    @property
    def label(self) -> str:
        """What that predictor stands for, such as "log(alpha)" or "log(df - 1)"."""
        link = self.link
        if not isinstance(link, Rescaled):
            return self.name if link == IDENTITY else f"{link.name}({self.name})"
        if link.unit < 0:
            return f"log({link.origin:g} - {self.name})"
        inner = f"{self.name} {'-+'[link.origin < 0]} {abs(link.origin):g}"
        if link.unit != 1:
            inner = f"{f'({inner})' if link.origin else self.name} / {link.unit:g}"
        return f"{link.standard.name}({inner})"


DISPERSION = Parameter("dispersion", 0.0, logged=True)


class Support(NamedTuple):
    """The responses that a family allows."""

    description: str
    lower: float = -math.inf
    upper: float = math.inf
    #: Whether y may equal a finite end. Only such rows can drive a coefficient to infinity.
    closed: bool = False

    def excludes(self, y: Any) -> Any:
        if self.closed:
            return (y < self.lower) | (y > self.upper)
        return (y <= self.lower) | (y >= self.upper)

    def on_edge(self, y: Any) -> Any:
        return (y <= self.lower) | (y >= self.upper)

    def inside(self, discrete: bool) -> float:
        """A response that is allowed, to stand in for one whose result is not used."""
        if discrete and math.isfinite(self.lower):
            return self.lower
        options = 1, self.upper - 1, self.lower + 1, (self.lower + self.upper) / 2
        return next(y for y in options if self.lower < y < self.upper)


REAL = Support("finite")
POSITIVE = Support("positive", 0)
NON_NEGATIVE = Support("zero or positive", 0, closed=True)
PROPORTION = Support("between 0 and 1", 0, 1, closed=True)


class Family:
    """Named parameters with links, and one row's `log_prob`.

    A family is a frozen pytree whose leaves are its parameters. A parameter left None is
    estimated. Methods are elementwise and take the linear predictor `eta` rather than the mean,
    which keeps the tails accurate.

    A subclass defines `log_prob`, and may add `mean`, `response_variance`, `log_tails` and
    `sample`; the last three are otherwise integrated from it. Or, where Var(y) = φ V(μ) / w, it
    defines `variance` and `unit_deviance`, to which a distribution adds `saturated_log_prob`,
    `log_tails` and `sample`. Scores and information follow by automatic differentiation.
    """

    #: Given as a name or an object; always an object once the family is built.
    link: Any
    #: φ where it is known, None where it is estimated.
    dispersion: Any

    has_likelihood: ClassVar[bool] = True
    discrete: ClassVar[bool] = False
    #: Whether a prediction is E(y) by default, even where that is not the inverse link.
    predicts_mean: ClassVar[bool] = False
    weights_are: ClassVar[Literal["precisions", "trials", "multipliers"]] = "precisions"

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", as_link(self.link))
        if self.dispersion is not None and "dispersion" in self.__dict__:
            self._check_number(Parameter("dispersion", np.finfo(float).tiny), "a positive number")

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, Link):
                value = value if "(" in value.name else value.name
            if value is not None:
                shown.append(
                    f"{field.name}={value:.6g}"
                    if type(value) is float
                    else f"{field.name}={value!r}"
                )
        return f"{self.name}({', '.join(shown)})"

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def full_name(self) -> str:
        """With that of any family that it wraps."""
        return self.name

    @property
    def support(self) -> Support:
        return REAL

    @property
    def has_deviance(self) -> bool:
        """False for a family that has only a density, which is fitted by its joint likelihood."""
        return type(self).unit_deviance is not Family.unit_deviance

    @property
    def mean_is_inverse_link(self) -> bool:
        return type(self).mean is Family.mean

    def for_response(self, y: np.ndarray) -> Self:
        """This family with whatever it learns from the observed responses. Runs on the host."""
        return self

    def check_distribution(self, eta: np.ndarray) -> None:
        """Refuse unless tails, draws and moments are sound at these predictors. On the host."""
        if not self.has_likelihood:
            raise self._no_distribution()
        if not self.has_deviance and type(self).log_tails is Family.log_tails:
            known = self if self.dispersion is not None else self.with_values({"dispersion": 1.0})
            check_total(known, eta, own_tails=False)

    def arguments(self) -> dict[str, Any]:
        """What the class takes to build this family again."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields if field.init}

    def mean(self, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        """E(y)."""
        return self.link.inverse(eta)

    def response_variance(self, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        """Var(y). Weights that multiply the log-likelihood leave it as it is."""
        if not self.has_deviance:
            return self.numerical(eta, dispersion, weights).variance()
        spread = dispersion if self.weights_are == "multipliers" else dispersion / weights
        return spread * self.variance(self.link.inverse(eta))

    def variance(self, mu: Array) -> Array:
        """V(μ)."""
        raise NotImplementedError

    def unit_deviance(self, y: Array, eta: Array) -> Array:
        """d(y, μ) = 2 ∫_μ^y (y − t) / V(t) dt; NaN where the family has no such mean.

        Without `has_deviance` the saturated fit is unknown, and this is measured from 0.
        """
        if type(self).log_prob is Family.log_prob:
            raise InputError(f"{self.name} must define log_prob, or variance and unit_deviance.")
        return -2 * self.log_prob(y, eta)

    def saturated_log_prob(self, y: Array, dispersion: Any, weights: Any) -> Array:
        """The log density at μ = y."""
        if self.has_deviance:
            raise self._no_distribution()
        return jnp.zeros_like(y)

    def log_prob(self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        """One row's log-likelihood, constants included."""
        shortfall = weights * self.unit_deviance(y, eta) * (0.5 / dispersion)
        return self.saturated_log_prob(y, dispersion, weights) - shortfall

    def log_tails(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> tuple[Array, Array]:
        """log P(Y ≤ y) and log P(Y > y)."""
        y, eta = broadcast_floats(y, eta, dispersion, weights, *jax.tree.leaves(self))[:2]
        return self.numerical(eta, dispersion, weights).log_tails(y)

    def sample(self, key: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        """Draw a response for each element of `eta`."""
        return self.numerical(eta, dispersion, weights).sample(key)

    def numerical(self, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Density:
        """The distribution, known by `log_prob` alone. It is not for a family with a deviance."""
        if self.has_deviance or not self.has_likelihood:
            raise self._no_distribution()
        weights = 1.0 if self.weights_are == "multipliers" else weights
        eta = broadcast_floats(eta, dispersion, weights, *jax.tree.leaves(self))[0]
        family, *held = jax.lax.stop_gradient((self, eta, dispersion, weights))
        return Density(
            lambda y: self.log_prob(y, eta, dispersion, weights),
            lambda y: family.log_prob(y, *held),
            self.link.inverse(held[0]),
            *(self.support.lower, self.support.upper, self.discrete),
            held[2] if self.weights_are == "trials" else 1.0,
        )

    def information(self, eta: Array) -> Array:
        """The expected information about η at unit weight and dispersion: (dμ/dη)² / V(μ)."""
        if not self.has_deviance:
            ones = jnp.ones_like(eta)
            return self.numerical(eta).expectation(
                lambda y: jax.jvp(lambda eta: self.log_prob(y, eta), (eta,), (ones,))[1] ** 2
            )
        mu, slope = jax.jvp(self.link.inverse, (eta,), (jnp.ones_like(eta),))
        variance = self.variance(mu)
        return slope * (slope / jnp.where(variance > 0, variance, 1))

    def pearson_residual(self, y: Array, eta: Array) -> Array:
        """(y − μ) / √V(μ), or without a deviance (y − E(y)) / sd(y)."""
        if not self.has_deviance:
            return (y - self.mean(eta)) / jnp.sqrt(self.response_variance(eta))
        mu = self.link.inverse(eta)
        return (y - mu) / jnp.sqrt(jnp.where(y == mu, 1, self.variance(mu)))

    def initial_mean(self, y: Array, weights: Array, average: Array) -> Array:
        """A mean near y that the link can take; `average` is the weighted mean of y."""
        if self.support.upper == 1:
            return (weights * y + 0.5) / (weights + 1)
        if self.support.closed:
            return y + jnp.where(average > 0, jnp.minimum(average, 1), 1) / 2
        return y

    @property
    def predictor_bounds(self) -> tuple[float | None, float | None]:
        """Ends of the range of η at which the deviance can stay finite, so a fit can rest there."""
        rises_from_zero = isinstance(self.link, Power) and self.link.exponent > 0
        lower = 0.0 if self.support.closed and rises_from_zero else None
        if self.support.upper != 1 or self.link.unit_interval:
            return lower, None
        if isinstance(self.link, Power):
            return (lower, 1.0) if rises_from_zero else (1.0, None)
        return None, 0.0 if self.link.name == "log" else None

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters that a fit estimates jointly with the mean, where they are None."""
        return ()

    @property
    def estimated(self) -> tuple[Parameter, ...]:
        """The `parameters` that are None."""
        return tuple(p for p in self.parameters if self.value_of(p.name) is None)

    @property
    def unknown(self) -> tuple[Parameter, ...]:
        """φ if it is free, then the `estimated` parameters: what a full likelihood is fitted in."""
        return (DISPERSION,) * (self.dispersion is None) + self.estimated

    def value_of(self, name: str) -> Any:
        return getattr(self, name)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """This family with some parameters set. The values may be traced, or one for each row."""
        return replace(self, **values)

    def initial_values(
        self, y: Array, eta: Array | None, weights: Array, frequencies: Array
    ) -> dict[str, Array]:
        """Start values for `parameters`: first with no fit at hand (eta is None), then with one."""
        return {}

    def other_starts(self, y: np.ndarray) -> list[dict[str, Any]]:
        """Where the likelihood may have several maxima: parameters, or each row's, to try too."""
        return []

    def parameter_information(self, eta: Array) -> Array | None:
        """Expected information (n, k, k) about `parameters` at unit weight, where it is known."""
        return None

    def _check_number(self, parameter: Parameter, wanted: str) -> None:
        """Refuse a value outside the parameter's range, and store it as a plain float."""
        value = self.value_of(parameter.name)
        if value is None or isinstance(value, jax.core.Tracer):
            return
        numeric = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
        if not (numeric and math.isfinite(value) and parameter.lower <= value <= parameter.upper):
            raise InputError(
                f"{self.name} needs {parameter.name} to be {wanted}, not {value!r}. "
                "Leave it None to estimate it."
            )
        vars(self)[parameter.name] = float(value)

    def _require_support(self) -> None:
        """Refuse if `support` and `discrete` are only defaults."""

    def _no_distribution(self) -> InputError:
        return InputError(
            f"{self.name} specifies only a mean and a variance, not a distribution. "
            "Use a family with a likelihood, such as NegativeBinomial, Gamma or Tweedie."
        )


class DensityFamily(Family):
    """The base of a built-in family that has a density and parameters, but no deviance and no φ."""

    dispersion: ClassVar[float] = 1.0  # type: ignore[misc]
    weights_are: ClassVar = "multipliers"

    def __post_init__(self) -> None:
        super().__post_init__()
        for parameter in self.parameters:
            inside = parameter._replace(lower=np.nextafter(parameter.lower, math.inf))
            self._check_number(inside, f"a number above {parameter.lower:g}")

    def check_distribution(self, eta: np.ndarray) -> None:
        """It is a distribution at every predictor."""


def average(values: Array, mass: Array) -> Array:
    """The weighted mean, to which rows without mass add nothing, whatever their values."""
    return jnp.sum(jnp.where(mass > 0, mass * values, 0)) / jnp.sum(mass)
