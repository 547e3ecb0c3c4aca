"""Work on NumPy rows of any number, without compiling."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxglm._runtime import precision_was_chosen
from jaxglm.engine.blocks import block_size
from jaxglm.engine.design import Design
from jaxglm.engine.kernel import rowwise as rowwise


def as_arrays(tree: Any) -> Any:
    """Turn Python floats into arrays, which JAX would otherwise compile for separately."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, tree)


def fetch(tree: Any) -> Any:
    """A compiled function's result as NumPy arrays, in float64 whatever it was computed in."""
    assert precision_was_chosen(), "float32 results would pass for float64"

    def widened(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(float) if array.dtype == np.float32 else array

    return jax.tree.map(widened, tree)


def products(design: Design, matrix: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """X @ matrix, one block of rows at a time. Coded terms are never expanded."""
    size = block_size(matrix.shape[1])
    numeric = matrix[design.numeric_columns]
    padded = np.vstack([matrix, np.zeros(matrix.shape[1])])
    for start in range(0, design.shape[0], size):
        rows = slice(start, start + size)
        product = design.numeric[rows] @ numeric
        for term in range(0 if design.codes is None else design.codes.shape[1]):
            entries = padded[design.codes[rows, term]]
            product += (
                entries if design.values is None else design.values[rows, term, None] * entries
            )
        yield rows, product


def times(design: Design, matrix: np.ndarray) -> np.ndarray:
    """X @ matrix, for a vector or a matrix."""
    columns = matrix[:, None] if matrix.ndim == 1 else matrix
    result = np.empty((design.shape[0], columns.shape[1]))
    for rows, product in products(design, columns):
        result[rows] = product
    return result[:, 0] if matrix.ndim == 1 else result


def squared_norms(design: Design, matrix: np.ndarray) -> np.ndarray:
    """The squared length of each row of X @ matrix."""
    result = np.empty(design.shape[0])
    for rows, product in products(design, matrix):
        result[rows] = np.einsum("ij,ij->i", product, product)
    return result


def by_cell(function: Callable[..., Any], shared: Any, *columns: Any) -> Any:
    """`rowwise` for a family, or another record, whose leaves may differ from row to row."""
    leaves, structure = jax.tree.flatten(shared)
    if not any(np.ndim(leaf) for leaf in leaves):
        return rowwise(function, shared, *columns)
    return rowwise(_of_leaves(function, structure), None, *leaves, *columns)


def in_rows(shared: Any, rows: Any) -> Any:
    """Such a record in some rows. Leaves that all rows share stay as they are."""
    return jax.tree.map(lambda leaf: leaf[rows] if np.ndim(leaf) else leaf, shared)


@functools.lru_cache(maxsize=256)
def _of_leaves(function: Callable[..., Any], structure: Any) -> Callable[..., Any]:
    def row(_: None, *columns: Any) -> Any:
        count = structure.num_leaves
        return function(jax.tree.unflatten(structure, columns[:count]), *columns[count:])

    return row
