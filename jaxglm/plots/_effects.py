"""Marginal effects and marginal means, each with its interval."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxglm.errors import InputError
from jaxglm.inference.effects import MarginalEffects, Tabulated
from jaxglm.plots import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 60


def effects(result: Any, *, ax: Axes | None = None) -> Axes:
    """The rows of `jaxglm.marginal_effects` or `jaxglm.marginal_means`, with their intervals."""
    if not isinstance(result, Tabulated):
        raise InputError("This plot takes the result of jaxglm.marginal_effects or marginal_means.")
    summary, is_effect = result.summary(), isinstance(result, MarginalEffects)
    (table,) = summary.tables.values()
    if len(table) > _MOST_ROWS:
        raise InputError(
            f"A plot holds {_MOST_ROWS} estimates, but there are {len(table):,}. Ask for fewer "
            "variables, or plot the result's table."
        )
    if ax is None:
        ax = _style.panels(1, size=(5.6, 1.4 + 0.36 * max(len(table), 4)))[1][0]
    ax, y, name = _style.axes(ax), np.arange(len(table)), "effect" if is_effect else "mean"
    if is_effect:
        ax.axvline(0, **_style.GUIDE)
    if "lower" in table:
        ax.hlines(y, table["lower"], table["upper"], _style.BLUE, linewidth=1.6)
        name += f", with its {summary.facts['Intervals']} interval"
    ax.plot(table["estimate"], y, "o", color=_style.BLUE, markersize=4)
    # Above its bar a long name needs no margin.
    for height, (label, value) in enumerate(table["estimate"].items()):
        words = _style.text(label, 48) + ": not estimable" * bool(np.isnan(value))
        place: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "fontsize": _style.SMALL}
        ax.text(0.01, height - 0.2, words, **place)
    ax.set_ylim(len(table) - 0.5, -0.8)
    ax.set_yticks([])
    return _style.finish(ax, summary.title, name, "")
