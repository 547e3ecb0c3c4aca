"""Where the outer layers place their arrays while a call with `mesh=` runs."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxglm.errors import InputError

_sharding: ContextVar[NamedSharding | None] = ContextVar("sharding", default=None)
_rows: ContextVar[int | None] = ContextVar("rows", default=None)


@contextmanager
def spread_over(mesh: Mesh | None, rows: int | None = None) -> Iterator[None]:
    """Within the block, spread batches over all devices of `mesh`; None changes nothing.

    With `rows`, compiled functions instead shard every array that has that many rows.
    """
    if mesh is None:
        yield
        return
    sharding, padded = _sharding.set(_over_all_axes(mesh, rows)), _rows.set(rows)
    try:
        yield
    finally:
        _sharding.reset(sharding)
        _rows.reset(padded)


@contextmanager
def on_one_device() -> Iterator[None]:
    """Within the block, spread nothing."""
    sharding, rows = _sharding.set(None), _rows.set(None)
    try:
        yield
    finally:
        _sharding.reset(sharding)
        _rows.reset(rows)


def is_spreading() -> bool:
    return _sharding.get() is not None


def batch_devices() -> int:
    """How many devices a batch is spread over."""
    sharding = _sharding.get()
    return 1 if sharding is None or _rows.get() is not None else sharding.num_devices


def shard_batch(tree: Any) -> Any:
    """Spread the first axis of each leaf, whose length must be a multiple of `batch_devices`."""
    return tree if batch_devices() == 1 else jax.device_put(tree, _sharding.get())


def map_devices(
    function: Callable[..., Any], static: tuple[Any, ...], shared: Any, batch: Any
) -> Any:
    """``function(*static, shared, batch)``, with each device running it on its part of `batch`.

    For a function that takes the members of a batch in turn, which the compiler would not split.
    """
    sharding = _sharding.get()
    if sharding is None or batch_devices() == 1:
        return function(*static, shared, batch)
    return _on_each_device(function, static, sharding.mesh)(shared, batch)


@functools.lru_cache(maxsize=32)
def _on_each_device(function: Callable[..., Any], static: tuple[Any, ...], mesh: Any) -> Any:
    whole, split = PartitionSpec(), PartitionSpec("rows")
    own = functools.partial(function, *static)
    return jax.jit(
        jax.shard_map(own, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
    )


def whole_rounds(count: int) -> int:
    """`count`, rounded up so that it can be split over the devices."""
    return count + -count % batch_devices()


def shard_rows(tree: Any) -> Any:
    """Spread the leaves that hold the data's rows."""
    rows, sharding = _rows.get(), _sharding.get()
    if rows is None:
        return tree

    def place(leaf: Any) -> Any:
        has_rows = isinstance(leaf, np.ndarray) and leaf.shape[:1] == (rows,)
        return jax.device_put(leaf, sharding) if has_rows else leaf

    return jax.tree.map(place, tree)


def _over_all_axes(mesh: Mesh, rows: int | None) -> NamedSharding:
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise InputError(
            f"mesh must be a jax.sharding.Mesh of devices, not {mesh!r}. "
            "For all devices use jax.make_mesh((jax.device_count(),), ('rows',))."
        )
    if mesh.is_multi_process:
        raise InputError(
            "This mesh spans several processes, but a data frame belongs to one. Give each "
            "process its own rows and call jaxglm.core.fit."
        )
    if rows is not None and rows % mesh.size:
        raise InputError(
            f"The rows, padded to {rows:,}, cannot be split evenly over {mesh.size} devices. "
            "Use a mesh whose size is a power of two, up to 128."
        )
    flat = Mesh(mesh.devices.reshape(-1), ("rows",), axis_types=(AxisType.Auto,))
    return NamedSharding(flat, PartitionSpec("rows"))
