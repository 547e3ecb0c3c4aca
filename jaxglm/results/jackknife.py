"""The jackknife covariance, from an exact refit without each independent unit."""

from typing import Any

import numpy as np

from jaxglm._checks import listing
from jaxglm.engine.deletion.sets import Sets
from jaxglm.engine.model import Model
from jaxglm.engine.status import Status, is_converged
from jaxglm.errors import FitWarning
from jaxglm.results.covariance import Covariance, Spread
from jaxglm.results.notes import Note
from jaxglm.results.refit import delete_sets


def units_of(model: Model, choice: Covariance) -> tuple[Sets, np.ndarray]:
    """The clusters, groups or single copies of rows, and how many units each stands for."""
    if choice.cluster is None and model.groups is None:
        return Sets.coded(model.units, 1 / model.frequencies), model.frequencies
    if model.groups is not None:
        choice.by_group(model.groups)
    sets = Sets.coded(model.units if choice.cluster is None else choice.cluster)
    return sets, np.ones(len(sets))


def jackknife(fitted: Any, choice: Covariance) -> Spread:
    """(G − 1) / G · Σ (θ̂(g) − θ̂)(θ̂(g) − θ̂)′ over the G units of a `Fitted`."""
    sets, copies = units_of(fitted.model, choice)
    if not fitted.converged:
        return Spread(np.full((len(fitted.estimates), 1), np.nan))
    exact = fitted.at_maximum()
    shifts, _, status, _ = delete_sets(exact, sets, "Jackknife")
    shifts -= exact.estimate.values
    # What is aliased or on a bound has no standard error under any covariance.
    shifts[:, np.isnan(np.diag(exact.model_covariance))] = 0
    missing = np.isnan(shifts)
    shifts[missing] = 0
    shifts *= np.sqrt(copies * (1 - 1 / copies.sum()))[:, None]
    root = np.transpose(np.linalg.qr(shifts, mode="r"))
    root[missing.any(axis=0)] = np.nan
    if not missing.any():
        return Spread(root)
    first = int(np.argmax(missing.any(axis=1)))
    rows = fitted.frame.describe_rows(sets.left(first, fitted.model.n) < 1)
    cause = f"the refit has the status '{Status(status[first])}'"
    if status[first] == Status.SINGULAR or is_converged(status[first]):
        cause = "the other rows do not determine them"
    names = listing(fitted.estimates.index[missing.any(axis=0)].tolist())
    message = (
        f"The jackknife has no standard errors for {names}: without {rows}, {cause}. "
        "Merge rare levels, or use a sandwich."
    )
    return Spread(root, [Note(message, FitWarning)])
