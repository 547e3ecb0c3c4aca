"""The power of the response that suits a linear model best (Box and Cox, 1964)."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxglm._runtime import double_precision
from jaxglm.diagnostics.assumptions.working import examinable, is_ordinary_linear, span_of
from jaxglm.errors import BoundaryWarning, InputError, held_warnings, warn
from jaxglm.results.estimates import critical_value
from jaxglm.results.fit import Fit
from jaxglm.results.fitted import Fitted

#: Powers that are easy to explain, the easiest first.
_ROUND = (1, 0, 0.5, -1, 2, -0.5, 1 / 3, -2, 0.25, 1.5, 3)


@double_precision
def box_cox(fit: Fit) -> "BoxCox":
    """Profile the likelihood of a linear model for (y^λ − 1) / λ, which is log y at λ = 0.

    The response must be positive. Refit with ``boxcox(y, λ)`` as the response of the formula.
    """
    fitted = examinable(fit)
    if not is_ordinary_linear(fitted):
        raise InputError(
            "Box-Cox transforms the response of an ordinary linear model with an unknown variance. "
            "Fit jaxglm.glm(formula, data) first; or keep the scale of y, and let "
            "Quasi(PowerVariance()) estimate how the variance grows."
        )
    frame = fitted.frame
    if (low := fitted.y <= 0).any():
        name = frame.response.name
        raise InputError(
            f"Box-Cox needs a positive response, but `{name}` is {fitted.y[low][0]:g} in "
            f"{frame.describe_rows(low)}. Use I({name} + c) or started_log({name})."
        )
    if frame.offset.any():
        raise InputError("An offset is on the scale of y, which Box-Cox changes. Make it a term.")
    if fitted.df_resid < 2 or len(np.unique(fitted.y)) < 3:
        raise InputError("Box-Cox needs three distinct responses and two degrees of freedom.")
    return BoxCox(fitted)


def box_cox_of(fit: Fitted) -> "BoxCox | None":
    """The profile of a fit that has one with a maximum."""
    with held_warnings() as doubts, contextlib.suppress(InputError):
        profile = box_cox(fit.fit)
        return None if doubts else profile
    return None


class BoxCox:
    """The profile likelihood of the Box-Cox power, as `jaxglm.diagnostics.box_cox` returns it.

    Attributes
    ----------
    estimate : float
    loglik : float
        The maximum. It is on the scale of y, so it compares with any fit's `loglik`.
    response : str
    """

    def __init__(self, fit: Fitted) -> None:
        from scipy.optimize import minimize_scalar

        self.response, self._span = fit.frame.response.name, span_of(fit)
        copies, log = self._span.copies, np.log(fit.y)
        self._n, self._centre = copies.sum(), np.average(log, weights=copies)
        self._log = log - self._centre
        self._absorbs_shift = not self._span.extension(np.ones((len(log), 1))).shape[1]
        self._constant = copies @ np.log(fit.model.weights.prior) / 2 - self._n * self._centre
        # Beyond this power, the largest or the smallest response swamps all others.
        self._limit = 40 / np.abs(self._log if self._absorbs_shift else log).max()

        grid = self._limit * np.sinh(np.linspace(-4, 4, 41)) / np.sinh(4)
        best = int(np.argmax([self._at(power) for power in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        found = minimize_scalar(lambda p: -self._at(p), bounds=bounds, options={"xatol": 1e-9})
        self.estimate, self.loglik = float(found.x), -float(found.fun)
        if best in (0, len(grid) - 1):
            message = "The Box-Cox likelihood has no maximum: it still rises at the power "
            warn(message + f"{self.estimate:.3g}. No transformation is indicated.", BoundaryWarning)

    def __repr__(self) -> str:
        lower, upper = self.conf_int()
        return (
            f"Box-Cox power of {self.response}: {self.estimate:.3g}, 95% interval {lower:.3g} to "
            f"{upper:.3g}. Suggested: {self.suggested:.3g}."
        )

    @property
    def suggested(self) -> float:
        """The simplest power in the 95% interval, such as 1, 0 or ½; else the rounded estimate."""
        lower, upper = self.conf_int()
        candidates = (*_ROUND, *(round(self.estimate, digits) for digits in (1, 2, 3)))
        return float(next((p for p in candidates if lower <= p <= upper), self.estimate))

    def conf_int(self, level: float = 0.95) -> pd.Series:
        """The likelihood-ratio interval's `lower` and `upper` end; infinite where it is open."""
        from scipy.optimize import brentq

        floor = self.loglik - critical_value(level, np.inf) ** 2 / 2

        def end(limit: float) -> float:
            inside = self.estimate
            for power in self.estimate + (limit - self.estimate) * 2.0 ** np.arange(-8, 1):
                if self._at(power) < floor:
                    return brentq(lambda p: self._at(p) - floor, inside, power, xtol=1e-10)
                inside = power
            return float(np.copysign(np.inf, limit))

        return pd.Series({"lower": end(-self._limit), "upper": end(self._limit)}, name="power")

    def curve(self, powers: Any = None) -> pd.DataFrame:
        """The columns `power` and `loglik`; by default around the interval, and 1 if it is near."""
        if powers is None:
            lower, upper = np.clip(self.conf_int(0.9999), -self._limit, self._limit)
            near = np.clip([0, 1], lower - 3 * (upper - lower), upper + 3 * (upper - lower))
            powers = np.linspace(min(lower, near[0]), max(upper, near[1]), 101)
        try:
            powers = np.atleast_1d(np.asarray(powers, float))
        except (TypeError, ValueError):
            raise InputError(f"powers must be numbers, not {powers!r}.") from None
        if powers.ndim != 1 or not (np.abs(powers) < 8 * self._limit).all():
            raise InputError(f"powers must be a sequence of numbers within ±{8 * self._limit:.3g}.")
        return pd.DataFrame({"power": powers, "loglik": [self._at(power) for power in powers]})

    def _residuals(self, power: float) -> tuple[np.ndarray, np.ndarray]:
        """The weighted, transformed response, and its residuals."""
        # Dividing y by its geometric mean takes care of the Jacobian.
        z = self._log * special.exprel(power * self._log)
        if not self._absorbs_shift:
            z += self._centre * special.exprel(-power * self._centre)
        return self._span.scale * z, self._span.remainder(self._span.scale * z)

    def _at(self, power: float) -> float:
        copies, (z, e) = self._span.copies, self._residuals(power)
        variance = max(copies @ e**2, 1e-30 * copies @ z**2) / self._n
        return self._constant - self._n / 2 * (np.log(2 * np.pi * variance) + 1)
