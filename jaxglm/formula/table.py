"""A private copy of the caller's data, and the selections of its rows that formulas run on."""

import collections
import copy
import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.errors import InputError
from jaxglm.formula.columns import Column, as_array, native, read_column
from jaxglm.formula.messages import describe_rows, describe_values, quote, unknown_column
from jaxglm.formula.text import check_not_numbers


def snapshot(data: Any, deep: bool = True) -> pd.DataFrame:
    """Any kind of data frame as a pandas frame that, if `deep`, shares no memory with it."""
    # Copy-on-write would not do: a frame may be a view of an array that the caller edits.
    frame = data.copy(deep=deep) if isinstance(data, pd.DataFrame) else _convert(data)
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError("The data have several header rows. Give each column a single name.")
    names = frame.columns.tolist()
    if not all(isinstance(name, str) for name in names):
        frame.columns = [str(name) for name in names]
    if deep and not isinstance(frame.index, pd.RangeIndex):
        frame.index = frame.index.copy(deep=True)
    return frame


def _convert(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if isinstance(data, Mapping):
        return _from_mapping(data)
    is_records = isinstance(data, list) and data and all(isinstance(r, Mapping) for r in data)
    if is_records or (isinstance(data, np.ndarray) and data.dtype.names):
        return pd.DataFrame(data).copy()
    if isinstance(data, str | os.PathLike):
        raise InputError(f"data must be a data frame. Read {str(data)!r} with pandas.read_csv.")

    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise InputError(
            "data must be a pandas or polars data frame or a dict of columns, not "
            f"{type(data).__name__}. To fit a matrix, use glm_from_arrays."
        )
    # Column by column, because polars' own conversion needs pyarrow.
    columns = {series.name: native(series.to_native()) for series in frame.iter_columns()}
    return _from_mapping(columns) if columns else pd.DataFrame()


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    kept = list | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
    columns = {
        name: values
        if isinstance(values, kept) or pd.api.types.is_scalar(values)
        else as_array(str(name), values)[()]
        for name, values in zip(data, map(native, data.values()), strict=True)
    }
    lengths = {name: len(v) for name, v in columns.items() if not pd.api.types.is_scalar(v)}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns must have one length, but have {lengths}.")
    try:
        return pd.DataFrame(columns, index=None if lengths else [0], copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"The dict cannot be read as columns of a table: {error}") from error


class Table:
    """A data frame whose columns are read at most once. Unless `labelled`, its index is made up."""

    def __init__(self, data: pd.DataFrame, labelled: bool = True) -> None:
        self.data = data
        self._labelled = labelled
        self.index = data.index
        self.n = len(data)
        self.names: list[str] = data.columns.tolist()
        self._counts = collections.Counter(self.names)
        self._read: dict[str, Column] = {}
        self._disguised: list[str] = []

    def __contains__(self, name: str) -> bool:
        return name in self._counts

    def __getitem__(self, name: str) -> Column:
        if name not in self._read:
            if name not in self:
                raise InputError(unknown_column(name, self.data))
            if self._counts[name] > 1:
                raise InputError(f"The data have several columns named {name!r}. Rename them.")
            series = self.data[name]
            self._read[name] = column = read_column(quote(name), series)
            is_plain = isinstance(series.dtype, np.dtype) and series.dtype.kind != "O"
            is_dictionary = column.kind == "category" and isinstance(series.dtype, pd.ArrowDtype)
            if is_dictionary or (column.levels is None and not is_plain):
                self._disguised.append(name)
        return self._read[name]

    def tidy(self) -> pd.DataFrame:
        """The data, with the usual dtypes for the numbers and categories that were read."""
        if not self._disguised:
            return self.data
        data = self.data.copy(deep=False)
        for name in self._disguised:
            data[name] = self._read[name].plain()
        return data

    def add(self, name: str, values: Any) -> None:
        self.data = self.data.copy(deep=False)
        self.own(name, values)
        self.data[name] = read_column(name, values).plain().copy()
        self.names.append(name)
        self._counts[name] = 1

    def rounded_down(self) -> "Table":
        """The same, with the columns of short floats moved by as much as rounding can have."""
        table = copy.copy(self)
        table._read = dict(self._read)
        for name, column in self._read.items():
            if column.bits < 64:
                values = column.values * (1 - float(np.finfo(f"float{column.bits}").eps) / 2)
                table._read[name] = dataclasses.replace(column, values=values)
        return table

    def own(self, role: str, given: Any) -> Any:
        """Keep a column name or a number as it is; check and copy an array over all rows."""
        if isinstance(given, str):
            return given
        if isinstance(given, pd.Series):
            self.check_order(role, given.index)
        given = native(given)
        values = read_column(role, given).labels() if np.ndim(given) else None
        if values is None:
            if (number := np.asarray(given)).dtype.kind not in "fiu":
                raise InputError(f"{role} must be a column name or an array, not {given!r}.")
            return float(number)
        if len(values) != self.n:
            raise InputError(
                f"{role} has {len(values):,} values, but the data have {self.n:,} rows. Give one "
                "value for each row, those with missing values included."
            )
        return values.copy()

    def check_order(self, role: str, index: pd.Index) -> None:
        """Rows are matched by position. Refuse labels that suggest another matching."""
        if not self._labelled or len(index) != self.n or index.equals(self.index):
            return
        if index.isin(self.index).all():
            raise InputError(
                f"{role} has the index labels of the data in another order. Match by label with "
                ".reindex(data.index), or by position with .to_numpy()."
            )

    def argument(self, role: str, owned: Any) -> Column:
        """The column for a result of `own`."""
        if isinstance(owned, str):
            if owned not in self:
                raise InputError(
                    f"{role}= takes a column name or an array. {unknown_column(owned, self.data)}"
                )
            return self[owned]
        return read_column(role, np.full(self.n, owned) if isinstance(owned, float) else owned)

    def rows(self, mask: np.ndarray | None = None) -> "Rows":
        return Rows(self, None if mask is None or mask.all() else np.flatnonzero(mask))


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a table, by position; all of them if `positions` is None."""

    table: Table
    positions: np.ndarray | None

    @property
    def n(self) -> int:
        return self.table.n if self.positions is None else len(self.positions)

    def take(self, selection: np.ndarray) -> "Rows":
        positions = np.arange(self.n) if self.positions is None else self.positions
        return Rows(self.table, positions[selection])

    def describe(self, mask: np.ndarray) -> str:
        found = np.flatnonzero(mask)
        return describe_rows(
            self.table.index, found if self.positions is None else self.positions[found]
        )

    def numbers(self, column: Column) -> np.ndarray:
        """A column on these rows, which must be numeric, as float64."""
        if column.levels is None:
            return column.floats()
        if not self.n:
            return np.zeros(0)
        check_not_numbers(column, self.describe)
        if column.kind == "category":
            labels = read_column(column.name, column.labels())
            if labels.levels is None:
                return labels.floats()
        raise InputError(
            f"{column.name} must be numeric, but holds "
            f"{describe_values(column.levels.astype(str).tolist())}. Convert it to numbers."
        )

    def check_finite(self, name: str, values: np.ndarray, advice: str = "") -> None:
        finite = np.isfinite(values)
        if not finite.all():
            bad = ~finite.reshape(len(values), -1).all(axis=1)
            state = "infinite" if np.isinf(values[~finite]).all() else "undefined or infinite"
            raise InputError(
                f"{name} is {state} in {self.describe(bad)}. "
                f"{advice or 'Correct those values, or set them to NaN to leave the rows out.'}"
            )


def expand(
    index: pd.Index, used: np.ndarray, values: Any, name: Any = None, columns: Any = None
) -> Any:
    """Values on the used rows as a Series or DataFrame on all rows, NaN in the others."""
    values = np.asarray(values)
    if len(values) == len(used):
        full = values.copy()
    else:
        dtype = float if values.dtype.kind in "fiu" else object
        full = np.full((len(used), *values.shape[1:]), np.nan, dtype)
        full[used] = values
    if full.ndim == 1:
        return pd.Series(full, index=index.copy(), name=name, copy=False)
    columns = list(columns) if isinstance(columns, tuple) else columns
    return pd.DataFrame(full, index=index.copy(), columns=columns, copy=False)
