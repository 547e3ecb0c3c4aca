"""Pieces of error messages: lists of rows and values, and what a missing name may have meant."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_SHOWN = 5
EXPRESSION_KEYWORDS = {"and", "or", "not", "if", "else", "for", "in", "is", "True", "False", "None"}


def quote(name: str) -> str:
    """A column's name as a formula needs it: in backticks unless it is a plain word."""
    if "`" in name or not name:
        return f"Q({name!r})"
    return name if name.isidentifier() and name not in EXPRESSION_KEYWORDS else f"`{name}`"


def in_words(items: Sequence[str], total: int | None = None) -> str:
    """'a', 'a and b', or 'a, b, c, d, e and 7 more'."""
    total = len(items) if total is None else total
    shown = list(items[:_SHOWN])
    if total > len(shown):
        shown.append(f"{total - len(shown):,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def describe_values(values: Sequence[Any]) -> str:
    return in_words([repr(value) for value in values[:_SHOWN]], len(values))


def describe_rows(index: pd.Index, positions: np.ndarray) -> str:
    """'row 3' or 'rows 1, 4 and 9', by index label."""
    if not len(positions):
        return "no rows"
    labels = [str(label) for label in index[positions[:_SHOWN]]]
    return f"row{'s' if len(positions) > 1 else ''} {in_words(labels, len(positions))}"


def fold(text: str) -> str:
    """Text without the differences that a reader overlooks: case, spacing, a final dot."""
    visible = re.sub("[\x00-\x08\xad\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", text))
    return " ".join(visible.casefold().split()).removesuffix(".")


def backtick_hint(text: str, columns: Sequence[str]) -> str:
    """Advice if `text` spells out, without backticks, a column whose name needs them."""
    bare = re.sub(r"`[^`]*`", " ", text)
    for name in sorted(columns, key=len, reverse=True):
        needs_them = not name.strip().isidentifier() and re.search(r"[^\W\d]", name)
        if (
            needs_them
            and quote(name) not in text
            and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text if "`" in name else bare)
        ):
            how = "as" if "`" in name else "in backticks:"
            return f" Write the column {name!r} {how} {quote(name)}."
    return ""


def unknown_column(name: str, data: pd.DataFrame, formula: str = "") -> str:
    """Say that a column is absent, with the likeliest cause."""
    return f"The data have no column {name!r}.{_cause(name, data, formula)}"


def _cause(name: str, data: pd.DataFrame, formula: str) -> str:
    columns = list(data.columns)
    for column in columns:
        if column.strip() == name:
            return f" {column!r} has spaces around it: use data.columns = data.columns.str.strip()."
    if hint := backtick_hint(formula, [column for column in columns if name in column]):
        return hint
    if name in data.index.names:
        return " It is the index: use data.reset_index()."
    if hint := _misread_file(name, data):
        return hint
    folded = {fold(column): column for column in columns}
    if nearest := difflib.get_close_matches(fold(name), folded, n=1):
        return f" Did you mean {quote(folded[nearest[0]])}?"
    more = f" and {len(columns) - 20:,} more" if len(columns) > 20 else ""
    return f" They have: {', '.join(map(quote, columns[:20])) or 'no columns'}{more}."


def _misread_file(name: str, data: pd.DataFrame) -> str:
    """Recognise what read_csv makes of another separator, or of lines above the header."""

    def separator(line: str) -> str | None:
        for mark in (";", "\t", "|", ",", " " if data.shape[1] == 1 else ";"):
            if mark in line and name in (part.strip(" \"'") for part in line.split(mark)):
                return mark
        return None

    for column in data.columns:
        if mark := separator(column):
            decimal = ", and decimal=',' if it has decimal commas" if mark == ";" else ""
            return (
                f" The header {column!r} was not split into columns: read the file with "
                f"sep={mark!r}{decimal}."
            )
    # Under a short title, read_csv moves the leading columns into the index.
    for row in data.iloc[:20, :200].itertuples(name=None):
        cells = [*(row[0] if isinstance(row[0], tuple) else row[:1]), *row[1:]]
        for cell in cells:
            if isinstance(cell, str) and (cell.strip() == name or separator(cell)):
                mark = separator(cell)
                return (
                    " That name stands among the values, so the file seems to have a title or "
                    "other lines above its header: read it with skiprows= set to their number"
                    f"{f' and sep={mark!r}' if mark else ''}."
                )
    if len(data.columns) and all(re.fullmatch(r"[-+.\d]+", column) for column in data.columns):
        return " The column names are numbers: if the file has no header, read it with names=[...]."
    return ""
