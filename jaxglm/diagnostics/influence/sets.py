"""Deleting several rows at once: groups, chosen sets, and pairs that mask each other."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxglm._checks import check_count
from jaxglm._runtime import double_precision, lazy, progress
from jaxglm.diagnostics.influence import reweighting
from jaxglm.diagnostics.influence.one_step import OneStep
from jaxglm.diagnostics.influence.selection import check_glm, deletable, positions_in, used_rows
from jaxglm.engine.deletion.sets import Sets
from jaxglm.engine.rowwise import times
from jaxglm.engine.status import is_converged
from jaxglm.errors import InputError
from jaxglm.results.fit import Fit
from jaxglm.results.fitted import Fitted
from jaxglm.results.refit import delete_sets

#: Pairs are sought among this many rows of high leverage, and as many of high Cook's distance.
_CANDIDATES = 250


@dataclass(frozen=True)
class SetInfluence:
    """Exact refits without each of some sets of rows. Every table has a row for each set.

    Attributes
    ----------
    coef, family_params : DataFrame
        The estimates without the set. If it takes a level with it, those that the other rows
        determine are given, and the rest are NaN.
    measures : DataFrame
        The number of `rows` deleted, `cooks_distance`, for a GLM the `deviance_drop`, and the
        `reason` why a refit does not exist.
    """

    coef: pd.DataFrame
    family_params: pd.DataFrame
    measures: pd.DataFrame
    _source: Any = field(default=None, repr=False, compare=False)

    @lazy
    def se(self) -> pd.DataFrame:
        """Those of `coef` under the fit's `cov=`. On first use, they cost a fit for each set."""
        (fitted, sets), known = self._source, self.coef.notna().to_numpy(copy=True)
        errors = np.full(known.shape, np.nan)
        with progress(int(known.any(axis=1).sum()), "Standard errors", "fits") as advance:
            for k in np.flatnonzero(known.any(axis=1)).tolist():
                rest, p = fitted.without(sets.members(k)), fitted.n_coef
                errors[k] = reweighting.standard_errors(rest)[:p]
                # A mixture may have gone to another maximum, or have changed its labels.
                known[k] &= np.abs(rest.estimate.values[:p] - self.coef.iloc[k]) <= errors[k] / 100
                advance(1)
        return pd.DataFrame(np.where(known, errors, np.nan), self.coef.index, self.coef.columns)


@double_precision
def set_influence(fit: Fit, sets: Any = None, *, by: Any = None) -> SetInfluence:
    """Refit without each set of rows in turn.

    Parameters
    ----------
    sets : list or dict of lists of int
        Positions in the data, such as ``[[5, 46], [39]]``. A dict names the sets.
    by : column name or array
        Instead of `sets`: delete each group in turn.
    """
    fitted = deletable(fit)
    if (sets is None) == (by is None):
        raise InputError("Give either `sets`, as lists of positions, or by=, a grouping column.")
    if by is not None:
        groups = pd.Series(fitted.frame.column(by, "by"))
        chosen = groups.groupby(groups).indices
    else:
        named = sets.items() if isinstance(sets, Mapping) else enumerate(sets)
        if not isinstance(sets, Mapping) and any(np.ndim(rows) == 0 for rows in sets):
            raise InputError("`sets` is a list of lists: for one set of rows write [[5, 46]].")
        chosen = {
            name: np.unique(used_rows(fitted, positions_in(fitted, rows))) for name, rows in named
        }
    deleted, index = Sets.of(list(chosen.values())), pd.Index(list(chosen))
    refits = delete_sets(fitted, deleted)
    measures = {
        "rows": deleted.sizes,
        "cooks_distance": reweighting.cooks_distances(fitted, refits),
    }
    if fitted.glm is not None:
        measures["deviance_drop"] = fitted.deviance - reweighting.deviances(fitted, refits, deleted)
    measures["reason"] = reweighting.reasons(refits.status)
    estimates, p = pd.DataFrame(refits.estimates, index, fitted.estimates.index), fitted.n_coef
    tables = estimates.iloc[:, :p], estimates.iloc[:, p:], pd.DataFrame(measures, index)
    return SetInfluence(*tables, (fitted, deleted))


@double_precision
def masking_pairs(fit: Fit, *, threshold: float = 0.5, most: int = 10) -> pd.DataFrame:
    """Find pairs of rows that hide each other's influence.

    Two deletions that merely added up would have a joint Cook's distance of at most
    (√D₁ + √D₂)². A pair is listed if its exact joint distance is above `threshold` and at least
    twice that, or if each row can be deleted alone but not both. One-step values screen the pairs
    among the 250 rows of highest leverage and the 250 of highest Cook's distance.

    Returns
    -------
    DataFrame
        The labels `first` and `second`, Cook's distances `cooks_first`, `cooks_second` and
        `cooks_joint`, and the `reason` why a joint refit does not exist. The gravest come first.
    """
    fitted = check_glm(fit, "The search for masking pairs")
    if not (isinstance(threshold, int | float) and threshold >= 0):
        raise InputError(f"threshold is a Cook's distance, such as 0.5, not {threshold!r}.")
    pairs = _screen(fitted, threshold, 5 * check_count("most", most))
    rows, where = np.unique(pairs, return_inverse=True)
    singles = delete_sets(fitted, Sets.of(list(rows[:, None])))
    alone = reweighting.cooks_distances(fitted, singles)[where.reshape(pairs.shape)]
    refits = delete_sets(fitted, Sets.of(list(pairs)))
    joint, additive = reweighting.cooks_distances(fitted, refits), np.sqrt(alone).sum(axis=1) ** 2
    masked = (joint > threshold) & (joint >= 2 * additive)
    masked |= ~is_converged(refits.status) & np.isfinite(additive)
    table = {
        "first": reweighting.labels(fitted, pairs[:, 0]),
        "second": reweighting.labels(fitted, pairs[:, 1]),
        "cooks_first": alone[:, 0],
        "cooks_second": alone[:, 1],
        "cooks_joint": joint,
        "reason": reweighting.reasons(refits.status),
    }
    found = pd.DataFrame(table)[masked]
    return found.sort_values("cooks_joint", ascending=False, ignore_index=True).head(most)


def _screen(fit: Fitted, threshold: float, count: int) -> np.ndarray:
    """The (count, 2) pairs that look most masked after one scoring step without both rows."""
    single, glm = OneStep(fit, np.arange(len(fit.y)), 0), fit.require_glm()
    ranked = [
        np.argsort(-single.get(name))[:_CANDIDATES] for name in ("leverage", "cooks_distance")
    ]
    rows = np.unique(ranked)
    rows = rows[np.isfinite(single.rest[rows])]
    whitened = times(fit.frame.predictor.design.take(rows), glm.root)
    inner, weight = whitened @ whitened.T, glm.fisher_weights[rows]
    score, rest = (single.pull * single.rest)[rows], single.rest[rows]

    # δ = a C xᵢ + b C xⱼ, where (a, b) solves a 2 × 2 system in the hat matrix.
    i, j = np.triu_indices(len(rows), 1)
    cross = inner[i, j]
    determinant = np.maximum(rest[i] * rest[j] - weight[i] * weight[j] * cross**2, 1e-12)
    a = (rest[j] * score[i] + weight[i] * cross * score[j]) / determinant
    b = (rest[i] * score[j] + weight[j] * cross * score[i]) / determinant
    joint = a**2 * inner[i, i] + 2 * a * b * cross + b**2 * inner[j, j]
    joint = np.where(determinant < 1e-9, np.inf, joint / (glm.rank * fit.dispersion))
    root = np.sqrt(single.cooks_distance[rows])
    # One step can understate a distance several times over, so the screen is generous.
    promise = np.where(
        joint > threshold / 10, joint / ((root[i] + root[j]) ** 2 + threshold / 2), 0
    )
    best = np.argsort(-promise)[: min(count, np.count_nonzero(promise))]
    return np.column_stack([rows[i[best]], rows[j[best]]])
