"""Both log tails of the standard distributions, with derivatives of any order in every parameter.

Each function is elementwise, broadcasts, follows the dtype of its input and returns the pair
(log P(Y ≤ y), log P(Y > y)). Beyond the support the values are exactly 0 and −∞, with zero
derivatives. Parameters outside their range give NaN.

The relative error of a probability is about 1e-13, plus what a change of the arguments in their
last digit would cause. For a shape a far below 1, the smaller tail has an error of 1e-15 / a.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxglm.special._partials import compiled_alone
from jaxglm.special._tail_pair import Tails, with_ends
from jaxglm.special.arguments import as_floats
from jaxglm.special.incomplete import incomplete
from jaxglm.special.normal import inverse_gaussian_tails, normal_tails

__all__ = [
    "beta_tails",
    "binomial_tails",
    "gamma_tails",
    "inverse_gaussian_tails",
    "negative_binomial_tails",
    "normal_tails",
    "poisson_tails",
]


@compiled_alone
def gamma_tails(shape: ArrayLike, x: ArrayLike) -> Tails:
    """log P(X ≤ x) and log P(X > x) for a gamma variable X of unit scale."""
    shape, x = as_floats(shape, x)
    below, above = x <= 0, x == jnp.inf
    return with_ends(incomplete(shape, jnp.where(below | above, 1, x)), below, above)


@compiled_alone
def beta_tails(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Tails:
    """log P(X ≤ x) and log P(X > x) for a beta variable X with shapes a and b."""
    a, b, x = as_floats(a, b, x)
    below, above = x <= 0, x >= 1
    x = jnp.where(below | above, 0.5, x)
    flip = x > 0.5
    a, b, x = jnp.where(flip, b, a), jnp.where(flip, a, b), jnp.where(flip, 1 - x, x)
    return with_ends(_swapped(incomplete(a, b * x / (1 - x), 1 / b), flip), below, above)


@compiled_alone
def poisson_tails(y: ArrayLike, mu: ArrayLike) -> Tails:
    """log P(Y ≤ y) and log P(Y > y) for a Poisson count Y with mean μ."""
    y, mu = as_floats(y, mu)
    below, above = y < 0, y == jnp.inf
    # Y > y means that event y + 1 of a unit-rate process came by time μ.
    log_sf, log_cdf = gamma_tails(_next_count(y, below | above), jnp.where(mu < 0, jnp.nan, mu))
    return with_ends((log_cdf, log_sf), below, above)


@compiled_alone
def binomial_tails(k: ArrayLike, n: ArrayLike, p: ArrayLike) -> Tails:
    """log P(K ≤ k) and log P(K > k) for the number K of successes in n trials."""
    k, n, p = as_floats(k, n, p)
    below, above = k < 0, k >= n
    a = _next_count(k, below | above)
    p = jnp.where((p < 0) | (p > 1), jnp.nan, p)
    log_sf, log_cdf = beta_tails(a, jnp.where(below | above, 1, n + 1 - a), p)
    return with_ends((log_cdf, log_sf), below, above)


@compiled_alone
def negative_binomial_tails(y: ArrayLike, mu: ArrayLike, alpha: ArrayLike) -> Tails:
    """log P(Y ≤ y) and log P(Y > y) for a count Y with mean μ and variance μ + αμ², α ≥ 0."""
    y, mu, alpha = as_floats(y, mu, alpha)
    below, above = (y < 0) | (mu == jnp.inf), (y == jnp.inf) | (mu == 0)
    a, mu = _next_count(y, below | above), jnp.where(below | above, 1, mu)
    # P(Y > y) is the beta distribution function with shapes y + 1 and 1/α at the odds αμ.
    flip = alpha * mu > 1
    b = 1 / jnp.where(flip, alpha, 1)
    tails = incomplete(
        jnp.where(flip, b, a),
        jnp.where(flip, a * b / jnp.where(flip, mu, 1), mu),
        jnp.where(flip, 1 / a, jnp.where(alpha < 0, jnp.nan, alpha)),
    )
    return with_ends(_swapped(tails, ~flip), below & (y < jnp.inf), above)


def _next_count(y: Array, unused: Array) -> Array:
    return jnp.floor(jnp.where(unused, 0, y)) + 1


def _swapped(tails: Tails, where: Array) -> Tails:
    return jnp.where(where, tails[1], tails[0]), jnp.where(where, tails[0], tails[1])
