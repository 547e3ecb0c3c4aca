"""The Tweedie density for powers p > 1.

By the family's scale invariance the density at μ = y depends on two numbers only, p and
ξ = φ y^(p−2). It is found in one of three ways, each a sum of terms that do not cancel:

- small ξ: the saddlepoint expansion;
- p < 2: the Poisson mixture of gamma densities;
- p near or above 2, or a mixture of many terms: Fourier inversion along the path of steepest
  descent (Zolotarev's integral), in a form that is smooth through p = 2.

Elements with the same p share their nodes, so a term costs each of them one exponential.
The sums are loops that stop on their own, and at once for an element that does not need them. They
carry their own derivatives, so memory is linear in the number of elements in reverse mode too.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.special._partials import Index, from_partials, on_whole_arrays, partial_derivatives
from jaxglm.special.elementary import HALF_LOG_2PI, polynomial, stirling_remainder
from jaxglm.special.power import exprel

#: The powers, other than 0 and 1, over which the functions are tested. Outside, they may give NaN.
POWER_RANGE = (1.001, 50.0)
MAX_TERMS = 20_000
#: A function of log ξ and p, which is right at one point, with some derivatives.
_Local = Callable[[Array, Array], Array]

# Coefficients of ξ, ξ², … in log f + ½ log 2πξ: a denominator and a polynomial in p. They follow
# from the cumulants 1, p, p (2p − 1), … by Lagrange inversion. At p = 2 this is Stirling's series.
# fmt: off
_SADDLEPOINT = (
    (24, (0, -3, 1)),
    (48, (0, 6, -11, 6, -1)),
    (5760, (0, -1800, 6234, -8103, 4973, -1449, 161)),
    (5760, (0, 7560, -38736, 81276, -90883, 58680, -21934, 4404, -367)),
    (2903040, (0, -22861440, 155119536, -451549188, 742110984, -760525371, 504939661,
               -217532982, 58714486, -9019275, 601285)),
)
# fmt: on
# sin(x) / x and (1 − cos x) / x² as polynomials in x², for |x| ≤ π.
_SINC = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(15))
_VERSINE = tuple((-1) ** k / math.factorial(2 * k + 2) for k in range(15))


def tweedie_log_peak(y: Array, dispersion: Array, power: Array) -> Array:
    """The log density at μ = y, for p > 1; 0 at y = 0.

    It can be differentiated to any order in all three arguments, in either mode.
    """
    log_y = jnp.log(jnp.where(y > 0, y, 1))
    log_xi = jnp.log(dispersion) + (power - 2) * log_y
    power = jnp.asarray(power, log_xi.dtype)
    needed = (y > 0) & (power > 1) & jnp.isfinite(log_xi)
    (log_f,) = from_partials(_peak_partials, ((),), (log_xi, power), needed)
    return jnp.where(y == 0, 0, log_f - log_y)


def _peak_partials(indices: tuple[Index, ...], point: Any, needed: Array) -> tuple[Array, ...]:
    return on_whole_arrays(partial(_standard_peak, indices), point, needed)


@partial(jax.jit, static_argnums=0)
def _standard_peak(indices: tuple[Index, ...], point: Any, needed: Array) -> tuple[Array, ...]:
    """Partial derivatives of the log density at y = μ = 1, in log ξ and p."""
    (log_xi, power), order = point, max(map(len, indices))
    smooth = is_smooth(log_xi, power)
    by_expansion = needed & smooth & (log_xi < jnp.log(0.01 / power**2))
    # Near 2 the series' derivatives in p cancel by powers of 2 − p, and the integral cancels only
    # by a factor ξ^((2−p)/(p−1)).
    near_two = (power > 1.8) & ((2 - power) * log_xi < 4)
    by_contour = needed & ~by_expansion & (smooth | near_two)
    by_series = needed & ~by_expansion & ~by_contour

    found = [jnp.full_like(log_xi, 0 if index else jnp.nan) for index in indices]
    for method, chosen, valid in (
        (_expansion, by_expansion, power > 1),
        (_contour, by_contour, power > 1),
        (_series, by_series, (power > 1) & (power < 2)),
    ):
        safe = jnp.where(chosen, log_xi, 0), jnp.where(valid, power, 1.5)
        own = partial_derivatives(method(*safe, chosen, order), indices, *safe)
        found = [jnp.where(chosen, *pair) for pair in zip(own, found, strict=True)]
    return tuple(found)


def is_smooth(log_xi: Array, power: Array) -> Array:
    """Whether the saddlepoint at z = 1 is the only one that counts.

    Below 2 that takes a Poisson count whose mean, given y, is far from 0, and whose variance is so
    large that the density does not ripple around the whole numbers.
    """
    count = jnp.exp(-log_xi) / (2 - power)
    return (power >= 2) | ((count > 42 * (power - 1)) & (count * (power - 1) > 2.5))


def log_negligible(x: Array) -> float:
    """How far below the largest term, on the log scale, a sum in the type of x may stop."""
    return math.log(jnp.finfo(x.dtype).eps)


def terms_per_turn(x: Array, count: int = 16) -> Array:
    """0, 1, … along a new first axis, since for few elements turns cost more than terms.

    For many it is the scalar 0: even an axis of length 1 slows XLA's loops.
    """
    if x.size > 256:
        return jnp.zeros((), x.dtype)
    return jnp.arange(count, dtype=x.dtype).reshape(-1, *[1] * x.ndim)


def end_turn(going: Array, more: Array, terms: Array) -> tuple[Array, Array]:
    """Who goes on, and the sum of a turn's terms, given whether each term asks for another."""
    if more.ndim == going.ndim:
        return going & more, jnp.where(going, terms, 0)
    wanted = going & jnp.concatenate([jnp.ones_like(more[:1]), more[:-1]])
    return going & more.all(axis=0), jnp.where(wanted, terms, 0).sum(axis=-more.ndim)


def _expansion(log_xi: Array, *_: Any) -> _Local:
    table = np.array([np.pad(row, (0, 11 - len(row))) / divisor for divisor, row in _SADDLEPOINT])
    table, degrees = table.astype(log_xi.dtype), np.arange(11, dtype=log_xi.dtype)

    def log_f(log_xi: Array, power: Array) -> Array:
        # A sum along an axis keeps the graph of its derivatives small.
        coefficients = jnp.sum(table * power[..., None, None] ** degrees, axis=-1)
        xi, total = jnp.exp(log_xi), jnp.zeros_like(log_xi)
        for coefficient in jnp.unstack(coefficients, axis=-1)[::-1]:
            total = xi * (total + coefficient)
        return total - HALF_LOG_2PI - log_xi / 2

    return log_f


def _series(log_xi: Array, power: Array, active: Array, order: int) -> _Local:
    """Σⱼ Poisson(j; m) Gamma(1; shape j a, rate m a), with m = 1 / (ξ (2 − p)).

    In Stirling's form the term is √a / 2π · exp(−(1 + a) D(j, m) − S(j) − S(j a)), with D the
    Poisson divergence and S the remainder. Terms are taken relative to the largest, j = `peak`.
    """

    def shape_and_mean(log_xi: Array, power: Array) -> tuple[Array, Array]:
        return (2 - power) / (power - 1), -log_xi - jnp.log(2 - power)

    a, log_m = shape_and_mean(log_xi, power)
    below = jnp.maximum(jnp.floor(jnp.exp(log_m)), 1)
    peak = below + (log_m + 1 > jnp.log(below + 1) + below * jnp.log1p(1 / below))
    scale = stirling_remainder(1 / (peak * a))
    grid = (peak, peak * (jnp.log(peak) - 1), scale)
    total = _sum(_series_term, order, (1 + a) * log_m, a, grid, active)

    def log_f(log_xi: Array, power: Array) -> Array:
        a, log_m = shape_and_mean(log_xi, power)
        log_ratio = log_m - jnp.log(peak)
        divergence = peak * (jnp.expm1(log_ratio) - log_ratio)
        front = jnp.log(a) / 2 - 2 * HALF_LOG_2PI - (1 + a) * divergence - scale
        return front + jnp.log(total((1 + a) * log_m, a))

    return log_f


def _series_term(index: Array, x: Array, a: Array, grid: tuple) -> tuple[Array, Array, Array]:
    (peak, at_peak, scale), j = grid, index + 1
    remainders = stirling_remainder(1 / j) + stirling_remainder(1 / (j * a))
    log_term = x * (j - peak) - (1 + a) * (j * (jnp.log(j) - 1) - at_peak) - (remainders - scale)
    return jnp.exp(log_term), j - peak, (j <= peak) | (log_term > log_negligible(x) + 2)


class PathPoint(NamedTuple):
    """A point z = r e^(iθ) on the path of steepest descent of h(z) = z − 1 − (z^α − 1) / α."""

    #: B(θ) = 1 − α h / (1 − α), Zolotarev's function scaled to B(0) = 1.
    zolotarev: Array
    h: Array
    log_radius: Array


def descent_path(theta: Array, sine: Array, alpha: Array) -> PathPoint:
    """The path at angle θ, given sin θ, for the stable index α = (p − 2) / (p − 1)."""
    square, stretch = (alpha * theta) ** 2, theta / sine
    ratio = polynomial(_SINC, square) * stretch
    log_radius = jnp.log(ratio) / (1 - alpha)
    # B = (1 + α q) r^α, arranged so that B − 1 can be divided by α = 0.
    q = (1 - ratio * jnp.cos(theta) - alpha * theta**2 * polynomial(_VERSINE, square)) / (1 - alpha)
    growth = log_radius * exprel(alpha * log_radius)
    excess = q + (1 + alpha * q) * growth
    return PathPoint(1 + alpha * excess, (alpha - 1) * excess, log_radius)


def path_angle(t: Array) -> tuple[Array, Array, Array]:
    """θ = π tanh(t / 2), sin θ and dθ/dt. In t the integrands suit the trapezoidal rule."""
    theta, rest = jnp.pi * jnp.tanh(t / 2), 2 * jnp.pi / (1 + jnp.exp(t))
    return theta, jnp.sin(jnp.minimum(theta, rest)), rest * (1 - rest / (2 * jnp.pi))


def path_step(log_xi: Array, power: Array) -> Array:
    """A step in t that resolves both the bell at the saddle and the cliff at large ξ."""
    return 1 / jnp.hypot(2.4 * jnp.exp(-log_xi / 2) / (power - 1), 3.6 * (power - 1) + 1)


def _contour(log_xi: Array, power: Array, active: Array, order: int) -> _Local:
    """(λ / π) ∫₀^π B(θ) exp(λ h(θ)) dθ, with λ = 1 / (ξ (p − 1))."""
    shape = (1,) * (log_xi.ndim - power.ndim) + power.shape
    shared = tuple(axis for axis, size in enumerate(shape) if size == 1)
    smallest = jnp.min(log_xi, shared, keepdims=True, where=active, initial=jnp.inf)
    step, fixed = path_step(smallest, power), -log_xi - jnp.log(power - 1)
    x, alpha = jnp.ones((), fixed.dtype), (power - 2) / (power - 1)
    total = _sum(_contour_term, order, x, alpha, (step, jnp.exp(fixed)), active)

    def log_f(log_xi: Array, power: Array) -> Array:
        log_rate, alpha = -log_xi - jnp.log(power - 1), (power - 2) / (power - 1)
        return log_rate + jnp.log(step / jnp.pi * total(jnp.exp(log_rate - fixed), alpha))

    return log_f


def _contour_term(index: Array, x: Array, alpha: Array, grid: tuple) -> tuple[Array, Array, Array]:
    step, rate = grid
    theta, sine, slope = path_angle((index + 0.5) * step)
    point = descent_path(theta, sine, alpha)
    exponent = rate * point.h
    term = slope * point.zolotarev * jnp.exp(x * exponent)
    return term, exponent, exponent > log_negligible(x) - 4


def _sum(term: Callable, order: int, x: Array, shape: Array, grid: tuple, active: Array) -> _Local:
    """Σ term as a function of x and s near this point. One loop finds all partials up to `order`.

    `term(index, x, s, grid)` gives a term of the form W(s) exp(x Z(s)), Z, and whether to go on.
    The sum does not depend on the grid, which therefore has no derivative.
    """
    keys = [(i, k) for i in range(order + 1) for k in range(order + 1 - i)]

    turn = terms_per_turn(jnp.asarray(active, x.dtype))

    def add(state: tuple) -> tuple:
        index, going, sums = state

        def in_x(s: Array) -> tuple[dict, Array]:
            value, slope, more = term(index + turn, x, s, grid)
            return {(i, 0): value * slope**i for i in range(order + 1)}, more

        def deeper(lower: Callable, k: int, s: Array) -> tuple[dict, Array]:
            values, slopes, more = jax.jvp(lower, (s,), (jnp.ones_like(s),), has_aux=True)
            return values | {(i, k): slopes[i, k - 1] for i in range(order + 1 - k)}, more

        derivatives: Callable = in_x
        for k in range(1, order + 1):
            derivatives = partial(deeper, derivatives, k)
        terms, more = derivatives(shape)
        going, added = end_turn(going, more, jnp.stack([terms[key] for key in keys]))
        return index + turn.size, going, sums + added

    start = (jnp.zeros((), x.dtype), active, jnp.zeros((len(keys), *active.shape), x.dtype))
    _, unfinished, sums = jax.lax.while_loop(
        lambda state: jnp.any(state[1]) & (state[0] < MAX_TERMS), add, start
    )
    table = dict(zip(keys, jnp.where(unfinished, jnp.nan, sums), strict=True))
    return lambda x, s: from_partials(_look_up, ((),), (x, s), table)[0]


def _look_up(indices: tuple[Index, ...], _: Any, table: dict[Any, Array]) -> tuple[Array, ...]:
    return tuple(table[index.count(0), index.count(1)] for index in indices)
