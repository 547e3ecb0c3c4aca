"""The result of a GLM whose family has a variance function but no likelihood."""

import numpy as np

from jaxglm._runtime import lazy
from jaxglm.core.eql import eql_at
from jaxglm.engine.rowwise import as_arrays, rowwise
from jaxglm.families.quasi import Quasi, needs_correction
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.summary import number


class QuasiFit(GLMFit):
    """A fitted GLM that has an extended quasi-likelihood."""

    @property
    def eql(self) -> float:
        """The extended quasi-likelihood; NaN where V(y) = 0 and no correction is sound."""
        return np.nan if self.family.has_likelihood else self._eql[0]

    @lazy
    def _eql(self) -> tuple[float, float]:
        """The EQL and the φ that goes into it."""
        return self._eql_with(None)

    def _eql_with(self, dispersion: float | None) -> tuple[float, float]:
        rows, solution = self._problem.with_rows(weights=self._weights).rows, self._solution
        arguments = (as_arrays(self.family), solution.linear_predictor, solution.rank, dispersion)
        value, used = eql_at(rows, *arguments)
        return float(value), float(used)

    def _statistics(self) -> dict[str, str]:
        statistics = super()._statistics()
        if self.family.has_likelihood or not (
            isinstance(self.family, Quasi) or self._frame.extra_predictors
        ):
            return statistics
        text = f"{number(self.eql)} at dispersion {number(self._eql[1])}"
        if self._frame.extra_predictors:
            text = number(self.eql)
        if corrected := int(rowwise(needs_correction, self.family, self._y).sum()):
            rows = f"{corrected:,} row{'s' * (corrected > 1)} with V(y) = 0"
            text = f"undefined for {rows}" if np.isnan(self.eql) else f"{text}, corrected in {rows}"
        return statistics | {"EQL": text}
