"""Check the shapes and dtypes that the pure functions are given. Values are never inspected."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.core.design import Design
from jaxglm.core.glm_objective import Rows
from jaxglm.errors import InputError, PrecisionWarning, warn


def as_problem(
    X: Any, y: Any, weights: Any = None, frequencies: Any = None, offset: Any = None
) -> tuple[Design, Rows]:
    """The design and rows in one floating dtype: that of X and y together."""
    X, y = (a if hasattr(a, "dtype") else np.asarray(a) for a in (X, y))
    if np.ndim(X) != 2 or np.shape(y) != np.shape(X)[:1]:
        raise InputError(
            f"X must have shape (n, p) and y shape (n,), not {np.shape(X)} and {np.shape(y)}."
        )
    dtype = jnp.promote_types(jnp.result_type(X, y, float), jnp.float32)
    if not jax.enable_x64.value and np.float64 in (X.dtype, y.dtype):
        warn(
            "The float64 input will be cut to float32, because 64-bit mode is off. Run this "
            "inside `with jax.enable_x64(True):`, or pass float32 arrays.",
            PrecisionWarning,
        )

    def column(name: str, values: Any, default: float) -> Array:
        values = jnp.asarray(default if values is None else values, dtype)
        if values.shape not in ((), np.shape(y)):
            raise InputError(f"{name} must have shape {np.shape(y)} like y, not {values.shape}.")
        return jnp.broadcast_to(values, np.shape(y))

    return Design(jnp.asarray(X, dtype)), Rows(
        column("y", y, 0),
        column("weights", weights, 1),
        column("frequencies", frequencies, 1),
        column("offset", offset, 0),
    )
