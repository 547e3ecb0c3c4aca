"""New responses under a fitted GLM, and the same model fitted to each."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxglm._compile import compiled
from jaxglm._pytree import replace
from jaxglm.engine import elementwise, simulation
from jaxglm.engine.basis import Basis
from jaxglm.engine.glm import Solution, describe
from jaxglm.engine.glm_objective import GLMObjective
from jaxglm.engine.newton import minimize
from jaxglm.engine.padding import pad
from jaxglm.families.lognormal import LogNormal
from jaxglm.models.glm.problem import Problem
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.response import is_fractional

# Every number of simulations is made of batches of this size, so that one program serves all.
_BATCH = 20


def simulated(fit: GLMFit, rows: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """(draws, m) responses from the fitted distribution of the given m rows."""
    columns = fit._eta[rows], fit._whole(fit._distribution_weights)[rows], fit.dispersion
    seeds = rng.integers(2**31, size=-(-draws // _BATCH))
    batches = [simulation.draw(fit.family, *columns, _BATCH, seed).T for seed in seeds]
    return np.concatenate(batches)[:draws]


def resampled(fit: GLMFit, rows: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """(draws, m) responses μ + √(V(μ) / w) r, with r drawn from the rows' Pearson residuals.

    They keep the mean μ, stay in the family's range, and are counts if the data are.
    """
    pool = fit._standardize(fit._residuals("pearson"))[rows] * np.sqrt(fit.dispersion)
    pool = np.sort(pool[np.isfinite(pool)])
    pool -= pool.mean()
    noise = rng.choice(pool, (draws, len(rows)))
    y, mu, weights = fit._y[rows], fit._mu[rows], fit._weights[rows]
    if isinstance(fit.family, LogNormal):
        return mu * np.exp(noise / np.sqrt(weights))
    spread = np.sqrt(elementwise.variance(fit.family, mu) / weights)
    support = fit.family.support
    if np.isinf(support.lower):
        return mu + spread * noise

    lower = 0.0 * mu if support.closed else mu * min(np.min(y / mu), 0.5)
    centre = _centre_for_mean(mu, np.maximum(spread, 1e-150), pool, lower, support.upper)
    responses = np.clip(centre + spread * noise, lower, support.upper)
    trials = fit._distribution_weights[rows] if support.upper == 1 else np.ones(len(rows))
    if not support.closed or (is_fractional(trials) | is_fractional(trials * y)).any():
        return responses
    # Rounding up with the chance of the fraction keeps the mean.
    trials = np.rint(trials)
    return np.minimum(
        np.floor(trials * responses + rng.random(noise.shape)) / trials, support.upper
    )


def refitted(fit: GLMFit, responses: np.ndarray) -> list[GLMFit]:
    """The model of `fit` for each row of the (k, n) array, with its family parameters anew."""
    frame, start, batch = fit._frame, fit._estimates.to_numpy(), _solve_batch(fit, responses)
    fits = []
    for k, y in enumerate(responses):
        problem = fit._problem.with_rows(y=y)
        solution = batch[k] if batch and batch[k].converged else problem.solve(start)
        own = dataclasses.replace(frame, response=dataclasses.replace(frame.response, values=y))
        fits.append(type(fit)(own, problem, solution, fit._cov))
    return fits


def _solve_batch(fit: GLMFit, responses: np.ndarray) -> list[Solution]:
    """Newton's method from the fit's estimate; nothing for a model that needs more than that."""
    problem, working = fit._problem, fit._solution._working
    if type(problem) is not Problem or fit.family.predictor_bounds != (None, None):
        return []
    shared: Any = problem.objective(fit._solution), working.basis, working.theta
    solutions: list[Solution] = []
    for first in range(0, len(responses), _BATCH):
        lanes = np.minimum(first + np.arange(_BATCH), len(responses) - 1)
        batch = _minimize_each(np.stack([pad(y) for y in responses[lanes]]), *shared)
        leaves, structure = jax.tree.flatten(batch)
        by_lane = zip(*map(np.asarray, leaves), strict=True)
        solutions += [jax.tree.unflatten(structure, lane) for lane in by_lane]
    return solutions


@compiled
def _minimize_each(responses: Any, objective: GLMObjective, basis: Basis, start: Array) -> Solution:
    def refit(y: Array) -> Solution:
        own = replace(objective, rows=replace(objective.rows, y=y))
        return describe(own, basis, minimize(own.evaluate, start, own.box(basis.free)))

    return jax.lax.map(refit, responses)


def _centre_for_mean(
    mean: np.ndarray, spread: np.ndarray, pool: np.ndarray, lower: np.ndarray, upper: float
) -> np.ndarray:
    """c such that c + spread · r, cut off at the bounds, has this mean over the sorted pool."""
    sums = np.append(np.cumsum(pool[::-1])[::-1], 0)

    def excess(centre: np.ndarray, bound: Any) -> np.ndarray:
        """The mean of max(c + spread · r − bound, 0)."""
        first = np.searchsorted(pool, (bound - centre) / spread)
        return ((centre - bound) * (len(pool) - first) + spread * sums[first]) / len(pool)

    low, high = mean - spread * pool[-1], mean - spread * pool[0]
    for _ in range(40):
        centre = (low + high) / 2
        cut = lower + excess(centre, lower) - (excess(centre, upper) if upper < np.inf else 0)
        low, high = np.where(cut < mean, centre, low), np.where(cut < mean, high, centre)
    return centre
