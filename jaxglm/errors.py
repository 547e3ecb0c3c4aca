"""The error for bad input and the warnings for doubtful fits."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class InputError(ValueError):
    """The data, formula or arguments cannot be used. The message names the way out."""


class FitWarning(UserWarning):
    """A result was returned, but it should not be taken at face value."""


class ConvergenceWarning(FitWarning):
    """The iteration stopped before it reached an optimum."""


class SeparationWarning(FitWarning):
    """The likelihood has no finite maximum: some estimates are infinite."""


class BoundaryWarning(FitWarning):
    """The maximum lies on the edge of the parameter space."""


class AliasingWarning(FitWarning):
    """The data cannot tell some columns apart, or cannot determine a prediction."""


class DataWarning(FitWarning):
    """The data can be used, but look like a mistake."""


class PrecisionWarning(FitWarning):
    """Floating-point precision limits the result."""


_HELD: ContextVar[list[FitWarning] | None] = ContextVar("held", default=None)


@contextmanager
def held_warnings() -> Iterator[list[FitWarning]]:
    """Collect this thread's warnings. Python's filters would be changed for all threads."""
    held: list[FitWarning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[FitWarning]) -> None:
    """Warn at the first caller outside the package, however deep the call."""
    if (held := _HELD.get()) is not None:
        held.append(category(message))
        return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
