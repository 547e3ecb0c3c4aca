"""A mixture with known parameters on some rows: its law, memberships and predictions."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxglm._pytree import replace
from jaxglm.engine.mixture.layout import Parameters, spread_of
from jaxglm.engine.model import Bounds
from jaxglm.engine.rowwise import times
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.results.censoring import bounds_of
from jaxglm.results.fitted import Fitted
from jaxglm.results.law import Law
from jaxglm.results.rows import Rows


def law_of(family: Family, params: Parameters, rows: Rows) -> Law:
    """`params` has `membership` where the proportions vary, and else `proportions`."""
    if (name := spread_of(family)) is not None:
        family = family.with_values({name: np.asarray(getattr(params, name))})
    eta = times(rows.design, np.nan_to_num(params.coef)) + rows.offset[:, None]
    if params.membership is not None:
        odds = times(rows.predictors["membership"], np.nan_to_num(params.membership))
        return Law(family, eta, rows.weights.shape, log_masses=special.log_softmax(odds, axis=1))
    with np.errstate(divide="ignore"):
        log_masses = np.broadcast_to(np.log(params.proportions), eta.shape)
    return Law(family, eta, rows.weights.shape, log_masses=log_masses)


def log_joint(law: Law, bounds: Bounds, copies: np.ndarray, groups: Any) -> np.ndarray:
    """(n, K): the log probability of a component together with the responses of the row's unit."""
    cells = law.log_cells(bounds)
    if groups is not None:
        totals = [np.bincount(groups, copies * column) for column in cells.T]
        cells = np.column_stack(totals)[groups]
    return law.log_masses + cells


def given_earlier_rows(fitted: Fitted) -> Law:
    """Each row's law given those before it in its group, which makes residuals independent."""
    law, groups = fitted.law, fitted.model.groups
    cells = pd.DataFrame(fitted.model.copies[:, None] * law.log_cells(fitted.bounds))
    earlier = cells.groupby(groups).cumsum().groupby(groups).shift(fill_value=0.0).to_numpy()
    return replace(law, log_masses=special.log_softmax(law.log_masses + earlier, axis=1))


def new_posterior(fitted: Fitted, rows: Rows, law: Law) -> np.ndarray:
    """Given the new rows' own responses. A row without one learns from its group, or is NaN."""
    new, (weights, copies), n = rows.source, rows.weights, len(law.eta)
    response, group = new.response(), np.arange(n)
    seen = ~np.isnan(response.values + weights + copies) & (weights > 0)
    if fitted.model.groups is not None:
        if (labels := new.column("group")) is None:
            raise InputError(
                "Posterior probabilities need the group of each new row. Fit with group= as a "
                "column name, and give the new rows that column."
            )
        codes = pd.factorize(labels)[0]
        group = pd.factorize(np.where(codes < 0, n + group, codes))[0]
    if not seen.any():
        return np.full((n, law.eta.shape[1]), np.nan)

    # Rows without a response borrow one, and count for nothing.
    source = np.where(seen, np.arange(n), np.argmax(seen))
    arrays = {name: a[source] for name, a in vars(response).items() if isinstance(a, np.ndarray)}
    weights = weights[source]
    response = dataclasses.replace(response, **arrays)
    frame = replace(
        fitted.frame, index=new.index, used=new.used, weights=weights, response=response
    )
    copies = np.where(seen, 1 if fitted.model.groups is None else copies, 0)
    joint = log_joint(
        replace(law, weights=weights), bounds_of(frame, fitted.requested), copies, group
    )
    return np.where(
        np.bincount(group, seen)[group, None] > 0, special.softmax(joint, axis=1), np.nan
    )


def marginal_errors(law: Law, rows: Rows, places: Parameters, cov: np.ndarray) -> np.ndarray:
    """The delta method for Σ π μ. `places` says where each parameter stands in `cov`."""
    (means, by_eta, by_dispersion), prior = law.cells(mean_and_slopes), np.exp(law.log_masses)
    if np.isnan(np.diag(cov)[places.coef]).all():
        return np.full(len(prior), np.nan)
    X, odds = rows.design.to_numpy(), np.ones((len(prior), 1))
    if "membership" in rows.predictors:
        odds = rows.predictors["membership"].to_numpy()
    gradient, estimate = np.zeros((len(cov), len(prior))), np.sum(prior * means, axis=1)
    for k in range(prior.shape[1]):
        gradient[places.coef[:, k]] += X.T * prior[:, k] * by_eta[:, k]
        gradient[places.membership[:, k]] += odds.T * prior[:, k] * (means[:, k] - estimate)
        if places.dispersion is not None:
            gradient[places.dispersion[k]] += prior[:, k] * by_dispersion[:, k]
    return np.sqrt(np.maximum(np.sum(gradient * (np.nan_to_num(cov) @ gradient), axis=0), 0))


def mean_and_slopes(family: Family, eta: Array, weights: Array) -> Any:
    """A cell's mean, and its derivatives in the linear predictor and in the dispersion."""
    ones = jnp.ones_like(eta)
    value, slope = jax.linearize(
        lambda eta, phi: family.mean(eta, phi, weights), eta, family.dispersion * ones
    )
    return value, slope(ones, 0 * ones), slope(0 * ones, ones)
