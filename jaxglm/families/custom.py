"""A family that is defined by one row's log density alone."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.errors import InputError
from jaxglm.families import base
from jaxglm.families.links import IDENTITY, as_link

_CANDIDATES = 41


@dataclass(frozen=True)
class Parameter:
    """Declares a parameter of a `CustomFamily`.

    Attributes
    ----------
    lower, upper : float
        Its range. The estimate can rest on an end at which the density is still defined.
    start : float, optional
        By default the best of a grid over the range, at a first fit of the mean.
    """

    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf
    start: float | None = None

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise InputError(f"lower must be below upper, not {self.lower} and {self.upper}.")
        if self.start is not None and not self.lower <= self.start <= self.upper:
            raise InputError(f"start must lie between lower and upper, not at {self.start}.")

    def _candidates(self) -> np.ndarray:
        """Values to start from. The middle one serves before there is a fit."""
        if self.start is not None:
            return np.full(_CANDIDATES, float(self.start))
        steps = np.linspace(-1, 1, _CANDIDATES)
        sizes = np.exp(4 * steps + 24 * steps**3)
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return self.lower + (self.upper - self.lower) * (0.5 + 0.48 * steps)
        if math.isfinite(self.lower) or math.isfinite(self.upper):
            return self.lower + sizes if math.isfinite(self.lower) else self.upper - sizes
        return sizes - 1 / sizes


class CustomFamily(base.Family):
    """The base of your own family: define ``log_density(self, y, mu)`` with `jax.numpy`.

    μ is the inverse link of the linear predictor. It need not be the mean. Set `link` in the class
    for a default other than the identity, and declare further parameters as `Parameter`.

    The constructor takes `link=` and a value for any parameter; those without one are estimated.
    Weights multiply a row's log-likelihood, and standard errors come from the observed information.

    Examples
    --------
    >>> class Logistic(CustomFamily):
    ...     scale = Parameter(lower=0)
    ...
    ...     def log_density(self, y, mu):
    ...         return jax.scipy.stats.logistic.logpdf(y, mu, self.scale)
    """

    link: Any = "identity"
    dispersion: ClassVar[float] = 1.0  # type: ignore[misc]
    weights_are: ClassVar = "multipliers"
    _declared: ClassVar[dict[str, Parameter]] = {}

    def __init_subclass__(cls) -> None:
        members = {name: getattr(cls, name) for name in _names_in_order(cls)}
        cls._declared = {name: v for name, v in members.items() if isinstance(v, Parameter)}
        reserved = [
            name for name in cls._declared if hasattr(CustomFamily, name) and name != "mean"
        ]
        if reserved:
            raise InputError(f"A family uses the name {reserved[0]!r} itself. Choose another.")
        if "__init__" in vars(cls):
            raise InputError(
                f"{cls.__name__} must not define __init__. Declare each constant as a "
                "jaxglm.Parameter, and give its value to the constructor."
            )
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __init__(self, link: Any = None, **values: Any) -> None:
        if unknown := [name for name in values if name not in self._declared]:
            raise InputError(
                f"{self.name} has no parameter {unknown[0]!r}. It takes "
                f"{', '.join(['link', *self._declared])}."
            )
        vars(self)["link"] = as_link(type(self).link if link is None else link)
        for parameter in self.parameters:
            vars(self)[parameter.name] = values.get(parameter.name)
            self._check_number(parameter, f"between {parameter.lower:g} and {parameter.upper:g}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A family cannot be changed; make a new one with another {name}.")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), self.link))

    def __repr__(self) -> str:
        values = {name: self.value_of(name) for name in self._declared}
        shown = [f"link={self.link.name!r}"] + [
            f"{name}={value:.6g}" if type(value) is float else f"{name}={value!r}"
            for name, value in values.items()
            if value is not None
        ]
        return f"{self.name}({', '.join(shown)})"

    def log_density(self, y: Array, mu: Array) -> Array:
        """The log density or log probability of one response. Both arguments are scalars."""
        raise InputError(f"{self.name} must define log_density(self, y, mu).")

    # What the rest of the package asks of a family.

    @property
    def parameters(self) -> tuple[base.Parameter, ...]:
        return tuple(base.Parameter(name, p.lower, p.upper) for name, p in self._declared.items())

    def log_prob(self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        def one(y: Array, eta: Array, *values: Array) -> Array:
            family = self.with_values(dict(zip(self._declared, values, strict=True)))
            density = family.log_density(y, self.link.inverse(eta))
            if jnp.shape(density) != ():
                raise InputError(
                    f"{self.name}.log_density must give one number for one row, not an array of "
                    f"shape {jnp.shape(density)}."
                )
            return density

        return weights * jnp.vectorize(one)(y, eta, *map(self.value_of, self._declared))

    def arguments(self) -> dict[str, Any]:
        return {"link": self.link} | {name: self.value_of(name) for name in self._declared}

    def mean(self, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        raise self._no_distribution()

    def variance(self, mu: Array) -> Array:
        raise self._no_distribution()

    def initial_mean(self, y: Array, weights: Array, average: Array) -> Array:
        if self.link == IDENTITY:
            return y
        candidates = jnp.stack(jnp.broadcast_arrays(0.5, average, (y + average) / 2))
        usable = jnp.isfinite(self.link(candidates))
        return jnp.where(usable[2], candidates[2], jnp.where(usable[1], average, 0.5))

    def initial_values(
        self, y: Array, eta: Array | None, weights: Array, frequencies: Array
    ) -> dict[str, Array]:
        names = [parameter.name for parameter in self.estimated]
        if not names:
            return {}
        grids = jnp.asarray(np.array([self._declared[n]._candidates() for n in names]), y.dtype)
        values = grids[:, _CANDIDATES // 2]
        if eta is not None:
            # A spread of rows is enough for a start.
            some = slice(None, None, 1 + len(y) // 4096)
            y, eta, mass = y[some], eta[some], (weights * frequencies)[some]

            def loglik(values: Array) -> Array:
                family = self.with_values(dict(zip(names, values, strict=True)))
                total = jnp.sum(jnp.where(mass > 0, mass * family.log_prob(y, eta), 0))
                return jnp.where(jnp.isfinite(total), total, -jnp.inf)

            def improve(turn: Array, values: Array) -> Array:
                k = turn % len(names)
                trials = jnp.where(jnp.arange(len(names)) == k, grids[k][:, None], values)
                totals = jax.vmap(loglik)(trials)
                # Among values that are about as good, an extreme one would be a poor start.
                distance = jnp.abs(jnp.arange(_CANDIDATES) - _CANDIDATES // 2)
                best = jnp.argmax(totals - distance / 2)
                return jnp.where(jnp.isfinite(totals[best]), trials[best], values)

            values = jax.lax.fori_loop(0, 2 * len(names), improve, values)
        return dict(zip(names, values, strict=True))

    def _no_distribution(self) -> InputError:
        return InputError(
            f"{self.name} is known only by its log density, but this needs its variance, its "
            "distribution function or draws from it. Use a built-in family for that."
        )

    def _flatten(self) -> tuple[list[Any], Any]:
        return [self.value_of(name) for name in self._declared], self.link

    @classmethod
    def _unflatten(cls, link: Any, values: Any) -> Self:
        family = object.__new__(cls)
        vars(family).update(zip(cls._declared, values, strict=True), link=link)
        return family


def _names_in_order(cls: type) -> list[str]:
    """The attributes that users' classes define, those of base classes first."""
    own = [kind for kind in reversed(cls.__mro__) if kind not in CustomFamily.__mro__]
    return list(dict.fromkeys(name for kind in own for name in vars(kind)))
