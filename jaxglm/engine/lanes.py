"""Many small GLMs side by side, for those among them that are well behaved.

Each lane takes a few cheap scoring steps for a start, and the solver finishes from there. A lane
that would need more care (collinear columns, separation, a slow search) says so, and its caller
fits it with `glm.solve`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm.engine.design import Design, dot
from jaxglm.engine.glm import is_valid
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.glm_start import (
    average_response,
    initial_parameters,
    scoring_equations,
    typical_predictor,
    with_valid_responses,
)
from jaxglm.engine.narrow import for_lanes, solve_narrow
from jaxglm.engine.newton import Minimum, minimize, restrict
from jaxglm.engine.objective import predictors
from jaxglm.engine.status import Status, is_converged
from jaxglm.families import (
    Binomial,
    Gaussian,
    NegativeBinomial,
    Poisson,
    QuasiBinomial,
    QuasiPoisson,
    links,
)
from jaxglm.families.base import Family

_MOST_SCORING_STEPS = 8
_MOST_NEWTON_STEPS = 15
_CANONICAL = {
    Gaussian: links.IDENTITY,
    Poisson: links.Log(),
    QuasiPoisson: links.Log(),
    Binomial: links.Logit(),
    QuasiBinomial: links.Logit(),
}


class Lanes(NamedTuple):
    """The results of m fits. Each field has m rows.

    Attributes
    ----------
    estimates, se : (m, P) arrays
        The coefficients, NaN where aliased, then the family's estimated parameters.
    settled : (m,) bool array
        Where this is false, the other fields mean nothing.
    """

    estimates: Any
    se: Any
    deviance: Any
    dispersion: Any
    df_resid: Any
    status: Any
    settled: Any


class Model(NamedTuple):
    """What all lanes have in common.

    Attributes
    ----------
    keep : (p,) bool array
        The columns to use.
    intercept : (p,) bool array
        Marks a numeric column of ones, if there is one. The others are then centred in each lane.
    start : (P,) array or None
    """

    family: Family
    keep: Any
    intercept: Any
    start: Any = None


def solve_lanes(model: Model, shared: dict[str, Any], own: dict[str, Any], together: int) -> Lanes:
    """Fit a GLM for each index along the first axis of the arrays in `own`, so many `together`.

    Between them, `shared` and `own` hold a `design` and the fields of `Rows`.
    """

    def lane(own: dict[str, Any]) -> Lanes:
        fields = shared | own
        return _solve_lane(model, fields.pop("design"), Rows(**fields), "design" in shared)

    if len(jax.tree.leaves(own)[0]) <= together:
        return jax.vmap(lane)(own)
    return jax.lax.map(lane, own, batch_size=together)


def _solve_lane(model: Model, design: Design, rows: Rows, shared: bool) -> Lanes:
    family, p, dtype = model.family, len(model.keep), rows.y.dtype
    eps, valid = float(jnp.finfo(dtype).eps), is_valid(rows, family)
    rows = with_valid_responses(rows)
    anchor, mass = typical_predictor(rows, family), rows.weights * rows.frequencies
    if model.start is None:
        eta = family.link(family.initial_mean(rows.y, rows.weights, average_response(rows)))
    else:
        eta = design.matvec(model.start[:p]) + rows.offset

    numeric = design.numeric_columns
    centre = jnp.where(jnp.any(model.intercept) & ~model.intercept[numeric], design.numeric[0], 0)
    design = for_lanes(design.with_numeric(design.numeric - centre), shared)
    squares = _squared(design).rmatvec(mass)
    centre = jnp.zeros(p, dtype).at[numeric].set(centre)
    transform = jnp.eye(p, dtype=dtype) - jnp.outer(model.intercept, centre)
    free = model.keep & (squares > 0)
    # A column that varies only in its last digits may be a constant.
    valid &= jnp.all(~free | (squares > eps * centre**2 * jnp.sum(mass)))

    objective = GLMObjective.of(design, rows, family, anchor)
    start = _start(objective, free, eta, None if model.start is None else model.start[p:])
    minimum = minimize(
        objective.evaluate,
        start,
        objective.box(free),
        tol=eps ** (1 / 3),
        max_steps=_MOST_NEWTON_STEPS,
        solve=solve_narrow,
    )
    lanes = _describe(objective, minimum, free, transform)
    if dtype == jnp.float32:
        # Rounding moves each linear predictor by ε times its terms. That must not show.
        coef = minimum.theta[:p]
        terms = dot(jnp.abs(coef), jnp.abs(centre) + jnp.sqrt(squares / jnp.sum(mass)))
        terms += jnp.max(jnp.abs(rows.offset)) + (not hasattr(family.link, "exponent"))
        information = objective.expected_curvature(
            predictors(objective.designs, minimum.theta), rows
        )
        valid &= 2 * eps * terms * jnp.sqrt(jnp.sum(information) / lanes.dispersion) < 0.01
    aliased = (lanes.status == Status.CONVERGED) & jnp.any(model.keep & ~free)
    return lanes._replace(
        status=jnp.where(aliased, Status.ALIASED, lanes.status), settled=lanes.settled & valid
    )


def _start(objective: GLMObjective, free: Array, eta: Array, values: Array | None) -> Array:
    """θ after reweighted least squares from the linear predictor `eta`. It needs no deviance."""
    rows, family, design = objective.rows, objective.family, objective.designs[0]
    assert design is not None

    def initial_values(eta: Array | None) -> Array:
        return initial_parameters(rows, family, eta) if values is None else values

    names = [parameter.name for parameter in family.estimated]
    held = family.with_values(dict(zip(names, initial_values(None), strict=True)))
    # Scoring converges quadratically only under the canonical link. Otherwise Newton is quicker.
    enough = 1e-4 if _is_canonical(family) else 1.0

    def step(carry: Any) -> Any:
        count, _, eta, _ = carry
        weights, targets, pearson = scoring_equations(rows, held, eta)
        gram, moments = design.normal_equations(weights, targets)
        coef = _solve(gram, free, jnp.where(free, moments, 0))
        new = jnp.where(rows.live, design.matvec(coef) + rows.offset, objective.anchor)
        unit = (
            pearson / jnp.sum(rows.frequencies) if family.dispersion is None else family.dispersion
        )
        return count + 1, coef, new, jnp.sum(weights * (new - eta) ** 2) > enough * unit

    eta = jnp.where(rows.live, eta, objective.anchor)
    first = jnp.int32(0), jnp.zeros(len(free), eta.dtype), eta, jnp.array(True)
    _, coef, eta, _ = jax.lax.while_loop(
        lambda carry: carry[3] & (carry[0] < _MOST_SCORING_STEPS), step, first
    )
    found = initial_values(eta)
    if values is None and names and isinstance(family, NegativeBinomial):
        found = _closer_alpha(rows, family.link.inverse(eta), found)
    return jnp.append(coef, found)


def _closer_alpha(rows: Rows, mu: Array, alpha: Array) -> Array:
    """The weighted moment estimate, but at least half the family's start, which errs upwards.

    The slowest lane sets the time of all, and this saves it some Newton steps.
    """
    weights = rows.weights * rows.frequencies / (1 + alpha * mu) ** 2
    excess = (rows.y - mu) ** 2 - rows.y
    return jnp.fmax(jnp.sum(weights * excess) / jnp.sum(weights * mu**2), alpha / 2)


def _describe(objective: GLMObjective, minimum: Minimum, free: Array, transform: Array) -> Lanes:
    rows, design, p = objective.rows, objective.designs[0], len(free)
    assert design is not None
    theta, hessian, dtype = minimum.theta, minimum.evaluation.hessian, rows.y.dtype
    eta, family = objective.unpack((design.matvec(theta[:p]), *theta[p:]), rows)
    mass, dispersion = rows.weights * rows.frequencies, family.dispersion
    information = hessian
    if not _is_canonical(family):
        information = design.gram(mass * family.information(eta))
    cov = _solve(information, free, jnp.diag(free.astype(dtype)))

    df_resid = jnp.sum(jnp.where(rows.live, rows.frequencies, 0)) - jnp.sum(free)
    if dispersion is None:
        pearson = jnp.sum(mass * family.pearson_residual(rows.y, eta) ** 2)
        dispersion = pearson / jnp.where(df_resid > 0, df_resid, jnp.nan)
    variances = dispersion * jnp.sum(dot(transform, cov) * transform, axis=1)
    deviance = 2 * minimum.evaluation.value
    if len(theta) > p:
        deviance = jnp.sum(mass * family.unit_deviance(rows.y, eta))
        joint = _solve(hessian, minimum.interior, jnp.eye(len(theta), dtype=dtype))
        variances = jnp.append(variances, jnp.diag(joint)[p:])

    inflation = jnp.max(jnp.diag(information) * jnp.diag(cov), initial=1)
    settled = is_converged(minimum.status) & (inflation < jnp.finfo(dtype).eps ** -0.35)
    settled &= jnp.all((jnp.diag(cov) > 0) | ~free)
    if family.support.closed or (family.support.lower < 0 and family.link != links.IDENTITY):
        # Under separation the steps shrink in standard errors, but not in the linear predictor.
        drift = jnp.where(rows.live, jnp.abs(design.matvec(minimum.step[:p])), 0)
        settled &= jnp.max(drift) < 1e-3
    return Lanes(
        jnp.append(jnp.where(free, dot(transform, theta[:p]), jnp.nan), theta[p:]),
        jnp.where(minimum.interior, jnp.sqrt(variances), jnp.nan),
        jnp.maximum(deviance, 0),
        jnp.asarray(dispersion, dtype),
        df_resid,
        minimum.status,
        settled,
    )


def _is_canonical(family: Family) -> bool:
    """Whether the observed information is the expected one."""
    return _CANONICAL.get(type(family)) == family.link


def _squared(design: Design) -> Design:
    return jax.tree.map(lambda a: a if a is design.codes else a**2, design)


def _solve(matrix: Array, free: Array, right: Array) -> Array:
    return solve_narrow(restrict(matrix, free), right)[0]
