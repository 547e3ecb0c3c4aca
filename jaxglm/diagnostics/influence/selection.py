"""Check the fit and the rows that a user asks about."""

from typing import Any

import numpy as np

from jaxglm.errors import InputError
from jaxglm.models.base import Fit, check_converged
from jaxglm.models.glm.result import GLMFit


def deletable(fit: Any) -> Any:
    """The fit that refits are measured from."""
    check_converged(fit, "for a row to influence")
    exact = fit._at_maximum()
    check_converged(exact, "for a row to influence")
    return exact


def check_glm(fit: Any, what: str) -> None:
    check_converged(fit, "for a row to influence")
    if not isinstance(fit, GLMFit):
        raise InputError(f"{what} is defined for GLMs, not for a {type(fit).__name__}.")


def positions_in(fit: Fit, rows: Any) -> np.ndarray:
    """Positions in the data, from positions that may count from the end, or from a mask."""
    n, positions = len(fit._frame.index), np.atleast_1d(np.asarray(rows))
    if positions.dtype == bool and positions.shape == (n,):
        positions = np.flatnonzero(positions)
    if positions.size == 0:
        raise InputError("No rows were chosen.")
    if positions.ndim != 1 or positions.dtype.kind not in "iu":
        raise InputError(
            "Rows are given as whole-number positions in the data, or as a mask over all of it. "
            "For index labels use data.index.get_indexer(labels)."
        )
    if (outside := (positions < -n) | (positions >= n)).any():
        raise InputError(f"The data have {n:,} rows, so no position {positions[outside][0]}.")
    return positions.astype(int) % n


def used_rows(fit: Fit, positions: np.ndarray) -> np.ndarray:
    """Where those of `positions` that the fit used stand among its rows."""
    used = fit._frame.used
    return (np.cumsum(used) - 1)[positions[used[positions]]]
