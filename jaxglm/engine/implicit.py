"""Derivatives of an optimum, from its score equations rather than from the solver's steps."""

from typing import Any

import jax
from jax import Array

from jaxglm.engine.namespace import choose, solve, stop_gradient, tracing, xp
from jaxglm.engine.newton import restrict


def stationary(objective: Any, theta: Array, interior: Array) -> Array:
    """`theta`, a minimum of `objective`, as a differentiable function of the objective's leaves.

    `objective` is a pytree with ``evaluate(theta)``; `interior` marks the parameters that are free
    and off their bounds. Find `theta` under ``stop_gradient``, then pass it through here.
    """
    return _stationary(objective, theta, interior) if xp.traced else theta


@jax.custom_jvp
def _stationary(objective: Any, theta: Array, interior: Array) -> Array:
    return theta


@_stationary.defjvp
@tracing()
def _stationary_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    objective, _, interior = primals
    theta = stationary(*primals)  # The recursion makes higher derivatives right.
    evaluation, change = jax.jvp(lambda o: o.evaluate(theta), (objective,), (tangents[0],))
    hessian = restrict(evaluation.hessian, interior)
    return theta, -solve(hessian, xp.where(interior, change.gradient, 0))


def only_where(found: Array, inputs: Any) -> Any:
    """`inputs`, which have no derivatives unless `found`.

    A failed fit's derivatives are NaN, and in reverse mode 0 × NaN would carry that into every
    input that it shares with other fits.
    """
    return choose(found, inputs, stop_gradient(inputs))
