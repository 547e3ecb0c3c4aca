"""A GLM whose variance parameters, or model for the dispersion, are estimated with it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglm._compile import compiled
from jaxglm._pytree import replace
from jaxglm.engine import newton
from jaxglm.engine.design import Design
from jaxglm.engine.glm import Solution
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.newton import State
from jaxglm.engine.rowwise import as_arrays, fetch
from jaxglm.engine.variance_search import VarianceModel, VarianceSolution
from jaxglm.families import Family
from jaxglm.models.glm.problem import Problem


@dataclass(frozen=True)
class VarianceProblem(Problem):
    """Drives the search from Python, so that it shares the plain GLM's program and its routes.

    The estimates are the coefficients, the family's parameters, and then either the coefficients
    of `dispersion_design` or, for a likelihood with a free φ, φ itself.
    """

    dispersion_design: Design | None = None
    #: The family's parameters that stay at their start, as in a profile.
    pinned: tuple[str, ...] = ()

    @property
    def estimates_dispersion(self) -> bool:
        """Whether a constant φ is among the estimates."""
        constant = self.dispersion_design is None and self.family.dispersion is None
        return constant and self.family.has_likelihood

    def solve(self, start: np.ndarray | None = None, max_steps: int = 100) -> VarianceSolution:
        """The solution, with NumPy leaves. `start` holds the estimates, or the first of them."""
        p, k = len(self.keep), len(self.family.estimated)
        start = np.empty(0) if start is None else np.asarray(start, float)
        coef, values, rest = start[:p] if len(start) else None, start[p : p + k], start[p + k :]
        if self.dispersion_design is None:
            rest = np.log(rest) if len(rest) else np.full(1, np.nan)
        else:
            width = self.dispersion_design.shape[1]
            rest = np.nan_to_num(rest) if len(rest) else np.full(width, np.nan)
        values = values if len(values) else np.full(k, np.nan)
        model = self.model()
        state, inner = _begin(model, self.dispersion_design, values, rest)
        while True:
            solution = self._plain(*fetch(inner)).solve(coef)
            if not newton.running(jax.device_get(state)):
                return fetch(_conclude(model, state, solution))
            coef = np.asarray(solution.coef) if solution.converged else coef
            state, inner = _advance(model, state, solution, max_steps)

    def model(self) -> VarianceModel:
        family = as_arrays(self.family)
        moving = np.array([p.name not in self.pinned for p in family.estimated], bool)
        return _model(self.design, self.rows, family, self.keep, moving, self.dispersion_design)

    def held(self, solution: VarianceSolution) -> Problem:
        """The ordinary GLM at the solution's variance."""
        rows = replace(self.rows, weights=self.rows.weights / solution._relative_dispersion)
        return self._plain(rows, solution.family)

    def objective(self, solution: Solution) -> GLMObjective | None:
        model = self.model()
        return objective_of(model, solution) if model.is_joint else None

    def estimates(self, solution: VarianceSolution) -> np.ndarray:
        theta = np.append(solution._working.theta, solution._search.theta)
        return self.to_estimates(solution, theta)

    def to_estimates(self, solution: VarianceSolution, theta: np.ndarray) -> np.ndarray:
        """From working coordinates (..., P) to the estimates, with NaN for aliased columns."""
        transform = self.transform(solution)
        estimates = np.where(transform.any(axis=1), theta @ transform.T, np.nan)
        if self.estimates_dispersion:
            estimates[..., -1] = np.exp(estimates[..., -1])
        return estimates

    def transform(self, solution: VarianceSolution) -> np.ndarray:
        """The linear part of `to_estimates`."""
        from scipy.linalg import block_diag

        mean, dispersion = solution._working.basis, solution._dispersion_basis
        blocks = [mean.transform * mean.free[:, None], np.eye(len(self.family.estimated))]
        if dispersion is not None:
            blocks.append(dispersion.transform * dispersion.free[:, None])
        else:
            hidden = len(solution._search.theta) - len(self.family.estimated)
            blocks.append(np.ones((int(self.estimates_dispersion), hidden)))
        return block_diag(*blocks)

    def _plain(self, rows: Rows, family: Family) -> Problem:
        return Problem(self.design, rows, family, self.keep)


_model = compiled(VarianceModel.of)
objective_of = compiled(VarianceModel.objective)


@compiled
def _begin(
    model: VarianceModel, dispersion: Design | None, values: Any, rest: Any
) -> tuple[State, tuple[Rows, Family]]:
    if model.has_dispersion:
        log_phi = rest[0] if dispersion is None else dispersion.matvec(rest)
        values = jnp.append(values, model.dispersion_coef(log_phi))
    state = model.begin(values)
    return state, model.at(state.theta)


@compiled
def _advance(
    model: VarianceModel, state: State, solution: Solution, max_steps: Any
) -> tuple[State, tuple[Rows, Family]]:
    state, box = model.advance(state, solution, max_steps), model.box()
    last = newton.conclude(state, box).theta
    return state, model.at(jnp.where(newton.running(state), newton.trial_point(state, box), last))


@compiled
def _conclude(model: VarianceModel, state: State, solution: Solution) -> VarianceSolution:
    return model.conclude(newton.conclude(state, model.box()), solution)
