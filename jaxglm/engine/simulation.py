"""Draws for the `simulate` methods."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm._checks import check_count
from jaxglm._compile import compiled
from jaxglm.engine.padding import pad
from jaxglm.engine.rowwise import as_arrays
from jaxglm.engine.seeds import generator, random_key
from jaxglm.errors import InputError
from jaxglm.families import Family

_MAX_VALUES = 2**29


def check_draws(draws: Any, rows: int) -> int:
    draws = check_count("The number of draws", draws)
    if draws * rows > _MAX_VALUES:
        raise InputError(
            f"{draws:,} draws of {rows:,} rows would need {8 * draws * rows / 1e9:,.1f} GB. Draw "
            f"at most {max(_MAX_VALUES // rows, 1):,} at a time, with a new seed for each batch."
        )
    return draws


def draw(
    family: Family, eta: np.ndarray, weights: Any, dispersion: Any, draws: int, seed: int | None
) -> np.ndarray:
    """An (n, draws) array of responses."""
    draws = check_draws(draws, len(eta))
    columns = [pad(np.array(c, float)) for c in np.broadcast_arrays(eta, dispersion, weights)]
    return np.asarray(_draw(as_arrays(family), random_key(seed), draws, *columns))[:, : len(eta)].T


@partial(compiled, static_argnums=2)
def _draw(family: Family, key: Array, draws: int, *columns: Array) -> Array:
    return jax.lax.map(
        lambda index: family.sample(jax.random.fold_in(key, index), *columns), jnp.arange(draws)
    )


def draw_around(
    family: Family,
    eta: np.ndarray,
    weights: np.ndarray,
    codes: np.ndarray,
    intercepts: Callable[[np.random.Generator, int], np.ndarray],
    draws: int,
    seed: int | None,
) -> np.ndarray:
    """(n, draws) responses, with new `intercepts` of the groups `codes` in each column."""
    result = np.empty((len(eta), check_draws(draws, len(eta))))
    rng, key, count = generator(seed), random_key(seed), int(codes.max()) + 1
    family, weights = as_arrays(family), pad(weights)
    for j in range(draws):
        shifted = pad(eta + intercepts(rng, count)[codes])
        result[:, j] = np.asarray(draw_once(family, key, j, shifted, weights))[: len(eta)]
    return result


@compiled
def draw_once(family: Family, key: jax.Array, index: int, eta: Any, weights: Any) -> Any:
    """Draw number `index` under the family's own dispersion; NaN where the mean is invalid."""
    mean, support = family.link.inverse(eta), family.support
    draw = family.sample(jax.random.fold_in(key, index), eta, family.dispersion, weights)
    return jnp.where((mean >= support.lower) & (mean <= support.upper), draw, np.nan)
