"""A mixture's options and data as arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxglm._checks import check_count, check_memory, listing
from jaxglm._pytree import replace
from jaxglm.core.mixture import checked_layout
from jaxglm.engine.mixture.driver import STARTS, Sample
from jaxglm.engine.mixture.layout import Layout
from jaxglm.engine.mixture.likelihood import Observations
from jaxglm.engine.mixture.search import Method
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.formula.syntax import parse_formula
from jaxglm.models.censoring import Bounds, bounds_of


@dataclass(frozen=True)
class Options:
    """Those arguments of `jaxglm.mixture` that the frame lacks. `starts` counts generated ones."""

    components: int = 2
    varying: str | tuple[str, ...] | None = None
    shared_dispersion: bool = False
    method: str = "auto"
    starts: int = STARTS
    seed: int | None = 0
    draws: Any = "auto"
    max_draws: int = 10_000
    max_steps: int = 1000
    tol: float | None = None

    def __post_init__(self) -> None:
        check_count("components", self.components)
        if self.seed is not None:
            check_count("seed", self.seed, least=0)
        self.algorithm()

    def algorithm(self) -> Method:
        return Method.checked(self.method, self.tol, self.max_steps, self.draws, self.max_draws)


class Units(NamedTuple):
    """How the used rows count. Each field has shape (n,).

    Attributes
    ----------
    weights
        Those that shape a row's distribution: precisions or trials.
    copies
        Frequencies, times the weights that only multiply the log-likelihood.
    group : int array or None
    """

    weights: np.ndarray
    copies: np.ndarray
    group: np.ndarray | None

    @classmethod
    def of(cls, frame: ModelFrame, family: Family) -> "Units":
        labels = frame.extra_columns.get("group")
        group = None if labels is None else pd.factorize(labels)[0]
        return cls.from_weights(
            family, frame.weights, frame.response.trials, frame.frequencies, group
        )

    @classmethod
    def from_weights(
        cls, family: Family, weights: np.ndarray, trials: Any, frequencies: Any, group: Any
    ) -> "Units":
        if trials is None and family.weights_are != "multipliers":
            return cls(weights, frequencies * np.ones_like(weights), group)
        return cls(
            np.ones_like(weights) if trials is None else trials, frequencies * weights, group
        )

    @property
    def mass(self) -> np.ndarray:
        """How many independent units each row stands for. A group's rows share one."""
        if self.group is None:
            return self.copies
        return self.copies / np.bincount(self.group, self.copies)[self.group]


def varying_columns(frame: ModelFrame, varying: Any, *, strict: bool = True) -> np.ndarray:
    """The columns of the varying terms. Without `strict`, unknown terms are passed over."""
    predictor = frame.predictor
    if varying is None:
        return np.ones(len(predictor.columns), bool)
    known: dict[Any, tuple[int, ...]] = dict(predictor.terms)
    if predictor.intercept is not None:
        known["Intercept"] = known["1"] = (predictor.intercept,)
    names = varying
    if isinstance(varying, str):
        syntax = parse_formula(
            varying if "~" in varying else f"~ {varying}", tuple(frame.data.columns)
        )
        if syntax.response is not None or syntax.offsets:
            raise InputError("varying takes terms only, such as '~ x': no response, no offset.")
        by_factors = {factors: term for term, factors in predictor.term_factors.items()}
        parts = ([factor.name for factor in term] for term in syntax.terms)
        names = [by_factors.get(frozenset(part), ":".join(part)) for part in parts]
        names += ["Intercept"] * (syntax.intercept and (predictor.has_intercept or not names))
    if strict and (unknown := [name for name in names if name not in known]):
        raise InputError(
            f"varying names {listing(unknown)}, which the model does not have. Its terms are "
            f"{listing([name for name in known if name != '1'], 30)}."
        )
    chosen = [column for name in names for column in known.get(name, ())]
    return np.isin(np.arange(len(predictor.columns)), chosen)


@dataclass(frozen=True)
class MixtureProblem:
    """Everything that determines a mixture's estimate, as unpadded NumPy arrays."""

    X: np.ndarray
    membership: np.ndarray | None
    offset: np.ndarray
    bounds: Bounds
    units: Units
    family: Family
    layout: Layout

    @classmethod
    def of(cls, frame: ModelFrame, family: Family, options: Options) -> Self:
        bounds, units = bounds_of(frame, family), Units.of(frame, family)
        predictor = frame.extra_predictors.get("membership")
        membership = None
        if predictor is not None and (predictor.terms or not predictor.has_intercept):
            membership = predictor.design.to_numpy()
            check_membership(frame, membership, units)
        censoring = bounds.censoring
        if censoring == "none" and frame.response.is_censored and options.method == "mcem":
            censoring = "one-sided"
        varying = varying_columns(frame, options.varying, strict=False)
        count, shared, method = options.components, options.shared_dispersion, options.algorithm()
        layout = checked_layout(family, count, varying, shared, membership, censoring, method)
        layout = replace(layout, weighted=bool((units.weights != 1).any()))
        _check_size(layout, units, family, options)
        X = frame.predictor.design.to_numpy()
        return cls(X, membership, frame.offset, bounds, units, family, layout)

    @cached_property
    def sample(self) -> Sample:
        (lower, upper, y), (weights, copies, group) = self.bounds, self.units
        ends: tuple[Any, Any] = (None, None) if self.layout.censoring == "none" else (lower, upper)
        rows = Observations(y, weights, copies, self.offset, *ends, group)
        return Sample(self.X, self.membership, rows, self.family, self.layout)


def check_membership(frame: ModelFrame, membership: np.ndarray, units: Units) -> None:
    if not membership.shape[1]:
        raise InputError("membership has no terms. For constant proportions leave it out.")
    if units.group is None:
        return
    first = np.unique(units.group, return_index=True)[1][units.group]
    if (
        differs := ~np.isclose(membership, membership[first], rtol=1e-14, atol=0).all(axis=1)
    ).any():
        raise InputError(
            f"A group has one membership, but the terms of membership= change within a group in "
            f"{frame.describe_rows(differs)}. Use variables of the group, such as its means."
        )


def _check_size(layout: Layout, units: Units, family: Family, options: Options) -> None:
    count, rows = layout.components, len(units.copies)
    if not layout.p:
        raise InputError("The model has no coefficients. Give it an intercept or a term.")
    what, size = ("rows", rows) if units.group is None else ("groups", units.group.max() + 1)
    if count > size:
        raise InputError(f"{count} components cannot be fitted to {size} {what}. Use fewer.")
    local = layout.p + layout.n_spread + layout.membership_columns
    square, starts = (count * local) ** 2, max(options.starts, STARTS)
    check_memory(
        f"{count:,} components on {rows:,} rows, with {options.starts:,} starts of up to "
        f"{options.max_steps:,} steps,",
        8 * (rows * count * (3 * local + 12) + starts * (3 * square + 4 * options.max_steps)),
        "Use fewer components, starts or max_steps.",
    )
    if family.weights_are == "trials" and layout.p == 1 and layout.membership_columns == 1:
        trials = (
            units.weights
            if units.group is None
            else np.bincount(units.group, units.copies * units.weights)
        )
        if trials.max() < 2 * count - 1:
            raise InputError(
                f"{count} binomial components need {what} of at least {2 * count - 1} trials to be "
                "told apart. Use fewer components, or give a group= whose rows share one."
            )
