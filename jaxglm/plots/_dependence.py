"""Plots that show whether neighbouring rows have similar residuals."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from jaxglm.diagnostics.plot_data import dependence
from jaxglm.diagnostics.plot_data.analysis import Analysis, Options
from jaxglm.diagnostics.plot_data.scatter import Scatter
from jaxglm.diagnostics.plot_data.trends import read_groups
from jaxglm.plots import _marks, _style
from jaxglm.plots._variables import by_colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def residuals_vs_order(
    fit: Any,
    *,
    order: Any = None,
    by: Any = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """Standardized residuals in the order of the rows, or along `order`, a column or array.

    `by`, a column or array, gives each group a colour and a smooth.
    """
    analysis = Analysis.of(fit, options)
    if by is not None:
        x, groups = dependence.order_axis(analysis, order), read_groups(analysis, by)
        smooth = not dependence.is_sorted_by_response(analysis, order)
        return by_colour(
            ax, analysis, x, groups, f"Residuals in order, by {groups.name}", True, smooth
        )
    found = dependence.against_order(analysis, order)
    return _in_order(ax, analysis, found, order, "Residuals in order")


def residuals_vs_lag(
    fit: Any, *, lag: int = 1, order: Any = None, ax: Axes | None = None, **options: Unpack[Options]
) -> Axes:
    """Each standardized residual against the one `lag` used rows earlier.

    A sloping smooth is autocorrelation. The rows are sorted by `order`, if that is given.
    """
    analysis = Analysis.of(fit, options)
    found = dependence.against_lag(analysis, lag, order)
    return _in_order(ax, analysis, found, order, "Residuals against their lag")


def _in_order(ax: Axes | None, analysis: Analysis, found: Scatter, order: Any, title: str) -> Axes:
    if not dependence.is_sorted_by_response(analysis, order):
        return _marks.finish(_marks.draw(ax, analysis, found), title, found.x, found.y)
    ax = _marks.draw(ax, analysis, dataclasses.replace(found, curves=[]))
    _marks.footnote(ax, "The rows are sorted by the response: a trend means nothing")
    return _marks.finish(ax, title, found.x, found.y)


def residual_strokes(
    fit: Any,
    x: Any,
    y: Any,
    *,
    equal: bool = False,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """Standardized residuals over two columns or arrays: a stroke rises if one is positive.

    Its length is the residual's size. Regions where the strokes agree are an interaction, or on a
    map spatial correlation. Beyond 1,500 rows, each stroke is the standardized mean of a cell.

    Parameters
    ----------
    equal : bool
        Give both axes the same linear scale, as for map coordinates.
    """
    analysis = Analysis.of(fit, options)
    found, ax = dependence.strokes(analysis, x, y, False if equal else None), _style.axes(ax)
    across, up = _marks.jittered(found.x), _marks.jittered(found.y, 2**0.5)
    _marks.frame_axes(ax, found.x._replace(values=across), found.y._replace(values=up))
    size = np.abs(found.residuals)
    # The side, in points, of the square whose diagonal stands for a residual of 1.
    side = np.clip(90 / np.sqrt(len(size)), 3, 9) * min(1, 4 / max(size.max(), 1))
    for sign, name, colour in ((1, "positive", _style.BLUE), (-1, "negative", _style.RED)):
        own, stroke = sign * found.residuals > 0, [(-1, -sign), (1, sign)]
        look: dict[str, Any] = {"marker": stroke, "color": colour, "linewidths": 1.1}
        ax.scatter(across[own], up[own], (side * size[own]) ** 2, clip_on=False, **look)
        ax.scatter([], [], side**2, label=f"{name} (length 1)" if sign < 0 else name, **look)
    if not found.pooled:
        _marks.label_extremes(ax, across, up, size, analysis.index[found.rows], analysis.labels)
    if equal:
        ax.set_aspect("equal")
    title = "Residuals over a plane" + ", by cell" * found.pooled
    return _marks.finish(ax, title, found.x, found.y)


def near_neighbours(
    fit: Any, *, neighbours: int = 3, ax: Axes | None = None, **options: Unpack[Options]
) -> Axes:
    """Squared differences of standardized residuals, for each row and its nearest `neighbours`.

    They average 2 under the model. If close rows agree better than that, the residuals hold
    structure that the model missed. Columns count towards the distance by their coefficients. At
    most 2,000 random rows are searched.
    """
    analysis = Analysis.of(fit, options)
    found, ax = dependence.near_neighbours(analysis, neighbours), _style.axes(ax)
    _marks.frame_axes(ax, found.x, found.y)
    # A root scale keeps the many small differences apart, and the smooth readable.
    top = max(np.nanmax(found.y.values), 4)
    squares = np.linspace(0, top**0.5, 6).round() ** 2
    _marks.root_scale(ax, "y", [0, 0.5, 2, 5, 10, 20, 50, 100] if top < 150 else squares)
    ax.set_ylim(0, 1.1 * top)
    _marks.points(ax, found.x.values, found.y.values)
    _marks.curves(ax, found.curves, band=analysis.band)
    ax.axhline(2, color=_style.DARK, linewidth=1.1, linestyle="--", label="expected", zorder=3.5)
    return _marks.finish(ax, "Near neighbours", found.x, found.y)
