"""One pass over the rows at a GLM's minimum: its sums, and whether it is a true maximum."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxglm.engine.blocks import scan_rows
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.newton import Minimum
from jaxglm.engine.objective import Designs, Predictors, partials, predictors
from jaxglm.engine.status import Status, is_converged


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
        mean, family = objective.unpack(eta, rows)
        count = jnp.where(rows.live, rows.frequencies, 0)
        mass = count * rows.weights
        information = None if scoring else design.gram(mass * family.information(mean))
        deviance = jnp.sum(mass * family.unit_deviance(rows.y, mean))
        pearson = jnp.sum(mass * family.pearson_residual(rows.y, mean) ** 2)
        held = stop_gradient((objective, designs, rows, eta))
        marks = _nears_bound(*held, previous), *_runs_off(*held, minimum, scoring)
        return (information, deviance, pearson, jnp.sum(count)), (eta[0] + rows.offset, *marks)

    design = objective.designs[0]
    assert design is not None
    sums, (eta, on_edge, escaping, vanished) = scan_rows(
        block, (objective.designs, objective.rows), design.numeric.shape[1], design.gram_rows
    )
    solved = is_converged(minimum.status)
    status = jnp.where(solved & jnp.any(on_edge), Status.BOUNDARY, minimum.status)
    # Rounding may end a separated search first, with a singular Hessian.
    separated = jnp.any(jnp.where(solved, escaping, vanished)) & (status != Status.NO_START)
    on_edge = jnp.where(separated, escaping | vanished, on_edge)
    status = jnp.where(separated, Status.SEPARATION, status).astype(jnp.int32)
    return Findings((eta, on_edge), status, sums)


def _nears_bound(
    objective: GLMObjective, designs: Designs, rows: Rows, eta: Predictors, previous: Array | None
) -> Array:
    """The rows that only the barrier keeps off a bound of the linear predictor."""
    near = jnp.zeros(rows.y.shape, bool)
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
    minimum: Minimum,
    scoring: bool,
) -> tuple[Array, Array]:
    """The rows whose mean still moves towards an end of its range, and those whose has arrived."""
    family = objective.family
    if not (family.support.closed or family.support.lower < 0):
        return jnp.zeros(rows.y.shape, bool), jnp.zeros(rows.y.shape, bool)
    # A mean can run to an end of its range only in rows whose response is there, or beyond it.
    extreme = rows.live & ~jnp.isfinite(family.link(rows.y))
    if family.support.lower < 0 and getattr(family.link, "exponent", 0) < 0:
        # The mean cannot pass the pole, so 0 is as near as it gets to a response on the far side.
        extreme |= rows.live & (rows.y * objective.unpack(eta, rows)[0] < 0)
    # After a Newton step, the linearised scores s + w Δη solve the score equations exactly.
    # If they keep their signs in all extreme rows, no direction improves these rows without
    # harming others, and a finite maximum exists. Under separation some must lose theirs.
    _, slope, *observed = partials(
        lambda first: objective.row_loss((*first, *eta[1:]), rows), eta[:1], 1 if scoring else 2
    )
    curvature = observed[0][0, 0] if observed else objective.expected_curvature(eta, rows)
    change = curvature * predictors(designs, minimum.step)[0]
    escaping = -change * jnp.sign(slope[0]) > 0.3 * jnp.abs(slope[0])
    vanished = jnp.abs(slope[0]) < 1e-6 * jnp.sqrt(minimum.evaluation.unit)
    return extreme & escaping, extreme & vanished
