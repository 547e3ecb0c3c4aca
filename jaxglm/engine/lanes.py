"""Many small GLMs side by side, for those among them that are well behaved.

Each lane takes a few cheap scoring steps for a start, and the solver finishes from there. A lane
that would need more care (collinear columns, separation, a second maximum) says so, and its caller
fits it with `glm.solve`.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxglm.engine import elementwise
from jaxglm.engine.design import Design, dot
from jaxglm.engine.dispersion import ml_dispersion
from jaxglm.engine.glm import is_valid
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.glm_start import (
    average_response,
    initial_parameters,
    linked_start,
    scoring_equations,
    typical_predictor,
    with_valid_responses,
)
from jaxglm.engine.kernel import on_rows
from jaxglm.engine.namespace import each, put, while_loop, xp
from jaxglm.engine.narrow import for_lanes, solve_narrow
from jaxglm.engine.newton import Minimum, minimize, restrict
from jaxglm.engine.objective import predictors
from jaxglm.engine.rivals import can_have_rivals, rival_starts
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
    loglik : (m,) array
        NaN for refits, which begin at a `start`.
    settled : (m,) bool array
        Where this is false, the other fields mean nothing.
    """

    estimates: Any
    se: Any
    deviance: Any
    dispersion: Any
    df_resid: Any
    loglik: Any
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

    return each(lane, own, None if len(jax.tree.leaves(own)[0]) <= together else together)


def _solve_lane(model: Model, design: Design, rows: Rows, shared: bool) -> Lanes:
    family, p, dtype = model.family, len(model.keep), rows.y.dtype
    eps, valid = float(xp.finfo(dtype).eps), is_valid(rows, family)
    rows = with_valid_responses(rows)
    anchor, mass = typical_predictor(rows, family), rows.weights * rows.frequencies
    if model.start is None:
        eta = linked_start(family, rows.y, rows.weights, average_response(rows))
    else:
        eta = design.matvec(model.start[:p]) + rows.offset

    numeric = design.numeric_columns
    centre = xp.where(xp.any(model.intercept) & ~model.intercept[numeric], design.numeric[0], 0)
    design = for_lanes(design.with_numeric(design.numeric - centre), shared)
    squares = _squared(design).rmatvec(mass)
    centre = put(xp.zeros(p, dtype), numeric, centre)
    transform = xp.eye(p, dtype=dtype) - xp.outer(model.intercept, centre)
    free = model.keep & (squares > 0)
    # A column that varies only in its last digits may be a constant.
    valid &= xp.all(~free | (squares > eps * centre**2 * xp.sum(mass)))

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
    if model.start is None and family.has_likelihood:
        names = [parameter.name for parameter in family.estimated]
        fitted = family.with_values(dict(zip(names, minimum.theta[p:], strict=True)))
        lanes = lanes._replace(loglik=_loglik(fitted, rows, lanes.deviance))
    if dtype == xp.float32:
        # Rounding moves each linear predictor by ε times its terms. That must not show.
        coef = minimum.theta[:p]
        terms = dot(xp.abs(coef), xp.abs(centre) + xp.sqrt(squares / xp.sum(mass)))
        terms += xp.max(xp.abs(rows.offset)) + (not hasattr(family.link, "exponent"))
        information = objective.expected_curvature(
            predictors(objective.designs, minimum.theta), rows
        )
        valid &= 2 * eps * terms * xp.sqrt(xp.sum(information) / lanes.dispersion) < 0.01
    aliased = (lanes.status == Status.CONVERGED) & xp.any(model.keep & ~free)
    return lanes._replace(
        status=xp.where(aliased, Status.ALIASED, lanes.status), settled=lanes.settled & valid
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
        coef = _solve(gram, free, xp.where(free, moments, 0))
        new = xp.where(rows.live, design.matvec(coef) + rows.offset, objective.anchor)
        unit = (
            pearson / xp.sum(rows.frequencies) if family.dispersion is None else family.dispersion
        )
        return count + 1, coef, new, xp.sum(weights * (new - eta) ** 2) > enough * unit

    eta = xp.where(rows.live, eta, objective.anchor)
    first = xp.int32(0), xp.zeros(len(free), eta.dtype), eta, xp.array(True)
    _, coef, eta, _ = while_loop(
        lambda carry: carry[3] & (carry[0] < _MOST_SCORING_STEPS), step, first
    )
    found = initial_values(eta)
    if values is None and names and isinstance(family, NegativeBinomial):
        found = _closer_alpha(rows, elementwise.mean(family, eta), found)
    return xp.append(coef, found)


def _closer_alpha(rows: Rows, mu: Array, alpha: Array) -> Array:
    """The weighted moment estimate, but at least half the family's start, which errs upwards.

    The slowest lane sets the time of all, and this saves it some Newton steps.
    """
    weights = rows.weights * rows.frequencies / (1 + alpha * mu) ** 2
    excess = (rows.y - mu) ** 2 - rows.y
    return xp.fmax(xp.sum(weights * excess) / xp.sum(weights * mu**2), alpha / 2)


def _describe(objective: GLMObjective, minimum: Minimum, free: Array, transform: Array) -> Lanes:
    rows, design, p = objective.rows, objective.designs[0], len(free)
    assert design is not None
    theta, hessian, dtype = minimum.theta, minimum.evaluation.hessian, rows.y.dtype
    eta, family = objective.unpack((design.matvec(theta[:p]), *theta[p:]), rows)
    mass, dispersion = rows.weights * rows.frequencies, family.dispersion
    information = hessian
    if not _is_canonical(family):
        information = design.gram(mass * elementwise.information(family, eta))
    cov = _solve(information, free, xp.diag(free.astype(dtype)))

    df_resid = xp.sum(xp.where(rows.live, rows.frequencies, 0)) - xp.sum(free)
    if dispersion is None:
        pearson = xp.sum(mass * on_rows(type(family).pearson_residual, family, rows.y, eta) ** 2)
        dispersion = pearson / xp.where(df_resid > 0, df_resid, xp.nan)
    variances = dispersion * xp.sum(dot(transform, cov) * transform, axis=1)
    deviance = 2 * minimum.evaluation.value
    if len(theta) > p:
        deviance = xp.sum(mass * elementwise.unit_deviance(family, rows.y, eta))
        joint = _solve(hessian, minimum.interior, xp.eye(len(theta), dtype=dtype))
        variances = xp.append(variances, xp.diag(joint)[p:])

    inflation = xp.max(xp.diag(information) * xp.diag(cov), initial=1)
    settled = is_converged(minimum.status) & (inflation < xp.finfo(dtype).eps ** -0.35)
    settled &= xp.all((xp.diag(cov) > 0) | ~free)
    if family.support.closed or (family.support.lower < 0 and family.link != links.IDENTITY):
        # Under separation the steps shrink in standard errors, but not in the linear predictor.
        drift = xp.where(rows.live, xp.abs(design.matvec(minimum.step[:p])), 0)
        settled &= xp.max(drift) < 1e-3
    if can_have_rivals(objective.family):
        settled &= ~rival_starts(design, free, rows, family, eta)[1]
    return Lanes(
        xp.append(xp.where(free, dot(transform, theta[:p]), xp.nan), theta[p:]),
        xp.where(minimum.interior, xp.sqrt(variances), xp.nan),
        xp.maximum(deviance, 0),
        xp.asarray(dispersion, dtype),
        df_resid,
        xp.full((), xp.nan, dtype),
        minimum.status,
        settled,
    )


def _loglik(family: Family, rows: Rows, deviance: Array) -> Array:
    """At the maximum-likelihood φ."""
    count, weights = xp.where(rows.live, rows.frequencies, 0), xp.where(rows.live, rows.weights, 1)
    phi = family.dispersion
    if phi is None:
        phi = ml_dispersion(family, rows.y, weights, count, deviance)
    peak = dot(count, elementwise.saturated_log_prob(family, rows.y, phi, weights))
    return xp.where(phi > 0, peak - deviance / (2 * phi), xp.inf)


def _is_canonical(family: Family) -> bool:
    """Whether the observed information is the expected one."""
    return _CANONICAL.get(type(family)) == family.link


def _squared(design: Design) -> Design:
    return jax.tree.map(lambda a: a if a is design.codes else a**2, design)


def _solve(matrix: Array, free: Array, right: Array) -> Array:
    return solve_narrow(restrict(matrix, free), right)[0]
