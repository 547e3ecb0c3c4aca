"""Check the shapes and dtypes that the pure functions are given. Values are never inspected."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding

from jaxglm.engine.design import Design
from jaxglm.engine.glm_objective import Rows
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

    vectors = {"y": y, "weights": weights, "frequencies": frequencies, "offset": offset}
    for name, values in vectors.items():
        if values is not None and np.shape(values) not in ((), np.shape(y)):
            raise InputError(f"{name} must have shape {y.shape} like y, not {np.shape(values)}.")
    given = [
        v if v is None or isinstance(v, Array) else np.asarray(v, dtype) for v in vectors.values()
    ]
    return Design(jnp.asarray(_automatic(X), dtype)), _rows(dtype, *map(_automatic, given))


@partial(jax.jit, static_argnums=0)
def _rows(dtype: Any, y: Array, *others: Array | None) -> Rows:
    """One program, rather than one for each operation; the vectors are sharded like y."""
    y = y.astype(dtype)
    filled = (d if v is None else v.astype(dtype) for v, d in zip(others, (1, 1, 0), strict=True))
    return Rows(y, *(jnp.zeros_like(y) + values for values in filled))


def _automatic(array: Any) -> Any:
    """Leave the sharding of intermediate results to the compiler, on explicit axes too."""
    if not isinstance(array, Array) or not jax.typeof(array).sharding.mesh.explicit_axes:
        return array
    if isinstance(array, jax.core.Tracer):
        raise InputError(
            "Inside a transformation, sharded input needs a mesh with automatic axes: "
            "jax.make_mesh(shape, names, axis_types=(jax.sharding.AxisType.Auto, ...))."
        )
    sharding: Any = array.sharding
    automatic = (AxisType.Auto,) * len(sharding.mesh.axis_names)
    mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names, axis_types=automatic)
    return jax.device_put(array, NamedSharding(mesh, sharding.spec))
