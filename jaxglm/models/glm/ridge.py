"""A GLM with a ridge penalty, and the inference that is left for it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxglm._pytree import replace
from jaxglm._runtime import lazy
from jaxglm.engine.glm import Solution
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.models.base import Note
from jaxglm.models.covariance import Covariance, heteroscedastic_meat
from jaxglm.models.glm.problem import Problem
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.summary import number


def checked_strength(ridge: Any) -> float:
    """The argument `ridge` as a number; 0 for None."""
    if ridge is None:
        return 0.0
    is_number = np.ndim(ridge) == 0 and np.asarray(ridge).dtype.kind in "iuf"
    if not (is_number and 0 <= ridge < np.inf):
        raise InputError(f"ridge must be zero or a positive number, not {ridge!r}.")
    return float(ridge)


@dataclass(frozen=True)
class RidgeProblem(Problem):
    """Half the deviance plus ½ `strength` Σ β², without the intercept."""

    strength: float = 0.0

    @classmethod
    def checked(cls, frame: ModelFrame, family: Family, strength: float) -> Self:
        if family.estimated and not family.discrete:
            names = " and ".join(p.name for p in family.estimated if p.name != "dispersion")
            raise InputError(
                f"ridge= is measured against the deviance, whose scale changes with the {names} of "
                f"{family.name}. Give that a value, such as its estimate without ridge=."
            )
        penalised = np.arange(len(frame.predictor.columns)) != frame.predictor.intercept
        return cls.of(frame, family, ridge=strength * penalised, strength=strength)

    def solve(self, start: np.ndarray | None = None) -> Solution:
        return self.adjusted(super().solve(start))

    def adjusted(self, solution: Solution) -> Solution:
        """The solution with its dispersion on the effective degrees of freedom."""
        if self.family.dispersion is not None:
            return solution
        df = solution.nobs - self.effective_df(solution)
        return replace(solution, dispersion=solution.pearson_chi2 / (df if df > 0 else np.nan))

    def effective_df(self, solution: Solution) -> float:
        """The trace of the hat matrix, tr[(X'WX + Λ)⁻¹ X'WX]."""
        return float(solution.rank - np.nansum(self.ridge * np.diag(solution.unscaled_cov)))


class RidgeFit(GLMFit):
    """A GLM fitted with ``ridge=``.

    `se` and `vcov` describe how the estimates vary from sample to sample. They say nothing of the
    bias towards 0, so there are no p-values and no intervals. `df_resid`, `dispersion`, `aic` and
    `bic` count the coefficients as `effective_df`.
    """

    _problem: RidgeProblem

    _no_wald = _no_likelihood_ratio = (
        "A ridge estimate is biased towards 0 by an unknown amount, so tests and intervals do not "
        "hold for it. Fit without ridge= for those, or compare ridge fits by their aic or by "
        "jaxglm.diagnostics.press."
    )

    @property
    def ridge(self) -> float:
        """λ, the weight of the penalty."""
        return self._problem.strength

    @property
    def effective_df(self) -> float:
        """The sum of the leverages: the number of coefficients, less what the penalty takes."""
        return self._problem.effective_df(self._solution)

    @property
    def df_resid(self) -> float:
        """`nobs` less `effective_df`."""
        return self.nobs - self.effective_df

    @property
    def pvalues(self) -> Any:
        """Refused, because of the bias."""
        raise InputError(self._no_wald)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Refused, because of the bias."""
        raise InputError(self._no_wald)

    @property
    def _n_parameters(self) -> float:
        return super()._n_parameters - self._rank + self.effective_df

    def _meat_for(self, choice: Covariance) -> np.ndarray:
        if choice.kind == "observed":
            raise InputError(
                "The inverse of the observed information is not the covariance of a ridge "
                "estimate. Use 'expected', or a sandwich such as 'HC1'."
            )
        if choice.kind != "expected":
            return super()._meat_for(choice)
        # A'(X'WX)A, summed from the rows: I − A'ΛA would cancel under a heavy penalty.
        return self.dispersion * heteroscedastic_meat(self._frame, self._root, self._fisher_weights)

    def vcov(self, kind: str | None = None, **options: Any) -> pd.DataFrame:
        """The sampling covariance, φ (X'WX + Λ)⁻¹ X'WX (X'WX + Λ)⁻¹ by default, or a sandwich."""
        if str(kind).lower() == "observed":
            self._meat_for(Covariance("observed"))
        return super().vcov(kind, **options)

    def _coefficient_table(self) -> pd.DataFrame:
        return pd.DataFrame({"estimate": self.coef, "se": self.se})

    def _facts(self) -> dict[str, str]:
        penalty = f"{number(self.ridge)}, leaving {number(self.effective_df, 4)} effective df"
        return super()._facts() | {"Ridge": penalty}

    @lazy
    def _notes(self) -> list[Note]:
        caution = (
            "The penalty biases the estimates towards 0. The standard errors leave that bias out, "
            "so no tests or intervals are given."
        )
        return [*GLMFit._notes.func(self), Note(caution)]

    def _with_frame(self, frame: ModelFrame) -> "RidgeFit":
        problem = RidgeProblem.checked(frame, self._problem.family, self.ridge)
        return RidgeFit(frame, problem, problem.solve(), self._cov)
