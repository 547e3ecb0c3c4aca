"""Draws for the `simulate` methods."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxglm._checks import check_count
from jaxglm._compile import compiled
from jaxglm.engine import elementwise
from jaxglm.engine.rowwise import as_arrays, in_rows
from jaxglm.engine.samplers import sampler_of
from jaxglm.engine.seeds import generator, random_key
from jaxglm.errors import InputError
from jaxglm.families import Family

_MAX_VALUES = 2**29
_SHORT_TILE = 1024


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
    """An (n, draws) array of responses; NaN where the mean is invalid."""
    draws = check_draws(draws, len(eta))
    columns = [np.array(c, float) for c in np.broadcast_arrays(eta, dispersion, weights)]
    mu = elementwise.mean(family, columns[0])
    valid = (mu >= family.support.lower) & (mu <= family.support.upper)
    valid |= family.predicts_mean & np.isfinite(mu)  # μ may lie beyond a limit of truncation.
    if (sampler := sampler_of(family)) is None:
        values = _draw_on_tiles(family, random_key(seed), draws, columns)
    else:
        valid &= np.isfinite(mu) & (columns[1] >= 0) & (columns[2] > 0)
        # A stream for each stage, so that the first draws do not depend on how many follow.
        streams = generator(seed, 0x6472).spawn(2)
        mu, phi, weights = (np.where(valid, c, 1) for c in (mu, *columns[1:]))
        with np.errstate(all="ignore"):
            values = sampler(family, streams, np.broadcast_to(mu, (draws, len(mu))), phi, weights)
        if family.predicts_mean and (left := np.isnan(values).any(axis=0) & valid).any():
            own = in_rows(family, left), random_key(seed), draws, [c[left] for c in columns]
            values[:, left] = _draw_on_tiles(*own)
    values[:, ~valid] = np.nan
    return values.T


def _draw_on_tiles(family: Family, key: Array, draws: int, columns: list[np.ndarray]) -> np.ndarray:
    """The family's own sampler, compiled for one of two lengths."""
    n = len(columns[0])
    tile, values = _SHORT_TILE if n <= 8 * _SHORT_TILE else 16 * _SHORT_TILE, np.empty(draws * n)
    for start in range(0, len(values), tile):
        rows, part = np.arange(start, start + tile) % n, values[start : start + tile]
        own = as_arrays(in_rows(family, rows))
        found = _draw_tile(own, key, np.uint32(start), *(c[rows] for c in columns))
        part[:] = np.asarray(found)[: len(part)]
    return values.reshape(draws, n)


@partial(compiled, up_to=_SHORT_TILE)
def _draw_tile(family: Family, key: Array, index: Array, *columns: Array) -> Array:
    return family.sample(jax.random.fold_in(key, index), *columns)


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
    rng, count, draws = generator(seed), int(codes.max()) + 1, check_draws(draws, len(eta))
    shifted = np.concatenate([eta + intercepts(rng, count)[codes] for _ in range(draws)])
    values = draw(family, shifted, np.tile(weights, draws), family.dispersion, 1, seed)
    return values.reshape(draws, len(eta)).T
