"""Passes over rows in blocks that stay in the cache, so that no temporary grows with n."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def block_size(width: int) -> int:
    """Rows in a block when each row needs about `width` numbers: a power of two."""
    return min(8192, max(64, 1 << (2**19 // max(width, 1)).bit_length() - 1))


def sum_rows(function: Callable[[Any], Any], rows: Any, width: int) -> Any:
    """Add up `function(block)` over blocks of `rows`, a pytree of arrays with rows first."""
    n, size = jax.tree.leaves(rows)[0].shape[0], block_size(width)
    if n <= size:
        return function(rows)
    # Each device sums its own rows, so sharded rows never move: only the sums do.
    devices = jax.device_count()
    if devices > 1 and n % devices == 0:
        shards = jax.tree.map(lambda a: a.reshape(devices, n // devices, *a.shape[1:]), rows)
        sums = jax.vmap(lambda shard: _sum_blocks(function, shard, size))(shards)
        return jax.tree.map(lambda a: a.sum(axis=0, dtype=a.dtype), sums)
    return _sum_blocks(function, rows, size)


def _sum_blocks(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    n = jax.tree.leaves(rows)[0].shape[0]
    # A slightly smaller block that divides n saves compiling `function` again for the remainder.
    size = next((s for s in range(min(size, n), size // 4 - 1, -1) if n % s == 0), min(size, n))
    function = jax.jit(function)

    def block(start: Array | int, length: int = size) -> Any:
        return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, length), rows)

    def add(total: Any, start: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, function(block(start))), None

    if n % size:
        total = function(block(n - n % size, n % size))
    else:
        total = jax.tree.map(jnp.zeros_like, function.eval_shape(block(0)))
    return jax.lax.scan(add, total, size * jnp.arange(n // size))[0]
