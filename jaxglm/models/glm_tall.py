"""Fit a tall, dense GLM with a single Gram pass over its rows.

A pilot fit on a subsample shows that the columns are well conditioned as they stand, and gives a
start and a Hessian. Gradient passes, five times cheaper than a Gram pass, do the rest.
"""

from functools import partial

import jax
import numpy as np

from jaxglm.core.basis import Basis
from jaxglm.core.design import Design
from jaxglm.core.glm import Hints, Solution, solve
from jaxglm.core.glm_objective import GLMObjective, Rows
from jaxglm.core.status import Status
from jaxglm.families import Family
from jaxglm.models import passes
from jaxglm.models.chunks import map_threads, split_rows

_PILOT_ROWS = 16384


def max_inflation() -> float:
    """Beyond it, a Gram matrix leaves standard errors fewer than ten digits, or four in float32."""
    return 1e6 if jax.enable_x64.value else 1e3


def solve_tall(design: Design, rows: Rows, family: Family) -> Solution | None:
    """The solution in the design's own coordinates; None where this route does not hold."""
    n, p = design.shape
    size = _PILOT_ROWS * -(-p // 128)
    if design.codes is not None or n < 4 * size or family.predictor_bounds != (None, None):
        return None
    sample = np.sort(np.random.default_rng(0).integers(n, size=size))
    everything = np.ones(p, bool)
    hints = Hints(everything, np.full(p + len(family.estimated), np.nan), np.ones(size))
    pilot = solve(*jax.tree.map(lambda a: a[sample], (design, rows)), family, None, hints)
    pilot = jax.device_get(pilot)
    if pilot.status != Status.CONVERGED:
        return None
    working, dtype = pilot._working, pilot.coef.dtype
    transform = np.eye(len(working.theta), dtype=dtype)
    transform[:p, :p] = working.basis.transform
    back = np.linalg.inv(transform)
    hessian = back.T @ working.hessian @ back
    if not np.max(np.diag(hessian)[:p] * np.diag(pilot.unscaled_cov)) < max_inflation():
        return None

    parts = [GLMObjective.of(x, r, family, working.anchor) for x, r in split_rows((design, rows))]
    each, box = partial(map_threads, items=parts), parts[0].box(everything)
    tol = np.cbrt(np.finfo(dtype).eps)
    near = passes.approach(each, transform @ working.theta, box, hessian * (n / size), 10 * tol)
    # Standard errors need the expected information anyway, and from here its step is as good.
    scoring = not family.estimated
    minimum = passes.descend(each, near.theta, box, tol=tol, scoring=scoring)
    identity, zeros = np.eye(p, dtype=dtype), np.zeros(p, dtype)
    basis = Basis(zeros, zeros, identity, identity, identity, everything)
    return passes.solution_at(each, parts[0], basis, minimum, scoring=scoring)
