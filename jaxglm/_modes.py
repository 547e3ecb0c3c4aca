"""The two ways in which a step runs: on NumPy arrays, or traced by JAX."""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

#: For each mode, the names that have been looked up so far.
_NAMES: dict[bool, dict[str, Any]] = {traced: {"traced": traced} for traced in (False, True)}
_MOST_COLUMNS_FOR_ONE_THREAD = 1000


class _Namespace(threading.local):
    """`jax.numpy` while `traced` is true, and NumPy otherwise.

    Outside `tracing` and `hosting`, that follows whether a JAX transformation is under way.
    """

    def __getattr__(self, name: str) -> Any:
        if (traced := self.__dict__.get("traced")) is None:
            traced = in_transformation()
            return traced if name == "traced" else getattr(jnp if traced else np, name)
        value = self.__dict__[name] = _NAMES[traced][name] = getattr(jnp if traced else np, name)
        return value


xp: Any = _Namespace()


def in_transformation() -> bool:
    return get_opaque_trace_state() != _no_transformation()


@functools.cache
def _no_transformation() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def is_hosting() -> bool:
    return xp.__dict__.get("traced") is False


@contextmanager
def _mode(traced: bool) -> Iterator[None]:
    names = xp.__dict__
    before = names.copy()
    names.clear()
    names.update(_NAMES[traced])
    try:
        yield
    finally:
        names.clear()
        names.update(before)


@contextmanager
def tracing() -> Iterator[None]:
    """Leave all work to JAX, whatever its size. Also a decorator."""
    with _mode(True), usual_promotion():
        yield


@contextmanager
def usual_promotion() -> Iterator[None]:
    """A caller who forbids implicit broadcasts or conversions does so for the caller's own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def hosting(columns: int = 0) -> Iterator[None]:
    """Compute with NumPy, as silently as JAX would. `columns` is the width of the matrices."""
    with _mode(False), np.errstate(all="ignore"), one_blas_thread(columns):
        yield


def one_blas_thread(columns: int = 0) -> Any:
    """Run BLAS on one thread until the last such block, in any thread, is left.

    After each call its idle threads spin for a while, and on a busy machine they wait for each
    other. Only a matrix of many `columns` gains more from them than that costs.
    """
    return _pinned() if columns <= _MOST_COLUMNS_FOR_ONE_THREAD else nullcontext()


_lock = threading.Lock()
_callers: list[list[tuple[Any, int]]] = []


@contextmanager
def _pinned() -> Iterator[None]:
    with _lock:
        if not _callers:
            counts = [(blas, blas.num_threads) for blas in _blas("scipy.linalg" in sys.modules)]
            _callers.append([(blas, count) for blas, count in counts if count != 1])
            for blas, _ in _callers[0]:
                blas.set_num_threads(1)
        else:
            _callers.append(_callers[0])
    try:
        yield
    finally:
        with _lock:
            changed = _callers.pop()
            for blas, count in () if _callers else changed:
                blas.set_num_threads(count)


@functools.cache
def _blas(with_scipy: bool) -> list[Any]:
    """The libraries that are loaded. SciPy brings its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
