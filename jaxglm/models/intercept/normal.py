"""A normal random intercept, integrated out by adaptive quadrature."""

from typing import Any, Self

import numpy as np
from scipy import special

from jaxglm._pytree import replace
from jaxglm._runtime import lazy
from jaxglm.engine.random_intercept import Posterior
from jaxglm.errors import PrecisionWarning
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.models import storage
from jaxglm.models.base import Note
from jaxglm.models.censoring import bounds_of
from jaxglm.models.intercept.problem import Groups, InterceptProblem, is_linear
from jaxglm.models.intercept.result import RandomInterceptFit

#: The rules tried in turn. Each is checked against the next.
NODES = (15, 41, 101, 201)
#: Errors in the log-likelihood that are too small to sway a test: in all, and for each group.
_HARMLESS, _HARMLESS_EACH = 2e-3, 1e-6


@storage.saved_as("random_intercept")
class NormalInterceptFit(RandomInterceptFit):
    """A fit with a normal random intercept.

    Attributes
    ----------
    nodes : int
        The size of the quadrature rule behind the estimates.
    """

    distribution = "normal"
    nodes: int
    _title = "Normal random intercept"
    _requested_nodes: int | None
    #: How far a finer rule moves the log-likelihood.
    _quadrature_error: float

    @classmethod
    def _of(cls, frame: ModelFrame, family: Family, nodes: int | None) -> Self:
        bounds = bounds_of(frame, family)
        rules = (1,) if is_linear(family, bounds) else NODES[:-1] if nodes is None else (nodes,)
        problem, start = InterceptProblem.for_groups(frame, family, bounds, rules[0]), None
        for size in rules:
            problem = replace(problem, nodes=size)
            outcome, error = problem.solve(start), 0.0
            if is_linear(family, bounds) or outcome.infinite.any():
                break
            error = abs(
                problem.loglik_at(outcome.estimates[None], _finer(size))[0] - outcome.loglik
            )
            if not error > _tolerance(problem.groups):
                break
            start = outcome.estimates
        return cls(
            *(frame, family, outcome, problem.parameter_names),
            nodes=problem.nodes,
            _requested_nodes=nodes,
            _quadrature_error=float(error),
            _problem=problem,
            _bounds=bounds,
        )

    def _with_frame(self, frame: ModelFrame) -> Self:
        return self._of(frame, self._requested, self._requested_nodes)

    @lazy
    def _problem(self) -> InterceptProblem:
        return InterceptProblem.for_groups(self._frame, self._requested, self._bounds, self.nodes)

    @property
    def _fixed_structure(self) -> dict[str, Any]:
        return {"distribution": self.distribution, "nodes": self._requested_nodes}

    def _prior(self, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # An even grid copes with steep integrands, and reaches the mass of exp(b) up to σ = 6.
        points = np.linspace(-12, 12, 481)
        masses = np.exp(-(points**2) / 2)
        return estimates[-1] * points, masses / masses.sum()

    def _posterior(self, estimates: np.ndarray) -> Posterior:
        return self._problem.posterior(estimates, _finer(self.nodes))

    def _draw_intercepts(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self.intercept_sd * rng.standard_normal(size)

    def _draw_posterior(self, rng: np.random.Generator) -> np.ndarray:
        """Invert a distribution function that runs through the middle of each node's mass."""
        points, masses = self._fitted_posterior.points, self._fitted_posterior.masses
        below = np.cumsum(masses, axis=0) - masses / 2
        share, columns = rng.uniform(size=points.shape[1]), np.arange(points.shape[1])
        k = np.clip((below < share).sum(axis=0), 1, len(points) - 1)
        # In normal scores it is nearly linear between the nodes.
        low, high, drawn = special.ndtri(
            np.clip([below[k - 1, columns], below[k, columns], share], 1e-300, 1 - 1e-16)
        )
        left, right = points[k - 1, columns], points[k, columns]
        return left + (right - left) * (drawn - low) / (high - low)

    @lazy
    def _notes(self) -> list[Note]:
        notes = self._solution_notes()
        if self._quadrature_error > _tolerance(self._groups):
            remedy = "Raise nodes=, or leave it out." if self.nodes < NODES[-2] else "Try 'npml'."
            message = (
                f"Quadrature with nodes={self.nodes} is too coarse for these data: "
                f"{_finer(self.nodes)} nodes change the log-likelihood by "
                f"{self._quadrature_error:.2g}. {remedy}"
            )
            notes.append(Note(message, PrecisionWarning))
        return notes

    def _statistics(self) -> dict[str, str]:
        exact = is_linear(self.family, self._bounds)
        rule = "exact" if exact else f"adaptive Gauss-Hermite, {self.nodes} nodes"
        return super()._statistics() | {"Integration": rule}

    def _to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        options = {"family": self._requested, "nodes": self._requested_nodes}
        rule = {"nodes": self.nodes, "quadrature_error": self._quadrature_error}
        return options, self._saved_estimates() | rule

    @classmethod
    def _from_saved(
        cls, frame: ModelFrame, options: dict[str, Any], estimates: dict[str, Any]
    ) -> Self:
        return cls(
            *(frame, options["family"], *cls._saved_outcome(estimates)),
            nodes=estimates["nodes"],
            _requested_nodes=options["nodes"],
            _quadrature_error=estimates["quadrature_error"],
        )


def _finer(nodes: int) -> int:
    return next(size for size in NODES[1:] if size > 1.9 * nodes)


def _tolerance(groups: Groups) -> float:
    return _HARMLESS + _HARMLESS_EACH * len(groups.labels)
