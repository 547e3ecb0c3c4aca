"""What an estimator returns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxglm.engine.newton import Box
from jaxglm.engine.objective import RowObjective
from jaxglm.engine.status import Status


class Refit(NamedTuple):
    """A model's `_estimates` on reweighted rows, and a bound on the error in each."""

    estimates: np.ndarray
    error: np.ndarray
    status: Status


class LocalModel(NamedTuple):
    """A fit as the minimum `theta` of a row objective, whose first rows are the fit's."""

    objective: RowObjective
    theta: np.ndarray
    box: Box
    #: Maps an (m, P) array of θ to the fit's `_estimates`.
    to_estimates: Callable[[np.ndarray], np.ndarray]
