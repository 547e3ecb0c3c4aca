"""How alike residuals are, by their lag in time or their distance in space."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm._checks import check_count, check_level
from jaxglm._runtime import double_precision
from jaxglm.correlation import Spatial, numbers
from jaxglm.diagnostics.assumptions.working import in_order
from jaxglm.diagnostics.plot_data.analysis import Analysis
from jaxglm.errors import InputError

_MOST_POINTS = 2000


class Banded(NamedTuple):
    """A statistic at each `x`, and its (2, k) pointwise band under the model, if simulated."""

    x: np.ndarray
    values: np.ndarray
    band: np.ndarray | None


@double_precision
def correlogram(analysis: Analysis, lags: Any, order: Any, group: Any, level: float) -> Banded:
    analysis, frame = _with_envelope(analysis, level), analysis.frame
    own = frame.arguments if analysis.fit.model.places is not None else {}
    rows = in_order(analysis.fit, own.get("time") if order is None else order, "A correlogram")
    group, codes = own.get("group") if group is None else group, np.zeros(len(rows), int)
    if group is not None:
        codes = pd.factorize(frame.column(group, "group"))[0]
        rows = rows[np.argsort(codes[rows], kind="stable")]
    codes, longest = codes[rows], np.bincount(codes).max()
    usual = max(min(int(10 * np.log10(len(rows))), longest - 1), 1)
    if (lags := usual if lags is None else check_count("lags", lags)) >= longest:
        raise InputError(f"lags must be below the length of the longest series, {longest:,}.")
    steps, stack = np.arange(1, lags + 1), analysis.stack(analysis.scaled_kind, True)
    observed = analysis.observed(analysis.scaled_kind, True)[None, rows]
    if analysis.is_sample:
        # The simulated rows are independent, and the band narrows with the root of the pairs.
        pairs = np.array([np.sum(codes[k:] == codes[:-k]) for k in steps])
        simulated = _autocorrelations(stack[1:], np.zeros(stack.shape[1]), steps[:1])
        simulated = simulated * np.sqrt(pairs * stack.shape[1]) / len(rows)
    else:
        simulated = _autocorrelations(stack[1:, rows], codes, steps)
    return Banded(steps, _autocorrelations(observed, codes, steps)[0], _band(simulated, level))


@double_precision
def variogram(analysis: Analysis, coordinates: Any, bins: int, level: float) -> Banded:
    from scipy import sparse

    analysis, frame = _with_envelope(analysis, level), analysis.frame
    if coordinates is None:
        coordinates = getattr(analysis.fit.options.get("correlation"), "coordinates", None)
    names, bins = Spatial(coordinates).coordinates, check_count("bins", bins)
    points = np.column_stack([numbers(frame, frame.column(c, "coordinates"), c) for c in names])
    stack = analysis.stack(analysis.scaled_kind, True)
    chosen = np.unique(analysis.rows, return_index=True)[1]
    chosen = analysis.rng(5).permutation(chosen[np.isfinite(stack[0, chosen])])[:_MOST_POINTS]
    points, stack = points[analysis.rows[chosen]], stack[:, chosen]
    stack = stack / stack.std(axis=1, ddof=1, keepdims=True)
    i, j = np.triu_indices(len(points), 1)
    distance = np.sqrt(sum((x[i] - x[j]) ** 2 for x in points.T))
    if not distance.max(initial=0) > 0:
        raise InputError("All rows have the same coordinates.")
    # Beyond half of the extent, all pairs come from the edges.
    which = np.floor(distance / max(distance.max() / 2, distance.min()) * bins * (1 - 1e-12))
    x, halves = [], []
    for k in np.unique(which[which < bins]):
        own = np.flatnonzero(which == k)
        pairs = sparse.csr_matrix((np.ones(len(own)), (i[own], j[own])), (len(points),) * 2)
        degree = np.bincount(np.append(i[own], j[own]), minlength=len(points))
        x.append(distance[own].mean())
        halves.append((stack**2 @ degree / 2 - np.sum(stack.T * (pairs @ stack.T), 0)) / len(own))
    table = np.transpose(halves)
    return Banded(np.array(x), table[0], _band(table[1:], level))


def _with_envelope(analysis: Analysis, level: float) -> Analysis:
    check_level(level, 0.95)
    given = analysis.simulations is not None
    return analysis if given else dataclasses.replace(analysis, simulations=199)


def _autocorrelations(series: np.ndarray, codes: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(m, lags) from (m, n), counting only the pairs within a group."""
    e = np.nan_to_num(series - np.nanmean(series, axis=1, keepdims=True))
    sums = [(e[:, k:] * e[:, :-k]) @ (codes[k:] == codes[:-k]) for k in lags]
    return np.transpose(sums / np.sum(e**2, axis=1))


def _band(simulated: np.ndarray, level: float) -> np.ndarray | None:
    shares = [(1 - level) / 2, (1 + level) / 2]
    return np.quantile(simulated, shares, axis=0, method="weibull") if len(simulated) else None
