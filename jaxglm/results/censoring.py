"""Check a response that may be censored against its family, and turn it into bounds."""

from typing import Any

import numpy as np

from jaxglm.engine.model import Bounds
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.formula.table import Table, snapshot
from jaxglm.results.response import check_response, is_fractional
from jaxglm.results.summary import number


def bounds_of(frame: ModelFrame, family: Family) -> Bounds:
    """The response as bounds. One that is not censored is exact throughout."""
    response, support = frame.response, family.support
    lower, upper, name = response.lower, response.upper, response.name
    if lower is None or upper is None:
        check_response(frame, family)
        return Bounds.at(response.values)
    if family.weights_are == "trials":
        raise InputError(
            f"{family.name} cannot model `{name}`. For censored counts use Poisson or "
            "NegativeBinomial; for a proportion, Gaussian with left=0 and right=1."
        )

    def refuse(rows: np.ndarray, fault: str, remedy: str) -> None:
        if rows.any():
            raise InputError(f"`{name}` {fault} in {frame.describe_rows(rows)}. {remedy}")

    exact = lower == upper
    refuse(
        np.where(exact, support.excludes(lower), (upper < support.lower))
        | ((upper == support.lower) & (not support.closed)),
        f"cannot be {support.description}, as {family.name} needs,",
        "If those values lie below a detection limit, give that limit with left=; otherwise use a "
        "family that allows them, such as Gaussian.",
    )
    if family.discrete:
        refuse(
            exact & is_fractional(np.where(exact, lower, 0)),
            "is not a whole number",
            "Use a continuous family, or model counts with offset(log(exposure)).",
        )
        lower, upper = _whole(lower, response.lower_strict), -_whole(-upper, response.upper_strict)
        lower = np.maximum(lower, support.lower)
        refuse(lower > upper, "has no count between its bounds", "Limits are inclusive.")
        exact = lower == upper
    lower = np.where(exact | (lower > support.lower), lower, -np.inf)
    refuse(
        np.isinf(lower) & np.isinf(upper),
        f"is only known to be {support.description}",
        "That says nothing about the response: remove those rows.",
    )
    first, last = np.where(np.isinf(lower), upper, lower), np.where(np.isinf(upper), lower, upper)
    return Bounds(lower, upper, first + (last - first) / 2)


def limits_of(
    frame: ModelFrame, family: Family, rows: Any, data: Any, left: Any, right: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Where each row would be censored: at `left` and `right`, or else as the formula says.

    `rows` is the frame itself, or the new rows that it made from `data`.
    """
    response, n = frame.response, int(rows.used.sum())
    own = response.left_limit, response.right_limit
    limits = []
    sides = ("left", left, response.upper_strict), ("right", right, response.lower_strict)
    for k, (side, given, strict) in enumerate(sides):
        seen, overridden = own[k], left is not None or right is not None
        if given is not None:
            limit = limit_argument(side, given, data)[rows.used]
        elif seen is None or (overridden and np.isinf(seen).all()):
            limit = np.full(n, (-np.inf, np.inf)[k])
        elif family.discrete and np.any(strict):  # The limit behind "<5" is not the 5 in the data.
            limit = np.full(n, np.nan)
        else:
            limit = seen if rows is frame else rows.limits()[k]
        if np.isnan(limit).any():
            raise InputError(
                f"The data do not give the {side} limit of {rows.describe_rows(np.isnan(limit))}. "
                f"Pass {side}= as a number, column or array; infinity means no limit."
            )
        limits.append(limit)
    check_limits(limits[0], limits[1], rows)
    return limits[0], limits[1]


def limit_argument(side: str, given: Any, data: Any) -> np.ndarray:
    """A number, column name or array as limits for all rows of `data`."""
    table = Table(snapshot(data))
    column = table.argument(side, table.own(side, given))
    return table.rows().numbers(column)


def check_limits(left: np.ndarray, right: np.ndarray, rows: Any) -> None:
    if (crossed := ~(left < right)).any():
        where = rows.describe_rows(crossed)
        raise InputError(f"The left limit must lie below the right one, but does not in {where}.")


def censor(draws: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(n, m) draws as they would be recorded."""
    return np.clip(draws, left[:, None], right[:, None])


def as_recorded(draws: np.ndarray, left: np.ndarray, right: np.ndarray) -> Bounds:
    """What would be known of latent responses. The limits broadcast against them."""
    y = np.clip(draws, left, right)
    return Bounds(np.where(y <= left, -np.inf, y), np.where(y >= right, np.inf, y), y)


def _whole(lower: np.ndarray, strict: np.ndarray | None) -> np.ndarray:
    """The least whole number at or, where `strict`, above each bound."""
    finite = np.where(np.isinf(lower), 0, lower)
    lower = np.where(is_fractional(finite), lower, np.rint(lower))
    return np.where(np.asarray(strict, bool), np.floor(lower) + 1, np.ceil(lower))


def describe_bounds(bounds: Bounds, frequencies: np.ndarray) -> str:
    """How many observations are of each kind that occurs, in words."""
    left, right = np.isinf(bounds.lower), np.isinf(bounds.upper)
    kinds = {
        "exact": bounds.exact,
        "left-censored": left,
        "right-censored": right,
        "interval-censored": ~(bounds.exact | left | right),
    }
    counts = {kind: frequencies @ rows for kind, rows in kinds.items() if rows.any()}
    return ", ".join(f"{number(count)} {kind}" for kind, count in counts.items())
