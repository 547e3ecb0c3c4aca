"""Refit one model many times, with other frequencies or other responses."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxglm._runtime import progress
from jaxglm.engine.basis import working_design
from jaxglm.engine.batches import FEWEST_LANES, height_for, run_lanes, suits_lanes
from jaxglm.engine.lanes import Lanes, Model
from jaxglm.engine.rowwise import fetch
from jaxglm.engine.status import Status, is_converged
from jaxglm.formula import ModelFrame, Predictor, pad
from jaxglm.models.base import Fit, Refit
from jaxglm.models.glm.problem import Problem
from jaxglm.models.glm.result import GLMFit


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
    shared["design"] = fetch(working_design(working.basis, problem.design))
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
