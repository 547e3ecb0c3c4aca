"""Warnings about data that can be fitted but look like a mistake."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.errors import DataWarning, warn
from jaxglm.formula.factors import Factor
from jaxglm.formula.messages import describe_rows, describe_values, fold
from jaxglm.formula.table import Table

_MEANS_MISSING = frozenset(["nan", "n/a", "#n/a", "<na>"])
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|totale?):?")


def warn_about_levels(factors: Iterable[Factor]) -> None:
    for factor in {factor.name: factor for factor in factors}.values():
        if factor.levels is not None and not factor.levels_given:
            warn_if_alike(factor.name, factor.levels)
            gaps = [level for level in factor.levels if str(level).lower() in _MEANS_MISSING]
            if gaps and factor.variable.expression.is_name:
                warn(
                    f"{factor.name} has the level {gaps[0]!r}. If that means a missing value, "
                    "replace it with NaN; else confirm it with C(...).",
                    DataWarning,
                )


def warn_if_alike(name: str, levels: list[Any]) -> None:
    """Warn about levels that differ only in case, spacing or invisible characters."""
    groups: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            groups.setdefault(fold(level), []).append(level)
    if alike := [group for group in groups.values() if len(group) > 1]:
        warn(
            f"Levels of {name} look alike but count as different: "
            f"{'; '.join(describe_values(group) for group in alike[:3])}. Merge them, for example "
            "with .str.strip().str.lower(), or confirm them with C(..., levels=[...]).",
            DataWarning,
        )


def warn_about_layout(table: Table, used: np.ndarray, response: Sequence[str]) -> None:
    """Warn about what a spreadsheet leaves in a file and read_csv takes for data."""
    if used[-1] and _ends_with_totals(table, response):
        warn(
            f"The last row ({describe_rows(table.index, np.array([table.n - 1]))}) holds the sum "
            "of the others, like a spreadsheet's line of totals. If it is one, drop it with "
            "data.iloc[:-1].",
            DataWarning,
        )
    if _is_shifted(table.data):
        warn(
            f"The last column, {table.names[-1]!r}, is empty and the index holds what looks like "
            "data. If each line of the file ends with a separator, read_csv has put every value "
            "under the wrong name: read it with index_col=False.",
            DataWarning,
        )


def _ends_with_totals(table: Table, response: Sequence[str]) -> bool:
    """Whether the last response is the sum of the others, and its row has the word for that."""
    if not response or table.n < 3 or table[response[0]].kind != "number":
        return False
    column = table[response[0]]
    y, total = column.floats(), np.nansum if column.missing.any() else np.sum
    with np.errstate(all="ignore"):
        if not abs(total(y[:-1]) - y[-1]) < 1e-3 * abs(y[-1]):
            return False
    cells = [table.index[-1], *table.data.iloc[-1]]
    labelled = any(isinstance(cell, str) and _TOTAL.fullmatch(fold(cell)) for cell in cells)
    # Without a label it takes many rows that all contribute for the sum to be no coincidence.
    return labelled or bool(np.count_nonzero(y) > 10 and np.nanmax(np.abs(y[:-1])) < abs(y[-1]) / 4)


def _is_shifted(data: pd.DataFrame) -> bool:
    """read_csv makes the first field the index if the lines have more fields than the header."""
    index = data.index
    if index.name is not None or isinstance(index, pd.MultiIndex):
        return False
    # Distinct integers are what filtering and shuffling leave, unless they number the lines.
    if index.dtype.kind == "i" and index.is_unique and (index[0], index[-1]) != (1, len(index)):
        return False
    last = data.iloc[:, -1]
    return last.dtype == float and not str(last.name).startswith("Unnamed") and last.isna().all()
