"""Firth's bias-reduced fit, which stays finite under separation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxglm._runtime import lazy
from jaxglm.engine import firth
from jaxglm.engine.glm import Hints, Solution
from jaxglm.engine.rowwise import fetch
from jaxglm.errors import InputError
from jaxglm.families import Binomial, Family, Poisson, links
from jaxglm.formula import ModelFrame
from jaxglm.models.base import Note
from jaxglm.models.glm.problem import Problem
from jaxglm.models.glm.result import GLMFit


@dataclass(frozen=True)
class FirthProblem(Problem):
    """The adjusted score equations of a binomial or Poisson model."""

    @classmethod
    def checked(cls, frame: ModelFrame, family: Family) -> Self:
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
        return cls.of(frame, family)

    def solve(self, start: np.ndarray | None = None) -> Solution:
        guess = np.full(len(self.keep), np.nan) if start is None else np.nan_to_num(start)
        hints = Hints(self.keep, guess * self.keep, None)
        return fetch(firth.solve(self.design, self.rows, self.family, hints))

    def objective(self, solution: Solution) -> None:
        """None: the adjustment of each row depends on all the others."""


class FirthFit(GLMFit):
    """A GLM fitted with ``firth=True``.

    Standard errors come from the expected information at the bias-reduced estimate. `deviance`
    and `loglik` are those of the data at that estimate, without a penalty.
    """

    _no_likelihood_ratio = (
        "A Firth fit does not maximise the likelihood, so differences of its deviance are not "
        "chi-square. Use jaxglm.wald_test and conf_int, or fit without firth=."
    )

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"Method": "Firth's bias reduction"}

    @lazy
    def _notes(self) -> list[Note]:
        caution = (
            "The tests and intervals are Wald's. They are rough for a coefficient that maximum "
            "likelihood would make infinite."
        )
        return [*GLMFit._notes.func(self), Note(caution)]
