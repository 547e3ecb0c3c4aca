"""Whether there is an estimate to examine at all."""

import numpy as np

from jaxglm._pytree import replace
from jaxglm.diagnostics.checkup import calls
from jaxglm.diagnostics.checkup.examination import Examination
from jaxglm.engine.status import Status
from jaxglm.errors import BoundaryWarning, ConvergenceWarning, FitWarning, SeparationWarning
from jaxglm.families import links


def check_status(exam: Examination) -> None:
    fit = exam.original
    on_edge = np.zeros(0, bool) if fit.glm is None else fit.glm.on_edge

    def found(kind: str, category: type[FitWarning]) -> bool:
        notes = [note.message for note in fit.notes if note.category is category]
        return exam.judge(kind, np.nan, (" ".join(notes) or fit.status.message).removesuffix("."))

    if fit.status == Status.SEPARATION and found("separation", SeparationWarning):
        family, remedy = fit.family, "fit.summary()"
        canonical = family.name == "Poisson" and family.link == links.Log()
        canonical |= family.name == "Binomial" and family.link.unit_interval
        if canonical and calls.takes(fit, "firth"):
            remedy = calls.refit(fit, firth=True, ridge=None)
        elif calls.takes(fit, "ridge") and (family.discrete or not family.estimated):
            remedy = calls.refit(fit, ridge=1.0)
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
            calls.refit(fit, family=replace(fit.requested, link=link)),
            np.flatnonzero(on_edge),
        )
