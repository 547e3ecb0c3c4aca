"""A GLM's data as padded arrays, and the choice of a route to its solution."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxglm._pytree import replace
from jaxglm.engine import elementwise
from jaxglm.engine.basis import working_design
from jaxglm.engine.design import Design
from jaxglm.engine.glm import Hints, Solution, solve
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.padding import pad
from jaxglm.engine.rowwise import as_arrays, fetch
from jaxglm.engine.status import Status
from jaxglm.engine.tall import max_inflation, solve_tall
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.models.estimability import (
    column_sizes,
    free_directions,
)
from jaxglm.models.response import prior_weights


@dataclass(frozen=True)
class Problem:
    """Everything that determines a GLM's estimate. Refits change a field, and solve again.

    The arrays are NumPy's, padded with rows of frequency 0. Problems of the same shapes and kind
    of family share one compiled solver.
    """

    design: Design
    rows: Rows
    family: Family
    #: The columns in the model.
    keep: np.ndarray
    ridge: np.ndarray | None = None

    @classmethod
    def of(cls, frame: ModelFrame, family: Family, **fields: Any) -> Self:
        y, weights = pad(frame.response.values), pad(prior_weights(frame))
        rows = Rows(y, weights, pad(frame.frequencies, 0.0), pad(frame.offset))
        if family.estimated and family.dispersion is not None:
            # The outlier test's refits then share this fit's compiled solver.
            rows = replace(rows, shifted=np.zeros(len(y), bool))
        keep = np.ones(len(frame.predictor.columns), bool)
        return cls(frame.predictor.padded, rows, family, keep, **fields)

    def with_rows(self, **vectors: np.ndarray) -> Self:
        """This problem with another `y`, `weights`, `frequencies` or `offset`, given unpadded."""
        padded = {
            name: pad(
                np.asarray(vector, float), 0.0 if name in ("frequencies", "shifted") else None
            )
            for name, vector in vectors.items()
        }
        if "shifted" in padded:
            padded["shifted"] = padded["shifted"] > 0
        return replace(self, rows=replace(self.rows, **padded))

    def solve(self, start: np.ndarray | None = None) -> Solution:
        """The solution, with NumPy leaves. `start` holds coefficients, then family parameters."""
        if self.ridge is None and self.keep.all():
            tall = solve_tall(self.design, self.rows, as_arrays(self.family), start)
            if tall is not None and tall.converged and _inflation(tall) < max_inflation():
                return fetch(tall)
        solution = self._solve_once(start, np.ones_like(self.rows.y))
        if solution.status == Status.NO_START:
            solution = self._solve_once(self._feasible_start(), np.ones_like(self.rows.y))
        # Very unequal Fisher weights spoil a basis that was chosen before they were known.
        for _ in range(3):
            if self._is_settled(solution):
                break
            emphasis = elementwise.information(solution.family, solution.linear_predictor)
            emphasis = np.where(self.rows.live, emphasis, 0)
            if not np.isfinite(emphasis).all():
                break
            again = self._solve_once(estimates_of(solution, self.family), emphasis)
            if again.rank != solution.rank or (solution.converged and not again.converged):
                break
            solution = again
        return solution

    def descend_from(self, start: np.ndarray) -> Solution:
        """The optimum that lies downhill from `start`, however poor a start that is."""
        return self._solve_once(start, np.ones_like(self.rows.y), insist=True)

    def objective(self, solution: Solution) -> GLMObjective | None:
        """The row objective that `solution` minimises, in its working coordinates."""
        working = solution._working
        design = working_design(working.basis, self.design)
        family = as_arrays(self.family)
        return GLMObjective.of(design, self.rows, family, working.anchor, working.penalty)

    def undetermined(self, solution: Solution) -> np.ndarray:
        """Which coefficients the rows off the edge leave open: under separation, the infinite."""
        working = solution._working
        weights = (self.rows.live & ~working.on_edge).astype(float)
        free = working.basis.free if self.ridge is None else working.basis.free & (self.ridge == 0)
        directions = np.abs(free_directions(self.design, weights, free))
        directions *= self.column_sizes()[:, None]
        return (directions > 1e-7 * directions.max(axis=0)).any(axis=1)

    def column_sizes(self) -> np.ndarray:
        return column_sizes(self.design)

    def _solve_once(
        self, start: np.ndarray | None, emphasis: np.ndarray, insist: bool = False
    ) -> Solution:
        p = len(self.keep)
        guess = np.full(p + len(self.family.estimated), np.nan)
        if start is not None:
            guess[:p], guess[p : len(start)] = np.nan_to_num(start[:p]) * self.keep, start[p:]
        hints = Hints(self.keep, guess, emphasis, insist=insist)
        solution = fetch(solve(self.design, self.rows, as_arrays(self.family), self.ridge, hints))
        if solution.status == Status.SEPARATION and not self.undetermined(solution).any():
            return replace(solution, status=np.int32(Status.STALLED))
        return solution

    def _is_settled(self, solution: Solution) -> bool:
        if solution.status in (Status.SEPARATION, Status.NO_START, Status.INVALID_INPUT):
            return True
        if not solution.converged:
            return False
        return bool(solution._working.on_edge.any() or _inflation(solution) < max_inflation())

    def _feasible_start(self) -> np.ndarray | None:
        """Coefficients that keep every linear predictor in range, by linear programming."""
        from scipy.optimize import linprog

        lower, upper = self.family.predictor_bounds
        if lower is None and upper is None:
            lower = 0.0
        live = self.rows.live
        x = self.design.take(live).to_numpy() * self.keep / self.column_sizes()
        offset, ones = self.rows.offset[live], np.ones((len(x), 1))
        sides = [(sign, end) for sign, end in ((-1, lower), (1, upper)) if end is not None]
        # Maximise the least distance to a bound, up to 1.
        result = linprog(
            np.append(np.zeros(x.shape[1]), -1),
            A_ub=np.vstack([np.hstack([sign * x, ones]) for sign, _ in sides]),
            b_ub=np.concatenate([sign * (end - offset) for sign, end in sides]),
            bounds=[(None, None)] * x.shape[1] + [(None, 1)],
        )
        return result.x[:-1] / self.column_sizes() if result.success else None


def estimates_of(solution: Solution, family: Family) -> np.ndarray:
    """The coefficients, then the parameters that `family` left to be estimated."""
    return np.append(solution.coef, [solution.family.value_of(p.name) for p in family.estimated])


def _inflation(solution: Solution) -> float:
    """The largest variance inflation factor in the working coordinates."""
    working, p = solution._working, len(solution.coef)
    scale = solution.family.dispersion if len(working.theta) > p else 1
    variances = np.sum(working.whitener**2, axis=1) * scale
    return np.max(np.diag(working.hessian)[:p] * variances, initial=1)
