"""Bring the arguments of a function to one type, and to one shape."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def as_floats(*values: ArrayLike) -> list[Array]:
    """The values in their common floating-point type, not broadcast."""
    dtype = jnp.result_type(*values, float)
    return [jnp.asarray(value, dtype) for value in values]


def broadcast_floats(*values: ArrayLike) -> list[Array]:
    return jnp.broadcast_arrays(*as_floats(*values))
