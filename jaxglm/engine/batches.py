"""The engine of `glm_many`, `bootstrap` and `cross_validate`: many fits, a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxglm._compile import FEW_ROWS, compiled, staged, suits_host
from jaxglm._devices import batch_devices, shard_batch
from jaxglm.engine.chunks import map_chunks
from jaxglm.engine.lanes import Lanes, Model, solve_lanes
from jaxglm.engine.rowwise import as_arrays
from jaxglm.engine.variance_search import needs_search
from jaxglm.families import Family

#: Fewer fits than this are made by the general solver.
FEWEST_LANES = 64
#: NumPy takes so many small lanes in turn sooner than XLA has compiled them.
_MOST_ON_HOST = 256
#: Entries of the designs that run side by side. A CPU wants them in one core's cache.
_ENTRIES_TOGETHER = {"cpu": 3 * 2**14}
#: A call costs about as much as a small set of lanes, so it takes several sets in turn.
_SETS_IN_A_CHUNK = 16
#: Up to this many rows in all lanes together, compilation takes longer than the fits.
_LIGHT_WORK = 400_000

_in_turn = staged(solve_lanes, static_argnames="together")
_light = compiled(solve_lanes, up_to=_LIGHT_WORK, static_argnames="together")
_thorough = compiled(solve_lanes, up_to=0, static_argnames="together")


def suits_lanes(family: Family) -> bool:
    """Whether the family needs no barrier and no outer search."""
    plain = family.has_deviance and not needs_search(family)
    return plain and family.predictor_bounds == (None, None)


def height_for(n: int) -> int:
    """n rounded up by less than an eighth, so that lanes of similar size share a program."""
    step = max(8, 1 << max(int(n).bit_length() - 4, 0))
    return -(-int(n) // step) * step


def run_lanes(
    model: Model,
    shared: dict[str, Any],
    own: Callable[[np.ndarray], dict[str, Any]],
    lanes: np.ndarray,
    height: int,
    advance: Callable[[int], object],
) -> Lanes:
    """Fit `lanes`, of `height` rows each. ``own(chunk)`` builds the arrays of some of them.

    Only a few chunks exist at a time. The progress counts the lanes that were settled.
    """
    on_host = len(lanes) <= _MOST_ON_HOST and suits_host(height, FEW_ROWS)
    kernel, size, together = (_in_turn, 16, 1) if on_host else _plan(model, len(lanes), height)
    model, shared = (model, shared) if on_host else jax.device_put((as_arrays(model), shared))

    def fit_chunk(chunk: Any) -> Lanes:
        return kernel(model, shared, shard_batch(own(np.asarray(chunk))), together=together)

    n = height if on_host else None
    result = map_chunks(fit_chunk, (lanes,), size, advance, threads=True, n=n)
    advance(-int(np.sum(~result.settled)))
    return result


def _plan(model: Model, count: int, height: int) -> tuple[Any, int, int]:
    """The compiled function, the lanes in a chunk, and those among them that run side by side."""
    entries = _ENTRIES_TOGETHER.get(jax.default_backend(), 2**24)
    size = max(entries // (height * max(len(model.keep), 4)), 1)
    size = together = min(1 << size.bit_length() - 1, entries // 256)
    if batch_devices() > 1:
        size = together = size * batch_devices()
    elif size > 1 and count >= 8 * _SETS_IN_A_CHUNK * size:
        size *= _SETS_IN_A_CHUNK
    return _light if count * height <= _LIGHT_WORK else _thorough, size, together
