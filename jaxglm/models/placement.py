"""Run a search on a mesh of devices or in float32, and say when float32 cannot be trusted."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np

from jaxglm._devices import spread_over
from jaxglm._runtime import lazy, single_precision
from jaxglm.errors import InputError, PrecisionWarning
from jaxglm.models.base import Estimates, Note

F = TypeVar("F", bound=Estimates)

#: In standard errors.
_HARMLESS = 0.01
_REMEDY = "Centre the columns, or use dtype='float64'."


def dtype_name(dtype: Any) -> str:
    name = getattr(dtype, "__name__", str(dtype))
    if name not in ("float64", "float32"):
        raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name


@contextmanager
def placed(mesh: Any, dtype: Any, rows: int | None = None) -> Iterator[None]:
    """Run compiled functions in `dtype`, and spread them as `spread_over` does."""
    single = dtype_name(dtype) == "float32"
    with spread_over(mesh, rows), single_precision() if single else nullcontext():
        yield


def found_in(dtype: Any, fit: F) -> F:
    """The new fit, which from now on knows the `dtype` of its search and warns accordingly."""
    if dtype_name(dtype) == "float64":
        return fit
    # What is computed from here on starts from the data again, not from their rounded copy.
    for name in ("_problem", "_posterior"):
        if isinstance(getattr(type(fit), name, None), lazy):
            fit.__dict__.pop(name, None)
    fit.__dict__.update(_dtype="float32", _notes=[*_rounding_notes(fit), *fit._notes])
    return fit


def _rounding_notes(fit: Estimates) -> list[Note]:
    if not fit.converged or fit._estimates.isna().any():
        message = f"Rounding to float32 may be the cause of what follows. {_REMEDY}"
        return [Note(message, PrecisionWarning)]
    distance = 2 * np.finfo(np.float32).eps * fit._rounding_gain()
    if not distance > _HARMLESS:
        return []
    message = (
        f"float32 may be too coarse for these data: rounding can move the estimates by up to "
        f"{distance:.2g} standard errors, because the linear predictor is known so precisely or "
        f"its terms cancel. {_REMEDY}"
    )
    return [Note(message, PrecisionWarning)]
