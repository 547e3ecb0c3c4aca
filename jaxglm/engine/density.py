"""The pure fit of a family that gives only its log density."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxglm._pytree import replace
from jaxglm.engine.censored import BoundedRows, CensoredObjective, prepare, search_range
from jaxglm.engine.design import Design, dot
from jaxglm.engine.glm import Solution, is_valid
from jaxglm.engine.glm_objective import Rows
from jaxglm.engine.implicit import only_where, stationary
from jaxglm.engine.namespace import solve
from jaxglm.engine.newton import Box, minimize, restrict
from jaxglm.engine.status import Status, is_converged
from jaxglm.families.base import Family

#: A variance that changes by this share over the solver's last, tiny step has no limit.
UNSTEADY = 0.1


def solve_density(design: Design, rows: Rows, family: Family, ridge: Array | None) -> Solution:
    """Maximise the likelihood. `unscaled_cov` is from the joint observed information, `deviance`
    is −2 times the log-likelihood, and `pearson_chi2` is NaN."""
    p, k, valid = design.shape[1], len(family.unknown), is_valid(rows, family)
    rows = replace(rows, y=jnp.where(rows.live, rows.y, rows.y[jnp.argmax(rows.live)]))
    basis, _, anchor, start = prepare(*stop_gradient((design, rows, family)))
    transform = jnp.eye(p + k, dtype=start.dtype).at[:p, :p].set(basis.transform)

    def objective_of(design: Design, rows: Rows, family: Family, ridge: Any) -> CensoredObjective:
        penalty = None if ridge is None else dot(transform.T * jnp.pad(ridge, (0, k)), transform)
        copies = jnp.where(rows.live, rows.frequencies, 0)
        bounded = BoundedRows(rows.y, rows.y, rows.weights, copies, rows.offset)
        designs = (basis.apply(design), *[None] * k)
        return CensoredObjective(designs, bounded, family, anchor, None, "none", penalty=penalty)

    ends = [(-jnp.inf, jnp.inf)] * p + [search_range(parameter) for parameter in family.unknown]
    box = Box(jnp.append(basis.free, jnp.ones(k, bool)), *jnp.array(ends, start.dtype).T)
    inputs = design, rows, family, ridge
    minimum = minimize(objective_of(*stop_gradient(inputs)).evaluate, start, box)
    design, rows, family, ridge = only_where(valid & is_converged(minimum.status), inputs)
    objective = objective_of(design, rows, family, ridge)
    theta, interior = stationary(objective, minimum.theta, minimum.interior), minimum.interior

    def covariance(hessian: Array) -> Array:
        inverse = solve(restrict(hessian, interior), jnp.eye(p + k, dtype=hessian.dtype)) * interior
        return dot(transform, dot(inverse, transform.T))

    final = objective.evaluate(theta)
    cov, before = covariance(final.hessian), jnp.diag(covariance(minimum.evaluation.hessian))
    escaping = jnp.any(jnp.abs(jnp.diag(cov) - before) > UNSTEADY * before)
    status = jnp.where(is_converged(minimum.status) & escaping, Status.SEPARATION, minimum.status)
    status = jnp.where((status == Status.CONVERGED) & ~jnp.all(basis.free), Status.ALIASED, status)
    valid &= jnp.isfinite(jnp.sum(basis.transform))
    status = jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    known = basis.free & valid & (status != Status.NO_START)
    pull = 0 if ridge is None else dot(theta, dot(objective.penalty, theta))
    found, dispersion = objective.unpack(tuple(theta[p:]))
    if family.dispersion is None:
        found = found.with_values({"dispersion": dispersion})
    return Solution(
        coef=jnp.where(known, dot(basis.transform, theta[:p]), jnp.nan),
        family=found,
        status=status,
        unscaled_cov=jnp.where(known[:, None] & known, cov[:p, :p], jnp.nan),
        linear_predictor=basis.apply(design).matvec(theta[:p]) + rows.offset,
        deviance=2 * final.value - pull,
        pearson_chi2=jnp.full((), jnp.nan, start.dtype),
        dispersion=jnp.asarray(dispersion, start.dtype),
        nobs=jnp.sum(objective.rows.frequencies),
        rank=jnp.sum(basis.free),
        steps=minimum.steps,
        _working=None,  # type: ignore[arg-type]
    )
