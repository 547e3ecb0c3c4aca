"""Put what is doubtful about a mixture's solution, and about its rivals, into words."""

import numpy as np
import pandas as pd

from jaxglm._checks import listing
from jaxglm.engine.mixture.layout import Parameters
from jaxglm.engine.mixture.search import Outcomes
from jaxglm.engine.status import Status, is_converged
from jaxglm.errors import BoundaryWarning, ConvergenceWarning, SeparationWarning
from jaxglm.results.notes import Note

#: A rival this close in log-likelihood explains the data about as well.
_CLOSE = 2.0


def distinct_optima(starts: Outcomes, resolution: float) -> pd.DataFrame:
    """Starts with one status whose log-likelihoods are within `resolution`, as one row each."""
    rows: list[list] = []
    for k in np.argsort(-starts.loglik):
        loglik, status = float(starts.loglik[k]), str(Status(int(starts.status[k])))
        # The height of a spike only shows where its search was stopped.
        width = np.inf if status == "collapsed" else resolution
        same = (row for row in rows if row[1] == status and not row[0] - loglik > width)
        if (row := next(same, None)) is None:
            rows.append(row := [loglik, status, 0])
        row[2] += 1
    table = pd.DataFrame(rows, columns=["loglik", "status", "starts"])
    return table.sort_values(
        "status", key=lambda s: s == "collapsed", kind="stable", ignore_index=True
    )


def status_notes(
    status: Status, method: str, params: Parameters, escaping: list[str]
) -> list[Note]:
    if status == Status.SEPARATION:
        message = (
            f"The likelihood has no finite maximum. These parameters escape: {listing(escaping)}. "
            "That happens when a component or a level holds only censored rows, zeros or "
            "successes, or when a variable splits the components perfectly. Their values and "
            "tests only show where the search stopped. Use fewer components or terms."
        )
        return [Note(message, SeparationWarning)]
    if status == Status.BOUNDARY and params.dispersion is not None:
        least = params.dispersion.min()
        which = listing(np.flatnonzero(params.dispersion <= least * (1 + 1e-6)).tolist())
        message = (
            f"The dispersion of component {which} rests on min_dispersion = {least:.6g}, so it has "
            "no standard error, and the fit and its likelihood depend on that floor."
        )
        return [Note(message, BoundaryWarning)]
    if status == Status.BOUNDARY:
        which = listing(np.flatnonzero(params.alpha < 1e-6).tolist())
        message = (
            f"The estimate of alpha is 0 in component {which}, on the boundary of its range, so it "
            "has no standard error. Such a component is Poisson."
        )
        return [Note(message, BoundaryWarning)]
    if is_converged(status):
        return []
    if status == Status.COLLAPSED:
        message = (
            f"Every start ended in a spike: component {np.argmin(params.dispersion)} has collapsed "
            "onto a few points, where the likelihood can be made arbitrarily large. This is no "
            "estimate. Use fewer components, shared_dispersion=True, or a min_dispersion=."
        )
    elif status == Status.EMPTY_COMPONENT:
        message = (
            f"Component {np.argmin(params.proportions)} is empty, so its parameters are not "
            "determined. Use fewer components."
        )
    elif status == Status.SINGULAR:
        message = (
            "The information matrix is singular where the best start ended: two components "
            "coincide, or the data cannot tell them apart. Use fewer components or varying terms."
        )
    elif method == "auto":
        message = status.message
    else:
        setting = "Raise max_steps" if status == Status.MAX_STEPS else "Lower tol"
        message = (
            f"{method.upper()} stopped short of a maximum. {setting}, or use method='auto', which "
            "ends with Newton's method."
        )
    return [Note(message, ConvergenceWarning)]


def rival_notes(optima: pd.DataFrame, status: Status) -> list[Note]:
    """Remarks for the summary. They are no warnings, since most mixtures have several maxima."""
    if status == Status.COLLAPSED:
        return []
    total, best, others = optima["starts"].sum(), optima.iloc[0], optima.iloc[1:]
    notes = []
    gaps = best["loglik"] - others.loc[others["status"].isin(["converged", "boundary"]), "loglik"]
    if len(gaps):
        message = f"The starts found {len(gaps) + 1} maxima; the next is lower by "
        message += f"{gaps.min():.3g} in log-likelihood"
        if gaps.min() < _CLOSE:
            message += ", so it explains the data about as well"
        notes.append(Note(message + ". See `optima`."))
    if best["starts"] == 1 and total >= 5:
        notes.append(
            Note(f"Only one of {total} starts reached this maximum. More may find a higher one.")
        )
    for kind, fate in (
        ("collapsed", "collapsed onto a few points"),
        ("empty component", "lost a component"),
    ):
        if count := others.loc[others["status"] == kind, "starts"].sum():
            notes.append(Note(f"{count} of {total} starts {fate}, and were set aside."))
    return notes
