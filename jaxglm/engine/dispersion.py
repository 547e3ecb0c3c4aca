"""The maximum-likelihood dispersion of an exponential dispersion model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.engine.kernel import rowwise
from jaxglm.engine.namespace import while_loop, xp
from jaxglm.families import Family


def saturated_slope(family: Family, y: Array, weights: Array, dispersion: Array) -> Array:
    """−2 ∂/∂log φ of a row's saturated log-likelihood: 1 for normal data, near 1 for others."""

    def saturated(dispersion: Array) -> Array:
        return family.saturated_log_prob(y, dispersion, weights)

    return -2 * jax.jvp(saturated, (dispersion,), (dispersion,))[1] + jnp.zeros_like(y)


def ml_dispersion(family: Family, y: Any, weights: Any, copies: Any, deviance: Any) -> Any:
    def slope(phi: Any) -> Any:
        return xp.sum(copies * rowwise(saturated_slope, family, y, weights, phi))

    return solve_dispersion(deviance, xp.sum(copies), slope)


def solve_dispersion(deviance: Any, nobs: Any, slope: Callable[[Any], Any]) -> Any:
    """Solve φ slope(φ) = D, elementwise, where `slope` sums `saturated_slope` over the rows.

    On the log scale the left side is nearly linear, so the secant method needs few steps.
    """

    def improve(state: Any) -> Any:
        count, u, last_u, last_gap = state
        gap = u + xp.log(slope(xp.exp(u))) - target
        rise = (gap - last_gap) / (u - last_u)
        return count + 1, u - gap / xp.where(xp.isfinite(rise), xp.clip(rise, 0.1, 10), 1), u, gap

    def unsettled(state: Any) -> Any:
        return (state[0] < 50) & xp.any(xp.abs(state[3]) > 512 * xp.finfo(state[1].dtype).eps)

    with np.errstate(divide="ignore", invalid="ignore"):
        target, first = xp.log(deviance), xp.log(deviance / nobs)
        u = while_loop(unsettled, improve, (xp.int32(0), first, first, xp.ones_like(first)))[1]
    return xp.where(deviance == 0, 0, xp.exp(u))
