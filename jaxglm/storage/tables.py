"""Columns and index labels in a form that does not depend on pandas' dtypes."""

import datetime
import decimal
import enum
import numbers
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.formula.columns import Column

_KEPT = (str, numbers.Integral, float, np.bool_, decimal.Decimal)
_TIMES = (datetime.date, datetime.time, datetime.timedelta)


def describe_column(column: Column) -> dict[str, Any]:
    # What lies under a missing entry is arbitrary, and has no business in a file.
    values = np.where(column.missing, column.values.dtype.type(0), column.values)
    described: dict[str, Any] = {"kind": column.kind, "values": values, "missing": column.missing}
    if column.levels is not None:
        described |= {"levels": describe_index(column.levels), "ordered": column.ordered}
    if column.bits != 64:
        described["bits"] = column.bits
    return described


def rebuild_column(name: str, saved: dict[str, Any]) -> Column:
    levels = rebuild_index(saved["levels"]) if "levels" in saved else None
    ordered, bits = saved.get("ordered", False), saved.get("bits", 64)
    return Column(name, saved["kind"], saved["values"], saved["missing"], levels, ordered, bits)


def describe_index(index: pd.Index) -> dict[str, Any]:
    described: dict[str, Any]
    if isinstance(index, pd.MultiIndex):
        levels = [describe_index(index.get_level_values(j)) for j in range(index.nlevels)]
        described = {"kind": "multi", "levels": levels}
    elif isinstance(index, pd.RangeIndex):
        described = {"kind": "range", "range": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.IntervalIndex):
        ends = [describe_index(index.left), describe_index(index.right)]
        described = {"kind": "intervals", "ends": ends, "closed": index.closed}
    elif isinstance(index, pd.CategoricalIndex):
        described = {"kind": "categories", "codes": index.codes, "ordered": bool(index.ordered)}
        described["levels"] = describe_index(index.categories)
    elif isinstance(index, pd.PeriodIndex):
        described = {"kind": "periods", "values": index.asi8, "frequency": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        utc = index.tz_convert(None).to_numpy()
        described = {"kind": "times", "values": utc, "zone": _zone(index.tz)}
    elif isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufmM":
        described = {"kind": "array", "values": index.to_numpy()}
    else:
        described = {"kind": "labels", "values": [_label(label) for label in index.tolist()]}
    return {**described, "name": _label(index.name)}


def rebuild_index(saved: dict[str, Any]) -> pd.Index:
    match saved["kind"]:
        case "multi":
            return pd.MultiIndex.from_arrays([rebuild_index(level) for level in saved["levels"]])
        case "range":
            index = pd.RangeIndex(*saved["range"])
        case "intervals":
            left, right = (rebuild_index(end) for end in saved["ends"])
            index = pd.IntervalIndex.from_arrays(left, right, saved["closed"])
        case "categories":
            levels = rebuild_index(saved["levels"])
            index = pd.Index(pd.Categorical.from_codes(saved["codes"], levels, saved["ordered"]))
        case "periods":
            index = pd.PeriodIndex.from_ordinals(saved["values"], freq=saved["frequency"])
        case "times":
            index = pd.DatetimeIndex(saved["values"], tz="UTC").tz_convert(saved["zone"])
        case "array":
            index = pd.Index(saved["values"])
        case "labels":
            index = pd.Index(list(saved["values"]), tupleize_cols=False)
        case kind:
            raise ValueError(f"unknown kind of index {kind!r}")
    return index.rename(saved["name"])


def _zone(zone: Any) -> str:
    """A time zone's name or its fixed offset; UTC, which keeps the instants, if it has neither."""
    if isinstance(zone, datetime.timezone):
        return str(datetime.timezone(zone.utcoffset(None)))
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC"


def _label(label: Any) -> Any:
    if label is None or label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, tuple):
        return [_label(part) for part in label]
    if isinstance(label, enum.Enum):  # its name in the design is its text, not its value
        return _label(label.value) if str(label) == str(label.value) else str(label)
    return label if isinstance(label, _KEPT + _TIMES) else str(label)
