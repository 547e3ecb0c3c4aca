"""How a fit ended."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """The outcome of a fit. The JAX layers return it as an integer array."""

    CONVERGED = 0
    ALIASED = 1
    BOUNDARY = 2
    SEPARATION = 3
    SINGULAR = 4
    MAX_STEPS = 5
    STALLED = 6
    NO_START = 7
    INVALID_INPUT = 8
    COLLAPSED = 9
    EMPTY_COMPONENT = 10

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)

    @property
    def message(self) -> str:
        """What happened, and what to do next."""
        return _MESSAGES[self]


def status_named(word: str) -> Status:
    """The inverse of `str`."""
    return Status[word.upper().replace(" ", "_")]


def is_converged(status: Any) -> Any:
    """Whether a status, or each in an array, stands for a maximum that was reached."""
    return status <= Status.BOUNDARY.value


_MESSAGES = {
    Status.CONVERGED: "The fit converged.",
    Status.ALIASED: "The fit converged without some columns that the others already explain.",
    Status.BOUNDARY: "The maximum lies on the edge of the parameter space.",
    Status.SEPARATION: "The likelihood has no finite maximum: some estimates are infinite.",
    Status.SINGULAR: (
        "The information matrix is singular where the fit stopped, so the estimates are not "
        "determined. Simplify the model or try another link."
    ),
    Status.MAX_STEPS: (
        "The fit did not converge within the allowed steps. Look for extreme rows, or try another "
        "link or start."
    ),
    Status.STALLED: (
        "No step improved the fit, although it is not at a maximum. Look for extreme rows, or try "
        "another link or start."
    ),
    Status.NO_START: (
        "No coefficients were found that give every row a valid mean. Add an intercept, or use a "
        "link such as the log or the logit, which accepts every linear predictor."
    ),
    Status.INVALID_INPUT: (
        "The input has a value that is not finite, a negative weight, a response that the family "
        "does not allow, or no rows with positive weight."
    ),
    Status.COLLAPSED: "A component collapsed onto a few points. Use fewer components.",
    Status.EMPTY_COMPONENT: "A component has almost no rows. Use fewer components.",
}
