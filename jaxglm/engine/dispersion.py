"""The maximum-likelihood dispersion of an exponential dispersion model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.families import Family


def saturated_slope(family: Family, y: Array, weights: Array, dispersion: Array) -> Array:
    """−2 ∂/∂log φ of a row's saturated log-likelihood: 1 for normal data, near 1 for others."""

    def saturated(dispersion: Array) -> Array:
        return family.saturated_log_prob(y, dispersion, weights)

    return -2 * jax.jvp(saturated, (dispersion,), (dispersion,))[1] + jnp.zeros_like(y)


def ml_dispersion(
    deviance: np.ndarray, nobs: np.ndarray, slope: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Solve φ slope(φ) = D, elementwise, where `slope` sums `saturated_slope` over the rows.

    On the log scale the left side is nearly linear, so the secant method needs few steps.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        target, u = np.log(deviance), np.log(deviance / nobs)
        last_u, last_gap = u, np.zeros_like(u)
        for _ in range(50):
            gap = u + np.log(slope(np.exp(u))) - target
            if not (np.abs(gap) > 1e-13).any():
                break
            rise = (gap - last_gap) / (u - last_u)
            last_u, last_gap = u, gap
            u = u - gap / np.where(np.isfinite(rise), np.clip(rise, 0.1, 10), 1)
    return np.where(deviance == 0, 0, np.exp(u))
