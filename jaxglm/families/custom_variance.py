"""A variance function of the user's own, with its deviance by quadrature."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._pytree import record, replace, static
from jaxglm.errors import InputError
from jaxglm.families.base import NON_NEGATIVE, PROPORTION, REAL, Parameter
from jaxglm.families.links import Link
from jaxglm.families.variance import NODES, Variance, checked_value, proportion_deviance
from jaxglm.special.arguments import broadcast_floats
from jaxglm.special.elementary import sigmoid
from jaxglm.special.quadrature import integrate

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
    nodes: int = static(default=NODES, kw_only=True)

    _calls_user: ClassVar = ("__call__",)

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
            values={
                name: checked_value("VarianceFunction", name, values.get(name)) for name in names
            },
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
            return proportion_deviance(
                lambda s: sigmoid(s) * sigmoid(-s) * reciprocal(sigmoid(s)),
                y,
                eta,
                link,
                self.nodes,
                depth=0.5,
            )
        if self.support == REAL:
            y, mu = broadcast_floats(y, link.inverse(eta))
            closed = jnp.zeros_like(y, bool)
            return 2 * integrate(
                lambda t: (y - t) * reciprocal(t),
                mu,
                y,
                centre=0 * y,
                open_ended=closed,
                nodes=self.nodes,
            )
        y, log_mu = broadcast_floats(y, link.log_inverse(eta))
        floor = jax.lax.stop_gradient(log_mu) + 0.8 * math.log(jnp.finfo(y.dtype).eps)

        def integrand(s: Array) -> Array:
            t = jnp.exp(s)
            return (y - t) * (t * reciprocal(t))

        end = jnp.where(y == 0, floor, jnp.log(jnp.where(y == 0, 1, y)))
        return 2 * integrate(
            integrand, log_mu, end, centre=log_mu, open_ended=y == 0, nodes=self.nodes
        )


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
