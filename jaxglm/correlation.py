"""The correlation structures of `jaxglm.gls`. Their arguments are names of columns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm._checks import check_choice, check_count
from jaxglm.engine.correlation import Autoregression, Decay, Equal, Places, apart, check_block
from jaxglm.errors import InputError
from jaxglm.formula import ModelFrame

__all__ = ["AR", "Exchangeable", "Spatial"]

MOST_ORDER = 12


class Correlation:
    """What the structures share."""

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        given = {f.name: value for f in fields if (value := getattr(self, f.name)) != f.default}
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in given.items())})"

    def _columns(self) -> dict[str, Any]:
        """The frame's extra columns."""
        return {role: getattr(self, role, None) for role in ("time", "group")}

    def _places(self, frame: ModelFrame, groups: np.ndarray) -> tuple[Places, str]:
        """The rows' places, and a remark on their unit."""
        raise NotImplementedError

    def _check_names(self) -> None:
        for role, name in self._columns().items():
            if not isinstance(name, str | None):
                raise InputError(
                    f"{role} must be the name of a column, not a {type(name).__name__}. Put the "
                    "values into the data."
                )


@dataclasses.dataclass(frozen=True, repr=False)
class AR(Correlation):
    """A stationary autoregression of the errors, with the coefficients `phi`, or `phi1`, `phi2`, ….

    Parameters
    ----------
    order : int
        At most 12.
    time : column name, optional
        Numbers or dates; by default each row's position in the data, or in its group. One step is
        the shortest interval between rows, and longer intervals are gaps. If they are not whole
        numbers of steps, the order must be 1 and the correlation is exp(−interval / `range`).
    group : column name, optional
        Each group is a series of its own.
    """

    order: int = 1
    time: str | None = None
    group: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", check_count("order", self.order))
        if self.order > MOST_ORDER:
            raise InputError(
                f"order can be at most {MOST_ORDER}, not {self.order}. Put a long season into the "
                "formula."
            )
        self._check_names()

    def _places(self, frame: ModelFrame, groups: np.ndarray) -> tuple[Places, str]:
        time, unit = self._times(frame)
        order = np.lexsort((time, groups))
        inside, gaps = np.diff(groups[order]) == 0, np.diff(time[order])
        if (tied := np.flatnonzero(inside & (gaps == 0))).size:
            rows = frame.describe_rows(np.isin(np.arange(len(time)), order[[tied, tied + 1]]))
            raise InputError(
                f"Times are repeated in {rows}, but a series has one value at each time. Give "
                "group= if there are several series, or average those rows."
            )
        if np.bincount(groups).max() <= self.order:
            raise InputError(f"No series has the {self.order + 1} rows that this order needs.")
        step = gaps[inside].min()
        lags = np.where(inside, gaps / step, 0)
        whole, longest = np.rint(lags), np.bincount(groups[order][1:], lags).max()
        # A clock may tick much faster than the rows come.
        sparse = self.order == 1 and np.median(lags[inside]) > 100
        if not sparse and (np.abs(lags - whole) < np.minimum(1e-3 * whole, 0.05))[inside].all():
            steps = np.empty(len(time))
            steps[order] = np.append(0, np.cumsum(whole))
            reach = whole.max() if self.order == 1 else longest + 1
            kernel = Autoregression(self.order, -(-int(reach).bit_length() // 4) * 4)
            return Places(kernel, steps[:, None]), f"in steps of {step:g} {unit}".strip()
        if self.order > 1:
            raise InputError(
                f"An autoregression of order {self.order} needs times on a grid, but the intervals "
                f"of {self.time} are not all multiples of the shortest, {step:g}. Use order=1, or "
                "round the times."
            )
        remark = "in continuous time" + f", counted in {unit}" * bool(unit)
        return Places(Decay(step, step * longest, line=True), time[:, None]), remark

    def _times(self, frame: ModelFrame) -> tuple[np.ndarray, str]:
        if self.time is None:
            # Rows that were left out remain as gaps.
            labels = np.zeros(len(frame.index)) if self.group is None else frame.data[self.group]
            codes = pd.factorize(labels)[0]
            return pd.Series(codes).groupby(codes).cumcount().to_numpy(float)[frame.used], "row"
        time = pd.Index(frame.extra_columns["time"])
        if time.inferred_type in ("datetime64", "datetime", "date"):
            dates = pd.DatetimeIndex(time)
            if (daily := dates.tz_localize(None)).is_normalized:
                dates = daily
            if len(set(dates.time)) == 1 and (np.ptp(dates.day) == 0 or dates.is_month_end.all()):
                return np.asarray(12.0 * dates.year + dates.month), "months"
            time = dates - dates.min()
        if time.dtype.kind == "m":
            return np.asarray(time / pd.Timedelta(days=1)), "days"
        if time.dtype.kind not in "iuf":
            raise InputError(
                f"time={self.time!r} must hold numbers or dates, but has values such as "
                f"{time[0]!r}. Convert text by pd.to_datetime, and periods by .dt.to_timestamp()."
            )
        return numbers(frame, time.to_numpy(), f"time={self.time!r}"), ""


@dataclasses.dataclass(frozen=True, repr=False)
class Exchangeable(Correlation):
    """Any two rows of a `group` have the same correlation `rho`, which may be negative."""

    group: str

    def __post_init__(self) -> None:
        if self.group is None:
            raise InputError("Exchangeable needs group=, the name of a column.")
        self._check_names()

    def _places(self, frame: ModelFrame, groups: np.ndarray) -> tuple[Places, str]:
        sizes = np.bincount(groups)
        if len(sizes) < 2 or sizes.max() < 2:
            raise InputError(
                f"A correlation within {self.group} needs at least two groups, and one with two "
                "rows. Use jaxglm.glm, or another group=."
            )
        return Places(Equal(float(sizes.max())), np.zeros((len(groups), 0))), ""


@dataclasses.dataclass(frozen=True, repr=False)
class Spatial(Correlation):
    """Correlation that fades with d, the Euclidean distance over `range`. Up to 5,000 rows.

    Parameters
    ----------
    coordinates : column name, or a list of them
    kind : {"exponential", "gaussian", "spherical"}
        exp(−d), exp(−d²), or 1 − 1.5 d + 0.5 d³ up to d = 1.
    nugget : bool
        Also estimate `nugget`, the share of the variance that is independent from row to row.
    """

    coordinates: str | Sequence[str]
    kind: str = "exponential"
    nugget: bool = False

    def __post_init__(self) -> None:
        given: Any = self.coordinates
        names = tuple(given) if isinstance(given, list | tuple | pd.Index) else (given,)
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError("coordinates must be names of columns, such as ['x', 'y'].")
        object.__setattr__(self, "coordinates", names)
        check_choice("kind", self.kind, ["exponential", "gaussian", "spherical"])
        if not isinstance(self.nugget, bool):
            raise InputError(f"nugget must be True or False, not {self.nugget!r}: it is estimated.")
        if self.kind == "spherical" and len(names) > 3:
            raise InputError("The spherical kind holds in up to three dimensions. Use another.")

    def _columns(self) -> dict[str, Any]:
        return {f"coordinates[{k}]": name for k, name in enumerate(self.coordinates)}

    def _places(self, frame: ModelFrame, groups: np.ndarray) -> tuple[Places, str]:
        check_block(
            frame.n_used, "This spatial fit", "Average the rows over cells, or sample them."
        )
        columns = self._columns().items()
        points = np.column_stack([numbers(frame, frame.extra_columns[r], c) for r, c in columns])
        distances = apart(points[None])[0]
        if (tied := (distances == 0).any(axis=1)).any() and not self.nugget:
            raise InputError(
                f"Coordinates are repeated in {frame.describe_rows(tied)}, whose errors would have "
                "to be equal. Use nugget=True, or average those rows."
            )
        if not distances.max() > 0:
            raise InputError("All rows have the same coordinates.")
        near = distances[distances > 0].min()
        return Places(Decay(near, distances.max(), self.kind, self.nugget), points), ""


def numbers(frame: ModelFrame, values: np.ndarray, name: str) -> np.ndarray:
    """A column on the used rows, once it is sure to hold finite numbers."""
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold numbers, but has values such as {values[0]!r}.")
    if not (finite := np.isfinite(values)).all():
        raise InputError(f"{name} is infinite in {frame.describe_rows(~finite)}.")
    return (values - values.min()).astype(float)
