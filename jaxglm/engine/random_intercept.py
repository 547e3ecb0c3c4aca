"""The marginal likelihood of a normal random intercept, by adaptive Gauss-Hermite quadrature.

A group's rows share the intercept σu, with u standard normal. The nodes are centred on the mode of
u's posterior and scaled by its curvature there. Derivatives follow the nodes as they move, so the
gradient is that of the quadrature itself, however few nodes it has. One node is Laplace's method.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from scipy import special

from jaxglm._compile import compiled
from jaxglm._pytree import record, replace
from jaxglm.engine import newton
from jaxglm.engine.censored import CensoredObjective
from jaxglm.engine.narrow import solve_narrow
from jaxglm.engine.newton import Box, Evaluation
from jaxglm.engine.objective import Predictors, predictors
from jaxglm.special._partials import Index, from_partials, partial_derivatives

_MAX_PASSES = 150


class Posterior(NamedTuple):
    """Each group's log-likelihood and posterior mode (G,), and its nodes and masses (Q, G)."""

    loglik: Any
    mode: Any
    points: Any
    masses: Any


@cache
def hermite_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points t and log weights w with ∫ f(t) dt / √2π ≈ Σ exp(w) f(t)."""
    points, weights = special.roots_hermitenorm(nodes)
    return points, np.log(weights / weights.sum()) + points**2 / 2


@record
class MarginalObjective:
    """Minus the marginal log-likelihood. θ is that of `conditional`, followed by σ.

    The likelihood is even in σ, which is therefore left unbounded: at a bound of 0 the gradient
    would vanish and trap the search.

    Attributes
    ----------
    groups : (n,) int array
    copies : (G,) array
        How often each group was observed; 0 for padding.
    rule : pair of (Q,) arrays
        From `hermite_rule`.
    """

    conditional: CensoredObjective
    groups: Any
    copies: Any
    rule: tuple[Any, Any]

    def evaluate(self, theta: Array, cautious: Any = False) -> Evaluation:
        mode = self._find_mode(theta)

        def loss(theta: Array) -> Array:
            _, _, log_terms = self._integrand(theta, mode)
            return -jnp.sum(self.copies * jax.nn.logsumexp(log_terms, axis=0))

        # One column at a time, so that memory does not grow with rows × nodes × parameters.
        (value, gradient), along = jax.linearize(jax.value_and_grad(loss), theta)
        hessian = jax.lax.map(lambda v: along(v)[1], jnp.eye(len(theta), dtype=theta.dtype))
        if cautious is not False:
            hessian = jax.lax.cond(cautious, newton.made_definite, lambda same: same, hessian)
        return Evaluation(value, gradient, hessian, jnp.ones_like(value))

    def posterior(self, theta: Array) -> Posterior:
        """The posterior of the intercepts σu."""
        mode, points, log_terms = self._integrand(theta, self._find_mode(theta))
        loglik = jax.nn.logsumexp(log_terms, axis=0)
        return Posterior(loglik, theta[-1] * mode, theta[-1] * points, jnp.exp(log_terms - loglik))

    def _integrand(self, theta: Array, mode: newton.Minimum) -> tuple[Array, Array, Array]:
        """The modes, the nodes, and the log of each node's share of the likelihood."""
        eta, sigma = predictors(self.conditional.designs, theta[:-1]), theta[-1]
        # These steps hardly move the mode, but each makes one more of its derivatives right.
        u = mode.theta[:, 0]
        for _ in range(2):
            (slope,) = self._penalized(eta, sigma, u, orders=(1,))
            u -= slope / mode.evaluation.hessian[:, 0, 0]
        (curvature,) = self._penalized(eta, sigma, u, orders=(2,))
        scale = jax.lax.rsqrt(curvature)
        points = u + scale * self.rule[0][:, None]
        (loss,) = self._penalized(eta, sigma, points, orders=(0,))
        return u, points, self.rule[1][:, None] + jnp.log(scale) - loss

    def _penalized(
        self, eta: Predictors, sigma: Array, u: Array, orders: tuple[int, ...]
    ) -> list[Array]:
        """Derivatives in u of each group's loss plus u² / 2, for u of shape (G,) or (Q, G)."""
        shifted = (eta[0] + sigma * u[..., self.groups], *eta[1:])
        # The design is not needed from here on.
        model = replace(self.conditional, designs=())
        rows = from_partials(_row_partials, tuple((0,) * k for k in orders), shifted, model)
        prior = (u**2 / 2, u, 1.0)
        return [
            sigma**k * jnp.zeros_like(u).at[..., self.groups].add(values) + prior[k]
            for k, values in zip(orders, rows, strict=True)
        ]

    def _find_mode(self, theta: Array) -> newton.Minimum:
        """Run the Newton solver for all groups in step, each on its own u."""
        eta, sigma = stop_gradient((predictors(self.conditional.designs, theta[:-1]), theta[-1]))
        start = jnp.zeros((len(self.copies), 1), theta.dtype)
        box = Box.open(start[0])

        def advance(state: newton.State, value: Array, slope: Array, bend: Array) -> newton.State:
            bend = jnp.where(bend > 0, bend, 1 - bend)
            # A posterior narrower than the spacing of floats must not keep the search going.
            unit = 1 + 2**16 * jnp.finfo(value.dtype).eps * bend * (1 + state.theta[0] ** 2)
            new = Evaluation(value, slope[None], bend[None, None], unit)
            moved = newton.advance(state, new, box, None, _MAX_PASSES, solve_narrow)
            return jax.tree.map(lambda a, b: jnp.where(newton.running(state), a, b), moved, state)

        def iterate(carry: tuple[newton.State, int]) -> tuple[newton.State, int]:
            states, passes = carry
            u = jax.vmap(newton.trial_point, (0, None))(states, box)[:, 0]
            derivatives = self._penalized(eta, sigma, u, orders=(0, 1, 2))
            return jax.vmap(advance)(states, *derivatives), passes + 1

        def unfinished(carry: tuple[newton.State, int]) -> Array:
            return jnp.any(newton.running(carry[0])) & (carry[1] < _MAX_PASSES)

        states, _ = jax.lax.while_loop(unfinished, iterate, (jax.vmap(newton.begin)(start), 0))
        return jax.vmap(newton.conclude, (0, None))(states, box)


def _row_partials(
    indices: tuple[Index, ...], eta: Predictors, model: CensoredObjective
) -> tuple[Array, ...]:
    return partial_derivatives(lambda *eta: model.row_loss(eta, model.rows), indices, *eta)


posterior = compiled(MarginalObjective.posterior)
