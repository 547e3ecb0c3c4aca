"""The derivative of an expression that can only be evaluated, and may have steps and limits."""

from collections.abc import Callable

import numpy as np

from jaxglm.errors import InputError

#: The values (n, k) of some rows, given by position, where the variable has these values.
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]


def rates(evaluate: Evaluate, x: np.ndarray, here: np.ndarray, known: np.ndarray) -> np.ndarray:
    """d/dx of the (n, k) values `here`; NaN where it is infinite. `known` is x in the fit.

    Each side of x gives a difference of second order, which counts only if the expression is
    nearly straight there. So no difference spans a step, or leaves a spline's range. Rows with no
    such side try again from closer by.
    """
    spread, span = known.std() or 1.0, (known.min(), known.max())
    result, rows = np.full(here.shape, np.nan), np.arange(len(x))
    rounding = 1e-14 * np.abs(here).max(axis=0)
    last = np.minimum(1e-10 * spread, np.where(x == 0, np.inf, 1e-5 * np.abs(x)))
    for size in (1e-5 * spread, 1e-8 * spread, last):
        grain = np.spacing(np.abs(x))
        step = np.exp2(np.ceil(np.log2(np.maximum(size, 1e3 * grain))))[rows, None]
        points = [x[rows] + k * step[:, 0] for k in (1, -1, 2, -2)]
        found = np.array([_where_defined(evaluate, rows, at, span, here) for at in points])
        near, far = found[:2] - here[rows], found[2:] - found[:2]
        straight = abs(far - near) <= (1e-4 + 4 * grain[rows, None] / step) * abs(near) + rounding
        right, left = np.where(straight, (3 * near - far) / (2 * step), 0)
        with np.errstate(invalid="ignore"):
            mean = (right - left) / straight.sum(axis=0)
        result[rows] = np.where(np.isnan(result[rows]), mean, result[rows])
        if not np.isnan(result).any():
            return result
        tried, rows = rows, np.flatnonzero(np.isnan(result).any(axis=1))
    # What is left is a root's vertical start, or else flat: a point apart, or a power's start.
    vertical = ((abs(far) < abs(near)) & (abs(near) < 20 * abs(far))).any(axis=0)
    flat = ~vertical & ~np.isnan(far).all(axis=0)
    result[tried] = np.where(np.isnan(result[tried]) & flat, 0, result[tried])
    return result


def _where_defined(
    evaluate: Evaluate, rows: np.ndarray, x: np.ndarray, span: tuple[float, float], like: np.ndarray
) -> np.ndarray:
    """The values, with NaN for rows that the expression refuses: above all those beyond `span`."""
    try:
        return evaluate(rows, x)
    except InputError:
        values, inside = np.full((len(x), like.shape[1]), np.nan), (span[0] <= x) & (x <= span[1])
    parts = np.array_split(np.arange(len(x)), 2) if inside.all() else [np.flatnonzero(inside)]
    for part in parts:
        if 0 < len(part) < len(x):
            values[part] = _where_defined(evaluate, rows[part], x[part], span, like)
    return values
