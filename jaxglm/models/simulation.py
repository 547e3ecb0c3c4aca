"""Seeds and draws for the `simulate` methods."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm._compile import compiled
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.formula.padding import pad
from jaxglm.models.base import check_count
from jaxglm.models.rowwise import as_arrays

_MAX_VALUES = 2**29


def random_key(seed: int | None) -> Array:
    """A JAX key from a seed, or from fresh entropy if it is None."""
    seed = None if seed is None else check_count("seed", seed, least=0)
    return jax.random.key(int(np.random.SeedSequence(seed).generate_state(1)[0]))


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
