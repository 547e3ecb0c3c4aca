"""Which predictions the data determine when some columns are aliased."""

from typing import Any

import numpy as np

from jaxglm.engine.basis import null_space
from jaxglm.engine.design import Design
from jaxglm.engine.rowwise import fetch, times
from jaxglm.errors import AliasingWarning, warn


def column_sizes(design: Design) -> np.ndarray:
    """The largest size in each numeric column; 1 for a coded one, or one of zeros."""
    sizes, numeric = np.ones(design.shape[1]), design.numeric
    largest = np.maximum(numeric.max(axis=0), -numeric.min(axis=0))
    sizes[design.numeric_columns] = np.where(largest > 0, largest, 1)
    return sizes


def free_directions(padded: Design, weights: Any, keep: Any = None) -> np.ndarray:
    """A (p, k) basis of the coefficients that change no row of positive weight."""
    keep = np.ones(padded.shape[1], bool) if keep is None else keep
    directions = fetch(null_space(padded, weights, keep))
    return directions[:, directions.any(axis=0)]


def not_estimable(new: Design, own: Design, directions: np.ndarray) -> np.ndarray:
    """The rows of `new` whose prediction moves along the free directions of the design `own`."""
    if not directions.size:
        return np.zeros(new.shape[0], bool)
    rounding = 1e-11 * column_sizes(own) @ np.abs(directions)
    return (np.abs(times(new, directions)) > rounding).any(axis=1)


def warn_not_estimable(rows: Any, doubtful: np.ndarray) -> None:
    if doubtful.any():
        message = (
            f"The prediction is not estimable in {rows.describe_rows(doubtful)}: it depends on "
            "aliased columns, whose coefficients were taken as 0."
        )
        warn(message, AliasingWarning)
