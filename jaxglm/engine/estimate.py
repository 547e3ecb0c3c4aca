"""What an estimator returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxglm.engine.newton import Box
from jaxglm.engine.status import Status


class Estimate(NamedTuple):
    """Where a search ended, on the scales that users see.

    Attributes
    ----------
    values, error : (P,) arrays
        The coefficients, NaN where aliased, then the other parameters; and a bound on the error.
    loglik : float or None
        None where it is not what the search maximised.
    root : (P, k) array or None
        R with R R' the inverse observed information. Its rows are 0 for parameters that are
        aliased or on a bound.
    infinite : (P,) array
        Under separation, ±1 for the parameters that escape upwards or downwards; else 0.
    on_edge : (n,) bool array
        The rows whose mean rests on, or runs towards, an end of its range.
    record
        Whatever else the estimator keeps.
    """

    values: np.ndarray
    error: np.ndarray
    status: Status
    loglik: Any = None
    root: Any = None
    infinite: Any = None
    on_edge: Any = None
    record: Any = None


class Refit(NamedTuple):
    """A model's estimates on reweighted rows, and a bound on the error in each."""

    estimates: np.ndarray
    error: np.ndarray
    status: Status


class LocalModel(NamedTuple):
    """A fit as the minimum `theta` of an objective. A `RowObjective` makes deletion fast."""

    objective: Any
    theta: np.ndarray
    box: Box
    #: Maps an (m, P) array of θ to the fit's estimates.
    to_estimates: Callable[[np.ndarray], np.ndarray]
