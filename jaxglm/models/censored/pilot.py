"""Fit a tall censored model in about three passes over its rows.

A fit to a subsample gives a close start. It also shows that the maximum exists, since more rows
cannot take a finite maximum away, and that the columns are well conditioned as they stand.
"""

import jax
import numpy as np

from jaxglm.engine.basis import Basis
from jaxglm.engine.censored import needs_positive_predictor
from jaxglm.engine.newton import descend
from jaxglm.engine.rowwise import fetch
from jaxglm.engine.status import Status
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.models.censoring import Bounds
from jaxglm.models.likelihood.problem import LikelihoodProblem, Outcome, padded_rows

_PILOT_ROWS = 8192
#: Beyond this condition number, a Hessian gives standard errors fewer than eight digits.
_MAX_CONDITION = 1e8
#: In standard errors. A Newton step of this length leaves less than its square.
_TOLERANCE = 1e-3


def solve_from_pilot(
    frame: ModelFrame, family: Family, bounds: Bounds
) -> tuple[Outcome, list[str]] | None:
    """The outcome and the names of its other parameters; None where this route does not hold."""
    n, p = frame.n_used, len(frame.predictor.columns)
    size = _PILOT_ROWS * (1 + p // 64)
    if n < 4 * size or needs_positive_predictor(family):
        return None
    data = padded_rows(frame, bounds)
    sample = np.sort(np.random.default_rng(0).integers(n, size=size))
    design, stand_ins, rows = jax.tree.map(lambda a: a[sample], data)
    pilot = LikelihoodProblem.of_rows(design, stand_ins, rows, family, bounds.censoring, size)
    first = pilot.solve()
    if first.status != Status.CONVERGED or not first.root.size:
        return None
    correlation_root = first.root / np.linalg.norm(first.root, axis=1, keepdims=True)
    if not np.linalg.cond(correlation_root) ** 2 < _MAX_CONDITION:
        return None

    zeros, identity = np.zeros(design.numeric.shape[1]), np.eye(p)
    basis = Basis(zeros, zeros, np.eye(len(zeros)), identity, identity, np.ones(p, bool))
    start = np.append(first.estimates[:p], pilot.to_theta(first.estimates)[p:])
    prepared = basis, data[0], pilot.objective.anchor, start
    problem = LikelihoodProblem.of_rows(*data, family, bounds.censoring, n, prepared)
    minimum = fetch(descend(problem.objective, start, problem.box, _TOLERANCE))
    if minimum.status != Status.CONVERGED:
        return None
    outcome = problem.outcome(minimum, Status.CONVERGED, np.zeros(len(start)), np.zeros(n, bool))
    # The last step was taken without another pass. This is what it gained.
    gain = -float(minimum.evaluation.gradient @ minimum.step) / 2
    return outcome._replace(loglik=outcome.loglik + gain), problem.parameter_names
