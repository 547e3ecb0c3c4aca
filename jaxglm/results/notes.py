"""Put what is doubtful about a solution into words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxglm._checks import listing
from jaxglm.engine.estimators.glm import undetermined
from jaxglm.engine.glm import Solution
from jaxglm.engine.model import Model
from jaxglm.engine.status import Status, is_converged
from jaxglm.errors import (
    AliasingWarning,
    BoundaryWarning,
    ConvergenceWarning,
    FitWarning,
    SeparationWarning,
)
from jaxglm.formula import ModelFrame


class Note(NamedTuple):
    """A line for the summary. With a category it is also a warning when the model is fitted."""

    message: str
    category: type[FitWarning] | None = None


def solution_notes(frame: ModelFrame, model: Model, solution: Solution) -> list[Note]:
    status, working = Status(int(solution.status)), solution._working
    columns = np.array(frame.predictor.columns, dtype=object)
    on_edge = working.on_edge[: len(frame.weights)]
    notes = aliasing_notes(columns[model.keep & ~working.basis.free].tolist())

    if status == Status.SEPARATION:
        remedy = "Merge rare levels, drop the term, or use ridge=."
        if model.family.name == "Binomial":
            remedy = "Use firth=True for finite estimates, or merge rare levels."
        message = (
            f"Separation: the likelihood has no finite maximum, because the model can fit "
            f"{frame.describe_rows(on_edge)} perfectly. These coefficients are infinite or "
            f"undetermined: {listing(columns[undetermined(model, solution)].tolist())}. Their "
            f"values and tests only show where the search stopped. {remedy}"
        )
        return [*notes, Note(message, SeparationWarning)]
    if not solution.converged:
        return [*notes, Note(status.message, ConvergenceWarning)]

    if on_edge.any():
        message = (
            f"The maximum lies on the boundary: the fitted mean is at the end of its range in "
            f"{frame.describe_rows(on_edge)}. Standard errors and Wald tests do not hold there. "
            "A link that cannot leave the range, such as the log for counts or the logit for "
            "proportions, avoids this."
        )
        notes.append(Note(message, BoundaryWarning))
    interior = working.interior[len(columns) :]
    for parameter, inside in zip(model.family.estimated, interior, strict=True):
        if not inside:
            value = float(solution.family.value_of(parameter.name))
            poisson = parameter.name == "alpha" and value == 0
            remark = "The data show no overdispersion, and the results are Poisson's." * poisson
            notes.append(boundary_note(parameter.name, value, remark))
    if np.isnan(solution.dispersion):
        message = (
            "No degrees of freedom are left to estimate the dispersion, so there are no standard "
            "errors. Use fewer terms, or give the family a known dispersion=."
        )
        notes.append(Note(message, FitWarning))
    elif model.family.dispersion is None and fits_perfectly(model, solution):
        message = "The fit is perfect up to rounding, so standard errors and tests mean nothing."
        notes.append(Note(message, FitWarning))
    return notes


def boundary_note(name: str, value: float, remark: str = "") -> Note:
    message = (
        f"The estimate {name} = {value:g} lies on the boundary of its range, so it has no standard "
        f"error. {remark}"
    )
    return Note(message.strip(), BoundaryWarning)


def aliasing_notes(aliased: list[str]) -> list[Note]:
    if not aliased:
        return []
    message = (
        f"Aliased columns, which the others already explain, have no estimate: {listing(aliased)}. "
        "The other results are those of the model without them."
    )
    return [Note(message, AliasingWarning)]


def fits_perfectly(model: Model, solution: Solution) -> bool:
    """Whether the residuals are within some tens of ε of the responses."""
    # The solver's unit of dispersion never falls below 256 ε^(4/3) times their weighted square.
    resolution = solution._working.unit * np.finfo(float).eps ** (2 / 3)
    return not model.family.estimated and solution.pearson_chi2 <= resolution


def irregular_notes(status: Status, doubtful: Sequence[str]) -> list[Note]:
    """The warning for a search that failed. `doubtful` names the flat or escaping parameters."""
    if is_converged(status):
        return []
    if status == Status.SEPARATION:
        message = (
            f"The likelihood has no finite maximum: it levels off as {listing(doubtful)} run to "
            "infinity. The estimates and tests only show where the search stopped. Simplify the "
            "model, or fix such a parameter at a value."
        )
        return [Note(message, SeparationWarning)]
    if status == Status.SINGULAR:
        message = (
            f"The data do not determine {listing(doubtful) or 'every parameter'}: the likelihood "
            "does not curve down in some direction where the search stopped, so there are no "
            "standard errors. Remove a redundant parameter, centre the columns, or try another "
            "start. The log density must be twice differentiable."
        )
        return [Note(message, ConvergenceWarning)]
    message = (
        f"The search did not reach a maximum ({status}). The log density must be twice "
        "differentiable. If an estimate is extreme, the likelihood may keep rising in that "
        "direction: fix that parameter at a value. Otherwise try another start."
    )
    return [Note(message, ConvergenceWarning)]
