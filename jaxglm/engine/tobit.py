"""The Tobit likelihood's first two derivatives in closed form.

They are what automatic differentiation gives, at a quarter of the cost of a pass: one polynomial,
one exponential and one logarithm for each row.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxglm.special.elementary import HALF_LOG_2PI
from jaxglm.special.normal import mills_ratio


def tobit_derivatives(
    residual: Array, side: Array, log_dispersion: Any, weights: Array
) -> tuple[Array, list[Array], list[list[Array]]]:
    """Minus a normal row's log-likelihood, with its gradient and Hessian in (mean, log φ).

    `residual` is the value or limit less the mean. `side` is −1 where the response lies below
    that limit, 1 where it lies above, and 0 where it is exact.
    """
    exact = side == 0
    scale = jnp.where(side > 0, -1, 1) * jnp.sqrt(weights) * jnp.exp(-log_dispersion / 2)
    z = residual * scale
    # Φ(z) is `factor` times the normal density below 0, and `factor` itself above.
    ratio, density = mills_ratio(jnp.abs(z)), jnp.exp(-z * z / 2 - HALF_LOG_2PI)
    factor = jnp.where(z < 0, ratio, 1 - ratio * density)
    loss = jnp.where(exact | (z < 0), z * z / 2 + HALF_LOG_2PI, 0)
    loss -= jnp.log(jnp.where(exact, scale, factor))

    # The log-likelihood's slope and minus its curvature in z. Far out, z + slope would cancel.
    slope = jnp.where(exact, -z, jnp.where(z < 0, 1, density) / factor)
    far = z < -(jnp.finfo(z.dtype).eps ** (-1 / 6))
    bend = jnp.where(exact, 1, jnp.where(far, 1 - 1 / (z * z), slope * (z + slope)))
    mixed = (bend * z - slope) / 2
    gradient = [slope * scale, (slope * z + exact) / 2]
    return loss, gradient, [[bend * scale * scale, mixed * scale], [mixed * scale, mixed * z / 2]]
