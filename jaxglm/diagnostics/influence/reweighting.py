"""Refits under any frequencies, and how far each is from the full fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxglm._runtime import progress
from jaxglm.diagnostics.influence.measures import Measures
from jaxglm.engine import elementwise
from jaxglm.engine.deletion.gears import Deletions
from jaxglm.engine.rowwise import times
from jaxglm.engine.status import Status, is_converged
from jaxglm.models.base import Fit
from jaxglm.models.glm.result import GLMFit


def scaled(fit: Fit, rows: Any, share: float = 0.0) -> np.ndarray:
    """The fit's frequencies, with those of some used rows multiplied by `share`."""
    frequencies = fit._frame.frequencies.copy()
    frequencies[rows] *= share
    return frequencies


def refit_all(fit: Fit, changes: list[tuple[Any, float]]) -> Deletions:
    """A refit for each pair of rows and share."""
    refits = Deletions.blank(len(changes), len(fit._estimates))
    with progress(len(changes), "Refitting", "fits") as advance:
        for k, change in enumerate(changes):
            estimates, _, refits.status[k] = fit._refit(scaled(fit, *change))
            if is_converged(refits.status[k]):
                refits.estimates[k] = estimates
            advance(1)
    return refits


def cooks_distances(fit: Fit, refits: Deletions) -> np.ndarray:
    """δ'C⁻¹δ / (p φ̂) for each refit."""
    if not isinstance(fit, GLMFit):
        measures = Measures(fit, np.arange(len(refits.status)), 0)
        measures.deletions = refits
        return measures.cooks_distance
    free = fit._solution._working.basis.free
    shifts = (refits.estimates[:, : fit._n_coef] - fit._solution.coef)[:, free]
    whitened = shifts @ np.linalg.inv(fit._root[free]).T
    return np.sum(whitened**2, axis=1) / (fit._rank * fit.dispersion)


def deviances(fit: GLMFit, refits: Deletions, changes: Iterable[tuple[Any, float]]) -> np.ndarray:
    """Each refit's deviance under its own frequencies.

    Where φ is free, the variance function is held as fitted, so that the units stay the same.
    """
    asked, p = fit._problem.family, fit._n_coef
    names = [] if asked.dispersion is None else [parameter.name for parameter in asked.estimated]
    found = np.full(len(refits.status), np.nan)
    for k, (estimates, change) in enumerate(zip(refits.estimates, changes, strict=True)):
        if is_converged(refits.status[k]):
            family = fit.family.with_values(
                dict(zip(names, map(float, estimates[p:]), strict=False))
            )
            eta = (
                times(fit._frame.predictor.design, np.nan_to_num(estimates[:p])) + fit._frame.offset
            )
            mass = scaled(fit, *change) * fit._weights
            found[k] = mass @ np.where(mass > 0, elementwise.unit_deviance(family, fit._y, eta), 0)
    return found


def estimate_columns(fit: Fit, estimates: np.ndarray, label: str = "{}") -> dict[str, np.ndarray]:
    return {
        label.format(name): column
        for name, column in zip(fit._estimates.index, estimates.T, strict=True)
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


def labels(fit: Fit, rows: Any) -> pd.Index:
    """The index labels of some used rows."""
    return fit._frame.index[np.flatnonzero(fit._frame.used)[rows]]
