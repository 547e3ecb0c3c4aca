"""The choice of a covariance, and the sandwiches that all models share.

Sandwiches are worked out in coordinates where the bread is the identity: with R R' the inverse
information, a unit's score is R' times its gradient, and the covariance is R M R' for the meat M.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm._checks import check_count, listing
from jaxglm.errors import FitWarning, InputError
from jaxglm.formula import ModelFrame
from jaxglm.results.notes import Note

KINDS = ("expected", "observed", "HC0", "HC1", "HC2", "HC3", "cluster", "newey-west", "jackknife")
FEW_CLUSTERS = 10

#: Blocks of independent units: which they are, and a row of scores for each.
Scores = Iterable[tuple[slice, np.ndarray]]


class Covariance(NamedTuple):
    """The choice of a covariance. `cluster` holds a code for each used row."""

    kind: str = "expected"
    cluster: np.ndarray | None = None
    lags: int | None = None

    @classmethod
    def checked(
        cls, frame: ModelFrame, kind: Any, cluster: Any, lags: Any, default: str
    ) -> "Covariance":
        """`cluster` is None or a label for each used row."""
        if kind is None:
            kind = "cluster" if cluster is not None else default if lags is None else "newey-west"
        names = {name.lower(): name for name in KINDS}
        name = names.get(str(kind).lower().replace("_", "-"))
        if name is None:
            raise InputError(f"Unknown covariance {kind!r}. Choose from {', '.join(KINDS)}.")
        if name != "jackknife" and (name == "cluster") != (cluster is not None):
            raise InputError(
                "The covariance 'cluster' and the argument cluster= go together. Of the others, "
                "only 'jackknife' takes clusters."
            )
        if lags is not None and name != "newey-west":
            raise InputError("lags= belongs to the covariance 'newey-west'.")
        if name == "jackknife" and cluster is None:
            copies = frame.frequencies
            if (np.abs(copies - np.rint(copies)) > 1e-7).any() or copies.sum() < 2:
                raise InputError(
                    "One copy of a row is left out at a time, which needs whole "
                    "frequencies and at least two rows. Give fractions as weights=."
                )
        if cluster is not None:
            cluster = pd.factorize(np.asarray(cluster))[0]
            if (cluster < 0).any():
                raise InputError(
                    f"The cluster is missing in {frame.describe_rows(cluster < 0)}. Pass cluster= "
                    "when fitting the model, so that those rows are dropped."
                )
            if cluster.max() == 0:
                raise InputError("All rows are in one cluster; at least two are needed.")
        if name == "newey-west":
            if (frame.frequencies != 1).any():
                raise InputError("Newey-West needs one row for each time: drop frequencies=.")
            usual = int(4 * (len(frame.weights) / 100) ** (2 / 9))
            lags = usual if lags is None else check_count("lags", lags, least=0)
        return cls(name, cluster, lags)

    def notes(self, groups: np.ndarray | None) -> list[Note]:
        """What tests that rest on this choice call for. `groups` are the model's own."""
        units = groups if self.cluster is None else self.cluster
        if not self.is_sandwich or units is None or (count := units.max() + 1) >= FEW_CLUSTERS:
            return []
        if self.kind == "jackknife":
            return []
        message = (
            f"With only {count} clusters the sandwich is too small on average, and its tests "
            "reject too often. Use cov='jackknife' with these clusters, or use finer ones."
        )
        return [Note(message, FitWarning)]

    def by_group(self, groups: np.ndarray) -> "Covariance":
        """This choice for a model whose units are groups of rows."""
        if self.lags is not None:
            raise InputError("Newey-West orders rows in time, but this model's units are groups.")
        return (
            self if self.cluster is None else self._replace(cluster=of_groups(self.cluster, groups))
        )

    @property
    def is_sandwich(self) -> bool:
        """Whether it does without the family's variance, as the jackknife does too."""
        return self.kind not in KINDS[:2]

    def __str__(self) -> str:
        if self.kind == "jackknife" and self.cluster is None:
            return self.kind
        if self.cluster is not None:
            name = "cluster-robust" if self.kind == "cluster" else self.kind
            return f"{name}, {self.cluster.max() + 1:,} clusters"
        if self.lags is not None:
            return f"Newey-West, {self.lags} lags"
        return f"robust ({self.kind})" if self.is_sandwich else f"{self.kind} information"


def of_groups(clusters: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each group's cluster, from each row's."""
    own = clusters[np.unique(groups, return_index=True)[1]]
    if (own[groups] != clusters).any():
        raise InputError(
            "The rows of a group depend on each other, but some lie in different clusters. Use "
            "clusters that hold whole groups."
        )
    return own


class Spread(NamedTuple):
    """A covariance as a `root` R with R R', and what is doubtful about it."""

    root: np.ndarray
    notes: Sequence[Note] = ()


def sandwich(
    choice: Covariance, bread: np.ndarray, scores: Scores, copies: np.ndarray, names: Sequence[str]
) -> Spread:
    """`scores` are those of all `copies` of a unit together, in the coordinates of `bread`."""
    meat = _meat(choice, scores, copies, bread.shape[1])
    if not np.isfinite(meat).all():
        return Spread(np.full(bread.shape, np.nan))
    values, vectors = np.linalg.eigh(meat)
    # The model's own covariance is the identity here, so rounding leaves next to nothing.
    empty = values < max(1e-14 * values.max(initial=0), 1e-18)
    root, notes = bread @ (vectors * np.sqrt(np.where(empty, 0, values))), []
    clusters = np.inf if choice.cluster is None else choice.cluster.max() + 1
    with np.errstate(invalid="ignore"):
        unseen = np.sum((bread @ vectors[:, empty]) ** 2, axis=1) / np.sum(bread**2, axis=1)
    root[unseen > 1 - 1e-9] = np.nan
    # The scores of G clusters add up to 0, so a rank of G − 1 is as much as they can have.
    if np.sum(~empty) < min(clusters - 1, len(meat)) or (unseen > 1 - 1e-9).any():
        unit = "row" if choice.cluster is None else "cluster"
        message = (
            f"The sandwich is singular: the model has parameters that a single {unit} determines, "
            "and its residuals say nothing of their spread. These standard errors are NaN or too "
            f"small: {listing([names[j] for j in np.flatnonzero(unseen > 1e-6).tolist()])}."
        )
        notes.append(Note(message, FitWarning))
    return Spread(root, notes)


def _meat(choice: Covariance, scores: Scores, copies: np.ndarray, size: int) -> np.ndarray:
    meat = np.zeros((size, size))
    if choice.cluster is not None:
        count = choice.cluster.max() + 1
        totals = np.zeros((count, size))
        for units, block in scores:
            np.add.at(totals, choice.cluster[units], block)
        return count / (count - 1) * totals.T @ totals
    if choice.lags is None:
        for units, block in scores:
            meat += (block.T / copies[units]) @ block
        return meat
    # The scores' autocovariances under Bartlett's weights, with the units in order of time.
    earlier, lags = np.zeros((0, size)), choice.lags
    for _, block in scores:
        window = np.vstack([earlier, block])
        smoothed = window / 2
        for lag in range(1, min(lags + 1, len(window))):
            smoothed[lag:] += (1 - lag / (lags + 1)) * window[:-lag]
        meat += block.T @ smoothed[len(earlier) :]
        earlier = window[max(len(window) - lags, 0) :]
    return meat + meat.T
