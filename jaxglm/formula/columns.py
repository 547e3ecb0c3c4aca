"""One column in a plain form, whatever dtype it came in."""

import dataclasses
import decimal
import numbers
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from jaxglm.errors import InputError

Kind = Literal["number", "flag", "text", "category", "time"]

# Beyond this many strings, pandas' string arrays beat Python's objects.
_MANY_STRINGS = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """Values with their missing entries marked.

    Attributes
    ----------
    name : str
        As a formula spells it, for messages.
    values : (n,) array
        float64 or int64 for a number, bool for a flag, and otherwise positions in `levels`.
        Arbitrary where missing.
    missing : (n,) bool array
    levels : pd.Index or None
        The distinct values, sorted or in their declared order. Some may not occur.
    bits : int
        The width of the floats that it came in.
    """

    name: str
    kind: Kind
    values: np.ndarray
    missing: np.ndarray
    levels: Any = None
    ordered: bool = False
    bits: int = 64

    def take(self, rows: np.ndarray | None) -> Self:
        if rows is None:
            return self
        return dataclasses.replace(self, values=self.values[rows], missing=self.missing[rows])

    def floats(self) -> np.ndarray:
        """A number or flag as float64, NaN where missing. Integers would overflow in powers."""
        if self.values.dtype == np.float64 and not self.missing.any():
            return self.values
        return np.where(self.missing, np.nan, self.values)

    def as_written(self) -> Self:
        """Short floats as the decimals that they were made from, where those have few digits."""
        if self.bits == 64 or self.values.dtype.kind != "f":
            return self
        short = np.finfo(f"float{self.bits}")
        with np.errstate(all="ignore"):
            places = short.precision - 1 - np.floor(np.log10(np.abs(self.values)))
            up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
            decimals = np.rint(self.values * up / down) * down / up
            same = decimals.astype(short.dtype) == self.values
        return dataclasses.replace(self, values=np.where(same, decimals, self.values))

    def labels(self) -> np.ndarray:
        """The values as the user knows them, NaN or None where missing."""
        if self.levels is None:
            return self.floats() if self.missing.any() else self.values
        if self.missing.any():
            labels = np.append(self.levels.to_numpy(object), np.array([None]))
            return labels[np.where(self.missing, -1, self.values)]
        return self.levels.to_numpy()[self.values]

    def series(self) -> pd.Series:
        """Text, categories or times with the methods that pandas gives them."""
        codes = np.where(self.missing, -1, self.values)
        if self.kind == "category":
            return pd.Series(pd.Categorical.from_codes(codes, self.levels, self.ordered))
        return pd.Series(self.levels.array.take(codes, allow_fill=True))

    def plain(self) -> Any:
        """The values in the dtype that a clean pandas frame would have."""
        if self.levels is not None:
            return self.series().array
        if self.kind == "flag" and self.missing.any():
            return pd.arrays.BooleanArray(self.values, self.missing)
        # Identifiers can be too long for a float.
        if self.values.dtype.kind in "iu" and self.missing.any() and self.values.max() > 2**53:
            return pd.arrays.IntegerArray(self.values, self.missing)
        return self.labels() if self.bits == 64 else self.floats().astype(f"float{self.bits}")

    def factorize(self) -> tuple[np.ndarray, list[Any]]:
        """Codes, and the levels that occur, of a column without missing values."""
        if self.levels is None:
            codes, levels = pd.factorize(self.values, sort=True)
        else:
            occurs = np.bincount(self.values, minlength=len(self.levels)) > 0
            codes, levels = self.values, self.levels
            if not occurs.all():
                codes, levels = (np.cumsum(occurs) - 1)[codes], levels[occurs]
        # One missing value turns integers into floats, which must not rename the levels.
        if levels.dtype.kind == "f" and all(v.is_integer() for v in levels.tolist()):
            return codes, [int(level) for level in levels]
        return codes, levels.tolist()


def read_column(name: str, values: Any) -> Column:
    """Classify a Series, an array or a list. Blank text counts as missing."""
    values = native(values)
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = as_array(name, values)
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.ndim != 1:
            raise InputError(f"{name} must be one column of values, but has shape {values.shape}.")
    dtype = values.dtype
    if isinstance(values, pd.Series):
        values = values.values if isinstance(dtype, np.dtype) else values.array
    if isinstance(dtype, pd.CategoricalDtype):
        return _categories(name, pd.Categorical(values))
    if isinstance(dtype, pd.SparseDtype):
        return read_column(name, np.asarray(values))
    if dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers. Use their real part or their modulus.")
    if dtype.kind in "fiub":
        return _numbers(name, values)
    return _objects(name, values)


def native(values: Any) -> Any:
    """A column of Arrow or polars in a form of NumPy or pandas that keeps its meaning."""
    if isinstance(values, np.ndarray | list):
        return values
    if isinstance(dtype := getattr(values, "dtype", None), pd.ArrowDtype):
        if not hasattr(dtype.pyarrow_dtype, "index_type"):
            return values
        values = pd.array(values).__arrow_array__()
    library = type(values).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(values, "null_count"):
        import pyarrow as pa

        values = values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
        if pa.types.is_dictionary(values.type):
            return _from_dictionary(values)
    elif library != "polars":
        return values

    import narwhals as nw

    series = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return values
    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Categorical(series.to_list(), list(dtype.categories), ordered=True)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return pd.to_datetime(series.to_numpy(), utc=True).tz_convert(dtype.time_zone)
    if dtype == nw.Categorical:
        return pd.Categorical(series.to_list())
    if dtype.is_nested() or dtype in (nw.Int128, nw.UInt128):
        return pd.Series(series.to_list(), dtype=object).to_numpy()
    if dtype.is_integer() and series.null_count():
        return pd.array(series.to_list())
    return series.to_numpy()


def _from_dictionary(array: Any) -> pd.Categorical:
    # Unlike categories, entries may repeat, be null, or differ from chunk to chunk.
    known: dict[Any, int] = {}
    codes = [np.zeros(0, int)]
    for chunk in array.chunks:
        entries = [
            -1 if pd.isna(entry) else known.setdefault(entry, len(known))
            for entry in chunk.dictionary.to_pylist()
        ]
        codes.append(np.array([*entries, -1])[chunk.indices.cast("int64").fill_null(-1).to_numpy()])
    return pd.Categorical.from_codes(np.concatenate(codes), list(known), array.type.ordered)


def as_array(name: str, values: Any) -> np.ndarray:
    """Anything array-like as a NumPy array, with masked entries as NaN."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind in "fiu" else object), np.nan)
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read as an array: {error}") from error
    # NumPy turns ["a", nan] into ["a", "nan"].
    return np.asarray(values, dtype=object) if array.dtype.kind == "U" else array


def _numbers(name: str, values: Any) -> Column:
    kind = values.dtype.kind
    array: np.ndarray
    target = {"f": np.float64, "b": np.bool_}.get(kind, np.int64)
    if kind == "u" and values.dtype.itemsize == 8:
        target = np.uint64
    if isinstance(values.dtype, np.dtype):
        array = np.asarray(values, target)
        missing = np.zeros(len(array), bool)
    else:
        missing = np.asarray(pd.isna(values))
        array = values.to_numpy(dtype=target, na_value=target(0).item())
    if kind == "f":
        missing = missing | np.isnan(array)
    bits = min(64, 8 * getattr(values.dtype, "itemsize", 8)) if kind == "f" else 64
    return Column(name, "flag" if kind == "b" else "number", array, missing, bits=bits)


def _categories(name: str, values: pd.Categorical) -> Column:
    codes = values.codes.astype(np.intp)
    missing = _missing_or_blank(codes, values.categories.tolist())
    return Column(name, "category", codes, missing, values.categories, bool(values.ordered))


def _objects(name: str, values: Any) -> Column:
    if len(values) <= _MANY_STRINGS and isinstance(values.dtype, pd.StringDtype):
        values = np.asarray(values, dtype=object)
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"{name} must hold one number or label in each row: {error}") from error
    if len(distinct) > _MANY_STRINGS and isinstance(distinct.dtype, pd.StringDtype):
        levels = pd.Index(distinct)
        blank = np.append((levels.str.strip() == "").astype(bool), True)
        return _sorted(name, "text", codes, blank[codes], levels)
    items = distinct.tolist()
    missing = _missing_or_blank(codes, items)
    if missing.all():
        return Column(name, "number", np.full(len(codes), np.nan), missing)
    if distinct.dtype.kind in "mM":
        is_arrow = isinstance(distinct.dtype, pd.ArrowDtype)
        return _sorted(name, "time", codes, missing, pd.Index(items if is_arrow else distinct))
    types = {type(item) for item in items if not _is_blank(item)}
    if all(issubclass(t, numbers.Real | decimal.Decimal | np.bool_) for t in types):
        filled = [False if _is_blank(item) else item for item in items]
        array = np.array(filled)
        array = array.astype(float) if array.dtype == object else array
        if types == {int} and len(np.unique(array)) < len(set(filled)):  # too long for any dtype
            return _sorted(name, "category", codes, missing, pd.Index(filled, dtype=object))
        column = _numbers(name, array[codes])
        return dataclasses.replace(column, missing=missing | column.missing)
    if all(hasattr(t, "isoformat") for t in types) and len(types) == 1:
        return _sorted(name, "time", codes, missing, pd.Index(items))
    if types != {str}:
        merged, distinct = pd.factorize(np.array([str(item) for item in items], dtype=object))
        codes, items = merged[codes], distinct.tolist()
    return _sorted(name, "text", codes, missing, pd.Index(items, dtype=object))


def _sorted(name: str, kind: Kind, codes: np.ndarray, missing: np.ndarray, levels: Any) -> Column:
    order = levels.argsort()
    return Column(name, kind, np.argsort(order)[codes], missing, levels.take(order))


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def _missing_or_blank(codes: np.ndarray, levels: list[Any]) -> np.ndarray:
    blank = [_is_blank(level) for level in levels]
    return np.array([*blank, True])[codes] if any(blank) else codes < 0
