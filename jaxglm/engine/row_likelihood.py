"""The likelihood of independent rows under any function ``log_prob(params, row)``."""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._compile import compiled
from jaxglm._pytree import record, static
from jaxglm.engine.blocks import sum_rows
from jaxglm.engine.newton import Evaluation, from_function, made_definite
from jaxglm.engine.objective import Designs, Predictors, RowObjective

#: The series of fast deletion is probed at the 2^P corners of a box.
MOST_SHARED = 6
_MOST_LBFGS_STEPS = 500


class RowModel(NamedTuple):
    """A user's function, and the pytree that a vector θ stands for.

    Compiled programs are looked up by this. `fingerprint` tells apart calls between which a
    variable that the function reads has changed.
    """

    log_prob: Callable[[Any, Any], Any]
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    fingerprint: str = ""

    def params(self, theta: Any) -> Any:
        ends = list(accumulate(map(math.prod, self.shapes), initial=0))
        leaves = (theta[ends[k] : ends[k + 1]].reshape(s) for k, s in enumerate(self.shapes))
        return jax.tree.unflatten(self.structure, leaves)

    def at(self, theta: Array, row: Any) -> Array:
        return self.log_prob(self.params(theta), row)


class DataRows(NamedTuple):
    """`data` is a pytree with rows first. Rows of frequency 0 must still have a likelihood."""

    data: Any
    frequencies: Any


@record
class RowLikelihood:
    """Minus the log-likelihood, as an objective for the solver."""

    rows: DataRows
    model: RowModel = static()

    def loss(self, theta: Array) -> Array:
        return sum_rows(lambda rows: self._loss(rows, theta), self.rows, len(theta))

    def evaluate(self, theta: Array, cautious: Any = False) -> Evaluation:
        def block(rows: DataRows) -> tuple[Array, ...]:
            return from_function(partial(self._loss, rows))(theta, jnp.array(False))[:3]

        value, gradient, hessian = sum_rows(block, self.rows, 4 * len(theta))
        hessian = jax.lax.cond(cautious, made_definite, lambda same: same, hessian)
        return Evaluation(value, gradient, hessian, jnp.ones_like(value))

    def _loss(self, rows: DataRows, theta: Array) -> Array:
        return -jnp.sum(rows.frequencies * jax.vmap(self.model.at, (None, 0))(theta, rows.data))


@record
class _Weighted:
    data: Any
    frequencies: Any


@record
class SharedParameters(RowObjective):
    """A `RowLikelihood` with each parameter as a predictor, which makes deletion fast."""

    designs: Designs
    rows: _Weighted
    model: RowModel = static()

    @classmethod
    def of(cls, objective: RowLikelihood, size: int) -> Any:
        """The objective as it is, unless it has few parameters and many rows of plain numbers."""
        flat = all(leaf.ndim == 1 for leaf in jax.tree.leaves(objective.rows))
        if not flat or size > MOST_SHARED or len(objective.rows.frequencies) <= 512:
            return objective
        row = jax.tree.map(lambda a: a[0], objective.rows.data)
        third = jax.jacfwd(jax.jacfwd(jax.jacfwd(objective.model.at)))
        try:
            jax.eval_shape(third, jax.ShapeDtypeStruct((size,), float), row)
        except (TypeError, NotImplementedError):  # Such as a function with a `custom_vjp`.
            return objective
        return cls((None,) * size, _Weighted(*objective.rows), objective.model)

    def row_loss(self, eta: Predictors, rows: _Weighted) -> Array:
        leaves, structure = jax.tree.flatten(rows.data)

        def at(*values: Array) -> Array:
            row = jax.tree.unflatten(structure, values[len(eta) :])
            return self.model.at(jnp.stack(values[: len(eta)]), row)

        return -rows.frequencies * jnp.vectorize(at)(*eta, *leaves)


@compiled
def row_scores(objective: RowLikelihood, theta: Any) -> tuple[Array, Array]:
    """Each row's log-likelihood, (n,), and its gradient, (n, P)."""
    return jax.vmap(jax.value_and_grad(objective.model.at), (None, 0))(theta, objective.rows.data)


@compiled
def information(objective: RowLikelihood, theta: Any) -> Array:
    return objective.evaluate(theta).hessian


@compiled
def own_logliks(objective: RowLikelihood, thetas: Any) -> Array:
    """Each row's log-likelihood at its own row of `thetas`."""
    return jax.vmap(objective.model.at)(thetas, objective.rows.data)


@compiled
def losses(objective: RowLikelihood, thetas: Any) -> Array:
    return jax.lax.map(objective.loss, thetas)


@compiled
def lbfgs(objective: RowLikelihood, start: Any, scale: Any) -> Array:
    """Come close to a minimum from gradients alone. `scale` is a natural step in each parameter."""
    import optax

    solver, tol = optax.lbfgs(), jnp.finfo(start.dtype).eps ** 0.5

    def loss(u: Array) -> Array:
        value = objective.loss(start + scale * u) / jnp.sum(objective.rows.frequencies)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, u, state, _ = carry
        value, gradient = optax.value_and_grad_from_state(loss)(u, state=state)
        change, state = solver.update(gradient, state, u, value=value, grad=gradient, value_fn=loss)
        gain = value - optax.tree.get(state, "value")
        return count + 1, jnp.where(gain > 0, u + change, u), state, gain > tol

    origin = jnp.zeros_like(start)
    first = jnp.int32(0), origin, solver.init(origin), jnp.array(True)
    _, u, _, _ = jax.lax.while_loop(lambda c: c[3] & (c[0] < _MOST_LBFGS_STEPS), step, first)
    return start + scale * u
