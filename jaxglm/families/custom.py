"""A family that is defined by one row's log density alone."""

import inspect
import math
import sys
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm._pytree import replace
from jaxglm.errors import InputError
from jaxglm.families import base, totals
from jaxglm.families.links import IDENTITY, as_link
from jaxglm.families.numerical import Density
from jaxglm.special._tail_pair import with_ends
from jaxglm.special.arguments import broadcast_floats
from jaxglm.special.elementary import log1mexp

_CANDIDATES = 41
#: The methods that a class may define, with the number of their arguments.
_OPTIONAL = {"log_cdf": 2, "log_sf": 2, "draw": 2, "expectation": 1}
_TAILS = "log_cdf", "log_sf"
#: Members of a family that are free as names of parameters.
_FREE = {"mean", "response_variance", "arguments", "numerical"}
_FREE |= {"unknown", "other_starts", "predicts_mean", "full_name"}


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

    Tails, draws and moments come from integrating or summing the density, unless the class defines
    ``log_cdf(self, y, mu)`` or ``log_sf(self, y, mu)``, ``draw(self, key, mu)`` and
    ``expectation(self, mu)``. The responses that it allows are inferred, unless it sets
    ``support = (lower, upper)`` and `discrete`.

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
    support: Any = base.REAL
    _declared: ClassVar[dict[str, Parameter]] = {}
    #: Whether `for_response` found a support, once it has looked.
    _normalised: bool | None = None

    def __init_subclass__(cls) -> None:
        members = {name: getattr(cls, name) for name in _names_in_order(cls)}
        cls._declared = {name: v for name, v in members.items() if isinstance(v, Parameter)}
        reserved = [
            name for name in cls._declared if hasattr(CustomFamily, name) and name not in _FREE
        ]
        if reserved:
            raise InputError(f"A family uses the name {reserved[0]!r} itself. Choose another.")
        if "__init__" in vars(cls):
            raise InputError(
                f"{cls.__name__} must not define __init__. Declare each constant as a "
                "jaxglm.Parameter, and give its value to the constructor."
            )
        for name in _FREE & members.keys():
            theirs = inspect.getattr_static(cls, name)
            if not isinstance(theirs, _Shared):
                setattr(cls, name, _Shared(name, theirs))
        if not isinstance(cls.support, base.Support | property):
            cls.support = _declared_support(cls, cls.support)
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
        return type(other) is type(self) and CustomFamily.arguments(other) == self.arguments()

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

    @property
    def predictor_bounds(self) -> tuple[float | None, float | None]:
        return None, None

    def value_of(self, name: str) -> Any:
        return vars(self)[name] if name in self._declared else getattr(self, name)

    def arguments(self) -> dict[str, Any]:
        return {"link": self.link} | {name: self.value_of(name) for name in self._declared}

    def for_response(self, y: np.ndarray) -> Self:
        """With the support on which the density's total is 1, and whether it is discrete."""
        y, stated = np.asarray(y, float), _names_in_order(type(self))
        y = y[np.isfinite(y)]
        domains = totals.candidates(y)
        if "support" in stated:
            ends = self.support.lower, self.support.upper
            domains = list(dict.fromkeys((*ends, discrete) for *_, discrete in domains))
        if "discrete" in stated:
            domains = [domain for domain in domains if domain[2] == self.discrete]
        family, domain = replace(self), None
        for name in "support", "discrete", "_normalised":
            vars(family).pop(name, None)
        if {"support", "discrete"} <= {*stated}:
            return family
        # A fit needs none of this, and reports in its own words what cannot be evaluated.
        with suppress(Exception):
            domain = totals.best_domain(*family._probes(y), domains)
        if domain is None:
            vars(family)["_normalised"] = False
            return family
        lower, upper, discrete = domain
        closed = discrete or bool(np.any((y == lower) | (y == upper)))
        found = {"support": _support(lower, upper, closed), "discrete": discrete}
        vars(family).update({k: v for k, v in found.items() if k not in stated}, _normalised=True)
        return family

    def _probes(self, y: np.ndarray) -> tuple[Self, np.ndarray]:
        """Values of the parameters and of μ. Small ones tell a sum from an integral."""
        typical = float(f"{np.median(y) if y.size else 1:.0e}")
        mu, values = np.repeat([-0.7, 0.3, 0.6, 2.5, typical], 3), {}
        for k, (name, parameter) in enumerate(self._declared.items()):
            grid = parameter._candidates()[_CANDIDATES // 2 + np.array([0, -5, 5]) * (-1) ** k]
            given = self.value_of(name)
            values[name] = np.resize(grid if given is None else given, len(mu))
        return self.with_values(values), mu

    def check_distribution(self, eta: np.ndarray) -> None:
        cls = type(self)
        tails = any(map(self._defines, _TAILS)) or cls.log_tails is not CustomFamily.log_tails
        if not (tails and (self._defines("draw") or cls.sample is not CustomFamily.sample)):
            self._require_support()
            totals.check_total(self, eta, own_tails=tails)

    def numerical(self, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Density:
        self._require_support()
        return super().numerical(eta)

    def _require_support(self) -> None:
        if {"support", "discrete"} & {*_names_in_order(type(self))} or self._normalised:
            return
        if self._normalised is None:
            raise InputError(
                f"The support of {self.name} is not known before it has met data. Use a fit's "
                "family or family.for_response(y), or set `support` and `discrete` in the class."
            )
        raise totals.not_normalised(self, "is not 1 on any of the usual supports")

    def log_prob(self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        return weights * self._own("log_density", y, eta)

    def log_tails(
        self, y: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0
    ) -> tuple[Array, Array]:
        if not any(map(self._defines, _TAILS)):
            return super().log_tails(y, eta)
        y, ends = jnp.floor(y) if self.discrete else y, self.support
        below, above = y < ends.lower, y >= ends.upper
        y = jnp.where(below | above, self.support.inside(self.discrete), y)
        lower, upper = (self._own(name, y, eta) if self._defines(name) else None for name in _TAILS)
        tails = (
            log1mexp(upper) if lower is None else lower,
            log1mexp(lower) if upper is None else upper,
        )
        return with_ends(tails, below, above)

    def sample(self, key: Array, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        if not self._defines("draw"):
            return super().sample(key, eta)
        eta, *values = broadcast_floats(eta, *map(self.value_of, self._declared))

        def one(key: Array, eta: Array, *values: Array) -> Array:
            family: Any = self.with_values(dict(zip(self._declared, values, strict=True)))
            return jnp.asarray(family.draw(key, self.link.inverse(eta)), eta.dtype)

        columns = (column.ravel() for column in (eta, *values))
        return jax.vmap(one)(jax.random.split(key, eta.size), *columns).reshape(eta.shape)

    def mean(self, eta: Array, dispersion: Any = 1.0, weights: Any = 1.0) -> Array:
        if self._defines("expectation"):
            return self._own("expectation", eta)
        return self.numerical(eta).mean()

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

    def _own(self, name: str, *columns: Any) -> Any:
        """The user's method of scalars, whose last argument is μ, on arrays that end with η."""

        def one(*row: Array) -> Array:
            *first, eta = row[: len(columns)]
            family = self.with_values(dict(zip(self._declared, row[len(columns) :], strict=True)))
            value = getattr(family, name)(*first, self.link.inverse(eta))
            if jnp.shape(value) != ():
                raise InputError(
                    f"{self.name}.{name} must give one number for one row, not an array of "
                    f"shape {jnp.shape(value)}."
                )
            return value

        return jnp.vectorize(one)(*columns, *map(self.value_of, self._declared))

    def _defines(self, name: str) -> bool:
        """A parameter, or a helper with other arguments, may have an optional method's name."""
        try:
            inspect.signature(getattr(_bare(self), name)).bind(*range(_OPTIONAL[name]))
        except (AttributeError, TypeError):
            return False
        return True

    def _no_distribution(self) -> InputError:
        return InputError(f"{self.name} has no variance function V(mu). Use a built-in family.")

    def _flatten(self) -> tuple[list[Any], Any]:
        fixed = sorted(item for item in vars(self).items() if item[0] not in self._declared)
        return [self.value_of(name) for name in self._declared], tuple(fixed)

    @classmethod
    def _unflatten(cls, fixed: Any, values: Any) -> Self:
        family = object.__new__(cls)
        vars(family).update(zip(cls._declared, values, strict=True), **dict(fixed))
        return family


class _Shared:
    """A name that families came to use after users were free to. Each side sees its own."""

    def __init__(self, name: str, theirs: Any) -> None:
        self.name, self.theirs = name, theirs

    def __get__(self, family: Any, cls: Any = None) -> Any:
        if family is not None and sys._getframe(1).f_globals["__name__"].startswith("jaxglm."):
            ours = inspect.getattr_static(CustomFamily, self.name)
            return ours.__get__(family, cls) if hasattr(ours, "__get__") else ours
        if family is not None and self.name in vars(family):
            return vars(family)[self.name]
        return self.theirs.__get__(family, cls) if hasattr(self.theirs, "__get__") else self.theirs

    def __set__(self, family: Any, value: Any) -> None:
        raise AttributeError(self.name)


def _bare(family: CustomFamily) -> CustomFamily:
    return object.__new__(type(family))


def _support(lower: float, upper: float, closed: bool) -> base.Support:
    for known in base.REAL, base.POSITIVE, base.NON_NEGATIVE, base.PROPORTION:
        if known[1:] == (lower, upper, closed and known != base.REAL):
            return known
    description = f"{'' if closed else 'strictly '}between {lower:g} and {upper:g}"
    return base.Support(description, lower, upper, closed)


def _declared_support(cls: type, ends: Any) -> base.Support:
    try:
        lower, upper = (
            limit if end is None else float(end)
            for end, limit in zip(ends, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not lower < upper:
        raise InputError(
            f"{cls.__name__}.support must be (lower, upper), with None for no limit, not {ends!r}."
        )
    return _support(lower, upper, closed=True)


def _names_in_order(cls: type) -> list[str]:
    """The attributes that users' classes define, those of base classes first."""
    own = [kind for kind in reversed(cls.__mro__) if kind not in CustomFamily.__mro__]
    return list(dict.fromkeys(name for kind in own for name in vars(kind)))
