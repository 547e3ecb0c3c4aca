"""The engine of `glm_many`, `bootstrap` and `cross_validate`: many fits, a chunk at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxglm._compile import compiled
from jaxglm._devices import shard_batch
from jaxglm._runtime import progress
from jaxglm.core.basis import Basis
from jaxglm.core.lanes import Lanes, Model, solve_lanes
from jaxglm.core.narrow import avoids_lapack
from jaxglm.core.status import Status, is_converged
from jaxglm.core.variance_search import needs_search
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.families.custom import CustomFamily
from jaxglm.formula import ModelFrame, Predictor, pad
from jaxglm.models.base import Fit, Refit, check_count
from jaxglm.models.chunks import map_chunks
from jaxglm.models.glm_problem import Problem
from jaxglm.models.glm_result import GLMFit
from jaxglm.models.rowwise import as_arrays

#: Fewer fits than this are made one by one, by the program that single fits have compiled.
FEWEST_LANES = 64
#: Entries of the designs in a chunk. A CPU wants them in its cache.
_CHUNK_ENTRIES = {"cpu": 2**17}
#: Up to this many rows in all lanes together, compilation takes longer than the fits.
_LIGHT_WORK = 400_000

_light = compiled(solve_lanes, up_to=_LIGHT_WORK)
_thorough = compiled(solve_lanes, up_to=0)
_apply = compiled(Basis.apply)


def suits_lanes(family: Family) -> bool:
    """Whether the family needs no barrier and no outer search."""
    plain = not (needs_search(family) or isinstance(family, CustomFamily))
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
    entries = _CHUNK_ENTRIES.get(jax.default_backend(), 2**24)
    size = max(entries // (height * max(len(model.keep), 4)), 1)
    size = min(1 << size.bit_length() - 1, entries // 512)
    kernel = _light if len(lanes) * height <= _LIGHT_WORK else _thorough
    model, shared = jax.device_put((as_arrays(model), shared))

    def fit_chunk(chunk: Any) -> Lanes:
        return kernel(model, shared, shard_batch(own(np.asarray(chunk))))

    threads = avoids_lapack(len(model.keep) + len(model.family.estimated))
    result = map_chunks(fit_chunk, (lanes,), size, advance, threads=threads)
    advance(-int(np.sum(~result.settled)))
    return result


def take_rows(frame: ModelFrame, rows: np.ndarray, y: np.ndarray) -> ModelFrame:
    """The frame on some of its used rows, with these responses. It knows no other rows."""

    def take(predictor: Predictor) -> Predictor:
        design = jax.tree.map(lambda a: pad(a[rows]), predictor.padded)
        return dataclasses.replace(predictor, padded=design, n=len(rows))

    trials = frame.response.trials
    return dataclasses.replace(
        frame,
        index=pd.RangeIndex(len(rows)),
        used=np.ones(len(rows), bool),
        response=dataclasses.replace(
            frame.response, values=y, trials=None if trials is None else trials[rows]
        ),
        predictor=take(frame.predictor),
        weights=frame.weights[rows],
        frequencies=frame.frequencies[rows],
        offset=frame.offset[rows],
        extra_predictors={role: take(own) for role, own in frame.extra_predictors.items()},
        extra_columns={},
    )


def check_resampling(fit: Any, function: str) -> None:
    """Refuse what is not a converged fit to independent rows."""
    if not isinstance(fit, Fit):
        raise InputError(f"{function} takes a fit, as from jaxglm.glm, not a {type(fit).__name__}.")
    if not fit.converged:
        raise InputError(
            f"The fit has the status '{fit.status}', so {function} has no estimate to start from. "
            "See the notes in its summary."
        )
    if "group" in fit._frame.extra_columns:
        raise InputError(
            f"{function} reweights rows, which would not keep the groups of this model apart. Use "
            "jaxglm.profile, or fit jaxglm.glm and resample its clusters."
        )


def cluster_codes(fit: Fit, given: Any, role: str) -> np.ndarray | None:
    """Each used row's cluster, from 0: by `given`, or else by the fit's own ``cluster=``."""
    frame = fit._frame
    labels = frame.extra_columns.get("cluster") if given is None else frame.column(given, role)
    if labels is None:
        return None
    codes = pd.factorize(labels)[0]
    if codes.max() == 0:
        raise InputError(f"{role} has the same value in every row, but at least two are needed.")
    return codes


def entropy_of(seed: int | None) -> Any:
    """The seed, checked; fresh entropy for None."""
    return np.random.SeedSequence(seed if seed is None else check_count("seed", seed, 0)).entropy


def stream(entropy: Any, index: int) -> np.random.Generator:
    """One of many independent streams, none of which is that of ``default_rng(seed)``."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(0x6A67, int(index))))


class Refits(NamedTuple):
    """m refits: their (m, P) `estimates`, as far as the search came, and each one's `status`."""

    estimates: np.ndarray
    status: np.ndarray

    @property
    def found(self) -> np.ndarray:
        """The estimates, with NaN for the refits that have no maximum."""
        return np.where(is_converged(self.status)[:, None], self.estimates, np.nan)


def refit_each(
    fit: Fit,
    field: str,
    vectors: Callable[[np.ndarray], np.ndarray],
    count: int,
    description: str,
) -> Refits:
    """Refit a model `count` times, with other "frequencies" or, for a GLM, another "y".

    ``vectors(indices)`` gives that field for some of the refits, as (k, n) values on the used rows.
    It must give a refit the same values whenever it is asked.
    """
    refits = Refits(np.full((count, len(fit._estimates)), np.nan), np.zeros(count, np.int32))
    waiting = np.arange(count)
    with progress(count, description, "fits") as advance:
        if isinstance(fit, GLMFit) and count >= FEWEST_LANES and _has_plain_refits(fit):
            lanes = _refit_lanes(fit, field, vectors, count, advance)
            refits = Refits(lanes.estimates, lanes.status)
            waiting = np.flatnonzero(~lanes.settled)
        for k in waiting:
            refit = _refit_one(fit, field, vectors(np.array([k]))[0])
            refits.estimates[k], refits.status[k] = refit.estimates, refit.status
            advance(1)
    return refits


def _has_plain_refits(fit: GLMFit) -> bool:
    return type(fit._problem) is Problem and suits_lanes(fit._problem.family)


def _refit_one(fit: Fit, field: str, vector: np.ndarray) -> Refit:
    if field == "frequencies":
        return fit._refit(vector)
    assert isinstance(fit, GLMFit)
    return fit._solve_again(fit._problem.with_rows(y=vector), None)


def _refit_lanes(
    fit: GLMFit,
    field: str,
    vectors: Callable[[np.ndarray], np.ndarray],
    count: int,
    advance: Callable[[int], object],
) -> Lanes:
    """The refits in the fit's working coordinates, which are well conditioned already."""
    problem, working, n, p = fit._problem, fit._solution._working, fit._frame.n_used, fit._n_coef
    height, free = min(height_for(n), len(problem.rows.y)), working.basis.free
    shared = {
        name: getattr(problem.rows, name) for name in ("y", "weights", "frequencies", "offset")
    }
    shared["design"] = jax.device_get(_apply(working.basis, problem.design))
    shared = jax.tree.map(lambda a: a[:height], shared)
    del shared[field]
    model = Model(problem.family, free, np.zeros(p, bool), working.theta)

    def own(chunk: np.ndarray) -> dict[str, Any]:
        return {field: np.pad(np.asarray(vectors(chunk), float), ((0, 0), (0, height - n)))}

    lanes = run_lanes(model, shared, own, np.arange(count), height, advance)
    complete = ~np.isnan(lanes.estimates[:, :p][:, free]).any(axis=1)
    advance(-int(np.sum(lanes.settled & ~complete)))
    estimates = np.nan_to_num(lanes.estimates, posinf=0, neginf=0) @ fit._transform.T
    estimates[:, :p][:, ~free] = np.nan
    status = lanes.status.astype(np.int32)
    status[(status == Status.CONVERGED) & ~free.all()] = Status.ALIASED
    return lanes._replace(estimates=estimates, status=status, settled=lanes.settled & complete)
