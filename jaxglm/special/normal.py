"""Tails of the normal and inverse Gaussian distributions, both through Mills' ratio."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxglm.special._tail_pair import Tails, from_one_side, with_ends
from jaxglm.special.arguments import as_floats
from jaxglm.special.elementary import HALF_LOG_2PI, polynomial

# Chebyshev interpolant of (t + 6) R(t) in u = (t − 4) / (t + 6), which maps t ≥ −1 onto [−1, 1).
# Computed with mpmath.chebyfit at 50 digits; its error is 6e-18.
_MILLS = (
    *(2.3665238291356068, -2.972523005440125, 3.233684925249841, -3.0463499944428754),
    *(2.4722675949921165, -1.7079824834754673, 0.9819817195347642, -0.4492839088143997),
    *(0.14697144182962973, -0.021832097099418867, -0.008182485729789826, 0.0059083190572118355),
    *(-0.000851243413201698, -0.0006034829828844788, 0.0002781189640229215, 3.681177223759297e-05),
    *(-5.203528170812465e-05, 1.02955061053155e-06, 9.023283611513216e-06, -8.974468075912449e-07),
    *(-1.6044994199345865e-06, 2.1207776489544842e-07, 2.8375448859265737e-07),
    *(-3.61182081232786e-08, -4.2167769872300125e-08, 4.390955391847189e-09),
    *(3.607044309135746e-09, -2.8782993356951753e-10),
)


def mills_ratio(t: Array) -> Array:
    """R(t) = P(Z > t) / φ(t) for t ≥ −1. One smooth formula, so no derivative cancels."""
    reciprocal = 1 / (t + 6)
    return polynomial(_MILLS, 1 - 10 * reciprocal) * reciprocal


@jax.jit
def normal_tails(z: ArrayLike) -> Tails:
    """log P(Z ≤ z) and log P(Z > z) for a standard normal Z."""
    (z,) = as_floats(z)
    lower = z < 0
    t = jnp.where(jnp.isinf(z), 0, jnp.where(lower, -z, z))
    log_tail = jnp.log(mills_ratio(t)) - t * t / 2 - HALF_LOG_2PI
    other = jnp.log1p(-jnp.exp(log_tail))
    tails = jnp.where(lower, log_tail, other), jnp.where(lower, other, log_tail)
    return with_ends(tails, z == -jnp.inf, z == jnp.inf)


@jax.jit
def inverse_gaussian_tails(y: ArrayLike, mu: ArrayLike, dispersion: ArrayLike) -> Tails:
    """log P(Y ≤ y) and log P(Y > y) for an inverse Gaussian Y with variance dispersion · μ³."""
    y, mu, dispersion = as_floats(y, mu, dispersion)
    below, above = y <= 0, y == jnp.inf
    y = jnp.where(below | above, 1, y)
    # With z = (y/μ − 1) / √(φy) and z + gap = (y/μ + 1) / √(φy), the two tails are
    # φ(z) [R(−z) + R(z + gap)] and φ(z) [R(z) − R(z + gap)].
    gap = 2 / jnp.sqrt(dispersion * y)
    z = (y / mu - 1) * gap / 2
    lower = z < -0.5
    t = jnp.where(lower, -z, z)

    # Across a narrow gap the difference cancels, so R' is integrated over it instead.
    narrow = ~lower & (gap < jnp.finfo(y.dtype).eps ** 0.2 * (2 + t))
    inset = jnp.where(narrow, gap * (1 - 3**-0.5) / 2, 0)  # the two Gauss-Legendre nodes
    points = jnp.stack([t + inset, z + gap - inset])
    ratio, slope = jax.jvp(mills_ratio, (points,), (jnp.ones_like(points),))
    integrated = -gap * (slope[0] + slope[1]) / 2
    direct = ratio[0] + jnp.where(lower, ratio[1], -ratio[1])

    log_tail = jnp.log(jnp.where(narrow, integrated, direct)) - z * z / 2 - HALF_LOG_2PI
    return with_ends(from_one_side(jnp.where(mu > 0, log_tail, jnp.nan), lower), below, above)
