"""The ridge penalty with the least exact leave-one-out loss."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from jaxglm._runtime import progress
from jaxglm.engine.namespace import hosting
from jaxglm.engine.status import is_converged
from jaxglm.errors import InputError
from jaxglm.results.jackknife import units_of
from jaxglm.results.notes import Note
from jaxglm.results.refit import delete_sets

#: How far the grid of log₁₀ λ reaches beyond the columns' information, and its most points.
_BELOW, _ABOVE, _POINTS = 4, 3, 16


def choose_ridge(fit_at: Callable[[float], Any]) -> tuple[float, Note]:
    """λ, from a grid and then Brent's method. `fit_at(λ)` gives the `Fitted`."""
    from scipy.optimize import minimize_scalar

    low, high = _information_range(fit_at(1.0))
    grid = np.linspace(low - _BELOW, high + _ABOVE, min(int(high - low) + 8, _POINTS))
    with progress(len(grid) + 8, "Choosing the penalty", "fits") as advance:

        @cache
        def loss(exponent: float) -> float:
            advance(1)
            return _loss(fit_at(10**exponent))

        best = int(np.argmin([loss(exponent) for exponent in grid]))
        if not np.isfinite(loss(grid[best])):
            raise InputError(
                "ridge='loo' needs a prediction of every row from the others, and no penalty "
                "gives that. Give ridge= a number."
            )
        exponent, text = grid[best], "The penalty has the least leave-one-out loss"
        if 0 < best < len(grid) - 1:
            ends = grid[best - 1], grid[best + 1]
            with np.errstate(invalid="ignore"):
                found = minimize_scalar(loss, bounds=ends, options={"xatol": 0.01}).x
            exponent = min(exponent, found, key=loss)
        else:
            text += " of those tried, and is the " + (
                "largest: the terms do not help to predict" if best else "smallest: none is needed"
            )
    return float(10**exponent), Note(f"{text}. Refits keep it as it is.")


def _information_range(fitted: Any) -> tuple[float, float]:
    """log₁₀ of the least and the most that the data say about a penalised coefficient."""
    design, model = fitted.frame.predictor.design, fitted.model
    if "variance" in fitted.traits:
        raise InputError(
            "ridge='loo' compares deviances, whose scale changes with an estimated variance "
            "function or a dispersion_formula. Give ridge= a number."
        )
    weights = model.copies if fitted.glm is None else fitted.glm.fisher_weights
    with hosting(design.shape[1]):
        squares = np.diag(design.gram(weights))
        centred = squares - design.rmatvec(weights) ** 2 / weights.sum()
    own = centred if fitted.frame.predictor.has_intercept else squares
    own = own[(model.ridge > 0) & (own > 1e-13 * squares)]
    if not len(own):
        raise InputError("ridge='loo' has no coefficient to shrink: the intercept is free.")
    return np.log10(own.min()), np.log10(own.max())


def _loss(fitted: Any) -> float:
    """The log loss where the estimates give one, and else the deviance. Clusters go whole."""
    if not fitted.converged:
        return np.inf
    model, cluster = fitted.model, fitted.cov.cluster
    estimates, _, status, _ = delete_sets(fitted, units_of(model, fitted.cov)[0])
    if not is_converged(status).all():
        return np.inf
    fold = model.units if cluster is None else cluster
    table = fitted.method.held_out(fitted, np.nan_to_num(estimates), fold)
    total = model.frequencies @ table["log_loss" if "log_loss" in table else "deviance"]
    return np.inf if np.isnan(total) else float(total)
