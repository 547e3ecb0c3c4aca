"""Run a compiled function over many rows in chunks of one size, on a few threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxglm._runtime import double_precision


def map_chunks(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    size: int,
    advance: Callable[[int], object] = lambda count: None,
) -> Any:
    """`function(*arguments)` as NumPy arrays. Every array in and out has the same m ≥ 1 rows."""
    m = len(jax.tree.leaves(arguments)[0])

    @double_precision
    def run(start: int) -> Any:
        rows = (
            slice(start, start + size)
            if start + size <= m
            else np.arange(start, start + size).clip(max=m - 1)
        )
        chunk = function(*jax.tree.map(lambda a: a[rows], arguments))
        return jax.tree.map(lambda a: np.asarray(a)[: m - start], chunk)

    def fill(start: int, chunk: Any) -> None:
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(chunk), strict=True):
            whole[start : start + size] = part
        advance(min(size, m - start))

    # The first chunk runs alone, so that the function compiles only once.
    first = run(0)
    result = jax.tree.map(lambda a: np.empty((m, *a.shape[1:]), a.dtype), first)
    fill(0, first)
    starts = range(size, m, size)
    if starts:
        # XLA runs work of this size on one core. An interrupt cancels the chunks that still wait.
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            for start, chunk in zip(starts, pool.map(run, starts), strict=True):
                fill(start, chunk)
    return result
