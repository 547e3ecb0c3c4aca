"""Covariances of estimates: inverses of the information, and sandwiches.

Sandwiches are worked out in coordinates where the bread is the identity: with A A' = (X'WX)⁻¹, a
row's score is sᵢ A'xᵢ, and the covariance of the coefficients is A M A' for the meat M.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm._checks import check_count
from jaxglm.engine.rowwise import products
from jaxglm.errors import InputError
from jaxglm.formula import ModelFrame

KINDS = ("expected", "observed", "HC0", "HC1", "HC2", "HC3", "cluster", "newey-west")


class Covariance(NamedTuple):
    """The choice of a covariance. `cluster` holds a code for each used row."""

    kind: str = "expected"
    cluster: np.ndarray | None = None
    lags: int | None = None

    @classmethod
    def checked(cls, frame: ModelFrame, kind: Any, cluster: Any, lags: Any) -> "Covariance":
        """`cluster` is None or a label for each used row."""
        if kind is None:
            kind = (
                "cluster" if cluster is not None else "expected" if lags is None else "newey-west"
            )
        names = {name.lower(): name for name in KINDS}
        name = names.get(str(kind).lower().replace("_", "-"))
        if name is None:
            raise InputError(f"Unknown covariance {kind!r}. Choose from {', '.join(KINDS)}.")
        if (name == "cluster") != (cluster is not None):
            raise InputError("The covariance 'cluster' and the argument cluster= go together.")
        if lags is not None and name != "newey-west":
            raise InputError("lags= belongs to the covariance 'newey-west'.")
        if name == "cluster":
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
            default = int(4 * (len(frame.weights) / 100) ** (2 / 9))
            lags = default if lags is None else check_count("lags", lags, least=0)
        return cls(name, cluster, lags)

    def __str__(self) -> str:
        if self.cluster is not None:
            return f"cluster-robust, {self.cluster.max() + 1:,} clusters"
        if self.lags is not None:
            return f"Newey-West, {self.lags} lags"
        return f"{self.kind} information" if self.kind in KINDS[:2] else f"robust ({self.kind})"


def heteroscedastic_meat(frame: ModelFrame, root: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Σ squaresᵢ A'xᵢ xᵢ'A."""
    meat = np.zeros((root.shape[1], root.shape[1]))
    for rows, product in products(frame.predictor.design, root):
        meat += (product.T * squares[rows]) @ product
    return meat


def cluster_meat(
    frame: ModelFrame, root: np.ndarray, scores: np.ndarray, cluster: np.ndarray
) -> np.ndarray:
    """G / (G − 1) times the sum over the G clusters of their squared total scores."""
    count = cluster.max() + 1
    totals, scores = np.zeros((count, root.shape[1])), frame.frequencies * scores
    for rows, product in products(frame.predictor.design, root):
        np.add.at(totals, cluster[rows], scores[rows, None] * product)
    return count / (count - 1) * totals.T @ totals


def newey_west_meat(
    frame: ModelFrame, root: np.ndarray, scores: np.ndarray, lags: int
) -> np.ndarray:
    """The scores' autocovariances under Bartlett's weights, with the rows in order of time."""
    meat, earlier = np.zeros((root.shape[1], root.shape[1])), np.zeros((0, root.shape[1]))
    for rows, product in products(frame.predictor.design, root):
        current = scores[rows, None] * product
        window = np.vstack([earlier, current])
        smoothed = window / 2
        for lag in range(1, min(lags + 1, len(window))):
            smoothed[lag:] += (1 - lag / (lags + 1)) * window[:-lag]
        meat += current.T @ smoothed[len(earlier) :]
        earlier = window[max(len(window) - lags, 0) :]
    return meat + meat.T


def interior_root(hessian: Any, interior: Any) -> np.ndarray:
    """R with R R' the inverse of the interior block, and rows of 0 for the other parameters.

    It is NaN in the interior if that block is not positive definite.
    """
    root = np.zeros((len(interior), np.count_nonzero(interior)))
    try:
        root[interior] = np.linalg.inv(np.linalg.cholesky(hessian[np.ix_(interior, interior)])).T
    except np.linalg.LinAlgError:
        root[interior] = np.nan
    return root


def interior_inverse(hessian: Any, interior: Any) -> np.ndarray:
    root = interior_root(hessian, interior)
    return np.where(np.outer(interior, interior), root @ root.T, 0)


def square_root(covariance: np.ndarray, negligible: float = 0) -> np.ndarray:
    """R with R R' = covariance. Eigenvalues up to that share of the largest count as 0."""
    se = np.sqrt(np.diag(covariance))
    scale = np.where(se > 0, se, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return se[:, None] * vectors * np.sqrt(np.where(values > negligible * values[-1], values, 0))
