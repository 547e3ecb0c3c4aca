"""Maximise the marginal likelihood of a model with a normal random intercept."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxglm._pytree import replace
from jaxglm.engine.censored import is_normal_in_predictor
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
from jaxglm.formula import ModelFrame
from jaxglm.models.censoring import Bounds
from jaxglm.models.likelihood.problem import LikelihoodProblem


class Groups(NamedTuple):
    """Each used row's position in `labels`. Without `shared`, every row is a group."""

    codes: np.ndarray
    labels: pd.Index
    shared: bool

    @classmethod
    def of(cls, frame: ModelFrame) -> "Groups":
        if "group" not in frame.extra_columns:
            return cls(np.arange(frame.n_used), frame.index[frame.used], False)
        codes, labels = pd.factorize(frame.extra_columns["group"], sort=True)
        name = frame.arguments.get("group")
        return cls(codes, pd.Index(labels, name=name if isinstance(name, str) else "group"), True)


def is_linear(family: Family, bounds: Bounds) -> bool:
    """Whether the intercepts' posterior is normal, so that a single node integrates it exactly."""
    return is_normal_in_predictor(family) and bounds.censoring == "none"


@dataclass(frozen=True)
class InterceptProblem(LikelihoodProblem):
    """θ and the estimates end with the intercepts' standard deviation."""

    groups: Groups
    nodes: int
    #: The frequencies as given, and each row's multiplier of its log-likelihood besides.
    frequencies: np.ndarray
    multipliers: np.ndarray

    @classmethod
    def for_groups(
        cls, frame: ModelFrame, family: Family, bounds: Bounds, nodes: int
    ) -> "InterceptProblem":
        multipliers = np.ones(frame.n_used) if frame.response.trials is None else frame.weights
        fields = {"frequencies": frame.frequencies, "multipliers": multipliers}
        return cls.of(frame, family, bounds, groups=Groups.of(frame), nodes=nodes, **fields)

    @property
    def parameter_names(self) -> list[str]:
        return [*super().parameter_names, "intercept_sd"]

    def with_rows(self, **vectors: np.ndarray) -> "InterceptProblem":
        frequencies = vectors.get("frequencies", self.frequencies)
        changed = super().with_rows(**vectors | {"frequencies": frequencies * self.multipliers})
        return replace(changed, frequencies=frequencies)

    def posterior(self, estimates: np.ndarray, nodes: int) -> Posterior:
        theta: Any = self.to_theta(estimates)
        found = posterior(self._marginal(nodes), theta)
        return jax.tree.map(lambda a: a[..., : len(self.groups.labels)], fetch(found))

    def loglik_at(self, estimates: np.ndarray, nodes: int | None = None) -> np.ndarray:
        copies = self._copies
        return np.array([copies @ self.posterior(e, nodes or self.nodes).loglik for e in estimates])

    @property
    def _copies(self) -> np.ndarray:
        """The copies of a row share their group's intercept; without groups each has its own."""
        return np.ones(len(self.groups.labels)) if self.groups.shared else self.frequencies

    def _marginal(self, nodes: int) -> MarginalObjective:
        conditional = self.objective
        if not self.groups.shared:
            rows = replace(conditional.rows, frequencies=pad(self.multipliers, 0.0))
            conditional = replace(conditional, rows=rows)
        codes = pad(self.groups.codes.astype(np.int32))
        return MarginalObjective(conditional, codes, pad(self._copies, 0.0), hermite_rule(nodes))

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
        side, codes = self._side[: self.n][live], self.groups.codes[live]
        sizes = np.bincount(codes)
        # If all rows of each group pull the same way, wider intercepts always fit better.
        if sizes.max() > 1 and np.ptp(side) == 2 and (abs(np.bincount(codes, side)) == sizes).all():
            runaway[-1] = 1
        return runaway
