"""Differentiable quadrature for quasi-deviances that have no closed form."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

Integrand = Callable[[Array], Array]


def gauss_legendre(f: Integrand, lower: Array, upper: Array, nodes: int) -> Array:
    """∫ f from `lower` to `upper`, elementwise. `f` gets the nodes along a new first axis."""
    points, weights = (
        np.reshape(part, (-1,) + (1,) * jnp.ndim(lower)).astype(lower.dtype)
        for part in np.polynomial.legendre.leggauss(nodes)
    )
    half = (upper - lower) / 2
    return half * jnp.sum(weights * f(lower + half * (1 + points)), axis=0)


def integrate(
    f: Integrand, lower: Array, upper: Array, *, centre: Array, open_ended: Array, nodes: int
) -> Array:
    """∫ f from `lower` to `upper`, for an f that is close to an exponential far from `centre`.

    Parameters
    ----------
    f : callable
        Elementwise; it may close over parameters, in which the integral can be differentiated.
    lower, upper, centre : arrays of one shape
        The nodes are densest around `centre`.
    open_ended : bool array
        Where true, the integral goes on from `upper` to infinity, with f continued as an
        exponential. That stays accurate however slowly f decays, and is infinite if it does not.
    nodes : int
    """
    start, centre = stop_gradient((lower, centre))

    def stretched(v: Array) -> Array:
        grow = jnp.exp(v)
        return f(centre + (grow - 1 / grow)) * (grow + 1 / grow)

    ends = jnp.arcsinh((start - centre) / 2), jnp.arcsinh((upper - centre) / 2)
    body = gauss_legendre(stretched, *ends, nodes)
    # This piece has no length, but gives the exact derivatives in `lower` up to the sixth, so a
    # Newton step in the mean never differentiates the long rule.
    body += gauss_legendre(f, lower, start, 3)

    height, slope = jax.jvp(f, (upper,), (jnp.ones_like(upper),))
    decays = open_ended & (height * slope * (upper - start) < 0)
    tail = -height * (height / jnp.where(decays, slope, 1))
    return body + jnp.where(decays, tail, jnp.where(open_ended & (height != 0), jnp.inf, 0))
