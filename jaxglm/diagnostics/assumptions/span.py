"""Weighted least squares on a fit's design, as projections."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from jaxglm._pytree import replace
from jaxglm.engine.basis import compiled_basis
from jaxglm.engine.blocks import block_size
from jaxglm.engine.design import Design
from jaxglm.engine.rowwise import fetch, squared_norms, times
from jaxglm.formula import Predictor, pad


@dataclass(frozen=True, eq=False)
class Span:
    """The space of the columns of W^½ X, in which row i counts `copies[i]` times.

    Attributes
    ----------
    root : (p, rank) array
        Makes W^½ X @ root orthonormal. Aliased columns have rows of zeros.
    scale : (n,) array
        The diagonal of W^½, for one copy of each row.
    """

    design: Design
    root: np.ndarray
    scale: np.ndarray
    copies: np.ndarray

    @classmethod
    def of(cls, predictor: Predictor, weights: np.ndarray, copies: np.ndarray) -> Self:
        basis = fetch(compiled_basis(predictor.padded, pad(weights * copies, 0.0)))
        root = (basis.transform @ basis.whitener)[:, basis.free]
        return cls(predictor.design, root, np.sqrt(weights), copies)

    @property
    def rank(self) -> int:
        return self.root.shape[1]

    @property
    def estimated(self) -> np.ndarray:
        """Which columns are not aliased."""
        return np.count_nonzero(self.root, axis=1) > 0

    @cached_property
    def leverage(self) -> np.ndarray:
        """Of one copy of each row."""
        return np.minimum(self.scale**2 * squared_norms(self.design, self.root), 1)

    def orthonormal(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """These rows of an orthonormal basis."""
        return self.scale[rows, None] * times(self.design.take(rows), self.root)

    def coordinates(self, columns: np.ndarray) -> np.ndarray:
        """The projection of (n, m) columns in that basis, of shape (rank, m)."""
        weighted = (self.copies * self.scale)[:, None] * columns
        return self.root.T @ _transposed_times(self.design, weighted)

    def totals(self, weights: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """The weighted sums of the rows of the basis in each group, of shape (groups, rank)."""
        totals, size = np.zeros((codes.max() + 1, self.rank)), block_size(self.rank)
        for rows in (slice(start, start + size) for start in range(0, len(codes), size)):
            for j, column in enumerate(self.orthonormal(rows).T):
                totals[:, j] += np.bincount(codes[rows], weights[rows] * column, len(totals))
        return totals

    def remainder(self, values: np.ndarray) -> np.ndarray:
        """What a vector, or each of several columns, has outside the space."""
        columns = values.reshape(len(values), -1)
        # The second pass removes what rounding left in the first.
        for _ in range(2):
            inside = times(self.design, self.root @ self.coordinates(columns))
            columns = columns - self.scale[:, None] * inside
        return columns.reshape(values.shape)

    def extension(self, columns: np.ndarray) -> np.ndarray:
        """An orthonormal basis of what (n, m) more columns of X would add. It may be empty."""
        scaled = self.scale[:, None] * columns
        lengths = np.sqrt(self.copies @ scaled**2)
        rest = self.remainder(scaled / np.where(lengths > 0, lengths, 1))
        squares, directions = np.linalg.eigh((rest.T * self.copies) @ rest)
        new = squares > 1e-11
        return rest @ (directions[:, new] / np.sqrt(squares[new]))


def widened(predictor: Predictor, columns: np.ndarray) -> Predictor:
    """The predictor with (n, m) more columns at its end, which belong to no term."""
    design, (_, p), m = predictor.padded, predictor.padded.shape, columns.shape[1]
    design = design.with_numeric(np.hstack([design.numeric, pad(columns)]))
    if design.codes is not None:
        design = replace(
            design,
            codes=np.where(design.codes == p, p + m, design.codes),
            positions=(*(design.positions or ()), *range(p, p + m)),
            width=p + m,
        )
    names = (*predictor.columns, *(f"(added {j})" for j in range(p, p + m)))
    return replace(predictor, padded=design, columns=names)


def triangular(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _transposed_times(design: Design, columns: np.ndarray) -> np.ndarray:
    """X' @ columns, without expanding coded terms."""
    p = design.shape[1]
    product = np.zeros((p + 1, columns.shape[1]))
    product[design.numeric_columns] = design.numeric.T @ columns
    for term in range(0 if design.codes is None else design.codes.shape[1]):
        entries = columns if design.values is None else design.values[:, term, None] * columns
        for j, column in enumerate(entries.T):
            product[:, j] += np.bincount(design.codes[:, term], column, p + 1)
    return product[:p]
