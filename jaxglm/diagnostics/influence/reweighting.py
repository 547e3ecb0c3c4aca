"""Refits under any frequencies, and how far each is from the full fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.diagnostics.influence.measures import Measures
from jaxglm.engine import elementwise
from jaxglm.engine.deletion.gears import Deletions
from jaxglm.engine.rowwise import times
from jaxglm.engine.status import Status, is_converged
from jaxglm.results.fitted import Fitted
from jaxglm.results.refit import refit_each


def scaled(fit: Fitted, rows: Any, share: float = 0.0) -> np.ndarray:
    """The fit's frequencies, with those of some used rows multiplied by `share`."""
    frequencies = fit.frame.frequencies.copy()
    frequencies[rows] *= share
    return frequencies


def refit_all(fit: Fitted, changes: list[tuple[Any, float]]) -> Deletions:
    """A refit for each pair of rows and share."""
    model = fit.model
    refits = refit_each(
        fit,
        lambda k: model.with_rows(frequencies=scaled(fit, *changes[k])),
        len(changes),
        "Refitting",
    )
    return Deletions.blank(len(changes), 0)._replace(estimates=refits.found, status=refits.status)


def cooks_distances(fit: Fitted, refits: Deletions) -> np.ndarray:
    """δ'C⁻¹δ / (p φ̂) for each refit."""
    if (glm := fit.glm) is None:
        measures = Measures(fit, np.arange(len(refits.status)), 0)
        measures.deletions = refits
        return measures.cooks_distance
    shifts = (refits.estimates - fit.estimate.values)[:, : fit.n_coef][:, glm.free]
    whitened = shifts @ np.linalg.inv(glm.root[glm.free]).T
    return np.sum(whitened**2, axis=1) / (glm.rank * fit.dispersion)


def deviances(fit: Fitted, refits: Deletions, changes: Iterable[tuple[Any, float]]) -> np.ndarray:
    """Each refit's deviance under its own frequencies.

    Where φ is free, the variance function is held as fitted, so that the units stay the same.
    """
    asked, p = fit.requested, fit.n_coef
    names = [] if asked.dispersion is None else [parameter.name for parameter in asked.estimated]
    found = np.full(len(refits.status), np.nan)
    for k, (estimates, change) in enumerate(zip(refits.estimates, changes, strict=True)):
        if is_converged(refits.status[k]):
            family = fit.family.with_values(
                dict(zip(names, map(float, estimates[p:]), strict=False))
            )
            eta = times(fit.frame.predictor.design, np.nan_to_num(estimates[:p])) + fit.frame.offset
            mass = scaled(fit, *change) * fit.require_glm().weights
            found[k] = mass @ np.where(mass > 0, elementwise.unit_deviance(family, fit.y, eta), 0)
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
