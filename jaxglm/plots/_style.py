"""The look that all plots share. It is set on each artist, never in matplotlib's settings."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxglm.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, RED, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, DARK, GREY = "#CC79A7", "#56B4E9", "#333333", "#9A9A9A"
COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY, DARK, GREY)
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

#: The size of one panel in inches.
PANEL = (4.4, 3.4)
SMALL = 8

#: Keyword arguments for a zero line or a threshold, and for a band around a curve.
GUIDE: dict[str, Any] = {"color": DARK, "linewidth": 0.8, "linestyle": ":", "zorder": 1.5}
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0, "zorder": 0.5}


def shorten(words: str, most: int) -> str:
    """Names that begin alike mostly differ at their end, so that stays."""
    end = most // 3
    return words if len(words) <= most else f"{words[: most - 1 - end]}…{words[-end:]}"


def text(value: Any, most: int = 48) -> str:
    """A user's name or label, cut to `most` characters, that matplotlib will show as it is."""
    shown = " ".join("".join(c if c.isprintable() else " " for c in str(value)).split())
    shown = shorten(shown, most)
    # A legend hides labels that begin with an underscore, and dollars would enclose mathematics.
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def row_label(label: Any) -> str:
    """An index label without the brackets of a MultiIndex, or the midnight of a date."""
    if isinstance(label, tuple):
        return ", ".join(map(row_label, label))
    return str(label).removesuffix(" 00:00:00")


def axes(ax: Axes | None = None) -> Axes:
    """The caller's axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        return panels(1, size=(5.6, 4.2))[1][0]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def panels(
    count: int, columns: int = 3, *, title: Any = None, size: tuple[float, float] = PANEL
) -> tuple[Figure, list[Axes]]:
    """A new pyplot figure with `count` axes. Four make a square. With a title, `arrange` them."""
    from matplotlib import pyplot

    from jaxglm.plots._figure import ShownOnce

    columns = min(columns, 2 if count == 4 else count)
    rows = -(-count // columns)
    extent = (size[0] * columns, size[1] * rows + 0.3 * (title is not None))
    layout = "constrained" if title is None else "none"
    figure = pyplot.figure(figsize=extent, layout=layout, FigureClass=ShownOnce)
    if title is not None:
        figure.suptitle(text(title, int(11 * extent[0])), fontsize=11, y=1 - 0.08 / extent[1])
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def arrange(figure: Figure, axes: Sequence[Axes], columns: int) -> None:
    """Give each panel the margins that its legend and ticks need, in inches.

    A layout engine would measure every text, which doubles the time to draw.
    """
    width, height = figure.get_size_inches()
    rows = [axes[k : k + columns] for k in range(0, len(axes), columns)]
    for k, row in enumerate(rows):
        legends = [[t.get_text() for t in own.texts] for ax in row if (own := ax.get_legend())]
        top = 0.33 + 0.135 * max(
            (-(-len(names) // _columns(names)) for names in legends), default=0
        )
        ticks = [ax.xaxis for ax in row if ax.xaxis.majorTicks[0].label1.get_rotation()]
        slanted = [len(label.get_text()) for axis in ticks for label in axis.get_ticklabels()]
        bottom = 0.5 + 0.045 * max(slanted, default=0)
        for j, ax in enumerate(row):
            box = PANEL[0] * j + 0.78, PANEL[1] * (len(rows) - 1 - k) + bottom
            size = PANEL[0] - 0.96, PANEL[1] - top - bottom
            ax.set_position((box[0] / width, box[1] / height, size[0] / width, size[1] / height))


def _columns(labels: Sequence[str]) -> int:
    """How many entries of a legend fit beside each other."""
    if sum(len(label) + 6 for label in labels) <= 66:
        return len(labels)
    return max(1, min(len(labels), 62 // (max(map(len, labels)) + 6)))


def finish(ax: Axes, title: str, xlabel: str, ylabel: str, *, legend: bool = True) -> Axes:
    """Name the axes, and add a legend of the labelled artists. Pass users' names through `text`."""
    lines = 0
    ax.set_xlabel(xlabel, fontsize=9)
    ax.set_ylabel(ylabel, fontsize=9)
    ax.tick_params(labelsize=SMALL, which="both")
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_offset_text().set_fontsize(SMALL)
    ax.spines[["top", "right"]].set_visible(False)
    handles, labels = ax.get_legend_handles_labels()
    if legend and handles:
        # Above the data it hides nothing, and matplotlib need not search all points for a place.
        columns = _columns(labels)
        ax.legend(
            handles,
            labels,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            fontsize=SMALL - 0.5,
            frameon=False,
            borderaxespad=0.1,
            borderpad=0.1,
            handlelength=1.6,
            handletextpad=0.4,
            columnspacing=1,
            labelspacing=0.2,
        )
        lines = -(-len(labels) // columns)
    # A given y spares matplotlib from measuring the axes to place the title.
    ax.set_title(title, loc="left", fontsize=10, fontweight="bold", y=1, pad=6 + 9.5 * lines)
    return ax


def name_ticks(ax: Axes, names: Sequence[Any], axis: str = "x", most: int = 20) -> None:
    """Put names at 0, 1, 2, ... on an axis: at most `most` of them, slanted if they are long."""
    positions = range(0, len(names), -(-len(names) // most))
    labels = [text(names[k], 16) for k in positions]
    if axis == "y":
        ax.set_yticks(positions, labels)
    elif len(labels) * (max(map(len, labels)) + 1) > 56:
        ax.set_xticks(positions, labels, rotation=50, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(positions, labels)


def excuse(ax: Axes, title: str, reason: str) -> Axes:
    """Fill a panel with the reason why it cannot be drawn."""
    lines = [text(line, 60) for line in textwrap.wrap(reason, 48)]
    ax.text(0.5, 0.5, "\n".join(lines), ha="center", va="center", fontsize=9, color=DARK)
    ax.set_title(title, loc="left", fontsize=10, fontweight="bold")
    ax.set_axis_off()
    return ax
