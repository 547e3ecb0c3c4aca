"""The full fit, in coordinates δ in which its Hessian is the identity: θ = θ̂ + root @ δ."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxglm._compile import staged
from jaxglm._pytree import record
from jaxglm.engine.design import dot
from jaxglm.engine.namespace import put, xp
from jaxglm.engine.newton import Box, inverse_root
from jaxglm.engine.objective import Designs, Predictors, RowObjective, predictors, split


@record
class Pivot:
    """Attributes
    ----------
    interior : (P,) bool array
        The coordinates that move.
    pinned : (P,) array
        +1 for a parameter on its lower bound and −1 on its upper. It stays there in a refit only
        while its gradient keeps that sign.
    gradient, hessian : arrays
        In δ. The gradient is 0 up to the full fit's error, and at pinned parameters.
    standard_error, noise : scalars
        The length in δ of one standard error, and of what rounding can do to the gradient.
    """

    objective: RowObjective
    theta: Array
    box: Box
    root: Array
    interior: Array
    pinned: Array
    gradient: Array
    hessian: Array
    standard_error: Array
    noise: Array

    def thetas(self, delta: Array) -> Array:
        """θ for each row of the (m, P) array `delta`."""
        return self.theta + dot(delta, self.root.T)

    def admits(self, delta: Array, residual: Array, margin: Array) -> Array:
        """Whether each δ is in bounds, and its gradient holds the pinned parameters on theirs."""
        theta = self.thetas(delta)
        inside = (theta >= self.box.lower) & (theta <= self.box.upper)
        held = (self.pinned == 0) | (self.pinned * residual > margin[:, None])
        return xp.all(inside & held, axis=1)


@staged
def make_pivot(objective: RowObjective, theta: Array, box: Box) -> Pivot:
    evaluation = objective.evaluate(theta)
    pinned = box.free * ((theta <= box.lower).astype(theta.dtype) - (theta >= box.upper))
    interior = box.free & (pinned == 0)
    root = inverse_root(evaluation.hessian, interior)
    # Scale a pinned coordinate so that no step moves its gradient by more than the step's length.
    reach = xp.abs(xp.diag(evaluation.hessian)) + xp.sum(dot(evaluation.hessian, root) ** 2, 1)
    root += xp.diag(xp.where(pinned == 0, 0, reach**-0.5))
    size = xp.sqrt(xp.abs(xp.diag(evaluation.hessian))) * xp.abs(theta)
    spread = xp.sqrt(xp.abs(xp.diag(evaluation.hessian)) * xp.sum(root**2, axis=1))
    count = xp.sum(objective.rows.frequencies)
    noise = (xp.sum(size) + xp.sqrt(count * evaluation.unit)) * xp.max(spread)
    return Pivot(
        objective,
        theta,
        box,
        root,
        interior,
        pinned,
        dot(evaluation.gradient, root),
        dot(root.T, dot(evaluation.hessian, root)),
        xp.sqrt(evaluation.unit),
        16 * xp.finfo(theta.dtype).eps * noise,
    )


def jacobians(designs: Designs, root: Array, n: int) -> Array:
    """The derivative of each row's predictors in δ, with shape (K, n, P)."""
    parts = split(designs, root)
    shape = (n, root.shape[1])
    return xp.stack([xp.broadcast_to(r, shape) if d is None else d.matvec(r) for d, r in parts])


class Deleted(NamedTuple):
    """The m rows that are to go, one for each refit."""

    rows: Any
    eta: Predictors
    jacobian: Array

    @classmethod
    def of(cls, pivot: Pivot, index: Array) -> "Deleted":
        objective = pivot.objective
        designs, rows = jax.tree.map(lambda a: a[index], (objective.designs, objective.rows))
        return cls(
            rows, predictors(designs, pivot.theta), jacobians(designs, pivot.root, len(index))
        )

    def derivatives(self, pivot: Pivot, delta: Array) -> tuple[Array, Array]:
        """Each row's gradient in its own δ, (m, P), and curvature in its predictors, (m, K, K)."""
        slope, curvature = self.row_derivatives(pivot, xp.sum(self.jacobian * delta, axis=-1))
        return xp.sum(slope[:, :, None] * self.jacobian, axis=0), xp.moveaxis(curvature, -1, 0)

    def row_derivatives(self, pivot: Pivot, change: Array) -> list[Array]:
        """The first two in the predictors, once these have moved by the (K, m) `change`."""
        eta = tuple(e + change[k] for k, e in enumerate(self.eta))
        objective, rows = pivot.objective.removed(self.rows)
        return objective.derivatives(eta, rows, 2)[1:]

    def flat(self) -> Array:
        """A curvature of 0."""
        channels, m, _ = self.jacobian.shape
        return xp.zeros((m, channels, channels), self.jacobian.dtype)

    def solve(self, pivot: Pivot, curvature: Array, residual: Array) -> Array:
        """(I − J'DJ)⁻¹ residual: the Hessian without the row, inverted by Woodbury's identity."""
        jacobian, residual = self.jacobian * pivot.interior, residual * pivot.interior
        pull = xp.sum(curvature * xp.sum(jacobian * residual, axis=-1).T[:, None], axis=-1)
        system = xp.eye(len(jacobian), dtype=pull.dtype) - self._hat(pivot, curvature)
        # Gauss-Jordan elimination: K is small, and a batched solve cannot run on threads.
        augmented = xp.concatenate([system, pull[..., None]], axis=-1)
        for k in range(len(jacobian)):
            row = augmented[:, k] / augmented[:, k, k, None]
            augmented = put(
                augmented - augmented[:, :, k, None] * row[:, None], (slice(None), k), row
            )
        amounts = augmented[..., -1]
        return residual + xp.sum(amounts.T[:, :, None] * jacobian, axis=0)

    def leverage(self, pivot: Pivot, curvature: Array) -> Array:
        """At least the largest share of the Hessian, in any direction, that the row holds."""
        hat = self._hat(pivot, curvature)
        if len(self.jacobian) == 1:
            return xp.maximum(hat[:, 0, 0], 0)
        return xp.sqrt(xp.abs(xp.sum(hat * xp.swapaxes(hat, 1, 2), axis=(1, 2))))

    def _hat(self, pivot: Pivot, curvature: Array) -> Array:
        jacobian = self.jacobian * pivot.interior
        inner = xp.moveaxis(xp.sum(jacobian[:, None] * jacobian, axis=-1), -1, 0)
        return xp.sum(curvature[..., None] * inner[:, None], axis=2)


def norms(vectors: Array) -> Array:
    return xp.sqrt(xp.sum(vectors**2, axis=-1))
