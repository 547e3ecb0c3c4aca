"""Keep BLAS's threads off the cores that XLA is working on."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_callers: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS and LAPACK on one thread until the last such block, in any thread, is left.

    After each call their idle threads spin for a while. Between passes over the rows, that costs
    more than a small matrix gains from them.
    """
    with _lock:
        _callers.append(_callers[0] if _callers else _pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _callers.pop()
            if not _callers:
                limit.restore_original_limits()


@functools.cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  JAX calls the LAPACK that this loads.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
