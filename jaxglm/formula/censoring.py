"""Limits, flags, laboratory text and intervals, all turned into bounds on the response."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxglm.errors import InputError
from jaxglm.formula.columns import Column
from jaxglm.formula.table import Rows
from jaxglm.formula.text import read_laboratory

_ROUNDING = float(np.finfo(np.float32).eps)


def from_limits(
    name: str, y: Column, options: Mapping[str, np.ndarray], rows: Rows
) -> dict[str, Any]:
    """The fields of `Response` for ``censored(y, **options)``. Limits are inclusive, or NaN."""
    if y.levels is None:
        values, signs = y.floats(), np.full(rows.n, "")
    else:
        values, signs = read_laboratory(y, rows.describe)
        rows.check_finite(name, values)
    marked_left = (signs == "<") | (signs == "<=") | _flag(name, "is_left", options, rows)
    marked_right = (signs == ">") | (signs == ">=") | _flag(name, "is_right", options, rows)
    left = options.get("left", np.full(rows.n, -np.inf))
    right = options.get("right", np.full(rows.n, np.inf))
    if (crossed := left >= right).any():
        raise InputError(
            f"{name} has a left limit that is not below its right limit in "
            f"{rows.describe(crossed)}. Use -inf and inf for rows without a limit."
        )
    is_left = marked_left | ((values <= left) & ~marked_right)
    is_right = marked_right | ((values >= right) & ~marked_left)
    if (both := is_left & is_right).any():
        raise InputError(
            f"{name} is censored on both sides in {rows.describe(both)}. For a value between two "
            "bounds use interval(lo, hi)."
        )
    bound = np.where(is_left, np.fmax(values, left), values)
    bound = np.where(is_right, np.fmin(values, right), bound)
    if "left" not in options:
        left = _limit_where_seen(is_left, bound, -np.inf)
    if "right" not in options:
        right = _limit_where_seen(is_right, bound, np.inf)
    return {
        "values": bound,
        "lower": np.where(is_left, -np.inf, bound),
        "upper": np.where(is_right, np.inf, bound),
        "lower_strict": (signs == ">") & (bound == values),
        "upper_strict": (signs == "<") & (bound == values),
        "left_limit": np.where(is_left, bound, left),
        "right_limit": np.where(is_right, bound, right),
    }


def doubts(
    name: str, fields: Mapping[str, np.ndarray], limits: Mapping[str, np.ndarray], rows: Rows
) -> list[str]:
    """Warnings about a result of `from_limits` in which rows seem to have missed their limit."""
    values, exact = fields["values"], fields["lower"] == fields["upper"]
    for side, limit in limits.items():
        gap = np.where(exact & np.isfinite(limit), np.abs(values - limit), np.nan)
        rounding = np.clip(_ROUNDING * np.abs(limit), 1e-13 * np.ptp(values), 1e-4 * np.ptp(values))
        near = gap <= rounding
        # Among many rows some are near by chance, but then many more are a little farther.
        if near.any() and 10 * near.sum() > (gap <= 100 * rounding).sum():
            return [
                f"{name} is within rounding of its {side} limit in {rows.describe(near)}, such as "
                f"{float(values[near][0])!r} against {float(limit[near][0])!r}, and counts as "
                f"exact there. If those rows are censored, round the values or use is_{side}=."
            ]
    if exact.all() and not (limits and all(np.isinf(limit).all() for limit in limits.values())):
        return [
            f"No row of {name} is censored: its values run from {values.min():g} to "
            f"{values.max():g}. Check the limits and their scale. A censored row needs its limit "
            "as its value, since a row with NaN is left out."
        ]
    return []


def from_interval(name: str, lower: np.ndarray, upper: np.ndarray, rows: Rows) -> dict[str, Any]:
    """The fields of `Response` for ``interval(lower, upper)``."""
    if (crossed := lower > upper).any():
        raise InputError(
            f"{name} has its lower end above its upper end in {rows.describe(crossed)}. The form "
            "is interval(lo, hi)."
        )
    is_left, is_right = np.isinf(lower), np.isinf(upper)
    if (unbounded := is_left & is_right).any():
        raise InputError(
            f"{name} has no finite end in {rows.describe(unbounded)}, so it says nothing about "
            "the response. Remove those rows, or set both ends to NaN."
        )
    first, last = np.where(is_left, upper, lower), np.where(is_right, lower, upper)
    return {
        "values": first + (last - first) / 2,
        "lower": lower,
        "upper": upper,
        "lower_strict": np.zeros(rows.n, bool),
        "upper_strict": np.zeros(rows.n, bool),
        "left_limit": _limit_where_seen(is_left, upper, -np.inf),
        "right_limit": _limit_where_seen(is_right, lower, np.inf),
    }


def _limit_where_seen(censored: np.ndarray, bound: np.ndarray, no_limit: float) -> np.ndarray:
    return np.where(censored, bound, np.nan if censored.any() else no_limit)


def _flag(name: str, role: str, options: Mapping[str, np.ndarray], rows: Rows) -> np.ndarray:
    flag = options.get(role, np.zeros(rows.n))
    if (other := (flag != 0) & (flag != 1)).any():
        raise InputError(
            f"In {name}, {role}= must be True or False (1 or 0), but is {flag[other][0]:g} in "
            f"{rows.describe(other)}. Write a comparison, such as {role}=(status == 2)."
        )
    return flag == 1
