"""Take each deletion through the gears until it meets the tolerance."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglm._checks import check_memory
from jaxglm._compile import FEW_ROWS, staged, suits_host
from jaxglm._pytree import replace
from jaxglm._runtime import progress
from jaxglm.engine.blocks import block_size
from jaxglm.engine.chunks import for_passes, map_chunks, map_threads, split_rows
from jaxglm.engine.deletion.coded import coded_tensor, is_coded, own_bends
from jaxglm.engine.deletion.expansion import (
    Expansion,
    expand,
    is_worthwhile,
    solve_series,
    sum_expansion,
    with_norms,
)
from jaxglm.engine.deletion.iteration import (
    MAX_ROUNDS,
    Progress,
    gradients,
    iterate,
    iterate_sets,
    start_of,
)
from jaxglm.engine.deletion.pivot import Pivot, make_pivot
from jaxglm.engine.deletion.sets import Sets, map_sets
from jaxglm.engine.estimate import LocalModel, Refit
from jaxglm.engine.objective import RowObjective
from jaxglm.engine.passes import add_up
from jaxglm.engine.row_likelihood import RowLikelihood, SharedParameters
from jaxglm.engine.status import Status, is_converged

#: refit(row, start): the full solver, without one of the used rows.
RefitRow = Callable[[int, np.ndarray | None], Refit]
BATCH = 128

_gradients, _few_gradients = staged(gradients, rows=FEW_ROWS, up_to=128), staged(gradients)


class Deletions(NamedTuple):
    """m refits.

    Attributes
    ----------
    estimates : (m, P) array
        NaN where the refit does not exist.
    error : (m,) array
        In standard errors.
    gear : (m,) array
        1 to 3, or 0 for a closed form.
    """

    estimates: np.ndarray
    error: np.ndarray
    status: np.ndarray
    gear: np.ndarray

    @classmethod
    def blank(cls, m: int, size: int) -> "Deletions":
        status, gear = np.zeros(m, np.int8), np.full(m, 3, np.int8)
        return cls(np.full((m, size), np.nan), np.full(m, np.inf), status, gear)


def delete_each(
    local: LocalModel | None, refit: RefitRow, rows: np.ndarray, se: np.ndarray, tol: float
) -> Deletions:
    """Refit without each of `rows`. Errors are measured in `se`, where it is finite."""
    what = f"{len(rows):,} refits of {len(se):,} parameters"
    check_memory(what, 32 * len(rows) * len(se), "Give rows=, some at a time.")
    with progress(len(rows), "Refitting") as advance:
        deletions = first_gears(local, rows, se, tol, advance)
        finish(deletions, refit, rows, se, tol, advance)
    return deletions


def finish(
    deletions: Deletions,
    refit: RefitRow,
    rows: np.ndarray,
    se: np.ndarray,
    tol: float,
    advance: Callable[[int], object] = lambda count: None,
) -> None:
    """Gear 3, in place."""
    for k in np.flatnonzero(~(deletions.error <= tol)):
        start = None
        # The solver stops by the refit's standard errors, which may be far larger than the fit's.
        for _ in range(2):
            start, step, status = refit(rows[k], start)
            error = _in_standard_errors(step + 64 * np.finfo(float).eps * np.abs(start), se)
            if error <= tol or not is_converged(status):
                break
        exists = is_converged(status)
        deletions.estimates[k] = start if exists else np.nan
        deletions.error[k] = error + 1e-12 if exists else np.nan
        deletions.status[k], deletions.gear[k] = status, 3
        advance(1)


def first_gears(
    local: LocalModel | None,
    rows: np.ndarray | Sets,
    se: np.ndarray,
    tol: float,
    advance: Callable[[int], object],
) -> Deletions:
    """Gears 1 and 2. A refit that they cannot vouch for has no `error` within `tol`."""
    if local is not None and isinstance(local.objective, RowLikelihood) and len(rows) >= BATCH:
        local = local._replace(objective=SharedParameters.of(local.objective, len(local.theta)))
    if local is None or len(rows) == 0 or not isinstance(local.objective, RowObjective):
        return Deletions.blank(len(rows), len(se))
    m, size = len(rows), len(local.theta)
    pivot, n = (
        make_pivot(local.objective, local.theta, local.box),
        len(local.objective.rows.frequencies),
    )
    pivot = for_passes(replace(pivot, objective=local.objective), n)
    root = np.asarray(pivot.root) * np.asarray(pivot.interior)
    factor = _standard_errors_per_length(local, root, float(pivot.standard_error), se)
    if not (np.isfinite(root).all() and 0 < factor < np.inf):
        return Deletions.blank(m, len(se))
    reach = np.float64(tol / factor)

    delta, error = np.full((m, size), np.nan), np.full(m, np.inf)
    if is_worthwhile(local.objective, size, m):
        expansion = _expansion(pivot, reach)
        if isinstance(rows, Sets):
            first = partial(solve_series, expansion=jax.device_get(expansion), tol=reach)
            map_sets(first, pivot, rows, (delta, error))
            advance(m)
        else:
            delta, error = _expand_rows(pivot, expansion, rows, reach, advance)
        delta[~np.isfinite(error)] = np.nan
        advance(-int(np.sum(error > reach)))
    gear = np.where(error <= reach, 1, 2).astype(np.int8)
    state = Progress(delta, np.full(m, np.inf), error)
    waiting = np.flatnonzero(gear == 2)
    # A group at a time, so that the progress bar moves steadily.
    for start in range(0, len(waiting), 16 * BATCH):
        group = waiting[start : start + 16 * BATCH]
        _second_gear(pivot, rows, state, group, reach)
        advance(int(np.sum(error[group] <= reach)))

    delta[~(error <= reach)] = 0
    thetas = delta @ root.T
    thetas += local.theta
    status = np.full(m, Status.BOUNDARY if np.any(pivot.pinned) else Status.CONVERGED, np.int8)
    return Deletions(local.to_estimates(thetas), error * factor, status, gear)


def _expand_rows(
    pivot: Pivot,
    expansion: Expansion,
    rows: np.ndarray,
    reach: Any,
    advance: Callable[[int], object],
) -> tuple[np.ndarray, np.ndarray]:
    size, n = len(pivot.theta), len(pivot.objective.rows.frequencies)
    first, chunk = partial(expand, pivot, expansion, tol=reach), min(block_size(size**2), 2048)
    if not is_coded(pivot):
        return map_chunks(first, (rows,), chunk, advance, threads=True, n=n)
    bends = own_bends(pivot, expansion.tensor)
    delta, error = map_chunks(
        lambda index: first(index, own=bends(index)), (rows,), 512, advance, threads=True
    )
    if (again := np.isfinite(error) & (error > reach)).any():
        arguments = rows[again], delta[again]
        delta[again], error[again] = map_chunks(first, arguments, chunk, threads=True)
    return delta, error


def _expansion(pivot: Pivot, reach: float) -> Expansion:
    objective = pivot.objective
    n = len(objective.rows.frequencies)

    def part_sums(part: tuple[Any, Any]) -> Any:
        own = replace(objective, designs=part[0], rows=part[1])
        return sum_expansion(replace(pivot, objective=own), reach, n, not is_coded(pivot))

    parts = split_rows(jax.device_get((objective.designs, objective.rows)), FEW_ROWS)
    sums, radii = zip(*map_threads(part_sums, parts), strict=True)
    tensor, *others = add_up(sums)
    return with_norms(pivot, (coded_tensor(pivot) if tensor is None else tensor, *others), radii[0])


def _second_gear(
    pivot: Pivot, rows: np.ndarray | Sets, state: Progress, active: np.ndarray, reach: float
) -> None:
    # On tall data a pass is dear, and few rows come this far: do not pad them to a full batch.
    n = len(pivot.objective.rows.frequencies)
    for _ in range(MAX_ROUNDS):
        if len(active) == 0:
            return
        size = 16 if n > 2**15 and len(active) <= BATCH else BATCH
        part = Progress(*(field[active] for field in state))
        if isinstance(rows, Sets):
            new = _iterate_sets(pivot, rows[active], part)
        else:
            new = map_chunks(partial(iterate, pivot), (rows[active], part), size, threads=True, n=n)
        for field, values in zip(state, new, strict=True):
            field[active] = values
        active = active[(new.error > reach) & (new.stride > 1e-3 * reach)]


def _iterate_sets(pivot: Pivot, sets: Sets, state: Progress) -> Progress:
    """One pass over all rows serves sets of every size, whose own rows are then taken off."""
    n = len(pivot.objective.rows.frequencies)
    if np.isnan(state.delta).any():
        map_sets(lambda *at: start_of(*at)[:1], pivot, sets, [state.delta], state)
    if n > FEW_ROWS and len(sets) <= BATCH // 4 and suits_host(n):
        whole = _few_gradients(pivot, state.delta)
    else:
        whole = map_chunks(
            partial(_gradients, pivot), (state.delta,), BATCH // 2, threads=True, n=n
        )
    return map_sets(
        iterate_sets, pivot, sets, state._replace(error=state.error * np.nan), state, whole
    )


def _standard_errors_per_length(
    local: LocalModel, root: np.ndarray, standard_error: float, se: np.ndarray
) -> float:
    """The most that a unit step in δ can move any estimate, in its standard errors."""
    step = 1e-2 * standard_error
    moved = local.to_estimates(local.theta + step * root.T) - local.to_estimates(local.theta[None])
    return _in_standard_errors(1.01 * np.linalg.norm(moved, axis=0) / step, se)


def _in_standard_errors(distance: np.ndarray, se: np.ndarray) -> float:
    known = np.isfinite(se) & (se > 0) & ~np.isnan(distance)
    return float(np.max(distance[known] / se[known], initial=0))
