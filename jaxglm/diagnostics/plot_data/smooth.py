"""Cleveland's robust LOWESS, for many responses at once."""

from typing import NamedTuple

import numpy as np

SPAN = 2 / 3
_ROBUST_PASSES = 3
_MOST_ANCHORS = 80


class Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray


def lowess(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray | None = None,
    *,
    span: float = SPAN,
    robust: bool = True,
) -> Curve:
    """Local lines through the nearest `span` of the points, for each row of y.

    Parameters
    ----------
    x : (n,) array
    y : (k, n) array
    weights : (n,) array, optional
        Precisions.

    Returns
    -------
    Curve
        x of shape (m,) and y of shape (k, m), at up to 80 of the distinct values of x.
    """
    anchors = _anchors(x)
    offsets = x - anchors[:, None]
    distances = np.abs(offsets)
    neighbours = int(np.clip(span * len(x) + 1e-7, min(2, len(x)), len(x)))
    radius = np.partition(distances, neighbours - 1, axis=1)[:, neighbours - 1, None]
    # Among ties the radius is 0, and only the tied points count.
    radius = np.maximum(radius, 1e-9 * np.ptp(x) + np.finfo(float).tiny)
    u = np.clip(offsets, -radius, radius) / radius
    kernel = 1 - np.abs(u * u * u)
    kernel *= kernel * kernel
    moments = np.concatenate([kernel, kernel * u, kernel * u * u]).T

    precision = np.ones(len(x)) if weights is None else weights
    trust, fitted = np.ones(y.shape), np.zeros((len(y), len(anchors)))
    for passes_left in range(_ROBUST_PASSES * robust, -1, -1):
        fitted = _local_lines(moments, precision * trust, y, fitted)
        if passes_left:
            errors = np.abs(y - [np.interp(x, anchors, row) for row in fitted]) * np.sqrt(precision)
            limit = 6 * np.median(errors, axis=1, keepdims=True)
            # Where most points lie on the curve, there is no scale to judge the others by.
            limit[limit <= 1e-7 * errors.mean(axis=1, keepdims=True)] = np.inf
            trust = (1 - np.minimum(errors / limit, 1) ** 2) ** 2
    return Curve(anchors, fitted)


def smooths(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray | None = None,
    *,
    log: bool = False,
    span: float = SPAN,
    robust: bool = True,
) -> list[Curve]:
    """A curve for each row of y, whose x is shared, shape (n,), or its own, shape (k, n).

    Points that are not finite in some row are left out of all. With `log`, the smoothing is in
    log x. The list is empty where the first row has too few points, or only one x.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        x = np.atleast_2d(np.log(x) if log else x)
    known = np.isfinite(x).all(axis=0) & np.isfinite(y).all(axis=0)
    x, y, weights = x[:, known], y[:, known], None if weights is None else weights[known]
    if known.sum() < 6 or np.ptp(x[0]) <= 1e-12 * np.abs(x[0]).max():
        return []
    curves = []
    for own_x, rows in zip(x, np.split(y, len(x)), strict=True):
        anchors, fitted = lowess(own_x, rows, weights, span=span, robust=robust)
        curves += [Curve(np.exp(anchors) if log else anchors, row) for row in fitted]
    return curves


def _anchors(x: np.ndarray) -> np.ndarray:
    """Values of x that cover both its range and the places where it is dense."""
    distinct = np.unique(x)
    if len(distinct) <= _MOST_ANCHORS:
        return distinct
    shares = np.linspace(0, 1, _MOST_ANCHORS // 2)
    by_value = np.searchsorted(distinct, distinct[0] + shares[:-1] * np.ptp(distinct))
    return distinct[np.union1d(by_value, np.rint(shares * (len(distinct) - 1)).astype(int))]


def _local_lines(
    moments: np.ndarray, weights: np.ndarray, y: np.ndarray, previous: np.ndarray
) -> np.ndarray:
    """Each weighted line's height at its anchor; `previous` where no point has any weight."""
    mass, sum_u, sum_uu = np.split(weights @ moments, 3, axis=1)
    sum_y, sum_uy, _ = np.split((weights * y) @ moments, 3, axis=1)
    total = np.where(mass > 0, mass, 1)
    centre, level = sum_u / total, sum_y / total
    spread = sum_uu / total - centre**2
    slope = (sum_uy / total - centre * level) / np.where(spread > 1e-6, spread, np.inf)
    return np.where(mass > 0, level - slope * centre, previous)
