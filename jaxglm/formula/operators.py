"""What the operators of an expression do, where a formula means something else than NumPy."""

import operator
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.formula.functions import AsFactor

COMPARISONS = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}


def as_number(value: Any) -> Any:
    """NumPy adds two flags as "or", where a formula means their sum."""
    return value.astype(float) if _kind(value) == "b" else value


def as_flag(value: Any) -> Any:
    """Zeros and ones as flags, for ~, & and |. A missing value is accounted for elsewhere."""
    if isinstance(value, bool):
        return np.bool_(value)
    if _kind(value) in ("f", "i", "O") and np.all((value == 0) | (value == 1) | pd.isna(value)):
        return value == 1
    return value


def compare(how: str, left: Any, right: Any, bits: int) -> tuple[Any, Any]:
    """The result, and where a side is NaN. A float32 column is compared at its own precision."""
    sides = [side.series() if isinstance(side, AsFactor) else side for side in (left, right)]
    if bits < 64 and all(_kind(side) == "f" or isinstance(side, float) for side in sides):
        short = np.dtype(f"float{bits}")
        sides = [side.astype(short) if _kind(side) else short.type(side) for side in sides]
    unknown = np.False_
    for side in sides:
        unknown = unknown | (_kind(side) is not None and np.asarray(pd.isna(side)))
    return COMPARISONS[how](*sides), unknown


def without_nan(values: Any) -> Any:
    return values[~np.isnan(values)] if _kind(values) == "f" and values.ndim == 1 else values


def _kind(value: Any) -> str | None:
    return getattr(getattr(value, "dtype", None), "kind", None)
