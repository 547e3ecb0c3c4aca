"""A normal random intercept, integrated out by adaptive quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxglm._pytree import replace
from jaxglm.engine.estimate import Estimate
from jaxglm.engine.estimators.intercept import InterceptSearch, is_linear
from jaxglm.engine.model import Model
from jaxglm.engine.random_intercept import Posterior
from jaxglm.errors import PrecisionWarning
from jaxglm.formula import ModelFrame
from jaxglm.models.intercept.method import Intercepts, RandomInterceptFit
from jaxglm.results.fitted import Fitted
from jaxglm.results.notes import Note

#: The rules tried in turn. Each is checked against the next.
NODES = (15, 41, 101, 201)
#: Errors in the log-likelihood that are too small to sway a test: in all, and for each group.
_HARMLESS, _HARMLESS_EACH = 2e-3, 1e-6


class Rule(NamedTuple):
    """The quadrature behind an estimate, and how far a finer rule moves the log-likelihood."""

    nodes: int
    quadrature_error: float


class NormalInterceptFit(RandomInterceptFit):
    """A fit with a normal random intercept."""

    @property
    def nodes(self) -> int:
        """The size of the quadrature rule behind the estimates."""
        return self._fitted.estimate.record.nodes


@dataclass(frozen=True)
class Normal(Intercepts):
    """The estimates end with the intercepts' standard deviation."""

    nodes: int | None = None

    title = "Normal random intercept"
    result = NormalInterceptFit

    @property
    def structure(self) -> dict[str, Any]:
        return {"distribution": "normal", "nodes": self.nodes}

    def solve(self, frame: ModelFrame, model: Model, like: Any = None) -> Estimate:
        linear = is_linear(model.family, model.bounds)
        rules = (1,) if linear else NODES[:-1] if self.nodes is None else (self.nodes,)
        search, start = InterceptSearch.of(model, nodes=rules[0]), None
        for size in rules:
            estimate, error = replace(search, nodes=size).solve(start), 0.0
            if linear or estimate.infinite.any():
                break
            finer = model.unit_copies @ search.posterior(estimate.values, _finer(size)).loglik
            if not (error := float(abs(finer - estimate.loglik))) > _tolerance(model):
                break
            start = estimate.values
        return estimate._replace(record=Rule(size, error))

    def refit(self, fitted: Fitted, model: Model, start: np.ndarray) -> Estimate:
        return super().refit(fitted, model, start)._replace(record=fitted.estimate.record)

    def prepare(self, fitted: Fitted) -> InterceptSearch:
        return InterceptSearch.of(fitted.model, nodes=fitted.estimate.record.nodes)

    def names(self, fitted: Fitted) -> tuple[list[str], list[str]]:
        coefficients, others = super().names(fitted)
        return coefficients, [*others, "intercept_sd"]

    def prior(self, fitted: Fitted, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # An even grid copes with steep integrands, and reaches the mass of exp(b) up to σ = 6.
        points = np.linspace(-12, 12, 481)
        masses = np.exp(-(points**2) / 2)
        return values[-1] * points, masses / masses.sum()

    def posterior(self, fitted: Fitted, values: np.ndarray) -> Posterior:
        return fitted.prepared.posterior(values, _finer(fitted.prepared.nodes))

    def unit_logliks(self, fitted: Fitted, values: np.ndarray) -> np.ndarray:
        return fitted.prepared.posterior(values, fitted.prepared.nodes).loglik

    def traced_loglik(self, fitted: Fitted) -> Callable[[Any], Any]:
        return fitted.prepared.traced_loglik()

    def draw_prior(self, fitted: Fitted, rng: np.random.Generator, size: int) -> np.ndarray:
        return fitted.estimate.values[-1] * rng.standard_normal(size)

    def draw_posterior(self, posterior: Posterior, rng: np.random.Generator) -> np.ndarray:
        """Invert a distribution function that runs through the middle of each node's mass."""
        points, masses = posterior.points, posterior.masses
        below = np.cumsum(masses, axis=0) - masses / 2
        share, columns = rng.uniform(size=points.shape[1]), np.arange(points.shape[1])
        k = np.clip((below < share).sum(axis=0), 1, len(points) - 1)
        # In normal scores it is nearly linear between the nodes.
        low, high, drawn = special.ndtri(
            np.clip([below[k - 1, columns], below[k, columns], share], 1e-300, 1 - 1e-16)
        )
        left, right = points[k - 1, columns], points[k, columns]
        return left + (right - left) * (drawn - low) / (high - low)

    def notes(self, fitted: Fitted) -> list[Note]:
        notes, (nodes, error) = super().notes(fitted), fitted.estimate.record
        if error > _tolerance(fitted.model):
            remedy = "Raise nodes=, or leave it out." if nodes < NODES[-2] else "Try 'npml'."
            message = (
                f"Quadrature with nodes={nodes} is too coarse for these data: {_finer(nodes)} "
                f"nodes change the log-likelihood by {error:.2g}. {remedy}"
            )
            notes.append(Note(message, PrecisionWarning))
        return notes

    def statistics(self, fitted: Fitted) -> dict[str, str]:
        rule = f"adaptive Gauss-Hermite, {fitted.estimate.record.nodes} nodes"
        exact = is_linear(fitted.family, fitted.bounds)
        return super().statistics(fitted) | {"Integration": "exact" if exact else rule}

    def saved(self, fitted: Fitted) -> dict[str, Any]:
        return super().saved(fitted) | fitted.estimate.record._asdict()

    def restore(self, frame: ModelFrame, model: Model, saved: dict[str, Any]) -> Estimate:
        rule = Rule(*(saved[key] for key in Rule._fields))
        return super().restore(frame, model, saved)._replace(record=rule)


def _finer(nodes: int) -> int:
    return next(size for size in NODES[1:] if size > 1.9 * nodes)


def _tolerance(model: Model) -> float:
    return _HARMLESS + _HARMLESS_EACH * len(model.unit_copies)
