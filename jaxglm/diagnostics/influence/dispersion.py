"""The maximum-likelihood φ of each refit, which its log-likelihood needs."""

from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev

from jaxglm.engine import elementwise
from jaxglm.engine.dispersion import ml_dispersion, saturated_slope, solve_dispersion
from jaxglm.engine.rowwise import rowwise
from jaxglm.results.fitted import Fitted


def refitted_dispersion(
    fit: Fitted, rows: np.ndarray, remaining: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """φ from the deviance of the `remaining` rows, and all rows' S(φ), where ℓ = S(φ) − D / 2φ.

    S, the saturated log-likelihood, is smooth in log φ. It is interpolated on unit intervals, so
    that the work does not grow with the number of refits.
    """
    family, copies, glm = fit.family, fit.frame.frequencies, fit.require_glm()

    @cache
    def piece(start: float) -> Chebyshev:
        def total(u: float) -> float:
            return copies @ elementwise.saturated_log_prob(family, fit.y, np.exp(u), glm.weights)

        return Chebyshev.interpolate(np.vectorize(total), 12, (start, start + 1))

    def saturated(phi: np.ndarray, order: int) -> np.ndarray:
        u, result = np.log(phi), np.full(len(phi), np.nan)
        for start in np.unique(np.floor(u[np.isfinite(u)])):
            inside = np.floor(u) == start
            result[inside] = piece(start).deriv(order)(u[inside])
        return result

    def slope(phi: np.ndarray) -> np.ndarray:
        own = rowwise(saturated_slope, family, fit.y[rows], glm.weights[rows], phi)
        return -2 * saturated(phi, 1) - copies[rows] * own

    phi = solve_dispersion(remaining, fit.nobs - copies[rows], slope)
    return phi, saturated(phi, 0)


def log_loss_at(fit: Fitted, row: int, estimates: np.ndarray) -> float:
    """One copy's at these estimates, with φ from the deviance of the other rows."""
    family, y, w = fit.requested, fit.y, fit.model.weights.prior
    deviances = w * elementwise.unit_deviance(
        family, y, fit.linear_predictor(fit.rows(), estimates)
    )
    copies = fit.model.frequencies * (np.arange(len(y)) != row)
    phi = ml_dispersion(family, y, w, copies, copies @ np.where(copies > 0, deviances, 0))
    return deviances[row] / (2 * phi) - elementwise.saturated_log_prob(family, y, phi, w)[row]
