"""A summary of a fit, as text for the terminal and as HTML for notebooks."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

_WIDTH = 88


@dataclass(frozen=True, repr=False)
class Summary:
    """What `fit.summary()` returns. Print it, or let a notebook display it.

    Attributes
    ----------
    title : str
    facts : dict
        Labels and values that describe the model and the data.
    tables : dict
        DataFrames by caption, at full precision.
    statistics : dict
        Labels and values that describe the fit as a whole.
    notes : sequence of str
        Whatever calls for caution.
    """

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    statistics: dict[str, str]
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        width = max(map(len, [*self.facts, *self.statistics]), default=0) + 2

        def pairs(items: dict[str, str]) -> str:
            return "\n".join(f"{label:<{width}}{value}" for label, value in items.items())

        parts = [f"{self.title}\n{pairs(self.facts)}"]
        parts += [_text_table(caption, table) for caption, table in self.tables.items()]
        parts.append(pairs(self.statistics))
        parts += [textwrap.fill(f"Note: {n}", _WIDTH, subsequent_indent="  ") for n in self.notes]
        return "\n\n".join(part for part in parts if part)

    def _repr_html_(self) -> str:
        def pairs(items: dict[str, str]) -> str:
            cell = '<{0} style="text-align:left">{1}</{0}>'.format
            rows = (cell("th", escape(k)) + cell("td", escape(v)) for k, v in items.items())
            return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

        parts = [f"<h4>{escape(self.title)}</h4>", pairs(self.facts)]
        for caption, table in self.tables.items():
            parts.append(_formatted(table).rename_axis(columns=caption).to_html(border=0))
        parts.append(pairs(self.statistics))
        parts += [f"<p><strong>Note:</strong> {escape(note)}</p>" for note in self.notes]
        # These classes keep MathJax from reading a name such as $x$ as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def number(value: Any, digits: int = 6) -> str:
    """A number to so many significant digits; whole numbers in full."""
    if not isinstance(value, int | float | np.number):
        return str(value)
    if np.isnan(value):
        return "NaN"
    real = float(value)
    return f"{real:,.0f}" if abs(real) < 1e12 and real.is_integer() else f"{value:.{digits}g}"


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    def cell(column: str, value: Any) -> str:
        if column == "p":
            return "<1e-16" if value < 1e-16 else number(value, 3)
        return f"{value:.2f}" if column in ("z", "t") and abs(value) < 1e6 else number(value)

    cells = {column: [cell(column, value) for value in table[column]] for column in table}
    return pd.DataFrame(cells, index=table.index.map(str).rename(None))


def _text_table(caption: str, table: pd.DataFrame) -> str:
    cells = _formatted(table)
    lines = [[caption, *map(str, cells.columns)], *cells.itertuples()]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([label.ljust(first), *map(str.rjust, rest, widths)]) for label, *rest in lines
    )
