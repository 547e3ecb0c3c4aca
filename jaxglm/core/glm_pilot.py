"""Fit a tall, dense GLM with a single Gram pass over its rows.

A pilot fit on a subsample shows that the columns are well conditioned as they stand, and gives a
start and a Hessian. Gradient passes, five times cheaper than a Gram pass, do the rest.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm.core.basis import Basis
from jaxglm.core.design import Design
from jaxglm.core.glm import Solution, describe
from jaxglm.core.glm_objective import GLMObjective, Rows
from jaxglm.core.newton import approach, minimize
from jaxglm.families.base import Family


@partial(jax.jit, static_argnames="scoring")
def solve_from_pilot(
    design: Design,
    rows: Rows,
    family: Family,
    anchor: Array,
    start: Array,
    hessian: Array,
    scoring: bool,
) -> Solution:
    """Go on from a pilot's estimate and Hessian, in the design's own coordinates.

    With `scoring`, the closing pass forms the expected information, which standard errors need
    anyway, in place of the observed one.
    """
    p, dtype = design.shape[1], start.dtype
    identity, zeros = jnp.eye(p, dtype=dtype), jnp.zeros(p, dtype)
    basis = Basis(zeros, zeros, identity, identity, identity, jnp.ones(p, bool))
    objective = GLMObjective.of(design, rows, family, anchor)
    box, tol = objective.box(basis.free), jnp.finfo(dtype).eps ** (1 / 3)
    near = approach(lambda theta: objective.evaluate(theta, order=1), start, hessian, box, 10 * tol)
    minimum = minimize(
        lambda theta, cautious: objective.evaluate(theta, scoring or cautious),
        near.theta,
        box,
        tol=tol,
        max_steps=10,
    )
    minimum = minimum._replace(steps=near.steps + minimum.steps)
    return describe(objective, basis, minimum, scoring=scoring)
