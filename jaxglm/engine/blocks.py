"""Passes over rows in blocks that stay in the cache, so that no temporary grows with n."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
from jax import Array

from jaxglm.engine.namespace import xp


def block_size(width: int) -> int:
    """Rows in a block when each row needs about `width` numbers: a power of two."""
    return min(8192, max(64, 1 << (2**19 // max(width, 1)).bit_length() - 1))


def _pass_size(width: int) -> int:
    """Rows in a block of a sum. On a CPU they stay in one core's cache, and on one thread."""
    if jax.default_backend() != "cpu":
        return 16 * block_size(width)
    return min(block_size(width), max(512, block_size(16 * width)))


def sum_rows(function: Callable[[Any], Any], rows: Any, width: int, fewest: int = 0) -> Any:
    """Add up `function(block)` over blocks of `rows`, a pytree of arrays with rows first.

    `width` is as for `block_size`. A block that is dear however short asks for its `fewest` rows.
    """
    return scan_rows(lambda block: (function(block), None), rows, width, fewest)[0]


def scan_rows(
    function: Callable[[Any], tuple[Any, Any]], rows: Any, width: int, fewest: int = 0
) -> tuple[Any, Any]:
    """`sum_rows` of a function that returns its sums, and also values for each row to join."""
    n = jax.tree.leaves(rows)[0].shape[0]
    if not xp.traced:
        return _loop_blocks(function, rows, n, max(block_size(2 * width), 256, fewest))
    size = max(_pass_size(width), fewest)
    if n <= max(size, block_size(4 * width)):
        return function(rows)
    # Each device sums its own rows, so sharded rows never move: only the sums do.
    devices = jax.device_count()
    if devices > 1 and n % devices == 0:
        shards = jax.tree.map(lambda a: a.reshape(devices, n // devices, *a.shape[1:]), rows)
        sums, values = jax.vmap(lambda shard: _scan_blocks(function, shard, size))(shards)
        return jax.tree.map(lambda a: a.sum(axis=0, dtype=a.dtype), sums), _joined(values)
    return _scan_blocks(function, rows, size)


def _loop_blocks(function: Callable[[Any], Any], rows: Any, n: int, size: int) -> tuple[Any, Any]:
    if n <= size:
        return function(rows)
    total, values = None, []
    for start in range(0, n, size):
        sums, own = function(jax.tree.map(itemgetter(slice(start, start + size)), rows))
        total = jax.tree.map(xp.add, total, sums) if start else sums
        values.append(own)
    return total, jax.tree.map(lambda *parts: xp.concatenate(parts), *values)


def _scan_blocks(function: Callable[[Any], Any], rows: Any, size: int) -> tuple[Any, Any]:
    n = jax.tree.leaves(rows)[0].shape[0]
    # A slightly smaller block that divides n saves compiling `function` again for the remainder.
    size = next((s for s in range(min(size, n), size // 4 - 1, -1) if n % s == 0), min(size, n))
    function = jax.jit(function)

    def block(start: Array | int, length: int = size) -> Any:
        return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, length), rows)

    def add(total: Any, start: Array) -> tuple[Any, Any]:
        sums, values = function(block(start))
        return jax.tree.map(xp.add, total, sums), values

    starts = size * xp.arange(n // size)
    if n % size == 0:
        zeros = jax.tree.map(xp.zeros_like, function.eval_shape(block(0))[0])
        total, values = jax.lax.scan(add, zeros, starts)
        return total, _joined(values)
    total, last = function(block(n - n % size, n % size))
    total, values = jax.lax.scan(add, total, starts)
    return total, jax.tree.map(lambda *parts: xp.concatenate(parts), _joined(values), last)


def _joined(blocks: Any) -> Any:
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), blocks)
