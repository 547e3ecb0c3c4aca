"""Deletion measures row by row, and one-step values beside exact ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxglm._checks import check_count, listing
from jaxglm.diagnostics.influence import Influence
from jaxglm.diagnostics.plot_data import deletion
from jaxglm.diagnostics.plot_data.variables import Axis
from jaxglm.plots import _marks, _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def influence_index(
    influence: Influence,
    measure: str = "cooks_distance",
    *,
    column: str | None = None,
    labels: int = 5,
    ax: Axes | None = None,
) -> Axes:
    """One measure for each row, with the thresholds of `flagged` and the worst rows labelled.

    Parameters
    ----------
    measure : str
        An attribute of `influence`, such as "leverage", "dffits", "dfbetas" or "family_params".
    column : str, optional
        For a measure with several columns. "dfbetas" shows each row's largest by default, and
        its labels name the coefficient.
    labels : int
        The most rows to label. Beyond the worst one, only those over a threshold are; of an
        estimate, which has none, the worst three.
    """
    found, ax = deletion.index_values(influence, measure, column), _style.axes(ax)
    x, y = Axis("position in the data", found.positions), found.values
    _marks.frame_axes(ax, x, Axis("", np.concatenate([y, [found.base], found.limits_in_view])))
    compressed = compress(ax, "y", y, found.limits_in_view, found.base)
    _marks.stems(ax, x.values, found.base, y)
    _marks.points(ax, x.values, np.where(found.flagged, np.nan, y))
    _marks.points(ax, x.values, np.where(found.flagged, y, np.nan), colour=_style.RED, marker="D")
    for (rule, limits), dashes in zip(found.thresholds.items(), ("--", ":"), strict=False):
        if (shown := limits[np.isin(limits, found.limits_in_view)]).size:
            look: dict[str, Any] = {"color": _style.DARK, "linewidth": 0.9, "linestyle": dashes}
            ax.hlines(shown, *ax.get_xlim(), label=rule, **look)
        elif limits.size:
            ax.plot([], [], " ", label=f"{rule}: not reached")
    if not found.thresholds:
        ax.axhline(found.base, color=_style.DARK, linewidth=0.9, label="with all rows")
    worth_naming = max(found.flagged.sum(), 1) if found.thresholds else 3
    count = min(check_count("labels", labels, least=0), worth_naming)
    _marks.label_extremes(ax, x.values, y, found.extremity, found.index, count, found.columns)
    if found.missing.any():
        _marks.footnote(ax, f"No value: {listing(found.index[found.missing].tolist(), 5)}")
    name = found.name + " (compressed axis)" * compressed
    return _style.finish(ax, _style.text(found.title, 42), x.name, name)


def one_step_vs_exact(
    influence: Influence,
    measure: str = "cooks_distance",
    *,
    column: str | None = None,
    labels: int = 5,
    ax: Axes | None = None,
) -> Axes:
    """The classical one-step approximation of a measure against its value from exact refits.

    Whichever of the two `influence` lacks is computed. Rows off the diagonal are misjudged by the
    approximation, and the worst are labelled. The arguments are as in `influence_index`.
    """
    exact, one_step, gap = deletion.both_methods(influence, measure, column)
    ax, both = _style.axes(ax), np.concatenate([exact.values, one_step.values])
    _marks.frame_axes(ax, Axis("", both), Axis("", both))
    for name in "xy":
        compressed = compress(ax, name, both, exact.limits_in_view, exact.base)
    ax.plot(ax.get_xlim(), ax.get_xlim(), color=_style.DARK, linewidth=0.9, ls="--", label="equal")
    _marks.points(ax, exact.values, one_step.values)
    count = min(check_count("labels", labels, least=0), int(np.sum(gap > 0)))
    _marks.label_extremes(ax, exact.values, one_step.values, gap, exact.index, count)
    x_name, y_name = (name + " (compressed axis)" * compressed for name in ("exact", "one-step"))
    return _style.finish(ax, f"{_style.text(exact.title, 24)}, both ways", x_name, y_name)


def compress(ax: Axes, name: str, values: np.ndarray, limits: np.ndarray, base: float = 0) -> bool:
    """Where a few values dwarf the rest, make the axis logarithmic away from `base`."""
    from matplotlib import ticker

    known, limits = values[np.isfinite(values)] - base, limits - base
    ordinary = np.quantile(np.abs(known), 0.9) if len(known) else 0
    if not 0 < 25 * ordinary < np.abs(known).max(initial=0):
        return False
    ends = np.append(known, [*limits, 0])
    width = 10 ** np.floor(np.log10(max(ordinary, np.abs(ends).max() / 1e6)))
    ends = np.arcsinh(np.array([ends.min(), ends.max()]) / width)
    ends = base + width * np.sinh(ends + np.ptp(ends) * np.array([-0.04, 0.06]))
    getattr(ax, f"set_{name}scale")(
        "function",
        functions=(lambda v: np.arcsinh((v - base) / width), lambda u: base + width * np.sinh(u)),
    )
    powers, axis = width * 10.0 ** np.arange(8), getattr(ax, f"{name}axis")
    # On a long axis the first power would touch the base.
    powers = powers[int(np.ptp(np.arcsinh((ends - base) / width)) > 13) :]
    axis.set_major_locator(ticker.FixedLocator(base + np.array([*-powers[::-1], 0, *powers])))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
    ax.set(**{f"{name}lim": ends})
    return True
