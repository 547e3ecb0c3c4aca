"""Firth's bias-reduced fit, which stays finite under separation."""

from dataclasses import dataclass

import numpy as np

from jaxglm.engine import elementwise, firth
from jaxglm.engine.glm import Hints, Solution
from jaxglm.engine.model import Model
from jaxglm.engine.rowwise import fetch
from jaxglm.errors import InputError
from jaxglm.families import Binomial, Poisson, links
from jaxglm.formula import ModelFrame
from jaxglm.models.deviance import Deviance
from jaxglm.results.fitted import Fitted
from jaxglm.results.notes import Note


@dataclass(frozen=True)
class Firth(Deviance):
    """The adjusted score equations of a binomial or Poisson model.

    Standard errors come from the expected information at the bias-reduced estimate. `deviance`
    and `loglik` are those of the data at that estimate, without a penalty. Columns that the model
    does not `keep` are held at 0 but stay in the penalty, so that nested fits make a test.
    """

    firth: bool = True
    traits = frozenset({"firth"})

    def check(self, frame: ModelFrame, model: Model) -> list[Note]:
        family = model.family
        if not isinstance(family, Binomial | Poisson):
            raise InputError(
                f"firth=True is for the Binomial and Poisson families, not {family.name}. To keep "
                "its estimates finite, use ridge=."
            )
        natural = family.link == links.Log() and isinstance(family, Poisson)
        if not (natural or (family.link.unit_interval and isinstance(family, Binomial))):
            raise InputError(
                f"firth=True cannot keep the mean in range under the {family.link.name} link. Use "
                "the logit, probit, cloglog or cauchit for Binomial, and the log for Poisson."
            )
        return super().check(frame, model)

    def solution(self, model: Model, start: np.ndarray | None = None) -> Solution:
        guess = np.full(len(model.keep), np.nan) if start is None else np.nan_to_num(start)
        hints = Hints(model.keep, guess * model.keep, None)
        return fetch(
            firth.solve(model.design, model.rows, model.family, hints, held=not model.keep.all())
        )

    def local(self, fitted: Fitted) -> None:
        """None: the adjustment of each row depends on all the others."""

    def penalized_loglik(self, fitted: Fitted) -> float:
        model, eta = fitted.model, fitted.estimate.record.linear_predictor
        information = elementwise.information(model.family, eta)
        return fitted.loglik + float(firth.penalty(model.design, model.rows, information))

    def facts(self, fitted: Fitted) -> dict[str, str]:
        return {"Method": "Firth's bias reduction"}

    def notes(self, fitted: Fitted) -> list[Note]:
        caution = (
            "The tests and intervals are Wald's. They are rough for a coefficient that maximum "
            "likelihood would make infinite."
        )
        if fitted.can("likelihood ratio"):
            caution += " jaxglm.drop1 and jaxglm.profile use the penalised likelihood instead."
        return [*super().notes(fitted), Note(caution)]
