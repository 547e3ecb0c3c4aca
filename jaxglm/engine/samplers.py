"""NumPy's generators for the standard distributions, which spare compiling a family's `sample`."""

from collections.abc import Callable
from typing import Any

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
from jaxglm.families.lognormal import LogNormal

#: sampler(family, two generators, μ, φ, weights): a new array with the shape of μ.
Sampler = Callable[..., np.ndarray]
_TINY = np.finfo(float).tiny


def sampler_of(family: Any) -> Sampler | None:
    """None for a family that only its own `sample` knows, as any subclass may be."""
    if type(family) is Tweedie:
        exact: dict[float, Sampler] = {0: _normal, 1: _poisson, 2: _gamma, 3: _inverse_gaussian}
        return exact.get(float(family.power), _compound if family.power < 2 else None)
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
    if family.alpha > np.finfo(float).eps:
        mu = mu * rng[1].gamma(1 / family.alpha, family.alpha, mu.shape)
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


_SAMPLERS: dict[type, Sampler] = {
    Gaussian: _normal,
    LogNormal: _lognormal,
    Poisson: _poisson,
    NegativeBinomial: _negative_binomial,
    Binomial: _binomial,
    Gamma: _gamma,
    InverseGaussian: _inverse_gaussian,
}
