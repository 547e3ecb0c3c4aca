"""A mixture's components over the data, and the path of its search."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxglm.diagnostics.plot_data import trends
from jaxglm.diagnostics.plot_data.analysis import Analysis
from jaxglm.diagnostics.plot_data.mixture import distribution
from jaxglm.diagnostics.plot_data.variables import grid_for, is_lopsided, predict_along, read_axis
from jaxglm.plots import _marks, _style
from jaxglm.results.fit import fitted_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CENSORED = {"left": "v", "right": "^", "interval": "D"}


def components(fit: Any, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each component's mean along a variable, over the rows in the colour of their likeliest one.

    Censored rows are triangles or diamonds at their bounds. Other variables are held at typical
    values. The default is the first variable, or without any `component_densities`.
    """
    analysis = _analysis(fit)
    frame = analysis.frame
    if variable is None and not frame.variables:
        return component_densities(fit, ax=ax)
    x = read_axis(frame, frame.variables[0] if variable is None else variable)
    y, grid = trends.response_axis(analysis), grid_for(frame, x)
    y = y._replace(log=fit.family.support.lower == 0 and is_lopsided(y.values))
    means = predict_along(analysis.fit, x, grid, {}, kind="components").to_numpy()

    ax, across = _style.axes(ax), _marks.jittered(x)
    # A component's mean may lie beyond the limit at which its rows are drawn.
    slack = np.ptp(y.values) / 2
    shown = np.clip(
        means, y.values.min() / 5 if y.log else y.values.min() - slack, y.values.max() + slack
    )
    up = _marks.heights(analysis, y)
    _marks.frame_axes(ax, x._replace(values=across), y._replace(values=np.append(up, shown)))
    sides, labels = trends.censoring(analysis), analysis.fit.posterior.argmax(axis=1)
    shapes = [
        ("o", analysis.fit.bounds.exact),
        *((_CENSORED[side], mask) for side, mask in sides.items()),
    ]
    for k in range(fit.components):
        for marker, mask in shapes:
            if (own := mask & (labels == k)).any():
                at = np.where(own, across, np.nan)
                _marks.points(
                    ax,
                    at,
                    up,
                    analysis.sizes,
                    colour=_colour(k),
                    marker=marker,
                    hollow=marker != "o",
                )
        line = "-" if x.levels is None else "_"
        ax.plot(grid, means[:, k], line, markersize=22, zorder=4, **_look(fit, k))
    _marks.intervals(ax, analysis, across)
    for side, mask in sides.items():
        if mask.any():
            ax.plot([], [], _CENSORED[side], color=_style.GREY, label=f"{side}-censored")
    if len(frame.variables) > 1 or frame.has_offset:
        x = x._replace(name=f"{x.name}, other variables typical")
    return _marks.finish(ax, "Components", x, y)


def component_densities(fit: Any, *, ax: Axes | None = None) -> Axes:
    """A histogram of the exact rows, under the counts that each component and their sum expect.

    The curves are those before censoring, averaged over the covariates. Censored rows are marked
    on the axis at their bounds.
    """
    analysis = _analysis(fit)
    found, ax = distribution(analysis.fit), _style.axes(ax)
    ax.stairs(found.counts, found.edges, fill=True, color=_style.GREY, alpha=0.4)
    line = ".-" if fit.family.discrete else "-"
    for k, expected in enumerate(found.expected.T):
        ax.plot(found.grid, expected, line, **_look(fit, k))
    ax.plot(
        found.grid, found.expected.sum(axis=1), "--", color=_style.DARK, linewidth=1, label="sum"
    )
    for side, mask in trends.censoring(analysis).items():
        if mask.any():
            places = np.unique(analysis.fit.bounds.values[mask])
            label = f"{analysis.frame.frequencies @ mask:,.6g} {side}-censored"
            marker = {"left": "<", "right": ">", "interval": "D"}[side]
            ax.plot(
                places,
                0 * places,
                marker,
                color=_style.ORANGE,
                clip_on=False,
                zorder=5,
                label=label,
            )
    # A spike must not flatten the data.
    tallest = max(found.counts.max(), 1)
    ax.set_ylim(0, 1.08 * np.clip(np.nanmax(found.expected.sum(axis=1)), tallest, 2 * tallest))
    name = _style.text(trends.response_axis(analysis).name)
    return _style.finish(ax, "Component densities", name, "Rows in a bin")


def likelihood_trace(fit: Any, *, ax: Axes | None = None) -> Axes:
    """The best start's log-likelihood at each step, and the levels at which other starts ended.

    The scale is logarithmic in the distance from the maximum, down to 0.01, to show the approach.
    """
    _analysis(fit)
    ax, trace, optima = _style.axes(ax), fit.trace, fit.optima.iloc[1:]
    ax.plot(
        trace.index, trace - fit.loglik, ".-", color=_style.BLUE, markersize=3, label="best start"
    )
    others = optima.loc[(optima["status"] != "collapsed") & np.isfinite(optima["loglik"]), "loglik"]
    for k, level in enumerate(others.iloc[:5] - fit.loglik):
        ax.axhline(
            level,
            color=_style.RED,
            linewidth=0.8,
            linestyle="--",
            label=None if k else "other ends",
        )
    if (raised := fit.draws.diff() > 0).any():
        ax.plot(
            trace[raised] - fit.loglik, "o", color=_style.ORANGE, markersize=4, label="more draws"
        )
    ax.axhline(0, **_style.GUIDE)
    ax.set_yscale("symlog", linthresh=0.01)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylim(min(1.5 * ax.dataLim.y0, -0.01), max(ax.dataLim.y1, 0.003))
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _style.finish(ax, "Likelihood trace", "Step", f"Log-likelihood less {fit.loglik:.6g}")


def _analysis(fit: Any) -> Analysis:
    fitted_of(fit, "components")
    return Analysis(fit)


def _colour(component: int) -> str:
    return _style.COLOURS[component % len(_style.COLOURS)]


def _look(fit: Any, component: int) -> dict[str, Any]:
    label = f"{component} ({fit.proportions[component]:.0%})"
    return {"color": _colour(component), "linewidth": 1.8, "label": label}
