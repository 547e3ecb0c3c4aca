"""Check the function, parameters and data that `mle` is given."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxglm._checks import listing
from jaxglm._runtime import explained_tracing
from jaxglm.engine.row_likelihood import RowModel
from jaxglm.errors import InputError
from jaxglm.formula.columns import read_column
from jaxglm.formula.table import snapshot


def read_parameters(init: Any) -> tuple[pd.Series, Any, tuple[tuple[int, ...], ...]]:
    """The parameters as one named vector, with the pytree's structure and its leaves' shapes."""
    paths, structure = jax.tree.flatten_with_path(init)
    names, leaves = [], []
    for path, leaf in paths:
        name, array = _name(path, "theta"), np.asarray(leaf)
        if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
            raise InputError(f"init must hold finite numbers, but {name} is {leaf!r}.")
        labels = [",".join(map(str, index)) for index in np.ndindex(array.shape)]
        labels = leaf.index if isinstance(leaf, pd.Series) else labels
        names += [f"{name}[{label}]" if array.ndim else name for label in labels]
        leaves.append(array.astype(float))
    if not names:
        raise InputError("init must hold at least one parameter, as in {'mean': 0.0}.")
    if len(set(names)) < len(names):
        raise InputError("Two parameters of init have the same name. Rename one of them.")
    start = pd.Series(np.concatenate([leaf.ravel() for leaf in leaves]), names)
    return start, structure, tuple(leaf.shape for leaf in leaves)


def read_data(data: Any) -> tuple[Any, pd.DataFrame]:
    """A private pytree of arrays with rows first, and a table with the rows' labels.

    A data frame becomes a dict of its numeric columns, and is the table.
    """
    if hasattr(data, "columns"):
        table = snapshot(data)
        columns = {name: read_column(name, values) for name, values in table.items()}
        tree = {name: c.labels() for name, c in columns.items() if c.levels is None}
        return _arrays(tree)[0], table
    tree, index = _arrays(data)
    return tree, pd.DataFrame(index=index)


def _arrays(data: Any) -> tuple[Any, pd.Index]:
    def is_column(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(item) for item in node)

    paths, structure = jax.tree.flatten_with_path(data, is_leaf=is_column)
    leaves, lengths, indexes = [], {}, []
    for path, leaf in paths:
        name, array = _name(path, "data"), np.asarray(leaf)
        if array.dtype.kind not in "biuf" or array.ndim == 0:
            raise InputError(
                f"data must hold numeric arrays with rows first, but {name} is not one. Code "
                "labels as integers, and keep constants out of data: log_prob can read them."
            )
        # Narrow integers would overflow in the function's arithmetic.
        leaves.append(array.astype({"b": bool, "f": np.float64}.get(array.dtype.kind, np.int64)))
        lengths[name] = len(array)
        indexes += [leaf.index] if isinstance(leaf, pd.Series | pd.DataFrame) else []
    if len(set(lengths.values())) > 1:
        shown = listing([f"{name} has {length:,}" for name, length in lengths.items()])
        raise InputError(f"Every array in data must have the same number of rows, but {shown}.")
    if not leaves or not len(leaves[0]):
        raise InputError("data has no rows, or no numeric columns.")
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError(
            "The pandas objects in data have different indexes. Match them by label with "
            ".reindex(), or by position with .to_numpy()."
        )
    index = indexes[0].copy(deep=True) if indexes else pd.RangeIndex(len(leaves[0]))
    return jax.tree.unflatten(structure, leaves), index


def traced_model(
    log_prob: Callable[[Any, Any], Any], start: np.ndarray, structure: Any, shapes: Any, data: Any
) -> RowModel:
    """The model, once JAX has traced it on the first row."""
    if not callable(log_prob):
        raise InputError(f"log_prob must be a function of (params, row), not {log_prob!r}.")
    model, row = RowModel(log_prob, structure, shapes), jax.tree.map(lambda a: a[0], data)
    try:
        with explained_tracing("log_prob"):
            # A new function each time, since JAX would otherwise recall an earlier trace.
            lowered = jax.jit(lambda theta, row: model.at(theta, row)).lower(start, row)
    except KeyError as error:
        raise InputError(
            f"log_prob asks for {error}, which is neither in init nor among the numeric columns "
            "of data. Code text and categories as integers, for example with pandas.factorize."
        ) from error
    value = lowered.out_info
    if getattr(value, "shape", None) != () or value.dtype.kind != "f":
        raise InputError(
            "log_prob must return one real number for one row, but it returns "
            f"{jax.tree.map(lambda a: f'{a.dtype}{list(a.shape)}', value)}. Sum its parts."
        )
    return model._replace(fingerprint=hashlib.sha256(lowered.as_text().encode()).hexdigest())


def _name(path: Any, root: str) -> str:
    name = ""
    for key in path:
        is_position = isinstance(key, jax.tree_util.SequenceKey)
        label = jax.tree_util.keystr((key,), simple=True)
        name = f"{name or root}[{label}]" if is_position else f"{name}.{label}".removeprefix(".")
    return name or root
