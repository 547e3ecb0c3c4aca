"""A GLM's predictions, for its own rows or for new ones."""

from typing import Any

import numpy as np

from jaxglm._checks import check_choice
from jaxglm.engine import elementwise
from jaxglm.engine import intervals as prediction
from jaxglm.engine.design import Design
from jaxglm.engine.rowwise import squared_norms, times
from jaxglm.errors import FitWarning, InputError, warn
from jaxglm.families.lognormal import LogNormal
from jaxglm.models.base import critical_value
from jaxglm.models.glm.state import GLMState


def predict(
    fit: GLMState, data: Any, scale: str, interval: Any, level: float, offset: Any, weights: Any
) -> Any:
    """See `GLMFit.predict`."""
    check_choice("scale", scale, ["response", "link", "mean"])
    check_choice("interval", interval, [None, "confidence", "prediction"])
    if interval == "prediction" and scale == "link":
        raise InputError("A prediction interval is for a response: use scale='response'.")
    rows, design, eta, weights = _rows(fit, data, offset, weights, interval)
    family, lognormal = fit.family, isinstance(fit.family, LogNormal)
    estimate, slope = (eta, 1.0) if scale == "link" else _means(fit, rows, eta)
    half_variance = fit.dispersion / (2 * weights) if lognormal and scale == "mean" else 0.0
    estimate = estimate * np.exp(half_variance)
    name = "median" if lognormal and scale == "response" else "prediction"
    if interval is None:
        return rows.expand(estimate, name=name)

    fit._require("wald")
    critical, link_se = critical_value(level, fit._df_tests), _link_standard_errors(fit, design)
    se = np.abs(slope) * link_se
    if lognormal and scale == "mean":
        # The estimates of the median and of φ are independent, and add up on the log scale.
        relative = se / estimate * np.exp(half_variance)
        se = estimate * np.sqrt(relative**2 + 2 * half_variance**2 / fit._df_tests)

    if scale == "link":
        ends = eta - critical * se, eta + critical * se
    elif interval == "confidence" and lognormal and scale == "mean":
        ends = (
            estimate / np.exp(critical * se / estimate),
            estimate * np.exp(critical * se / estimate),
        )
    elif interval == "confidence":
        ends = prediction.confidence_interval(family, eta, critical * link_se)
    elif fit._is_linear:
        margin = critical * np.sqrt(se**2 + fit.dispersion / weights)
        ends = eta - margin, eta + margin
    else:
        weights = fit._whole(weights)
        ends = prediction.prediction_interval(
            family, eta, link_se, weights, fit.dispersion, critical
        )
    table = np.column_stack([estimate, se, *ends])
    return rows.expand(table, columns=["estimate", "se", "lower", "upper"])


def _rows(
    fit: GLMState, data: Any, offset: Any, weights: Any, interval: str | None
) -> tuple[Any, Design, np.ndarray, np.ndarray]:
    """The rows, with the design, linear predictor and weights of those that are complete."""
    frame, rows = fit._frame, fit._new_rows(data, offset, weights, extras=interval == "prediction")
    if rows is frame:
        return frame, frame.predictor.design, fit._eta, fit._distribution_weights
    eta = times(rows.design, np.nan_to_num(fit._solution.coef)) + rows.offset
    if interval == "prediction" and weights is None and frame.response.trials is not None:
        if (trials := rows.trials()) is None:
            raise InputError("Give the number of trials of each new row as weights=.")
        return rows, rows.design, eta, trials
    return rows, rows.design, eta, rows.weights


def _means(fit: GLMState, rows: Any, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, slope = elementwise.mean_and_slope(fit.family, eta)
    support = fit.family.support
    if (impossible := ~((mean > support.lower - 1e-9) & (mean <= support.upper + 1e-9))).any():
        message = (
            f"The {fit.family.link.name} link gives a mean that is not {support.description} in "
            f"{rows.describe_rows(impossible)}: the model does not reach that far."
        )
        warn(message, FitWarning)
    return mean, slope


def _link_standard_errors(fit: GLMState, design: Design) -> np.ndarray:
    if not np.isfinite(fit._meat).all():
        return np.full(design.shape[0], np.nan)
    # A root of the covariance, since x'Cx itself would cancel for columns far from 0.
    values, vectors = np.linalg.eigh(fit._meat)
    return np.sqrt(squared_norms(design, fit._root @ (vectors * np.sqrt(np.abs(values)))))
