"""Residuals in their order of time."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from jaxglm._checks import check_choice
from jaxglm._runtime import double_precision
from jaxglm.diagnostics.assumptions.quadratic_form import tails_at_zero
from jaxglm.diagnostics.assumptions.span import Span, triangular
from jaxglm.diagnostics.assumptions.working import Working, examinable, in_order
from jaxglm.engine.blocks import block_size
from jaxglm.errors import InputError
from jaxglm.inference.result import HypothesisTest
from jaxglm.results.fit import Fit

_EXACT_BY_DEFAULT, _EXACT_AT_MOST = 1000, 10_000
_NULLS = {"two-sided": "no", "greater": "no positive", "less": "no negative"}


@double_precision
def durbin_watson(
    fit: Fit,
    alternative: str = "two-sided",
    *,
    order: Any = None,
    exact: bool | None = None,
    seed: int | None = 0,
) -> HypothesisTest:
    """Test for correlation between successive residuals: d = Σ (eᵢ − eᵢ₋₁)² / Σ eᵢ² ≈ 2 (1 − ρ).

    The p-value is for the design at hand, so there is no inconclusive zone. It is exact for normal
    errors, and approximate for the Pearson residuals of a GLM or the quantile residuals of others.

    Parameters
    ----------
    alternative : {"two-sided", "greater", "less"}
        "greater" is positive correlation, which makes d small.
    order : column name or array, optional
        What to sort the rows by. Rows on either side of a dropped one count as neighbours.
    exact : bool, optional
        By default true up to 1,000 rows. Otherwise d / 4 is referred to the beta distribution with
        its exact mean and variance.
    seed : int or None
        For randomized quantile residuals.
    """
    fitted = examinable(fit)
    check_choice("alternative", alternative, list(_NULLS))
    working = Working.of(fitted, seed)
    rows = in_order(fitted, order, "The Durbin-Watson test")
    exact = len(rows) <= _EXACT_BY_DEFAULT if exact is None else exact
    if exact and len(rows) > _EXACT_AT_MOST:
        raise InputError(
            f"The exact p-value needs the eigenvalues of a matrix with {len(rows):,} rows. Leave "
            "exact= out: at this size the approximation is as good."
        )
    e = working.residuals[rows]
    d, below, above = durbin_watson_tails(working.span, rows, e, exact)
    pvalue = {"greater": below, "less": above}.get(alternative, min(2 * min(below, above), 1))
    return HypothesisTest(
        "Durbin-Watson test",
        d,
        pvalue,
        null=f"{_NULLS[alternative]} correlation between successive errors",
        distribution="distribution for this design" if exact else "beta approximation",
        details={"autocorrelation": e[1:] @ e[:-1] / (e @ e)},
    )


def durbin_watson_tails(
    span: Span, rows: np.ndarray, e: np.ndarray, exact: bool
) -> tuple[float, float, float]:
    """d, and the chances of a smaller and a larger one. d = e'Ae / e'e, with A = Δ'Δ."""
    n, df = len(e), len(e) - span.rank
    d = float(np.sum(np.diff(e) ** 2) / (e @ e))
    if exact:
        complement = np.linalg.qr(span.orthonormal(rows), mode="complete")[0][:, span.rank :]
        steps = np.diff(complement, axis=0)
        return d, *tails_at_zero(np.linalg.eigvalsh(steps.T @ steps) - d)

    # With Q the orthonormal design and M = I − QQ', the moments need tr(MA) and tr((MA)²).
    qaq, qaaq, size = np.zeros((span.rank, span.rank)), 0.0, block_size(span.rank)
    before = np.zeros((1, span.rank))
    for start in range(0, n - 1, size):
        steps = np.diff(span.orthonormal(rows[start : start + size + 1]), axis=0)
        qaq += steps.T @ steps
        qaaq += np.sum(np.diff(steps, axis=0, prepend=before) ** 2)
        before = steps[-1:]
    first = 2 * (n - 1) - np.trace(qaq)
    second = 6 * n - 8 - 2 * (qaaq + np.sum(before**2)) + np.sum(qaq**2)
    mean, variance = first / df / 4, 2 * (second - first**2 / df) / (df * (df + 2)) / 16
    a, b = np.array([mean, 1 - mean]) * (mean * (1 - mean) / variance - 1)
    return d, special.betainc(a, b, d / 4), special.betainc(b, a, 1 - d / 4)


@double_precision
def recursive_residuals(fit: Fit, *, order: Any = None, seed: int | None = 0) -> pd.Series:
    """Each row's error when it is predicted from the rows before it, indexed like the data.

    That is (yᵢ − xᵢ'β̂ᵢ₋₁) / √(1 + xᵢ'(X'X)⁻¹xᵢ), with X the earlier rows. In a linear model these
    are independent with variance σ², so a change of regime shows as a drift. They are NaN in the
    rows that the earlier ones cannot predict: the first p, or a level's first. Other models are
    linearised at the full fit.

    Parameters
    ----------
    order : column name or array, optional
    seed : int or None
        For randomized quantile residuals.
    """
    fitted = examinable(fit)
    working = Working.of(fitted, seed)
    rows = in_order(fitted, order, "A recursive residual")
    span, result = working.span, np.full(len(rows), np.nan)
    response = working.residuals
    if fitted.glm is not None:
        response = fitted.glm.residuals("pearson")
    # `seen` spans the earlier rows; `factor` is the R of their QR, with the response last.
    seen, factor, start = np.zeros((span.rank, 0)), np.zeros((0, 1)), 0
    while start < len(rows):
        block = rows[start : start + 64]
        x, k = span.orthonormal(block), seen.shape[1]
        outside = x - x @ seen @ seen.T
        is_new = np.linalg.norm(outside, axis=1) > 1e-9 * np.linalg.norm(x, axis=1)
        count = int(np.argmax(is_new)) if is_new.any() else len(block)
        if count == 0:
            direction = outside[0] - seen @ (seen.T @ outside[0])
            seen = np.column_stack([seen, direction / np.linalg.norm(direction)])
            factor, count = np.insert(factor, k, 0, axis=1), 1
        else:
            result[block[:count]] = _innovations(factor, x[:count] @ seen, response[block[:count]])
        fresh = np.column_stack([x[:count] @ seen, response[block[:count]]])
        factor = triangular(np.vstack([factor, fresh]))[: seen.shape[1]]
        start += count
    return fitted.frame.expand(result, name="recursive")


def _innovations(factor: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The errors of predicting a block, whitened in order by their covariance I + X C X'."""
    if not len(factor):
        return y
    whitened = linalg.solve_triangular(factor[:, :-1], x.T, trans="T")
    root = triangular(np.vstack([whitened, np.eye(len(y))]))
    errors = y - whitened.T @ factor[:, -1]
    return np.sign(np.diag(root)) * linalg.solve_triangular(root, errors, trans="T")
