"""Whether there is an estimate to examine at all."""

import numpy as np

from jaxglm._pytree import replace
from jaxglm.diagnostics.checkup import calls
from jaxglm.diagnostics.checkup.examination import Examination
from jaxglm.engine.status import Status
from jaxglm.errors import BoundaryWarning, ConvergenceWarning, FitWarning, SeparationWarning
from jaxglm.families import links
from jaxglm.models.glm.result import GLMFit


def check_status(exam: Examination) -> None:
    fit = exam.original
    glm = fit if isinstance(fit, GLMFit) else None
    on_edge = glm._solution._working.on_edge[: len(glm._y)] if glm else np.zeros(0, bool)

    def found(kind: str, category: type[FitWarning]) -> bool:
        notes = [note.message for note in fit._notes if note.category is category]
        return exam.judge(kind, np.nan, (" ".join(notes) or fit.status.message).removesuffix("."))

    if fit.status == Status.SEPARATION and found("separation", SeparationWarning):
        family, remedy = fit.family, "fit.summary()"
        if glm is not None:
            binomial = family.name == "Binomial" and family.link.unit_interval
            poisson = family.name == "Poisson" and family.link == links.Log()
            changes = {"firth": True, "ridge": None} if binomial or poisson else {"ridge": 1.0}
            remedy = calls.refit(fit, **changes)
        exam.report(
            "some estimates are infinite.",
            "Those coefficients, their standard errors and their tests mean nothing.",
            "Merge rare levels, drop the term, or use a method whose estimates are finite.",
            remedy,
            np.flatnonzero(on_edge),
        )
    elif not fit.converged and found("convergence", ConvergenceWarning):
        exam.report(
            f"the fit ended with the status '{fit.status}'.",
            "The estimates are only where the search stopped.",
            "Simplify the model, and read the notes of its summary.",
            "fit.summary()",
        )
    elif on_edge.any() and found("boundary", BoundaryWarning):
        link = links.Logit() if fit.family.support.upper == 1 else links.Log()
        exam.report(
            "some fitted means are at the end of their range.",
            "Standard errors and Wald tests do not hold there.",
            "Use a link that cannot leave the range.",
            calls.refit(fit, family=replace(fit._requested, link=link)),
            np.flatnonzero(on_edge),
        )
