"""GLMs with a random intercept, normal or nonparametric."""

from typing import Any, Self

import numpy as np
from scipy import special

from jaxglm._pytree import replace
from jaxglm._runtime import double_precision, lazy
from jaxglm.core.censored import is_normal_in_predictor
from jaxglm.core.random_intercept import Posterior
from jaxglm.errors import InputError, PrecisionWarning
from jaxglm.families import Family, links
from jaxglm.formula import ModelFrame, build_frame
from jaxglm.models import storage
from jaxglm.models.base import Note, check_choice, check_count
from jaxglm.models.censoring import bounds_of
from jaxglm.models.intercept_problem import Groups, InterceptProblem, is_linear
from jaxglm.models.intercept_result import RandomInterceptFit
from jaxglm.models.likelihood_fit import likelihood_family

#: The rules tried in turn. Each is checked against the next.
_NODES = (15, 41, 101, 201)
#: Errors in the log-likelihood that are too small to sway a test: in all, and for each group.
_HARMLESS, _HARMLESS_EACH = 2e-3, 1e-6


@double_precision
def random_intercept(
    formula: str,
    data: Any,
    family: Family | str = "gaussian",
    *,
    group: Any = None,
    distribution: str = "normal",
    nodes: int | None = None,
    components: int | None = None,
    starts: int | None = None,
    seed: int | None = None,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
) -> RandomInterceptFit:
    """Fit g(μ) = Xβ + b by maximum likelihood, where the intercept b is random with mean 0.

    Parameters
    ----------
    formula : str
        The response may be censored, as in `jaxglm.censored_glm`.
    data : DataFrame or dict of arrays
    family : Family or str
        The distribution given b. For a normal b, the link must accept every linear predictor.
    group : column name or array, optional
        Rows of a group share b. By default each row has its own, which models overdispersion.
    distribution : {"normal", "npml"}
        "npml" estimates the distribution of b as a few points with masses.
    nodes : int, optional
        For "normal": the nodes of adaptive Gauss-Hermite quadrature; 1 is Laplace's method. By
        default 15, or more if a finer rule disagrees.
    components, starts, seed : int, optional
        For "npml": the number of points (2), and the starts (20) and seed (0) of `jaxglm.mixture`.
    weights, frequencies, offset : column name or array, optional
        As in `jaxglm.glm`. Without groups, each copy of a row has an intercept of its own.
    """
    family = likelihood_family(family, "random_intercept")
    check_choice("distribution", distribution, ["normal", "npml"])
    npml: dict[str, Any] = {"components": components, "starts": starts, "seed": seed}
    npml = {name: value for name, value in npml.items() if value is not None}
    if distribution == "normal" and npml:
        raise InputError(f"{next(iter(npml))}= belongs to distribution='npml'.")
    if nodes is not None and distribution == "npml":
        raise InputError("nodes= belongs to distribution='normal'. For 'npml' give components=.")
    if nodes is not None and check_count("nodes", nodes) > _NODES[-2]:
        raise InputError(f"nodes can be at most {_NODES[-2]}, not {nodes}.")
    frame = build_frame(
        formula,
        data,
        weights=weights,
        frequencies=frequencies,
        offset=offset,
        extra_columns={"group": group},
    )
    if distribution == "normal":
        _check_link(family)
    _check_groups(frame, family, distribution)
    fit: RandomInterceptFit
    if distribution == "npml":
        # The mixture code is large, and a normal intercept needs none of it.
        from jaxglm.models.npml import NPMLFit

        fit = NPMLFit._of(frame, family, **npml)
    else:
        fit = NormalInterceptFit._of(frame, family, nodes)
    fit._warn()
    return fit


def _check_link(family: Family) -> None:
    if family.weights_are == "trials":
        sound, remedy = family.link.unit_interval, "logit"
    else:
        real_line = family.support.lower < 0 and family.link == links.IDENTITY
        sound, remedy = real_line or family.link == links.Log(), "log"
    if not sound:
        raise InputError(
            f"A normal intercept can take any value, but {family.name} with the "
            f"{family.link.name} link has no mean for some. Use {family.name}(link='{remedy}')."
        )


def _check_groups(frame: ModelFrame, family: Family, distribution: str) -> None:
    groups = Groups.of(frame)
    bounds_of(
        frame, family
    )  # A response that the family cannot have is the first thing to hear of.
    if len(groups.labels) < 2:
        raise InputError("A random intercept needs at least two groups. Use jaxglm.glm for one.")
    if groups.shared and np.bincount(groups.codes, frame.frequencies).max() > 1:
        if distribution == "normal" and family.dispersion is None and _fits_within(frame, family):
            raise InputError(
                "Within each group the terms fit the response exactly, so the dispersion escapes "
                "to 0 and the likelihood has no maximum. If the response is measured once for each "
                "group, use one row for each in jaxglm.glm; else give a known dispersion=."
            )
        return
    trials = frame.weights if frame.response.trials is None else frame.response.trials
    if family.weights_are == "trials" and (trials == 1).all():
        raise InputError(
            "A single binary response says nothing about the spread of its own intercept. Give a "
            "group= whose rows share one."
        )
    unknown = family.dispersion is None and np.ptp(frame.weights) == 0
    if distribution == "normal" and unknown and is_normal_in_predictor(family):
        raise InputError(
            f"With one row in each group, a normal intercept cannot be told from {family.name}'s "
            "own error. Give a group= whose rows share one, or the family a known dispersion=."
        )


def _fits_within(frame: ModelFrame, family: Family) -> bool:
    """Whether the terms and one constant for each group reproduce an uncensored response."""
    bounds, codes = bounds_of(frame, family), Groups.of(frame).codes
    y = bounds.values
    if bounds.censoring != "none" or (family.link == links.Log() and y.min() <= 0):
        return False
    y = np.log(y) if family.link == links.Log() else y
    order = np.argsort(codes, kind="stable")
    # A few whole groups nearly always show that they do not.
    for rows in (order[: 1000 + 10 * len(frame.predictor.columns)], order):
        columns = np.column_stack(
            [frame.predictor.design.take(rows).to_numpy(), y[rows] - frame.offset[rows]]
        )
        columns -= columns[np.searchsorted(codes[rows], codes[rows])]
        x, target = columns[:, :-1], columns[:, -1]
        x = x / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
        residual = target - x @ np.linalg.lstsq(x, target)[0]
        if np.abs(residual).max() > 1e-13 * np.abs(y).max():
            return False
    return True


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
        rules = (1,) if is_linear(family, bounds) else _NODES[:-1] if nodes is None else (nodes,)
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
            remedy = "Raise nodes=, or leave it out." if self.nodes < _NODES[-2] else "Try 'npml'."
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
    return next(size for size in _NODES[1:] if size > 1.9 * nodes)


def _tolerance(groups: Groups) -> float:
    return _HARMLESS + _HARMLESS_EACH * len(groups.labels)
