"""Residuals beside their neighbours: in order, in a plane, and in the space of the predictors."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm._checks import check_count
from jaxglm._runtime import double_precision
from jaxglm.diagnostics.assumptions.working import follows_response
from jaxglm.diagnostics.plot_data.analysis import Analysis
from jaxglm.diagnostics.plot_data.scatter import Scatter, scatter
from jaxglm.diagnostics.plot_data.smooth import smooths
from jaxglm.diagnostics.plot_data.variables import Axis, read_axis
from jaxglm.errors import InputError

_MOST_STROKES = 1500
_CELLS = 30
_MOST_SEARCHED = 2000


class Strokes(NamedTuple):
    """Residuals at points of a plane. If `pooled`, they are cells of a grid, not `rows`."""

    x: Axis
    y: Axis
    residuals: np.ndarray
    pooled: bool
    rows: np.ndarray


def order_axis(analysis: Analysis, order: Any) -> Axis:
    if order is None:
        return Axis("position in the data", np.flatnonzero(analysis.frame.used).astype(float))
    return read_axis(analysis.frame, order, log=False)


def is_sorted_by_response(analysis: Analysis, order: Any) -> bool:
    return order is None and follows_response(analysis.frame.response.values)


def against_order(analysis: Analysis, order: Any) -> Scatter:
    kind = analysis.scaled_kind
    y = Axis(analysis.name(kind, True), analysis.observed(kind, True))
    # Drifts and cycles are narrower than the bends that the usual span is meant for.
    span = float(np.clip(12 / len(analysis.rows), 0.2, 2 / 3))
    x = order_axis(analysis, order)
    return scatter(analysis, x, y, analysis.stack(kind, True), kind, span=span)


def against_lag(analysis: Analysis, lag: int, order: Any) -> Scatter:
    """Each residual against that of the used row `lag` places earlier."""
    lag, kind, frame = check_count("lag", lag), analysis.scaled_kind, analysis.frame
    if (frame.frequencies != 1).any():
        raise InputError("Rows with frequencies stand for many observations and have no order.")
    time, own = order_axis(analysis, order).values, analysis.observed(kind, True)
    sequence = np.argsort(time, kind="stable")[: np.isfinite(time).sum()]
    if lag >= len(sequence):
        raise InputError(f"lag must be below the number of rows, {len(sequence):,}.")
    earlier = np.full(len(own), np.nan)
    earlier[sequence[lag:]] = own[sequence[:-lag]]

    stack = analysis.stack(kind, True)
    # In a sample the simulated rows are independent, so any other row serves as the predecessor.
    before = np.roll(stack, 1, axis=1)
    if not analysis.is_sample:
        before[:, sequence[lag:]] = stack[:, sequence[:-lag]]
    before[0] = earlier[analysis.rows]
    name = analysis.name(kind, True)
    x = Axis(f"{name}, {lag} {'row' if lag == 1 else 'rows'} earlier", earlier)
    return scatter(analysis, x, Axis(name, own), stack, kind, x_stack=before)


def strokes(analysis: Analysis, first: Any, second: Any, log: bool | None) -> Strokes:
    def axis_of(given: Any) -> Axis:
        """Few distinct values become levels, whose strokes are spread out instead of stacked."""
        axis = read_axis(analysis.frame, given, log=log)
        few = log is None and len(np.unique(axis.values)) <= min(6, len(axis.values) / 3)
        return read_axis(analysis.frame, given, group=True) if few else axis

    x, y = axis_of(first), axis_of(second)
    own = analysis.observed(analysis.scaled_kind, True)
    table = pd.DataFrame({"x": x.values, "y": y.values, "r": own, "n": analysis.frame.frequencies})
    table = table[np.isfinite(table).all(axis=1)]
    if table.empty:
        raise InputError(f"No row has both {x.name} and {y.name}.")
    pooled, rows = len(table) > _MOST_STROKES, table.index.to_numpy()
    if pooled:
        cells = [
            values
            if axis.levels
            else pd.cut(np.log(values) if axis.log else values, _CELLS, labels=False)
            for axis, values in ((x, table["x"]), (y, table["y"]))
        ]
        sums = (
            table[["x", "y", "r"]].mul(table["n"], axis=0).assign(n=table["n"]).groupby(cells).sum()
        )
        table = sums.div(sums["n"], axis=0).assign(r=sums["r"] / np.sqrt(sums["n"]))
    across, up, residuals = table[["x", "y", "r"]].to_numpy().T
    return Strokes(x._replace(values=across), y._replace(values=up), residuals, pooled, rows)


@double_precision
def near_neighbours(analysis: Analysis, neighbours: int) -> Scatter:
    """Daniel and Wood's plot: squared differences of residuals against the rows' distance.

    The squared distance is Σⱼ (βⱼ Δxⱼ)² over the variance of a typical row's working response.
    """
    from scipy.spatial import KDTree

    neighbours, kind, fit = (
        check_count("neighbours", neighbours),
        analysis.scaled_kind,
        analysis.fit,
    )
    stack = analysis.stack(kind, True)
    # Copies of one row would be each other's neighbours, and always agree.
    _, chosen = np.unique(analysis.rows, return_index=True)
    chosen = chosen[np.isfinite(stack[0, chosen])]
    chosen = np.sort(analysis.rng(4).permutation(chosen)[:_MOST_SEARCHED])
    design = fit.tangent.design.take(analysis.rows[chosen]).to_numpy()
    # The components of a mixture count alike.
    squares = np.nan_to_num(fit.fit.coef.to_numpy()).reshape(design.shape[1], -1) ** 2
    points = design * np.sqrt(squares.mean(axis=1))
    if fit.glm is not None:
        points *= np.sqrt(fit.glm.fisher_weights.sum() / fit.nobs / fit.dispersion)
    if len(points) < 2 or not np.ptp(points, axis=0).any():
        raise InputError("The rows do not differ in any variable of the model.")

    _, nearest = KDTree(points).query(points, min(neighbours + 1, len(points)))
    pairs = np.column_stack([np.repeat(np.arange(len(points)), nearest.shape[1]), nearest.ravel()])
    i, h = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0).T
    distance = np.linalg.norm(points[i] - points[h], axis=1)
    # Remote rows have a nearest neighbour too, but it is not near.
    near = distance <= 3 * np.quantile(distance, 0.9)
    i, h, distance = i[near], h[near], distance[near]
    gaps = (stack[:, chosen[i]] - stack[:, chosen[h]]) ** 2
    # It is the mean that should be 2; a robust smooth of skewed squares would run far below it.
    curves = smooths(distance, gaps, robust=False)
    x = Axis("distance in the predictors, by their effects", distance)
    return Scatter(x, Axis("squared difference of residuals", gaps[0]), curves, None)
