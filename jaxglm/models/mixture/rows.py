"""A mixture with known parameters on some rows: its means, memberships, tails and draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxglm.engine import residuals, simulation
from jaxglm.engine.mixture.layout import Parameters, spread_of
from jaxglm.engine.padding import pad
from jaxglm.engine.rowwise import as_arrays, rowwise
from jaxglm.engine.seeds import generator, random_key
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.families.censoring import censored_log_prob, response_mean
from jaxglm.models.censoring import Bounds
from jaxglm.models.mixture.problem import Units
from jaxglm.models.response import is_fractional


@dataclass(frozen=True)
class MixtureRows:
    """Results have shape (n, K), one cell for each row and component, unless they say otherwise.

    Attributes
    ----------
    family : Family
        With None for the parameter that `params` holds.
    X : (n, p) array
    membership : (n, q) array or None
    """

    family: Family
    params: Parameters
    X: np.ndarray
    membership: np.ndarray | None
    offset: np.ndarray
    units: Units

    @property
    def eta(self) -> np.ndarray:
        return self.X @ np.nan_to_num(self.params.coef) + self.offset[:, None]

    @property
    def log_prior(self) -> np.ndarray:
        if self.membership is None:
            with np.errstate(divide="ignore"):
                return np.tile(np.log(self.params.proportions), (len(self.X), 1))
        return special.log_softmax(self.membership @ np.nan_to_num(self.params.membership), axis=1)

    def means(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's mean, and its derivatives in the linear predictor and in the spread."""
        return self._cellwise(_mean_and_slopes)

    def log_cells(self, bounds: Bounds) -> np.ndarray:
        """The log density, or the log probability of a censored row's bounds."""
        if bounds.exact.all():
            return self._cellwise(_log_density, bounds.lower)
        return self._cellwise(_log_mass, bounds.lower, bounds.upper)

    def log_joint(self, bounds: Bounds) -> np.ndarray:
        """The log probability of a component together with the responses of the row's unit."""
        cells, group = self.log_cells(bounds), self.units.group
        if group is not None:
            weighted = self.units.copies[:, None] * cells
            cells = np.column_stack([np.bincount(group, column) for column in weighted.T])[group]
        return self.log_prior + cells

    def posterior(self, bounds: Bounds) -> np.ndarray:
        return special.softmax(self.log_joint(bounds), axis=1)

    def loglik(self, bounds: Bounds) -> float:
        return float(self.units.mass @ special.logsumexp(self.log_joint(bounds), axis=1))

    def log_tails(self, y: np.ndarray) -> np.ndarray:
        """log P(Y ≤ y) and log P(Y > y), with shape (2, n, K)."""
        return np.array(self._cellwise(_log_tails, y))

    def quantile_residuals(self, bounds: Bounds, seed: int | None) -> np.ndarray:
        """An (n,) array. In a group each row is judged given those before it, for independence."""
        self._check_trials()
        chances, group = self.log_prior, self.units.group
        if group is not None:
            cells = pd.DataFrame(self.units.copies[:, None] * self.log_cells(bounds))
            earlier = cells.groupby(group).cumsum().groupby(group).shift(fill_value=0.0)
            chances = special.log_softmax(chances + earlier.to_numpy(), axis=1)
        half = self.family.discrete / 2 / self.units.weights
        below, at = (
            special.logsumexp(chances + self.log_tails(y), axis=2)
            for y in (bounds.lower - half, bounds.upper + half)
        )
        if not self.family.discrete:
            below[:, bounds.lower <= self.family.support.lower] = [[-np.inf], [0.0]]
        return residuals.randomized_quantile(below, at, seed)

    def draw(self, draws: int, seed: int | None) -> tuple[np.ndarray, np.ndarray]:
        """(n, draws) responses before any censoring, and the components that they come from."""
        self._check_trials()
        n, eta, spread = len(self.X), self.eta, self._spread
        values = np.empty((n, simulation.check_draws(draws, n)))
        labels = np.empty(values.shape, np.int16)
        key, rng, family = random_key(seed), generator(seed), as_arrays(self.family)
        unit = np.arange(n) if self.units.group is None else self.units.group
        below, weights = np.exp(self.log_prior).cumsum(axis=1)[:, :-1], pad(self.units.weights)
        for j in range(draws):
            labels[:, j] = chosen = (below < rng.random(n)[unit, None]).sum(axis=1)
            own, shifted = _at(family, pad(spread[chosen])), pad(eta[np.arange(n), chosen])
            values[:, j] = np.asarray(simulation.draw_once(own, key, j, shifted, weights))[:n]
        return values, labels

    @property
    def _spread(self) -> np.ndarray:
        name = spread_of(self.family)
        return np.ones(self.params.coef.shape[1]) if name is None else getattr(self.params, name)

    def _cellwise(self, function: Callable[..., Any], *columns: np.ndarray) -> Any:
        """`function(family, eta, spread, weights, *columns)` in every cell."""
        own = (column[:, None] for column in (self.units.weights, *columns))
        arrays = np.broadcast_arrays(self.eta, self._spread, *own)
        result = rowwise(function, self.family, *(array.ravel() for array in arrays))
        return jax.tree.map(lambda leaf: leaf.reshape(arrays[0].shape), result)

    def _check_trials(self) -> None:
        if self.family.weights_are == "trials" and is_fractional(self.units.weights).any():
            raise InputError("This needs the binomial distribution, but some trials are not whole.")


def _at(family: Family, spread: Any) -> Family:
    name = spread_of(family)
    return family if name is None else family.with_values({name: spread})


def _mean_and_slopes(family: Family, eta: Array, spread: Array, weights: Array) -> Any:
    def mean(eta: Array, spread: Array) -> Array:
        return response_mean(family, eta, _at(family, spread).dispersion, weights)

    (value, slope), ones = jax.linearize(mean, eta, spread), jnp.ones_like(eta)
    return value, slope(ones, 0 * ones), slope(0 * ones, ones)


def _log_density(family: Family, eta: Array, spread: Array, weights: Array, y: Array) -> Array:
    family = _at(family, spread)
    return family.log_prob(y, eta, family.dispersion, weights)


def _log_mass(
    family: Family, eta: Array, spread: Array, weights: Array, lower: Array, upper: Array
) -> Array:
    family = _at(family, spread)
    return censored_log_prob(family, lower, upper, eta, family.dispersion, weights)


def _log_tails(family: Family, eta: Array, spread: Array, weights: Array, y: Array) -> Any:
    family = _at(family, spread)
    return family.log_tails(y, eta, family.dispersion, weights)
