"""Estimate variance parameters, and a model for the dispersion, around an ordinary GLM.

At given ψ = (variance parameters, coefficients of log φ) the mean is an ordinary GLM. Newton's
method runs on the profile in ψ, with one such fit for each evaluation, and so inherits all that
the GLM knows about starts, aliasing, bounds and separation.
"""

from functools import partial
from typing import Any

from jax import Array

from jaxglm._compile import compiled, staged
from jaxglm._pytree import record, replace
from jaxglm.engine import newton
from jaxglm.engine.basis import Basis, find_basis
from jaxglm.engine.design import Design
from jaxglm.engine.glm import Hints, Solution, solve
from jaxglm.engine.glm_objective import Rows
from jaxglm.engine.glm_start import initial_parameters, with_valid_responses
from jaxglm.engine.implicit import only_where, stationary
from jaxglm.engine.kernel import on_arrays
from jaxglm.engine.namespace import put, stop_gradient, while_loop, xp
from jaxglm.engine.newton import Box, Evaluation, Minimum, State
from jaxglm.engine.status import Status, is_converged
from jaxglm.engine.variance_objective import JointObjective, PearsonObjective
from jaxglm.families.base import Family
from jaxglm.families.quasi import Quasi, correction_is_sound, needs_correction
from jaxglm.families.tweedie import Tweedie


def needs_search(family: Family) -> bool:
    """Whether the family has parameters that are estimated here rather than by the plain GLM."""
    return isinstance(family, Quasi | Tweedie) and bool(family.estimated)


@record
class VarianceSolution(Solution):
    """A `Solution` whose variance was estimated too.

    Under a model for the dispersion, the public fields are those of the GLM whose weights are
    divided by `_relative_dispersion`, each row's φ over their geometric mean.
    """

    _search: Minimum
    _relative_dispersion: Array
    _dispersion_basis: Basis | None


@record
class VarianceModel:
    """The data of a search.

    `keep` marks the columns of the design that are in use, and `moving` those of the family's
    estimated parameters that may leave their start. `log_dispersion` is a design in the working
    coordinates of `basis`.
    """

    design: Design
    rows: Rows
    family: Family
    keep: Any
    moving: Any
    log_dispersion: Design | None = None
    basis: Basis | None = None

    @classmethod
    def of(
        cls,
        design: Design,
        rows: Rows,
        family: Family,
        keep: Any,
        moving: Any,
        dispersion: Design | None = None,
    ) -> "VarianceModel":
        rows = with_valid_responses(rows)
        if dispersion is None:
            return cls(design, rows, family, keep, moving)
        basis = find_basis(dispersion, xp.where(rows.live, rows.frequencies, 0))
        return cls(design, rows, family, keep, moving, basis.apply(dispersion), basis)

    @property
    def is_joint(self) -> bool:
        """Whether the estimate is one joint optimum.

        φ = D / (n − p) gives the same estimate as D / n, since their EQL differ by a constant.
        """
        pearson = isinstance(self.family, Quasi) and self.family.dispersion_method == "pearson"
        return not (pearson and self.family.dispersion is None and self.log_dispersion is None)

    @property
    def has_dispersion(self) -> bool:
        """Whether ψ ends with coefficients of log φ."""
        return self.is_joint and self.family.dispersion is None

    def box(self) -> Box:
        dtype, parameters = self.rows.y.dtype, self.family.estimated
        rest = xp.ones(int(self.has_dispersion), bool) if self.basis is None else self.basis.free
        infinite = xp.full(len(rest), xp.inf, dtype)
        return Box(
            xp.append(self.moving, rest),
            xp.append(xp.array([p.lower for p in parameters], dtype), -infinite),
            xp.append(xp.array([p.upper for p in parameters], dtype), infinite),
        )

    def begin(self, start: Array) -> State:
        """A search from ψ = `start`, whose NaN entries are chosen here or after the first fit."""
        usual = initial_parameters(self.rows, self.family, None)
        given, rest = start[: len(usual)], start[len(usual) :]
        return newton.begin(xp.append(xp.where(xp.isnan(given), usual, given), rest))

    def at(self, psi: Array) -> tuple[Rows, Family]:
        """The rows and family of the ordinary GLM at ψ."""
        rows = replace(self.rows, weights=self.rows.weights / self._dispersions(psi)[1])
        names = [parameter.name for parameter in self.family.estimated]
        return rows, self.family.with_values(dict(zip(names, psi[: len(names)], strict=True)))

    def objective(self, solution: Solution) -> JointObjective | PearsonObjective:
        """The criterion, in the working coordinates of a GLM's solution."""
        working = solution._working
        designs = (working.basis.apply(self.design), *[None] * len(self.family.estimated))
        if self.has_dispersion:
            designs += (self.log_dispersion,)
        if working.penalty is not None and self.log_dispersion is not None:
            # The GLM's penalty is measured against the rows' geometric mean of φ.
            count = xp.where(self.rows.live, self.rows.frequencies, 0)
            centre = self.log_dispersion.rmatvec(count) / xp.sum(count)
            unit = xp.append(xp.zeros_like(working.theta), centre)
            penalty = xp.pad(working.penalty, (0, len(centre)))
            parts = designs, self.rows, self.family, working.anchor, penalty
            return JointObjective(*parts, penalty_unit=unit)
        kind = JointObjective if self.is_joint else PearsonObjective
        return kind(designs, self.rows, self.family, working.anchor)

    def profile(self, psi: Array, solution: Solution) -> Evaluation:
        """The criterion's profile at ψ, given the GLM there."""
        working = solution._working
        # Where means rest on a bound, the solver's barrier makes its Hessian huge across it.
        walls = xp.where(xp.any(working.on_edge) & solution.converged, working.hessian, 0)
        typical, relative = self._dispersions(psi)
        walls = walls / typical if self.is_joint else walls
        theta = xp.append(working.theta, psi)
        evaluation = _profile(self.objective(solution), theta, working.basis.free, walls)
        # Weights any more unequal would make sound columns of the mean look aliased.
        balanced = xp.min(relative) > xp.finfo(psi.dtype).eps ** (2 / 3) * xp.max(relative)
        usable = balanced & (solution.status <= Status.SEPARATION)
        return evaluation._replace(value=xp.where(usable, evaluation.value, xp.nan))

    def advance(self, state: State, solution: Solution, max_steps: Any = 100) -> State:
        """One move of the search, given the GLM at its trial point."""
        box = self.box()
        if self.has_dispersion:
            first = self.dispersion_coef(xp.log(solution.dispersion))
            theta = xp.append(state.theta[: len(self.family.estimated)], first)
            state = state._replace(theta=xp.where(xp.isnan(state.theta), theta, state.theta))
        psi = newton.trial_point(state, box)
        evaluation = self.profile(psi, solution)
        hessian = newton.restrict(evaluation.hessian, box.free)
        hessian = newton.definite_if(state.cautious, hessian)
        if isinstance(self.family, Tweedie) and self.family.estimated:
            # On rounded data the likelihood rises without bound towards a power of 1. Short steps
            # keep the search from leaping over the maximum inside.
            lower, upper = 1 + 0.6 * (psi[0] - 1), 1 + 3 * (psi[0] - 1)
            lower, upper = xp.maximum(box.lower[0], lower), xp.minimum(box.upper[0], upper)
            box = Box(box.free, put(box.lower, 0, lower), put(box.upper, 0, upper))
        return newton.advance(state, evaluation._replace(hessian=hessian), box, None, max_steps)

    def conclude(self, search: Minimum, solution: Solution) -> VarianceSolution:
        """The result, from the search and the GLM at its end."""
        status = xp.where(
            solution.converged, xp.maximum(solution.status, search.status), solution.status
        )
        if isinstance(self.family, Quasi) and self.family.estimated:
            status = xp.where(has_eql(self.rows, solution.family), status, Status.INVALID_INPUT)
        usable = (status != Status.INVALID_INPUT) & (status != Status.NO_START)
        _, relative = self._dispersions(search.theta)
        fields: dict[str, Any] = solution.__dict__ | {
            "coef": xp.where(usable, solution.coef, xp.nan),
            "family": self.at(xp.where(usable, search.theta, xp.nan))[1],
            "status": status.astype(xp.int32),
            "steps": search.steps,
        }
        return VarianceSolution(
            **fields, _search=search, _relative_dispersion=relative, _dispersion_basis=self.basis
        )

    def glm_at(self, psi: Array, coef: Array) -> Solution:
        hints = Hints(self.keep, coef, xp.ones_like(self.rows.y))
        return solve(self.design, *self.at(psi), None, hints)

    def evaluate(self, psi: Array) -> Evaluation:
        return self.profile(psi, self.glm_at(psi, xp.full(len(self.keep), xp.nan, psi.dtype)))

    def dispersion_coef(self, log_phi: Array) -> Array:
        """The end of ψ that comes closest to this log φ, a scalar or one for each row."""
        if self.basis is None or self.log_dispersion is None:
            return log_phi[None]
        count = xp.where(self.rows.live, self.rows.frequencies, 0)
        return self.basis.least_squares(self.log_dispersion.rmatvec(count * log_phi))

    def _dispersions(self, psi: Array) -> tuple[Array, Array]:
        """The rows' geometric mean of φ, and each row's φ relative to that."""
        rows, psi = self.rows, xp.nan_to_num(psi)
        if self.log_dispersion is None:
            typical = xp.exp(psi[-1]) if self.family.dispersion is None else self.family.dispersion
            return typical, xp.ones_like(rows.y)
        log_phi = self.log_dispersion.matvec(psi[len(self.family.estimated) :])
        count = xp.where(rows.live, rows.frequencies, 0)
        centre = xp.sum(count * log_phi) / xp.sum(count)
        return xp.exp(centre), xp.exp(xp.where(rows.live, log_phi - centre, 0))


# Its kernels are dear, so compiling pays sooner than for a plain fit.
@partial(staged, rows=2**15)
def _profile(objective: JointObjective | PearsonObjective, *point: Array) -> Evaluation:
    return objective.profile(*point)


def has_eql(rows: Rows, family: Family) -> Array:
    """Whether every V(y) is positive, or can be corrected soundly."""
    return on_arrays(_has_eql, rows, family)


def _has_eql(rows: Rows, family: Family) -> Array:
    corrected = xp.any(rows.live & needs_correction(family, rows.y))
    return ~corrected | correction_is_sound(family, rows.y, rows.weights, rows.live)


@compiled
def solve_with_variance(design: Design, rows: Rows, family: Family) -> VarianceSolution:
    """Fit a GLM and its family's variance parameters. The result has implicit derivatives."""
    p, dtype = design.shape[1], rows.y.dtype
    model = VarianceModel.of(
        design, rows, family, xp.ones(p, bool), xp.ones(len(family.estimated), bool)
    )
    fixed, box = stop_gradient(model), model.box()

    def iterate(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, coef = carry
        solution = fixed.glm_at(newton.trial_point(state, box), coef)
        coef = xp.where(is_converged(solution.status), xp.nan_to_num(solution.coef), coef)
        return fixed.advance(state, solution), coef

    start = fixed.begin(xp.full_like(box.lower, xp.nan)), xp.full(p, xp.nan, dtype)
    state, coef = while_loop(lambda carry: newton.running(carry[0]), iterate, start)
    search = newton.conclude(state, box)
    model = only_where(is_converged(search.status), model)
    search = search._replace(theta=stationary(model, search.theta, search.interior))
    return model.conclude(search, model.glm_at(search.theta, coef))
