"""Which predictions the data determine when some columns are aliased."""

from typing import Any

import numpy as np

from jaxglm.engine.design import Design
from jaxglm.engine.existence import column_sizes
from jaxglm.engine.rowwise import times
from jaxglm.errors import AliasingWarning, warn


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
