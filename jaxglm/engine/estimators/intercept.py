"""Maximise the marginal likelihood of a model with a normal random intercept."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglm._compile import staged
from jaxglm._modes import tracing
from jaxglm._pytree import replace
from jaxglm.engine.censored import is_normal_in_predictor
from jaxglm.engine.estimate import Estimate, LocalModel
from jaxglm.engine.estimators.likelihood import Search
from jaxglm.engine.model import Bounds
from jaxglm.engine.newton import Minimum
from jaxglm.engine.padding import pad
from jaxglm.engine.random_intercept import (
    MarginalObjective,
    Posterior,
    best_start,
    hermite_rule,
    posterior,
)
from jaxglm.engine.rowwise import fetch
from jaxglm.engine.status import Status, is_converged
from jaxglm.families import Family, links


def is_linear(family: Family, bounds: Bounds) -> bool:
    """Whether the intercepts' posterior is normal, so that a single node integrates it exactly."""
    return is_normal_in_predictor(family) and bounds.censoring == "none"


@dataclass(frozen=True)
class InterceptSearch(Search):
    """θ and the estimates end with the intercepts' standard deviation."""

    nodes: int

    @property
    def parameter_names(self) -> list[str]:
        return [*super().parameter_names, "intercept_sd"]

    def local(self, estimates: np.ndarray) -> LocalModel:
        box = self.box
        box.lower[-1] = 0
        return LocalModel(
            self._marginal(self.nodes), self.to_theta(estimates), box, self.to_estimates
        )

    def scores(self, estimate: Estimate) -> np.ndarray:
        scores = unit_scores(self._marginal(self.nodes), self.to_theta(estimate.values))
        return (
            self.model.unit_copies[:, None]
            * fetch(scores)[: len(self.model.unit_copies)]
            @ self.theta_root(estimate)
        )

    def posterior(self, estimates: np.ndarray, nodes: int) -> Posterior:
        theta: Any = self.to_theta(estimates)
        found = posterior(self._marginal(nodes), theta)
        return jax.tree.map(lambda a: a[..., : len(self.model.unit_copies)], fetch(found))

    def traced_loglik(self) -> Callable[[Any], Any]:
        """A JAX function of the estimates, whose first two derivatives are the objective's own."""
        objective, size = self._marginal(self.nodes), self.p + len(self.parameter_names)
        to_coef = self.to_theta(np.eye(size))[: self.p, : self.p]

        def evaluated(theta: Any) -> Any:
            with tracing():
                return jax.tree.map(jnp.asarray, objective).evaluate(theta)

        loss = jax.custom_jvp(lambda theta: evaluated(theta).value)
        gradient = jax.custom_jvp(lambda theta: evaluated(theta).gradient)
        loss.defjvps(lambda step, _, theta: gradient(theta) @ step)
        gradient.defjvps(lambda step, _, theta: evaluated(theta).hessian @ step)

        def loglik(estimates: Any) -> Any:
            theta = estimates.at[: self.p].set(estimates[: self.p] @ to_coef)
            if self._has_dispersion:
                theta = theta.at[self.p].set(jnp.log(theta[self.p]))
            return -loss(theta)

        return loglik

    def _marginal(self, nodes: int) -> MarginalObjective:
        conditional = self.objective
        if self.model.groups is None:
            rows = replace(conditional.rows, frequencies=pad(self.model.weights.multipliers, 0.0))
            conditional = replace(conditional, rows=rows)
        codes = pad(self.model.units.astype(np.int32))
        return MarginalObjective(
            conditional, codes, pad(self.model.unit_copies, 0.0), hermite_rule(nodes)
        )

    def _first_guess(self) -> np.ndarray:
        return best_start(self._marginal(self.nodes), self._even_split(), self.box)

    def _even_split(self) -> np.ndarray:
        """Split the spread around the plain fit evenly between groups and rows."""
        theta = np.append(self.start, 0.7)
        if self._has_dispersion:
            theta[self.p] -= np.log(2)
        if self.family.link == links.IDENTITY:
            phi = np.exp(theta[self.p]) if self._has_dispersion else self.family.dispersion
            theta[-1] = np.sqrt(phi / np.mean(self.objective.rows.weights[: self.n]))
        return theta

    def _search(self, theta: Any) -> tuple[Minimum, np.ndarray]:
        if theta[-1] == 0:  # The gradient vanishes there, whatever the data.
            theta = np.append(theta[:-1], self._even_split()[-1] / 4)
        minimum = self._descend(theta, self._marginal(self.nodes))
        flip = np.append(np.ones(len(theta) - 1), -1 if minimum.theta[-1] < 0 else 1)
        theta, step, interior = minimum.theta * flip, minimum.step * flip, minimum.interior.copy()
        hessian = minimum.evaluation.hessian * np.outer(flip, flip)
        # σ = 0 is a smooth maximum in σ, which the search meets only up to its tolerance.
        if is_converged(minimum.status) and theta[-1] ** 2 * hessian[-1, -1] < 1e-10:
            theta[-1], interior[-1] = 0.0, False
        status = minimum.status if interior[-1] else Status.BOUNDARY
        changes: dict[str, Any] = {
            "status": status,
            "theta": theta,
            "step": step,
            "interior": interior,
        }
        evaluation = minimum.evaluation._replace(hessian=hessian)
        return minimum._replace(evaluation=evaluation, **changes), np.zeros_like(self._live)

    def _runaway_parameters(self, minimum: Minimum, solved: bool) -> np.ndarray:
        runaway = super()._runaway_parameters(minimum, solved)
        live = self._live[: self.n]
        side, codes = self._side[: self.n][live], self.model.units[live]
        sizes = np.bincount(codes)
        # If all rows of each group pull the same way, wider intercepts always fit better.
        if sizes.max() > 1 and np.ptp(side) == 2 and (abs(np.bincount(codes, side)) == sizes).all():
            runaway[-1] = 1
        return runaway


unit_scores = staged(lambda objective, theta: objective.unit_scores(theta))
