"""Firth's adjusted score equations, which remove the leading bias of maximum likelihood.

They read Σ xᵢ [sᵢ + hᵢ μᵢ″ / (2 μᵢ′)] = 0, with s a row's score and h its leverage. While h is held
fixed, they belong to the objective D/2 − ½ Σ hᵢ log μᵢ′, whose minimum is finite even under
separation. So minimise that, renew h, and repeat. With a canonical link each round raises the
likelihood penalised by Jeffreys' prior.
"""

from functools import partial
from typing import Any

import jax
from jax import Array

from jaxglm._compile import staged
from jaxglm._pytree import record, replace
from jaxglm.engine.basis import find_basis
from jaxglm.engine.blocks import scan_rows
from jaxglm.engine.design import Design, dot
from jaxglm.engine.glm import Hints, Solution, describe
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.glm_start import choose_start, typical_predictor
from jaxglm.engine.namespace import while_loop, xp
from jaxglm.engine.newton import Minimum, inverse_root, minimize, restrict
from jaxglm.engine.objective import Predictors, predictors
from jaxglm.engine.status import Status
from jaxglm.families.base import Family

_MAX_ROUNDS = 2000


@record
class _LeveredRows(Rows):
    #: The leverage of all of a row's copies together.
    leverage: Any = None


@record
class _Adjusted(GLMObjective):
    """Half the deviance, less ½ Σ h log μ′ at given leverages h."""

    def row_loss(self, eta: Predictors, rows: Any) -> Array:
        # μ′ underflows only in rows whose leverage has vanished long before.
        counts = rows.leverage > xp.finfo(rows.leverage.dtype).eps ** 2
        mean = xp.where(counts, self.unpack(eta, rows)[0], self.anchor)
        _, slope = jax.jvp(self.family.link.inverse, (mean,), (xp.ones_like(mean),))
        return GLMObjective.row_loss(self, eta, rows) - rows.leverage / 2 * xp.log(slope)


@partial(staged, static_argnames="held")
def solve(design: Design, rows: Rows, family: Family, hints: Hints, held: bool = False) -> Solution:
    """Fit a GLM with φ = 1 and an increasing link that accepts every linear predictor.

    With `held`, the columns that `hints` leaves out are held at 0, but count in the leverages.
    """
    weights = rows.weights * rows.frequencies
    basis = find_basis(design, weights, hints.keep)
    working, anchor = basis.apply(design), typical_predictor(rows, family)
    plain = GLMObjective.of(working, rows, family, anchor)
    box = plain.box(basis.free)
    whole = find_basis(design, weights) if held else basis
    spanning = whole.apply(design) if held else working

    def adjusted(leverage: Array) -> GLMObjective:
        levered = _LeveredRows(rows.y, rows.weights, rows.frequencies, rows.offset, None, leverage)
        return _Adjusted.of(working, levered, family, anchor)

    even = xp.sum(basis.free) * weights / xp.sum(weights)
    guess = design.matvec(hints.start)
    start = choose_start(plain, basis, weights, xp.zeros(0, weights.dtype), guess)
    eps = xp.finfo(weights.dtype).eps

    def next_round(carry: tuple[Minimum, Array, Array]) -> tuple[Minimum, Array, Array]:
        last, rounds, before = carry
        leverage = _leverage(plain, last.theta, spanning, whole.free)
        # A given start can put rows so far out that μ′ underflows, which only their own h allows.
        leverage = xp.where((rounds == 0) & xp.isnan(xp.sum(guess + leverage)), even, leverage)
        new = minimize(adjusted(leverage).evaluate, last.theta, box, max_steps=hints.max_steps)
        step = new.theta - last.theta
        length = dot(step, dot(new.evaluation.hessian, step)) / new.evaluation.unit
        # Rounding has the last word once short steps stop shrinking.
        settled = (length < eps**1.25) | ((length < eps ** (2 / 3)) & (length >= before))
        left = xp.where(rounds == 0, xp.inf, xp.where(settled, 0, length))
        return new._replace(step=step, steps=last.steps + new.steps), rounds + 1, left

    def unfinished(carry: tuple[Minimum, Array, Array]) -> Array:
        last, rounds, left = carry
        return (left > 0) & (rounds < _MAX_ROUNDS) & (last.status <= Status.CONVERGED)

    first = (Minimum.at(start, box), xp.int32(0), xp.array(xp.inf, weights.dtype))
    minimum, _, left = while_loop(unfinished, next_round, first)
    ran_out = (minimum.status == Status.CONVERGED) & (left != 0)
    status = xp.where(ran_out, Status.MAX_STEPS, minimum.status)
    aliased = (status == Status.CONVERGED) & xp.any(hints.keep & ~basis.free)
    solution = describe(plain, basis, minimum)
    return replace(
        solution,
        status=xp.where(aliased, Status.ALIASED, status).astype(xp.int32),
        _working=replace(solution._working, on_edge=xp.zeros_like(rows.live)),
    )


@staged
def penalty(design: Design, rows: Rows, information: Array) -> Array:
    """Jeffreys' prior, ½ log det X'WX over the columns that are not aliased."""
    weights = rows.weights * rows.frequencies
    basis = find_basis(design, weights)
    root = inverse_root(basis.apply(design).gram(weights * information), basis.free)
    return -xp.linalg.slogdet(restrict(dot(basis.transform, root), basis.free))[1]


def _leverage(objective: GLMObjective, theta: Array, design: Design, free: Array) -> Array:
    """The diagonal of the hat matrix at `theta`."""
    (w,) = objective.second_order(predictors(objective.designs, theta), objective.rows, (3,))
    whitener = inverse_root(design.gram(w), free)

    def squared_norms(block: Design) -> tuple[None, Array]:
        return None, xp.sum(block.matvec(whitener) ** 2, axis=1)

    return w * scan_rows(squared_norms, design, len(free))[1]
