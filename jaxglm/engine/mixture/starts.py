"""Where the searches begin, and how they run as one batch."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm._compile import compiled
from jaxglm.engine.design import dot
from jaxglm.engine.mixture.layout import Layout
from jaxglm.engine.mixture.problem import Problem

R = TypeVar("R")

#: Values of `Start.kind`. Places that are unused let batches of any size share one program.
UNUSED, GIVEN, GUESS, GAUSS_HERMITE, RANDOM = range(5)


class Start(NamedTuple):
    """One start, or with a leading axis a batch.

    Attributes
    ----------
    theta : (P,) array
        Counts only if the start is given.
    uniform : array of `uniform_shape`
        The numbers between 0 and 1 that a random start is made from.
    key : (2,) uint32 array
        The data of a threefry key, for Monte Carlo draws.
    """

    kind: Any
    theta: Any
    uniform: Any
    key: Any


def uniform_shape(layout: Layout) -> tuple[int, int]:
    return layout.components + 1, sum(layout.varying) + 3


def stage(**options: Any) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Compile one stage of a fit. A trace of the default length still counts as a small array."""
    return lambda function: compiled(function, up_to=1200, **options)


def for_each(function: Callable[..., Any], wanted: Array, *batches: Any) -> Any:
    """Map `function` over a batch. Where `wanted` is false, the results are zeros.

    On a CPU the members take turns within one program, so that none waits for the slowest. On an
    accelerator they run side by side.
    """
    function = jax.jit(function)

    def one(member: tuple[Array, Any]) -> Any:
        run, arguments = member
        blank = jax.tree.map(jnp.zeros_like, function.eval_shape(*arguments))
        return jax.lax.cond(run, lambda: function(*arguments), lambda: blank)

    if jax.default_backend() == "cpu":
        return jax.lax.map(one, (wanted, batches))
    return jax.vmap(one)((wanted, batches))


def first_posterior(problem: Problem, start: Start) -> Array:
    """Membership probabilities (K, n) for the first M-step.

    Starts are drawn in the space of the pooled fit's residuals, and reach θ by an M-step, so they
    are valid under any link. The Gauss-Hermite start shifts that fit by the quadrature's nodes.
    """
    rows, count = problem.model.rows, problem.model.layout.components
    residuals, mass = problem.residuals, rows.mass
    nodes = np.polynomial.hermite_e.hermegauss(count)[0].astype(residuals.dtype)
    # Outer nodes beyond the data would begin with empty components.
    low, high = jnp.min(residuals) / min(nodes[0], -1), jnp.max(residuals) / max(nodes[-1], 1)
    nodes = nodes * jnp.minimum(jnp.where(nodes < 0, low, high), 1)
    squares, widths = jax.lax.cond(
        start.kind == GAUSS_HERMITE,
        lambda: ((residuals - nodes[:, None]) ** 2, jnp.full((count, 1), 1 / count, nodes.dtype)),
        lambda: _random_lines(problem, start.uniform),
    )
    posterior = jax.nn.softmax(rows.pooled(-(squares / widths + jnp.log(widths)) / 2), axis=0)
    if problem.guess is not None:
        posterior = jnp.where(start.kind == GUESS, problem.guess, posterior)
    # A sliver of every row keeps each component's first M-step determined.
    sliver = 0.1 * problem.one_row / jnp.sum(mass)
    return (1 - sliver) * posterior + sliver / count


def _random_lines(problem: Problem, uniform: Array) -> tuple[Array, Array]:
    """Squared distances (K, n) from K random planes, and variances (K, 1) to weigh them by.

    Each plane passes through a row, drawn as in k-means++: the further from the planes so far, the
    likelier. Unequal variances find components that differ in their dispersion alone.
    """
    model, residuals = problem.model, problem.residuals
    rows, n = model.rows, len(residuals)
    x = model.design[: sum(model.layout.varying)]
    tilt, unevenness, greed = uniform[-1, :3]
    centred = 4 * uniform[:-1] - 2
    tilts = dot(centred[:, 3:], x) * tilt / max(len(x) - 1, 1) ** 0.5
    size = rows.pooled(jnp.ones_like(residuals))

    def add_plane(nearest: Array, plane: tuple[Array, Array]) -> tuple[Array, Array]:
        height, chance = plane
        gap = rows.pooled(residuals - height) / size
        weights = jnp.cumsum(rows.mass * jnp.where(jnp.isinf(nearest), 1, nearest**greed))
        anchor = jnp.minimum(jnp.sum(weights < chance * weights[-1]), n - 1)
        squares = (residuals - height - gap[anchor]) ** 2
        return jnp.minimum(nearest, rows.pooled(squares) / size), squares

    nearest, squares = jax.lax.scan(
        add_plane, jnp.full_like(size, jnp.inf), (tilts, uniform[:-1, 0])
    )
    variance = dot(rows.mass, nearest) / jnp.sum(rows.mass) + 1e-3
    return squares, variance * jnp.exp(2 * unevenness**2 * centred[:, 1:2])
