"""Put what is doubtful about a GLM's solution into words."""

import numpy as np

from jaxglm._checks import listing
from jaxglm.engine.glm import Solution
from jaxglm.engine.status import Status
from jaxglm.errors import (
    AliasingWarning,
    BoundaryWarning,
    ConvergenceWarning,
    FitWarning,
    SeparationWarning,
)
from jaxglm.formula import ModelFrame
from jaxglm.models.base import Note
from jaxglm.models.glm.problem import Problem


def solution_notes(frame: ModelFrame, problem: Problem, solution: Solution) -> list[Note]:
    status, working = Status(int(solution.status)), solution._working
    columns = np.array(frame.predictor.columns, dtype=object)
    on_edge = working.on_edge[: len(frame.weights)]
    notes = aliasing_notes(columns[problem.keep & ~working.basis.free].tolist())

    if status == Status.SEPARATION:
        remedy = "Merge rare levels, drop the term, or use ridge=."
        if problem.family.name == "Binomial":
            remedy = "Use firth=True for finite estimates, or merge rare levels."
        message = (
            f"Separation: the likelihood has no finite maximum, because the model can fit "
            f"{frame.describe_rows(on_edge)} perfectly. These coefficients are infinite or "
            f"undetermined: {listing(columns[problem.undetermined(solution)].tolist())}. Their "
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
    for parameter, inside in zip(problem.family.estimated, interior, strict=True):
        if not inside:
            value = float(solution.family.value_of(parameter.name))
            message = f"The estimate {parameter.name} = {value:g} lies on the boundary of its range"
            message += ", so it has no standard error."
            if parameter.name == "alpha" and value == 0:
                message += " The data show no overdispersion, and the results are Poisson's."
            notes.append(Note(message, BoundaryWarning))
    if np.isnan(solution.dispersion):
        message = (
            "No degrees of freedom are left to estimate the dispersion, so there are no standard "
            "errors. Use fewer terms, or give the family a known dispersion=."
        )
        notes.append(Note(message, FitWarning))
    elif problem.family.dispersion is None and fits_perfectly(problem, solution):
        message = "The fit is perfect up to rounding, so standard errors and tests mean nothing."
        notes.append(Note(message, FitWarning))
    return notes


def aliasing_notes(aliased: list[str]) -> list[Note]:
    if not aliased:
        return []
    message = (
        f"Aliased columns, which the others already explain, have no estimate: {listing(aliased)}. "
        "The other results are those of the model without them."
    )
    return [Note(message, AliasingWarning)]


def fits_perfectly(problem: Problem, solution: Solution) -> bool:
    """Whether the residuals are within some tens of ε of the responses."""
    # The solver's unit of dispersion never falls below 256 ε^(4/3) times their weighted square.
    resolution = solution._working.unit * np.finfo(float).eps ** (2 / 3)
    return not problem.family.estimated and solution.pearson_chi2 <= resolution
