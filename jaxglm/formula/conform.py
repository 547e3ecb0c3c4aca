"""A column of new rows, given the meaning that it had in the fit."""

import contextlib
import dataclasses
import datetime
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.formula.columns import Column


def conform(column: Column, like: Column, is_label: bool = False) -> Column:
    """`column` with the kind, the order of levels and the precision of `like`.

    Levels that `like` lacks come after its own. What cannot be converted is returned as it is.
    """
    if like.levels is None:
        return column if column.levels is not None else _numbers(column, like, is_label)
    if column.levels is like.levels or column.kind == like.kind == "text":
        return column
    values = np.zeros(len(column.values), np.intp)
    if column.missing.all():
        return dataclasses.replace(like, values=values, missing=column.missing)
    codes, labels = column.take(np.flatnonzero(~column.missing)).factorize()
    if like.kind == "time":
        if column.levels is None:
            return column
        found, levels = np.arange(len(labels)), _times(labels, like.levels)
    else:
        # Objects such as UUIDs are text in a saved file, and in a column that is no category.
        known = like.levels.tolist()
        position = {str(level): j for j, level in enumerate(known)}
        position |= {level: j for j, level in enumerate(known)}
        found = np.array([position.get(x, position.get(str(x), -1)) for x in labels])
        unseen = [label for label, j in zip(labels, found, strict=True) if j < 0]
        found[found < 0] = len(known) + np.arange(len(unseen))
        unseen = [str(label) for label in unseen] if like.kind == "text" else unseen
        levels = like.levels
        if unseen:
            levels = pd.Index([*known, *unseen], dtype=object, tupleize_cols=False)
    values[~column.missing] = found[codes]
    return dataclasses.replace(like, values=values, missing=column.missing, levels=levels)


def _numbers(column: Column, like: Column, is_label: bool) -> Column:
    values = column.values
    if column.kind != like.kind and np.isin(values[~column.missing], (0, 1)).all():
        values = values == 1 if like.kind == "flag" else values.astype(np.int64)
        return dataclasses.replace(column, kind=like.kind, values=values)
    if column.bits == like.bits:
        return column
    bits = min(column.bits, like.bits)
    if is_label and values.dtype.kind == "f":  # the level 0.1 is the same in either precision
        values = values.astype(f"float{bits}")
        values = (values if bits == like.bits else values.astype(str)).astype(float)
    return dataclasses.replace(column, values=values, bits=bits)


def _times(labels: list[Any], like: pd.Index) -> pd.Index:
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(like, pd.TimedeltaIndex):
            return pd.to_timedelta(labels)
        if isinstance(like, pd.DatetimeIndex):
            times = pd.to_datetime(labels, format="ISO8601")
            if like.tz is None:
                return times
            return times.tz_localize(like.tz) if times.tz is None else times.tz_convert(like.tz)
        if type(like[-1]) is datetime.date:
            return pd.Index(pd.to_datetime(labels, format="ISO8601").date)
    return pd.Index(labels)
