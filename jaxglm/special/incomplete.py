"""The incomplete gamma and beta functions, by one quadrature rule of fixed size.

Series and continued fractions need more terms as the shapes grow, and loops that JAX cannot
differentiate in reverse. Instead, the tail that leads away from the mode is integrated in the
logarithm (gamma) or the log odds (beta), where the density is smooth and log-concave. The range is
scaled to the integrand, so the cost is the same for all shapes, and a derivative of any order is
one more sum over the same nodes.

Both distributions have the form M^a (1 + αM)^−(a + 1/α) d log M. At α = 0, M is gamma with shape a.
Otherwise αM is the odds of a beta variable with shapes a and b = 1/α.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.special._partials import Index, from_partials, on_whole_arrays, partial_derivatives
from jaxglm.special._tail_pair import Tails, from_one_side
from jaxglm.special.elementary import HALF_LOG_2PI, log1p_ratio, stirling_remainder

# A small shape gives a tail too long for the nodes. Each integration by parts adds 1 to that shape.
_BY_PARTS = 3
_NODES = {4: 14, 8: 26}  # by bytes per float
# For so few values, the turns of a loop over the nodes cost more than their arithmetic.
_FEW = 256


def incomplete(a: Array, m: Array, alpha: Array | None = None) -> Tails:
    """log P(M ≤ m) and log P(M > m), for finite a, m > 0 and 0 ≤ αm ≤ 1.

    The result is smooth through α = 0. None stands for α = 0 and leaves its terms out of the graph.
    """
    spread: Any = 0.0 if alpha is None else alpha
    complement = 1 / (1 + spread * m)  # 1 − x, for the beta variable x
    bx = m * complement
    lower = bx * (1 + (a + 2) * spread) < a + 1

    # The tail is the density at m times T₀, where, for the lower tail,
    # Tₖ = (1 + (a + b + k) x Tₖ₊₁) / (a + k). The upper one swaps a with b and x with 1 − x.
    total = _integral(
        jnp.where(lower, a + _BY_PARTS, a),
        bx * (1 + (a + _BY_PARTS) * spread),
        None if alpha is None else alpha * bx,
        lower,
    )
    unit, shape = jnp.where(lower, 1, spread), jnp.where(lower, a, 1)
    point = jnp.where(lower, bx, complement)
    for k in reversed(range(_BY_PARTS)):
        total = (unit + (1 + (a + k) * spread) * point * total) / (shape + k * unit)

    log_tail = _log_density(a, m, alpha) + jnp.log(total)
    return from_one_side(log_tail, lower)


def _log_density(a: Array, m: Array, alpha: Array | None) -> Array:
    """The log density of log M, expanded about its mode a so that large shapes do not cancel."""
    if alpha is None:
        excess, ratio = m - a, m / a
        rest = -excess - stirling_remainder(1 / a)
    else:
        excess, growth = (m - a) / (1 + alpha * m), 1 + alpha * a
        ratio = m / a * growth / (1 + alpha * m)
        of_a, of_b, of_sum = stirling_remainder(
            jnp.stack(jnp.broadcast_arrays(1 / a, alpha, alpha / growth))
        )
        rest = -excess * log1p_ratio(-alpha * excess) - jnp.log(growth) / 2 + of_sum - of_a - of_b
    near = ratio > 0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess / a, 0)), jnp.log(ratio))
    return a * log_ratio + jnp.log(a) / 2 - HALF_LOG_2PI + rest


def _exponent(s: Array, shape: Array, rate: Array, x: Array | None) -> Array:
    """The log density at log m + s, less that at log m."""
    rise = jnp.expm1(s)
    return shape * s - rate * (rise if x is None else rise * log1p_ratio(x * rise))


def _integral(shape: Array, rate: Array, x: Array | None, lower: Array) -> Array:
    """∫ exp(_exponent) ds over s < 0 (lower) or s > 0, by Gauss-Legendre."""
    # The value does not depend on where the negligible rest is cut off, so no derivative does.
    end = on_whole_arrays(_reach, *jax.lax.stop_gradient((shape, rate, x)), lower)
    return jnp.abs(end) * from_partials(_node_partials, ((),), (shape, rate, x), end)[0]


def _node_partials(indices: tuple[Index, ...], *arguments: Any) -> tuple[Array, ...]:
    return on_whole_arrays(partial(_node_sums, indices), *arguments)


@partial(jax.jit, static_argnums=0)
def _node_sums(
    indices: tuple[Index, ...], parameters: tuple[Any, ...], end: Array
) -> tuple[Array, ...]:
    """Partial derivatives of the integrand's mean over (0, end)."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES[end.dtype.itemsize])

    def terms(node: Array, weight: Array) -> tuple[Array, ...]:
        def height(shape: Array, rate: Array, x: Array | None) -> Array:
            return weight * jnp.exp(_exponent(end * node, shape, rate, x))

        return partial_derivatives(height, indices, *parameters)

    def add(totals: tuple[Array, ...], node: Any) -> tuple[tuple[Array, ...], None]:
        return jax.tree.map(jnp.add, totals, terms(node[0], node[1])), None

    rule = np.stack([(nodes + 1) / 2, weights / 2], axis=1).astype(end.dtype)
    if end.size <= _FEW:
        return tuple(a.sum(axis=0) for a in terms(*rule.T.reshape(2, -1, *[1] * end.ndim)))
    return jax.lax.scan(add, (jnp.zeros_like(end),) * len(indices), rule)[0]


@jax.jit
def _reach(shape: Array, rate: Array, x: Array | None, lower: Array) -> Array:
    """About the s at which the integrand has fallen to rounding error."""
    drop = -math.log(jnp.finfo(rate.dtype).eps)
    odds: Any = 0.0 if x is None else x
    slope = jnp.abs(shape - rate)
    parabola = 2 * drop / (slope + jnp.hypot(slope, jnp.sqrt(2 * drop * rate * (1 - odds))))
    exponential = jnp.log1p((drop + shape * parabola) / rate)
    start = jnp.where(lower, -parabola, jnp.minimum(parabola, exponential))

    # The exponent is concave, so Newton's method closes in from the safe, outer side.
    def improve(_: int, s: Array) -> Array:
        rise, height = jnp.expm1(s), _exponent(s, shape, rate, x)
        return s - (height + drop) / (shape - rate * (1 + rise) / (1 + odds * rise))

    return jax.lax.fori_loop(0, 3, improve, start)
