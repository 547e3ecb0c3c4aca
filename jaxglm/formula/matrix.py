"""A matrix that is used as given: checked and copied in one pass."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.engine.design import Design
from jaxglm.engine.padding import aligned_zeros, bucket
from jaxglm.errors import InputError
from jaxglm.formula.columns import as_array, read_column
from jaxglm.formula.messages import quote, unknown_column
from jaxglm.formula.predictor import check_distinct
from jaxglm.formula.size import check_size
from jaxglm.formula.table import Table, snapshot

# A block is checked right after it is copied, while it is still in the cache.
_BLOCK_ENTRIES = 1 << 16
_THREADED_ENTRIES = 1 << 21
_THREADS = 2


class Matrix:
    """A private float64 copy of X, in a buffer with room for padding.

    Parameters
    ----------
    like : sequence of str, optional
        The columns of a fit, which X must have too.
    by_name : bool
        Whether a data frame must have them under those names, rather than in that order.

    Attributes
    ----------
    table : Table
        The index, and the columns of a data frame, for arguments that name one.
    missing : bool array
        The rows with a NaN.
    """

    def __init__(self, X: Any, like: Sequence[str] | None = None, by_name: bool = False) -> None:
        self.named = hasattr(X, "columns") or isinstance(X, dict)
        source = self._read_frame(X, like, by_name) if self.named else self._read_array(X, like)
        n, p = self.table.n, len(self.columns)
        if like is not None and p != len(like):
            raise InputError(
                f"X has {p} columns, but the fit has {len(like)}. Give the same columns in the "
                "same order, a column of ones included if the fit had one."
            )
        check_distinct(self.columns)
        advice = "Use fewer columns, or a formula, which keeps factors as codes."
        check_size(n, p, 8 * n * p, advice, fitted=like is None)
        self._buffer = aligned_zeros((bucket(n), p))
        self.missing, self._infinite = np.zeros(n, bool), np.zeros(n, bool)
        self._step = max(_BLOCK_ENTRIES // max(p, 1), 1 if isinstance(source, np.ndarray) else 4096)
        if n * p < _THREADED_ENTRIES:
            self._copy(source, 0, n)
        else:
            edges = [n * part // _THREADS for part in range(_THREADS + 1)]
            with ThreadPoolExecutor(_THREADS) as pool:
                list(pool.map(self._copy, [source] * _THREADS, edges, edges[1:]))

    def _read_frame(self, X: Any, like: Sequence[str] | None, by_name: bool) -> Any:
        frame = X if isinstance(X, pd.DataFrame) else snapshot(X)
        frame = frame.copy(deep=False)
        frame.columns, frame.index = [str(c) for c in frame.columns], frame.index.copy(deep=True)
        self.table = Table(frame)
        self.columns = list(self.table.names)
        if like is not None and (by_name or all(name in self.table for name in like)):
            if absent := [name for name in like if name not in self.table]:
                raise InputError(unknown_column(absent[0], frame))
            self.columns = list(like)
        rows = self.table.rows()
        return [rows.numbers(self.table[name]) for name in self.columns]

    def _read_array(self, X: Any, like: Sequence[str] | None) -> Any:
        if hasattr(X, "toarray"):
            n, p = X.shape
            check_size(n, p, 16 * n * p, "A sparse X is made dense.", fitted=like is None)
            X = X.toarray()
        array = as_array("X", X)
        if array.ndim == 1:  # one column; or, for a fit with several, one row
            array = array[None, :] if like is not None and len(like) > 1 else array[:, None]
        if array.ndim != 2:
            raise InputError(f"X must be a matrix of rows by columns, but has shape {array.shape}.")
        labelled = isinstance(X, pd.Series) and len(X) == len(array)
        index = X.index.copy(deep=True) if labelled else pd.RangeIndex(len(array))
        self.table = Table(pd.DataFrame(index=index), labelled)
        self.columns = [f"x{j}" for j in range(array.shape[1])]
        if labelled and isinstance(X.name, str):
            self.columns = [X.name]
        if array.dtype.kind in "fiub":
            return array
        rows = self.table.rows()
        return [
            rows.numbers(read_column(*each)) for each in zip(self.columns, array.T, strict=True)
        ]

    def _copy(self, source: Any, start: int, stop: int) -> None:
        for first in range(start, stop, self._step):
            some = slice(first, min(stop, first + self._step))
            block = self._buffer[some]
            if isinstance(source, np.ndarray):
                block[:] = source[some]
            else:
                for j, column in enumerate(source):
                    block[:, j] = column[some]
            if not np.isfinite(block).all():
                self.missing[some] = np.isnan(block).any(axis=1)
                self._infinite[some] = np.isinf(block).any(axis=1)

    def keep(self, used: np.ndarray) -> Design:
        """The padded design of the used rows. It reuses the buffer, so call this once."""
        buffer = self._buffer
        if (infinite := self._infinite & used).any():
            j = np.isinf(buffer[infinite.argmax()]).argmax()
            values = buffer[: len(used), j][used]
            self.table.rows(used).check_finite(f"Column {quote(self.columns[j])} of X", values)
        n = int(np.count_nonzero(used))
        if n < len(used):
            positions = np.flatnonzero(used)
            for first in range(int(used.argmin()), n, self._step):
                some = positions[first : first + self._step]
                buffer[first : first + len(some)] = buffer[some]
        padded = buffer[: bucket(n)]
        padded[n:] = padded[0] if n else 0
        return Design(padded)
