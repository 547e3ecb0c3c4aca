"""Influence beyond one deletion: along a row's weight, along α, and of sets of rows."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxglm._checks import check_choice, check_count, listing
from jaxglm.diagnostics.influence import weight_paths
from jaxglm.diagnostics.influence.alpha_paths import AlphaPath
from jaxglm.diagnostics.influence.fragile import Fragility
from jaxglm.diagnostics.influence.sets import SetInfluence
from jaxglm.diagnostics.influence.weight_paths import WeightPath
from jaxglm.diagnostics.plot_data.deletion import TITLES
from jaxglm.diagnostics.plot_data.variables import Axis
from jaxglm.errors import InputError
from jaxglm.plots import _influence, _marks, _style
from jaxglm.plots._overview import Panel, describe, figure_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ESTIMATES = 7
_MOST_PATHS = 300


def weight_path(
    path: WeightPath, measure: str = "cooks_distance", *, ax: Axes | None = None
) -> Axes:
    """A column of `path.exact` as the row fades out, beside its one-step approximation.

    A path that stays flat until the weight is nearly 0 belongs to a row of high leverage.
    """
    _expect(path, WeightPath, "weight_path")
    check_choice("measure", measure, list(path.exact.columns))
    ax = _style.axes(ax)
    for table, name, colour, dashes in (
        (path.exact, "exact", _style.BLUE, "-"),
        (path.one_step, "one-step", _style.RED, "--"),
    ):
        values = table[measure].sort_index()
        ax.plot(values.index, values, dashes, marker=".", markersize=3, color=colour, label=name)
    # A root scale opens up the weights near 0, where most happens.
    _marks.root_scale(ax, "x", [0, 0.01, 0.05, 0.2, 0.5, 1])
    ax.set_xlim(1.02, 0)
    ax.ticklabel_format(axis="y", useOffset=False)
    row = _style.text(_style.row_label(path.row), 18)
    title = _style.text(TITLES.get(measure, "Deviance" if measure == "deviance" else measure), 42)
    return _style.finish(ax, title, f"weight of row {row} (root axis)", "value")


def alpha_path(
    path: AlphaPath, measure: str = "cooks_distance", *, labels: int = 5, ax: Axes | None = None
) -> Axes:
    """A deletion measure of each row against the negative binomial's α.

    The `labels` rows that rank highest at some α are named. A row whose line falls quickly is
    influential only if the Poisson variance is believed.
    """
    _expect(path, AlphaPath, "alpha_path")
    table, ax = path.measure(measure).sort_index(axis=1), _style.axes(ax)
    alphas, values = table.columns.to_numpy(float), table.to_numpy()
    sizes = (table - (measure == "covratio")).abs()
    # By their best rank at any α, so that a row that matters only at one end is named too.
    best = sizes.rank(ascending=False).min(axis=1).to_numpy()
    order = np.lexsort([-sizes.max(axis=1).to_numpy(), best])[:_MOST_PATHS]
    count = min(check_count("labels", labels, least=0), len(order))
    ax.plot(alphas, values[order[count:]].T, color=_style.GREY, linewidth=0.5, alpha=0.5)
    for k, row in enumerate(order[:count]):
        look: dict[str, Any] = {"color": _style.COLOURS[k % 7], "marker": _style.MARKERS[k % 8]}
        name = _style.text(_style.row_label(table.index[row]), 16)
        ax.plot(alphas, values[row], markersize=3.5, linewidth=1.3, label=name, **look)
    compressed = _influence.compress(ax, "y", values[order].ravel(), np.zeros(0))
    name = "value" + " (compressed axis)" * compressed
    return _style.finish(ax, f"{TITLES[measure]} along α", "α (0: Poisson)", name)


def influence_curve(
    fit: Any,
    coefficient: str,
    kind: str = "empirical",
    *,
    method: str = "exact",
    labels: int = 3,
    ax: Axes | None = None,
) -> Axes:
    """Each row's influence on one coefficient, from `jaxglm.diagnostics.influence_curve`."""
    check_count("labels", labels, least=0)
    table = weight_paths.influence_curve(fit, kind, method=method)
    check_choice("coefficient", coefficient, list(table.columns))
    x = Axis("position in the data", np.arange(len(table), dtype=float))
    y, ax = Axis(f"{kind} influence", table[coefficient].to_numpy()), _style.axes(ax)
    _spikes(ax, x, y, table.index, labels)
    return _marks.finish(ax, f"Influence on {coefficient}", x, y)


def set_influence(
    result: SetInfluence,
    measure: str = "cooks_distance",
    *,
    labels: int = 3,
    ax: Axes | None = None,
) -> Axes:
    """Cook's distance, or the "deviance_drop", for the deletion of each set or group of rows."""
    _expect(result, SetInfluence, "set_influence")
    table = result.measures
    check_choice("measure", measure, [name for name in table if name in TITLES])
    x = Axis("deleted set", np.arange(len(table), dtype=float), list(table.index))
    y, ax = Axis("exact value", table[measure].to_numpy()), _style.axes(ax)
    _spikes(ax, x, y, table.index, check_count("labels", labels, least=0))
    if (missing := np.isnan(y.values)).any():
        _marks.footnote(ax, f"No refit: {listing(table.index[missing].tolist(), 5)}")
    return _marks.finish(ax, f"{TITLES[measure]} of sets", x, y)


def fragility(result: Fragility, *, ax: Axes | None = None) -> Axes:
    """The coefficient and its 95% interval as the search deletes rows. Each point is a refit."""
    if not isinstance(result, Fragility):
        raise InputError("This plot takes the result of jaxglm.fragility.")
    path, ax = result.path, _style.axes(ax)
    ax.plot(path.index, path["estimate"], marker=".", color=_style.BLUE, label="estimate")
    if path["lower"].notna().any():
        ends = path["lower"], path["upper"]
        ax.fill_between(path.index, *ends, color=_style.BLUE, label="95% interval", **_style.BAND)
    ax.axhline(0, **_style.GUIDE)
    ax.locator_params(axis="x", integer=True)
    term = _style.text(result.term, 30)
    return _style.finish(ax, f"Fragility of {term}", f"{path.index.name} deleted", "estimate")


def weight_overview(path: WeightPath) -> Figure:
    """Cook's distance, the deviance, and the estimates that move most."""
    moves = path.exact.filter(regex=r"^dfbetas\[").abs().max().dropna()
    chosen = moves.index[moves.rank(ascending=False, method="first") <= _MOST_ESTIMATES]
    measures = ["cooks_distance", "deviance", *(c.replace("dfbetas", "coef", 1) for c in chosen)]
    panels = [Panel(measure, partial(weight_path, path, measure)) for measure in measures]
    return figure_of(panels, f"The fit as row {_style.row_label(path.row)} fades out")


def alpha_overview(path: AlphaPath, *, labels: int = 5) -> Figure:
    check_count("labels", labels, least=0)
    measures = ("cooks_distance", "leverage", "std_resid", "deviance_drop")
    panels = [Panel(TITLES[m], partial(alpha_path, path, m, labels=labels)) for m in measures]
    return figure_of(panels, describe(next(iter(path.influences.values())).fit))


def _spikes(ax: Axes, x: Axis, y: Axis, index: Any, labels: int) -> None:
    _marks.frame_axes(ax, x, y._replace(values=np.append(y.values, 0)))
    _marks.stems(ax, x.values, 0, y.values)
    _marks.points(ax, x.values, y.values)
    ax.axhline(0, **_style.GUIDE)
    _marks.label_extremes(ax, x.values, y.values, np.abs(y.values), index, labels)


def _expect(given: Any, kind: type, function: str) -> None:
    if not isinstance(given, kind):
        raise InputError(f"This plot takes the result of jaxglm.diagnostics.{function}.")
