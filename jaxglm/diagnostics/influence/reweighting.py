"""Refits under any frequencies, and how far each is from the full fit."""

from contextlib import suppress
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxglm._compile import FEW_ROWS
from jaxglm.diagnostics.influence.exact import Exact
from jaxglm.diagnostics.influence.measures import Measures
from jaxglm.engine import elementwise
from jaxglm.engine.blocks import block_size
from jaxglm.engine.chunks import map_chunks
from jaxglm.engine.deletion import totals
from jaxglm.engine.deletion.gears import Deletions
from jaxglm.engine.deletion.sets import Sets
from jaxglm.engine.model import Model
from jaxglm.engine.namespace import hosting
from jaxglm.engine.rowwise import times
from jaxglm.engine.status import Status, is_converged
from jaxglm.errors import InputError
from jaxglm.results.fitted import Fitted
from jaxglm.results.refit import refit_each


def fading(rows: np.ndarray, weights: np.ndarray) -> Sets:
    """Each of `rows` with its frequency multiplied by its weight."""
    return Sets(rows, np.arange(len(rows)), np.ones(len(rows), int), 1 - weights)


def refit_all(fit: Fitted, sets: Sets) -> Deletions:
    """`delete_sets` by the full solver, whose last digits serve for differences."""

    def changed(k: int) -> Model:
        return fit.model.with_rows(frequencies=fit.model.frequencies * sets.left(k, fit.model.n))

    refits = refit_each(fit, changed, len(sets), "Refitting")
    return Deletions.blank(len(sets), 0)._replace(estimates=refits.found, status=refits.status)


def standard_errors(rest: Fitted) -> np.ndarray:
    """Those of a fit without some rows; NaN where too little is left for its covariance."""
    if rest.converged and (rest.cov.cluster is None or rest.cov.cluster.any()):
        with suppress(InputError):
            return rest.se.to_numpy()
    return np.full(len(rest.estimates), np.nan)


def cooks_distances(fit: Fitted, refits: Deletions) -> np.ndarray:
    """δ'C⁻¹δ / (p φ̂) for each refit."""
    if (glm := fit.glm) is None:
        measures = Measures(fit, np.arange(len(refits.status)), 0)
        measures.deletions = refits
        return measures.cooks_distance
    shifts = (refits.estimates - fit.estimate.values)[:, : fit.n_coef][:, glm.free]
    whitened = shifts @ np.linalg.inv(glm.root[glm.free]).T
    return np.sum(whitened**2, axis=1) / (glm.rank * fit.dispersion)


def deviances(fit: Fitted, refits: Deletions, sets: Sets) -> np.ndarray:
    """Each refit's deviance under its own frequencies.

    Where φ is free, the variance function is held as fitted, so that the units stay the same.
    """
    asked, p, design = fit.requested, fit.n_coef, fit.frame.predictor.design
    names = [] if asked.dispersion is None else [parameter.name for parameter in asked.estimated]
    mass = fit.frame.frequencies * fit.require_glm().weights
    found, waiting = np.full(len(sets), np.nan), is_converged(refits.status)
    if fit.is_plain_glm and len(fit.y) > FEW_ROWS and (waiting & (refits.gear == 1)).any():
        found = _deviances_by_series(fit, refits, sets)
    for k in np.flatnonzero(waiting & np.isnan(found)).tolist():
        estimates, own = refits.estimates[k], mass * sets.left(k, len(mass))
        family = fit.family.with_values(dict(zip(names, estimates[p:].tolist(), strict=False)))
        eta = times(design, np.nan_to_num(estimates[:p])) + fit.frame.offset
        found[k] = own @ np.where(own > 0, elementwise.unit_deviance(family, fit.y, eta), 0)
    return found


def _deviances_by_series(fit: Fitted, refits: Deletions, sets: Sets) -> np.ndarray:
    """The series over all rows, less the set's own terms, for the refits of gear 1; else NaN."""
    measures, found = Exact(fit, sets.starts, 0), np.full(len(sets), np.nan)
    measures.deletions = refits
    objective, theta, shift, _, near = measures.comparable_points
    sets, shift = sets[near], shift[near]
    whole = fit.deviance + totals.change(
        totals.make_series(totals.deviance, objective, theta), shift
    )
    owner = np.repeat(np.arange(len(sets)), sets.sizes)
    rows = np.concatenate([sets.members(k) for k in range(len(sets))])
    host = jax.device_get(objective)

    def own(owner: np.ndarray, rows: Any) -> Any:
        return totals.own_terms(totals.deviance, host, theta + shift[owner], rows)

    with hosting():
        terms = map_chunks(own, (owner, rows), block_size(len(theta)), n=1)
    rest = whole - sets.shares * np.bincount(owner, terms)
    # The remainder of a sum that one set dominates would be lost in the subtraction.
    found[near] = np.where(rest > 1e-4 * whole, rest, np.nan)
    return found


def estimate_columns(
    fit: Fitted, estimates: np.ndarray, label: str = "{}"
) -> dict[str, np.ndarray]:
    return {
        label.format(name): column
        for name, column in zip(fit.estimates.index, estimates.T, strict=True)
    }


def reasons(status: np.ndarray) -> np.ndarray:
    """Why each refit does not exist; the empty string where it does."""
    texts = {
        Status.SINGULAR: "leverage 1: the other rows do not determine every coefficient",
        Status.SEPARATION: "separation: on the other rows some estimates are infinite",
        Status.INVALID_INPUT: "no other rows remain",
    }
    known = ["" if is_converged(s) else texts.get(s, f"the refit failed: {s}") for s in Status]
    return np.array(known, object)[status]


def labels(fit: Fitted, rows: Any) -> pd.Index:
    """The index labels of some used rows."""
    return fit.frame.index[np.flatnonzero(fit.frame.used)[rows]]
