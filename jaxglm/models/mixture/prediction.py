"""A mixture's predictions, for its own rows or for new ones."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxglm._checks import check_choice
from jaxglm.errors import FitWarning, InputError, warn
from jaxglm.models.base import critical_value
from jaxglm.models.censoring import bounds_of
from jaxglm.models.mixture.problem import Units
from jaxglm.models.mixture.rows import MixtureRows
from jaxglm.models.mixture.state import MixtureState


def predict(
    fit: MixtureState,
    data: Any,
    kind: str,
    scale: str,
    interval: Any,
    level: float,
    offset: Any,
    weights: Any,
) -> Any:
    """See `MixtureFit.predict`."""
    check_choice("kind", kind, ["marginal", "components", "membership", "posterior"])
    check_choice("scale", scale, ["response", "link"])
    check_choice("interval", interval, [None, "confidence"])
    if scale == "link" and kind != "components":
        raise InputError("Only a component has a linear predictor: use kind='components'.")
    if interval is not None and kind != "marginal":
        raise InputError("A confidence interval goes with kind='marginal' only.")
    index, rows = rows_for(fit, data, offset, weights)
    labels = pd.RangeIndex(fit._options.components, name="component")
    if kind == "membership":
        return index.expand(np.exp(rows.log_prior), columns=labels)
    if kind == "posterior":
        return index.expand(
            fit._posterior if data is None else _posterior(fit, index, rows), columns=labels
        )
    if scale == "link":
        return index.expand(rows.eta, columns=labels)

    means, support = rows.means(), fit.family.support
    if (invalid := ~((means[0] >= support.lower) & (means[0] <= support.upper)).all(axis=1)).any():
        message = f"The {fit.family.link.name} link gives a component no valid mean in "
        warn(f"{message}{index.describe_rows(invalid)}.", FitWarning)
    if kind == "components":
        return index.expand(means[0], columns=labels)
    estimate = np.sum(np.exp(rows.log_prior) * means[0], axis=1)
    if interval is None:
        return index.expand(estimate, name="prediction")
    se = _standard_errors(fit, rows, estimate, *means)
    margin = critical_value(level, np.inf) * se
    ends = np.clip([estimate - margin, estimate + margin], support.lower, support.upper)
    return index.expand(
        np.column_stack([estimate, se, *ends]), columns=["estimate", "se", "lower", "upper"]
    )


def rows_for(fit: MixtureState, data: Any, offset: Any, weights: Any) -> tuple[Any, MixtureRows]:
    """The frame or the new rows, and the mixture on those of them that are complete."""
    new, own = fit._new_rows(data, offset, weights), fit._rows
    if new is fit._frame:
        return new, own
    X = new.design.to_numpy()
    membership = None if own.membership is None else new.extra_designs["membership"].to_numpy()
    units = Units.from_weights(own.family, new.weights, new.trials(), 1.0, None)
    return new, MixtureRows(own.family, own.params, X, membership, new.offset, units)


def _posterior(fit: MixtureState, new: Any, rows: MixtureRows) -> np.ndarray:
    """Given the new rows' own responses. A row without one learns from its group, or is NaN."""
    response, units, n = new.response(), rows.units, len(rows.X)
    seen = ~np.isnan(response.values + units.weights + units.copies) & (units.weights > 0)
    group = np.arange(n)
    if "group" in fit._frame.extra_columns:
        if (labels := new.column("group")) is None:
            raise InputError(
                "Posterior probabilities need the group of each new row. Fit with group= as a "
                "column name, and give the new rows that column."
            )
        codes = pd.factorize(labels)[0]
        group = pd.factorize(np.where(codes < 0, n + group, codes))[0]
    if not seen.any():
        return np.full((n, fit._options.components), np.nan)

    # Rows without a response borrow one, and count for nothing.
    source = np.where(seen, np.arange(n), np.argmax(seen))
    arrays = {name: a[source] for name, a in vars(response).items() if isinstance(a, np.ndarray)}
    weights = units.weights[source]
    frame = dataclasses.replace(
        fit._frame,
        index=new.index,
        used=new.used,
        weights=weights,
        response=dataclasses.replace(response, **arrays),
    )
    copies = np.where(seen, units.copies if "group" in frame.extra_columns else 1, 0)
    rows = dataclasses.replace(rows, units=Units(weights, copies, group))
    posterior = rows.posterior(bounds_of(frame, rows.family))
    return np.where(np.bincount(group, seen)[group, None] > 0, posterior, np.nan)


def _standard_errors(
    fit: MixtureState,
    rows: MixtureRows,
    estimate: np.ndarray,
    means: np.ndarray,
    *slopes: np.ndarray,
) -> np.ndarray:
    """The delta method for Σ π μ, in every parameter."""
    places, prior, cov = fit._catalogue.places, np.exp(rows.log_prior), fit._found.cov
    membership = np.ones((len(prior), 1)) if rows.membership is None else rows.membership
    gradient = np.zeros((len(cov), len(prior)))
    for k in range(prior.shape[1]):
        gradient[places.coef[:, k]] += rows.X.T * prior[:, k] * slopes[0][:, k]
        gradient[places.membership[:, k]] += membership.T * prior[:, k] * (means[:, k] - estimate)
        if places.dispersion is not None:
            gradient[places.dispersion[k]] += prior[:, k] * slopes[1][:, k]
    if np.isnan(np.diag(cov)[places.coef]).all():
        return np.full(len(prior), np.nan)
    return np.sqrt(np.maximum(np.sum(gradient * (np.nan_to_num(cov) @ gradient), axis=0), 0))
