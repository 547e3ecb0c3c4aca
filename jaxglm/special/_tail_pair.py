"""Building the pair (log P(Y ≤ y), log P(Y > y))."""

import jax.numpy as jnp
from jax import Array

from jaxglm.special.elementary import log1mexp

Tails = tuple[Array, Array]


def from_one_side(log_tail: Array, is_lower: Array) -> Tails:
    """Both tails from the one that was computed directly."""
    # Rounding must not carry a probability to 1 or past it.
    log_tail = jnp.where(log_tail >= 0, -jnp.finfo(log_tail.dtype).eps, log_tail)
    other = log1mexp(log_tail)
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


def with_ends(tails: Tails, below: Array, above: Array) -> Tails:
    """Set the exact values where y lies below or above all of the distribution."""
    log_cdf, log_sf = tails
    return (
        jnp.where(below, -jnp.inf, jnp.where(above, 0, log_cdf)),
        jnp.where(below, 0, jnp.where(above, -jnp.inf, log_sf)),
    )
