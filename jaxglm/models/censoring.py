"""Check a response that may be censored against its family, and turn it into bounds."""

from typing import NamedTuple

import numpy as np

from jaxglm.core.censored import Censoring
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.models.response import check_response, is_fractional


class Bounds(NamedTuple):
    """What is known of each response. All arrays have shape (n,).

    Attributes
    ----------
    lower, upper : arrays
        Inclusive, and whole numbers for counts. They are equal in an exact row; a censored row's
        are infinite where it reaches an end of the family's support.
    values : array
        A stand-in that the family allows: the value, the finite bound or the midpoint.
    """

    lower: np.ndarray
    upper: np.ndarray
    values: np.ndarray

    @property
    def exact(self) -> np.ndarray:
        return self.lower == self.upper

    @property
    def censoring(self) -> Censoring:
        if self.exact.all():
            return "none"
        two_sided = ~self.exact & np.isfinite(self.lower) & np.isfinite(self.upper)
        return "intervals" if two_sided.any() else "one-sided"

    def counts(self, frequencies: np.ndarray) -> dict[str, float]:
        """How many observations are of each kind that occurs."""
        left, right = np.isinf(self.lower), np.isinf(self.upper)
        kinds = {
            "exact": self.exact,
            "left-censored": left,
            "right-censored": right,
            "interval-censored": ~(self.exact | left | right),
        }
        return {kind: float(frequencies @ rows) for kind, rows in kinds.items() if rows.any()}


def bounds_of(frame: ModelFrame, family: Family) -> Bounds:
    """The response as bounds. One that is not censored is exact throughout."""
    response, support = frame.response, family.support
    lower, upper, name = response.lower, response.upper, response.name
    if lower is None or upper is None:
        check_response(frame, family)
        return Bounds(response.values, response.values, response.values)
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


def _whole(lower: np.ndarray, strict: np.ndarray | None) -> np.ndarray:
    """The least whole number at or, where `strict`, above each bound."""
    finite = np.where(np.isinf(lower), 0, lower)
    lower = np.where(is_fractional(finite), lower, np.rint(lower))
    return np.where(np.asarray(strict, bool), np.floor(lower) + 1, np.ceil(lower))
