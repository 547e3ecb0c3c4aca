"""A link that is defined by its inverse alone."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.errors import InputError
from jaxglm.families.frozen import Trace
from jaxglm.families.links import Link

#: Stands for log 0. A row whose response is at that end then costs nothing, and any other row
#: costs too much for a search to go there.
_LOG_ZERO = -1e30


class CustomLink(Link):
    """The base of your own link: define ``inverse(self, eta)``, elementwise and with `jax.numpy`.

    It must be smooth and monotone, and NaN wherever η stands for no mean. The link itself follows
    by root finding, and its derivatives by automatic differentiation. An instance may hold
    constants, which must be hashable and must not change.

    Means within rounding of 0 or 1 lose their digits. If the data reach that far, define
    `log_inverse` and `log_complement` too.

    Examples
    --------
    >>> class Softplus(CustomLink):
    ...     def inverse(self, eta):
    ...         return jax.nn.softplus(eta)
    """

    # Compiled programs are looked up by equality, so it must see a subclass's constants.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _constants(other) == _constants(self)

    def __hash__(self) -> int:
        return hash((type(self), *sorted(_constants(self))))

    def __repr__(self) -> str:
        constants = ", ".join(f"{name}={value!r}" for name, value in _constants(self).items())
        return f"{type(self).__name__}({constants})"

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"A link cannot be changed; make a new one with another {name}.")
        object.__setattr__(self, name, value)

    @property
    def unit_interval(self) -> bool:  # type: ignore[override]
        means = _table(self, jnp.result_type(float)).mu
        return bool(means[0] >= 0 and means[-1] <= 1)

    def __call__(self, mu: Array) -> Array:
        """η from μ; infinite where the inverse only approaches μ, or never comes near it."""
        mu = jnp.asarray(mu, jnp.result_type(mu, float))
        table = _table(self, mu.dtype)
        outwards = np.inf if table.eta[-1] > table.eta[0] else -np.inf
        k = jnp.clip(jnp.searchsorted(table.mu, mu), 1, len(table.mu) - 1)
        etas, target = jnp.asarray(table.eta), jax.lax.stop_gradient(mu)

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            below, above = bracket
            middle = (below + above) / 2
            value = self.inverse(middle)
            low = jnp.where(jnp.isnan(value), k == 1, value < target)
            return jnp.where(low, middle, below), jnp.where(low, above, middle)

        below, above = jax.lax.fori_loop(0, 24, halve, (etas[k - 1], etas[k]))
        eta = jnp.where(k == 1, above, below)
        reached = ~jnp.isnan(self.inverse(below) + self.inverse(above))
        # Newton's steps give the last digits, and the derivatives in μ.
        for _ in range(2):
            value, slope = jax.jvp(self.inverse, (eta,), (jnp.ones_like(eta),))
            eta -= (value - mu) / jnp.where(slope == 0, jnp.inf, slope)
        eta = jnp.where(reached, eta, jnp.nan)
        return jnp.where(
            mu <= table.mu[0], -outwards, jnp.where(mu >= table.mu[-1], outwards, eta)
        ).astype(mu.dtype)

    def log_inverse(self, eta: Array) -> Array:
        mu = self.inverse(eta)
        # Below this, the derivatives of the logarithm would overflow.
        vanished = (mu >= 0) & (mu < jnp.finfo(mu.dtype).tiny ** 0.25)
        return jnp.where(vanished, _LOG_ZERO, jnp.log(jnp.where(vanished, 1, mu)))

    def log_complement(self, eta: Array) -> Array:
        mu = self.inverse(eta)
        return jnp.where(mu == 1, _LOG_ZERO, jnp.log1p(-jnp.where(mu == 1, 0, mu)))


class _Table(NamedTuple):
    """Points of the inverse link, by ascending mean."""

    eta: np.ndarray
    mu: np.ndarray


def _constants(link: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(link).items() if name != "_trace"}


def _table(link: CustomLink, dtype: Any) -> _Table:
    # Only the inverse is traced here: the link's other methods may need this table.
    return _tabulate(link, dtype, vars(link).get("_trace") or Trace(link, ["inverse"], []))


@functools.lru_cache(maxsize=64)
def _tabulate(link: CustomLink, dtype: Any, trace: Trace) -> _Table:
    name, sizes = type(link).__name__, 2.0 ** np.arange(-50, 61)
    eta = np.concatenate([-sizes[::-1], [0], sizes]).astype(dtype)
    try:
        with jax.core.eval_context():
            mu = np.asarray(jax.jit(lambda eta: link.inverse(eta))(eta))
    except NotImplementedError:
        raise InputError(f"{name} must define inverse(self, eta).") from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name}.inverse cannot be traced by JAX. Write it with jax.numpy, and with jnp.where "
            "in place of `if`."
        ) from error
    if mu.shape != eta.shape:
        raise InputError(f"{name}.inverse must give one mean for each element of eta.")

    defined = np.flatnonzero(~np.isnan(mu))
    if len(defined) > 1 and mu[defined[0]] > mu[defined[-1]]:
        eta, mu = eta[::-1], mu[::-1]
        defined = np.flatnonzero(~np.isnan(mu))
    rising = np.maximum.accumulate(mu[defined])
    level = np.isclose(mu[defined], rising, rtol=64 * np.finfo(dtype).eps, atol=0)
    if len(defined) < 2 or not level.all() or rising[0] == rising[-1]:
        raise InputError(
            f"{name}.inverse must rise, or fall, over all eta. Where eta stands for no mean, "
            "return NaN, as in jnp.where(eta > 0, eta**2, jnp.nan)."
        )
    # Where the domain ends before the mean has levelled off, the search may go up to that end.
    points, means = list(eta[defined]), list(rising)
    if defined[0] > 0 and rising[0] < rising[1]:
        points, means = [eta[defined[0] - 1], *points], [-np.inf, *means]
    if defined[-1] < len(eta) - 1 and rising[-2] < rising[-1]:
        points, means = [*points, eta[defined[-1] + 1]], [*means, np.inf]
    return _Table(np.array(points, dtype), np.array(means, dtype))
