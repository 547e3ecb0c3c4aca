"""Any fit as a linear model, and the residuals that the tests work on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxglm.diagnostics.assumptions.span import Span, widened
from jaxglm.engine import residuals
from jaxglm.errors import InputError
from jaxglm.models.base import Fit, check_converged
from jaxglm.models.glm.notes import fits_perfectly
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.glm.robust import RobustFit

_MOST_COPIES = 10_000_000
_MOST_SEEDS = 200


@dataclass(frozen=True, eq=False)
class Working:
    """The linear model that stands for a fit near its estimate.

    For a GLM this is the last step of scoring: Pearson residuals, with the Fisher weights. A robust
    fit gives its bounded residuals, and any other fit its quantile residuals.
    """

    fit: Fit
    span: Span
    #: Of one copy of each row, and orthogonal to `span`.
    residuals: np.ndarray
    #: Where the copies of a row differ, `residuals` holds their means, and this the squares left.
    within: float = 0.0

    @classmethod
    def of(cls, fit: Fit, seed: int | None = 0) -> "Working":
        check_residuals(fit)
        span = span_of(fit)
        if fit.nobs - span.rank < 2:
            raise InputError(
                f"With {span.rank} coefficients for {fit.nobs:g} rows, too few degrees of freedom "
                "are left in the residuals to test them. Use fewer terms."
            )
        if isinstance(fit, GLMFit):
            values = fit._residuals("pearson")
            values = values * fit._robustness if isinstance(fit, RobustFit) else values
            return cls(fit, span, span.remainder(values))
        scores = normal_scores(fit, seed)
        means = np.bincount(scores.rows, scores.values) / span.copies
        within = np.sum((scores.values - means[scores.rows]) ** 2)
        return cls(fit, span, span.remainder(means), within)

    def given(self, columns: np.ndarray) -> "Working":
        """The same with (n, m) more columns in the model."""
        predictor = widened(self.fit._frame.predictor, columns)
        span = Span.of(predictor, self.span.scale**2, self.span.copies)
        return Working(self.fit, span, span.remainder(self.residuals), self.within)

    @property
    def df(self) -> float:
        return self.span.copies.sum() - self.span.rank

    @cached_property
    def squares(self) -> float:
        return float(self.span.copies @ self.residuals**2 + self.within)


class Scores(NamedTuple):
    """A residual for each copy of each used row, and the rows that they belong to."""

    values: np.ndarray
    rows: np.ndarray


def check_examinable(fit: Any) -> None:
    check_converged(fit, "to examine")


def check_residuals(fit: Any) -> None:
    """Refuse a fit whose residuals say nothing."""
    check_examinable(fit)
    if not isinstance(fit, GLMFit):
        return
    if fit._solution._working.on_edge.any():
        raise InputError(
            "Some fitted means lie at the end of their range, where residuals have no variance. "
            "Use a link that cannot leave the range, such as the log or the logit."
        )
    exact = fit._is_exact if isinstance(fit, RobustFit) else False
    if exact or (fit.family.dispersion is None and fits_perfectly(fit._problem, fit._solution)):
        raise InputError("The fit is perfect up to rounding, so there are no residuals to test.")


def as_glm(fit: Fit, what: str) -> GLMFit:
    check_examinable(fit)
    if not isinstance(fit, GLMFit):
        raise InputError(
            f"{what} is defined for GLMs, not for a {type(fit).__name__}. jaxglm.check examines "
            "such a fit through its quantile residuals."
        )
    return fit


def span_of(fit: Fit) -> Span:
    """The design under the Fisher weights, or the given weights where the fit has none."""
    frame = fit._frame
    if not isinstance(fit, GLMFit):
        return Span.of(frame.predictor, frame.weights, frame.frequencies)
    weights = fit._fisher_weights / frame.frequencies
    if fit._problem.ridge is not None:
        return Span.of(frame.predictor, weights, frame.frequencies)
    return Span(frame.predictor.design, fit._root, np.sqrt(weights), frame.frequencies)


def known_dispersion(fit: Fit) -> float | None:
    """φ of a GLM where it was given or the family fixes it."""
    return fit._problem.family.dispersion if isinstance(fit, GLMFit) else None


def is_binary(fit: Fit) -> bool:
    """Whether each row is one trial, whatever weight it has."""
    response = fit._frame.response
    if response.trials is not None:
        return bool((response.trials == 1).all())
    return fit.family.support.upper == 1 and bool(np.isin(response.values, (0, 1)).all())


def refuse_binary(fit: Fit, what: str) -> None:
    if is_binary(fit):
        raise InputError(
            f"The mean of a 0/1 response fixes its whole distribution, so there is no {what} to "
            "test. Test the mean instead, with curvature or link_test."
        )


def normal_scores(fit: Fit, seed: int | None, dispersion: float | None = None) -> Scores:
    """Residuals that are normal with one variance if the model holds.

    They are Pearson's for normal errors, and else quantile residuals, at `dispersion` if given. A
    quasi family has only Pearson's, whose variance is constant but whose shape is open.
    """
    rows = _repeated_rows(fit)
    if not isinstance(fit, GLMFit):
        return Scores(_quantile_of_copies(fit, rows, seed), rows)
    if fit.family.name in ("Gaussian", "LogNormal") or not fit.family.has_likelihood:
        return Scores(fit._residuals("pearson")[rows], rows)
    weights = fit._whole(fit._distribution_weights, fit._y)
    columns = fit._y[rows], fit._eta[rows], weights[rows], dispersion or fit.dispersion
    return Scores(residuals.quantile(fit.family, *columns, seed), rows)


def in_order(fit: Fit, order: Any, what: str) -> np.ndarray:
    """The used rows, sorted by a column or an array; in the order of the data for None."""
    frame = fit._frame
    if (frame.frequencies != 1).any():
        raise InputError(f"{what} needs one row for each time, but this fit has frequencies.")
    if order is None:
        return np.arange(frame.n_used)
    try:
        return np.argsort(frame.column(order, "order"), kind="stable")
    except TypeError:
        raise InputError(
            "order has values that cannot be compared. Give numbers or dates."
        ) from None


def follows_response(y: np.ndarray) -> bool:
    """Whether responses are sorted, as a whole or in two long runs."""
    steps = np.diff(y)
    fewer, more = sorted((np.sum(steps > 0), np.sum(steps < 0)))
    return bool(fewer == 0 or (fewer == 1 and more >= 20))


def _repeated_rows(fit: Fit) -> np.ndarray:
    copies = fit._frame.frequencies
    if (copies == 1).all():
        return np.arange(len(copies))
    if (copies != np.rint(copies)).any() or copies.sum() > _MOST_COPIES:
        raise InputError(
            "This test looks at single observations, so frequencies must be whole numbers that "
            f"add up to at most {_MOST_COPIES:,}."
        )
    return np.repeat(np.arange(len(copies)), copies.astype(int))


def _quantile(fit: Any, seed: int | None) -> np.ndarray:
    return fit.residuals("quantile", seed=seed).to_numpy()[fit._frame.used]


def _quantile_of_copies(fit: Fit, rows: np.ndarray, seed: int | None) -> np.ndarray:
    """Where residuals are drawn at random, each copy of a row needs a draw of its own."""
    first = _quantile(fit, seed)
    copy = np.arange(len(rows)) - np.searchsorted(rows, rows)
    seeds = np.random.SeedSequence(seed).generate_state(_MOST_SEEDS).tolist()
    values = first[rows]
    for k in range(1, copy.max() + 1):
        again = _quantile(fit, seeds[k])
        if np.array_equal(again, first):
            break
        if copy.max() >= _MOST_SEEDS:
            raise InputError(
                f"Frequencies above {_MOST_SEEDS} would need too many draws of the randomized "
                "residuals. Repeat the rows in the data instead."
            )
        values[copy == k] = again[rows[copy == k]]
    return values
