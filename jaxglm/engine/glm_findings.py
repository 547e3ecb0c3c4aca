"""One pass over the rows at a GLM's minimum: its sums, and whether it is a true maximum."""

from typing import Any, NamedTuple

from jax import Array

from jaxglm.engine.blocks import scan_rows
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.namespace import stop_gradient, xp
from jaxglm.engine.newton import Minimum
from jaxglm.engine.objective import Designs, Predictors, predictors
from jaxglm.engine.status import Status, is_converged
from jaxglm.families.base import Family


class Findings(NamedTuple):
    """What one pass over the rows shows at a minimum."""

    #: The linear predictor, and whether the mean is on an edge.
    rows: tuple[Any, Any]
    status: Any
    #: The expected information (None if it is the minimum's Hessian), deviance, X² and nobs.
    sums: tuple[Any, Any, Any, Any]


def inspect_rows(
    objective: GLMObjective, minimum: Minimum, previous: Array | None = None, scoring: bool = False
) -> Findings:
    """The findings, with the solver's status corrected for boundaries and separation.

    `previous` is the minimum under a stronger barrier. With `scoring`, the minimum's Hessian is the
    expected information.
    """

    def block(part: tuple[Designs, Rows]) -> tuple[Any, Any]:
        designs, rows = part
        eta, design = predictors(designs, minimum.theta), designs[0]
        assert design is not None
        fisher, deviance, pearson, extreme = objective.on_rows(_row_findings, eta, rows)
        count = xp.where(rows.live, rows.frequencies, 0)
        mass = count * rows.weights
        information = None if scoring else design.gram(mass * fisher)
        deviance, pearson = xp.sum(mass * deviance), xp.sum(mass * pearson**2)
        held: tuple[GLMObjective, Designs, Rows, Predictors] = stop_gradient(
            (objective, designs, rows, eta)
        )
        marks = _nears_bound(*held, previous), *_runs_off(*held, extreme, minimum, scoring)
        return (information, deviance, pearson, xp.sum(count)), (eta[0] + rows.offset, *marks)

    design = objective.designs[0]
    assert design is not None
    sums, (eta, on_edge, escaping, vanished) = scan_rows(
        block, (objective.designs, objective.rows), design.numeric.shape[1], design.gram_rows
    )
    solved = is_converged(minimum.status)
    status = xp.where(solved & xp.any(on_edge), Status.BOUNDARY, minimum.status)
    # Rounding may end a separated search first, with a singular Hessian.
    separated = xp.any(xp.where(solved, escaping, vanished)) & (status != Status.NO_START)
    on_edge = xp.where(separated, escaping | vanished, on_edge)
    status = xp.where(separated, Status.SEPARATION, status).astype(xp.int32)
    return Findings((eta, on_edge), status, sums)


def _row_findings(objective: GLMObjective, eta: Predictors, rows: Rows) -> tuple[Array, ...]:
    """Information, deviance, Pearson residual, and whether the mean can run off to an end."""
    mean, family = objective.unpack(eta, rows)
    extreme = xp.zeros_like(rows.live)
    if _has_ends(family):
        # It can only in rows whose response is there, or beyond it.
        extreme = rows.live & ~xp.isfinite(family.link(rows.y))
    if family.support.lower < 0 and getattr(family.link, "exponent", 0) < 0:
        # The mean cannot pass the pole, so 0 is as near as it gets to a response on the far side.
        extreme |= rows.live & (rows.y * mean < 0)
    residuals = family.unit_deviance(rows.y, mean), family.pearson_residual(rows.y, mean)
    return family.information(mean), *residuals, extreme


def _has_ends(family: Family) -> bool:
    return family.support.closed or family.support.lower < 0


def _nears_bound(
    objective: GLMObjective, designs: Designs, rows: Rows, eta: Predictors, previous: Array | None
) -> Array:
    """The rows that only the barrier keeps off a bound of the linear predictor."""
    near = xp.zeros(rows.y.shape, bool)
    if previous is not None:
        mean, _ = objective.unpack(eta, rows)
        before, _ = objective.unpack(predictors(designs, previous), rows)
        for now, then in zip(objective.slacks(mean), objective.slacks(before), strict=True):
            near |= now < then / 2
    return near


def _runs_off(
    objective: GLMObjective,
    designs: Designs,
    rows: Rows,
    eta: Predictors,
    extreme: Array,
    minimum: Minimum,
    scoring: bool,
) -> tuple[Array, Array]:
    """The rows whose mean still moves towards an end of its range, and those whose has arrived."""
    if not (_has_ends(objective.family) and (xp.traced or extreme.any())):
        return extreme, extreme
    # After a Newton step, the linearised scores s + w Δη solve the score equations exactly.
    # If they keep their signs in all extreme rows, no direction improves these rows without
    # harming others, and a finite maximum exists. Under separation some must lose theirs.
    slope, observed, expected = objective.second_order(eta, rows, (1, 2, 3))
    change = (expected if scoring else observed[0, 0]) * predictors(designs, minimum.step)[0]
    escaping = -change * xp.sign(slope[0]) > 0.3 * xp.abs(slope[0])
    vanished = xp.abs(slope[0]) < 1e-6 * xp.sqrt(minimum.evaluation.unit)
    return extreme & escaping, extreme & vanished
