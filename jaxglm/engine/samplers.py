"""NumPy's generators for the standard distributions, which spare compiling a family's `sample`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxglm.families import (
    Binomial,
    Family,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    Poisson,
    Tweedie,
)
from jaxglm.families.beta import Beta, BetaBinomial
from jaxglm.families.lifetimes import LogLogistic, Weibull
from jaxglm.families.lognormal import LogNormal
from jaxglm.families.student import StudentT
from jaxglm.families.wrappers import Hurdle, Truncated, ZeroInflated

#: sampler(family, two generators, μ, φ, weights): a new array with the shape of μ. It may leave
#: NaN for the family's own `sample` to fill.
Sampler = Callable[..., np.ndarray]
_TINY = np.finfo(float).tiny
_MOST_REJECTIONS = 300


def sampler_of(family: Any) -> Sampler | None:
    """None for a family that only its own `sample` knows, as any subclass may be."""
    if type(family) is Tweedie:
        exact: dict[float, Sampler] = {0: _normal, 1: _poisson, 2: _gamma, 3: _inverse_gaussian}
        return exact.get(float(family.power), _compound if family.power < 2 else None)
    if type(family) in (Hurdle, Truncated, ZeroInflated) and not sampler_of(family.family):
        return None
    return _SAMPLERS.get(type(family))


def _normal(_: Family, rng: Any, mu: Any, phi: Any, weights: Any) -> np.ndarray:
    return mu + np.sqrt(phi / weights) * rng[0].standard_normal(mu.shape)


def _lognormal(family: Family, rng: Any, mu: Any, phi: Any, weights: Any) -> np.ndarray:
    return np.exp(_normal(family, rng, np.log(mu), phi, weights))


def _poisson(_: Family, rng: Any, mu: Any, *unused: Any) -> np.ndarray:
    # NumPy's counts are 64-bit integers. Far below their limit the distribution is normal.
    mean = np.fmin(mu, 1e12)
    counts = rng[0].poisson(mean)
    return np.where(mu > mean, np.round(mu + np.sqrt(mu / mean) * (counts - mean)), counts)


def _negative_binomial(family: Any, rng: Any, mu: Any, *unused: Any) -> np.ndarray:
    if np.any(mixed := family.alpha > np.finfo(float).eps):
        alpha = np.where(mixed, family.alpha, 1)
        mu = mu * np.where(mixed, rng[1].gamma(1 / alpha, alpha, mu.shape), 1)
    return _poisson(family, rng, mu)


def _binomial(_: Family, rng: Any, mu: Any, phi: Any, weights: Any) -> np.ndarray:
    return rng[0].binomial(weights.astype(np.int64), mu) / weights


def _gamma(_: Family, rng: Any, mu: Any, phi: Any, weights: Any) -> np.ndarray:
    shape = np.minimum(weights / phi, 1e300)
    return np.maximum(mu * (rng[0].standard_gamma(shape, mu.shape) / shape), _TINY)


def _inverse_gaussian(_: Family, rng: Any, mu: Any, phi: Any, weights: Any) -> np.ndarray:
    # As in `InverseGaussian.sample`. NumPy's own loses the smaller root to cancellation.
    c = mu * phi / weights * rng[0].standard_normal(mu.shape) ** 2 / 2
    r = 1 + c + np.sqrt(c * (2 + c))
    return np.where(rng[1].random(mu.shape) < 1 / (1 + r), mu * r, mu / r)


def _compound(family: Any, rng: Any, mu: Any, phi: Any, weights: Any) -> np.ndarray:
    """A Poisson number of gamma amounts."""
    power = family.power
    xi = phi / weights * mu ** (power - 2)
    shape = _poisson(family, rng, 1 / (xi * (2 - power))) * (2 - power) / (power - 1)
    amount = mu * xi * (power - 1) * rng[1].standard_gamma(shape)
    return np.where(shape > 0, np.maximum(amount, _TINY), np.where(xi > 0, 0, mu))


def _beta(family: Any, rng: Any, mu: Any, *unused: Any) -> np.ndarray:
    shapes = (np.maximum(family.precision * part, _TINY) for part in (mu, 1 - mu))
    return rng[1].beta(*shapes).clip(_TINY, np.nextafter(1, 0))


def _beta_binomial(family: Any, rng: Any, mu: Any, *rest: Any) -> np.ndarray:
    return _binomial(family, rng, _beta(family, rng, mu), *rest)


def _student(family: Any, rng: Any, mu: Any, *unused: Any) -> np.ndarray:
    return mu + family.scale * rng[0].standard_t(family.df, mu.shape)


def _weibull(family: Any, rng: Any, mu: Any, *unused: Any) -> np.ndarray:
    return np.maximum(mu * rng[0].weibull(family.shape, mu.shape), _TINY)


def _log_logistic(family: Any, rng: Any, mu: Any, *unused: Any) -> np.ndarray:
    return np.maximum(mu * np.exp(rng[0].logistic(size=mu.shape) / family.shape), _TINY)


def _with_zeros(family: Any, rng: Any, mu: Any, *rest: Any) -> np.ndarray:
    inner: Any = sampler_of(family.rest)
    zero = rng[0].spawn(1)[0].random(mu.shape) < family.zero
    drawn = inner(family.rest, rng, mu, *rest)
    return np.where(zero & ~np.isnan(drawn), 0, drawn)


def _truncated(family: Any, rng: Any, mu: Any, *rest: Any) -> np.ndarray:
    """By rejection, which gives up on the rows that keep hardly any of their mass."""
    inner, (lower, upper) = sampler_of(family.family), family.limits
    values, waiting = np.full(mu.shape, np.nan), np.nonzero(np.ones(mu.shape, bool))
    assert inner is not None

    def own(leaf: Any) -> Any:
        return np.broadcast_to(leaf, mu.shape)[waiting] if np.ndim(leaf) else leaf

    for _ in range(_MOST_REJECTIONS):
        there, *columns = jax.tree.map(own, (family.family, mu, *rest))
        drawn = inner(there, rng[0].spawn(2), *columns)
        kept = (drawn > lower) & (drawn <= upper)
        values[waiting] = np.where(kept, drawn, np.nan)
        waiting = tuple(axis[~kept] for axis in waiting)
        if kept.all():
            break
    return values


_SAMPLERS: dict[type, Sampler] = {
    Gaussian: _normal,
    LogNormal: _lognormal,
    Poisson: _poisson,
    NegativeBinomial: _negative_binomial,
    Binomial: _binomial,
    Gamma: _gamma,
    InverseGaussian: _inverse_gaussian,
    Beta: _beta,
    BetaBinomial: _beta_binomial,
    StudentT: _student,
    Weibull: _weibull,
    LogLogistic: _log_logistic,
    ZeroInflated: _with_zeros,
    Hurdle: _with_zeros,
    Truncated: _truncated,
}
