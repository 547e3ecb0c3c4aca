"""New responses under a fitted GLM, and the same model fitted to each."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglm._pytree import replace
from jaxglm.engine import elementwise, newton, residuals
from jaxglm.engine.batches import suits_lanes
from jaxglm.engine.model import Bounds
from jaxglm.engine.namespace import choose
from jaxglm.engine.rowwise import fetch, rowwise, times
from jaxglm.engine.status import is_converged
from jaxglm.families.lognormal import LogNormal
from jaxglm.results.fitted import Fitted
from jaxglm.results.law import Law
from jaxglm.results.refit import Refits, refit, refit_each
from jaxglm.results.response import is_fractional

#: Up to so many rows of all simulations times parameters, compiling takes longer than the refits.
_LIGHT_WORK = 8_000_000
_MOST_STEPS = 10


class Replicate(NamedTuple):
    """Responses with the law that is fitted to them, and the weights and sd of their residuals."""

    y: np.ndarray
    law: Law
    weights: np.ndarray
    sd: Any

    @classmethod
    def unrefitted(cls, fit: Fitted, rows: np.ndarray, y: np.ndarray) -> "Replicate":
        return cls(y, fit.law.take(rows), fit.require_glm().weights[rows], np.sqrt(fit.dispersion))


def residuals_of(
    replicates: Sequence[Replicate], kind: str, standardized: bool, seed: int | None
) -> np.ndarray:
    """(k, m) residuals, computed together."""
    m = len(replicates[0].y)

    def joined(*parts: Any) -> Any:
        if all(np.ndim(part) == 0 and part == parts[0] for part in parts):
            return parts[0]
        return np.concatenate([np.broadcast_to(part, (m, 1)) for part in parts])

    y, weights, sd = ([getattr(r, name) for r in replicates] for name in ("y", "weights", "sd"))
    family, eta = jax.tree.map(joined, *((r.law.family, r.law.eta) for r in replicates))
    law = Law(family, eta, np.concatenate([r.law.weights for r in replicates]))
    if kind == "quantile":
        return law.quantile_residuals(Bounds.at(np.concatenate(y)), seed).reshape(-1, m)
    values = law.cells(_residual(kind), np.concatenate(y), np.concatenate(weights)).reshape(-1, m)
    return values / np.reshape(sd, (len(values), -1)) if standardized else values


@functools.cache
def _residual(kind: str) -> Callable[..., Any]:
    return lambda family, eta, _, y, weights: residuals.KINDS[kind](family, y, eta, weights)


def simulated(fit: Fitted, rows: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """(draws, m) responses from the fitted distribution of the given m rows."""
    return fit.law.take(rows).draw(draws, int(rng.integers(2**31)))[0].T


def resampled(fit: Fitted, rows: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """(draws, m) responses μ + √(V(μ) / w) r, with r drawn from the rows' Pearson residuals.

    They keep the mean μ, stay in the family's range, and are counts if the data are.
    """
    glm = fit.require_glm()
    pool = glm.standardize(glm.residuals("pearson"))[rows] * np.sqrt(fit.dispersion)
    pool = np.sort(pool[np.isfinite(pool)])
    pool -= pool.mean()
    noise = rng.choice(pool, (draws, len(rows)))
    y, mu, weights = fit.y[rows], glm.mu[rows], glm.weights[rows]
    if isinstance(fit.family, LogNormal):
        return mu * np.exp(noise / np.sqrt(weights))
    spread = np.sqrt(elementwise.variance(fit.family, mu) / weights)
    support = fit.family.support
    if np.isinf(support.lower):
        return mu + spread * noise

    lower = 0.0 * mu if support.closed else mu * min(np.min(y / mu), 0.5)
    centre = _centre_for_mean(mu, np.maximum(spread, 1e-150), pool, lower, support.upper)
    responses = np.clip(centre + spread * noise, lower, support.upper)
    trials = glm.model.weights.shape[rows] if support.upper == 1 else np.ones(len(rows))
    if not support.closed or (is_fractional(trials) | is_fractional(trials * y)).any():
        return responses
    # Rounding up with the chance of the fraction keeps the mean.
    trials = np.rint(trials)
    return np.minimum(
        np.floor(trials * responses + rng.random(noise.shape)) / trials, support.upper
    )


def refitted(fit: Fitted, responses: np.ndarray) -> list[Replicate]:
    """The model for each row of the (k, n) array, where it has an estimate.

    Each has its own family parameters and dispersion, but the leverages of the fit.
    """
    glm, model, found = fit.require_glm(), fit.model, []
    unit = 1 / glm.standardize(np.full(model.n, np.sqrt(glm.dispersion)))
    if not fit.is_plain_glm:
        for own in (fit.with_responses(Bounds.at(y)) for y in responses):
            if own.converged and own.dispersion > 0:
                sd = unit * np.sqrt(own.dispersion)
                found.append(Replicate(own.y, own.law, own.require_glm().weights, sd))
        return found
    if responses.size * len(fit.estimates) <= _LIGHT_WORK and suits_lanes(fit.requested):
        refits = _side_by_side(fit, responses)
    else:
        changed = lambda k: model.with_rows(y=responses[k])  # noqa: E731
        refits = refit_each(fit, changed, len(responses), "Simulating", "y")
    kept = is_converged(refits.status)
    responses, estimates = responses[kept], refits.estimates[kept]
    etas = times(glm.design, np.nan_to_num(estimates[:, : fit.n_coef]).T).T + fit.frame.offset
    for y, eta, values in zip(responses, etas, estimates, strict=True):
        family = fit.method.family_at(fit, values)
        if family.dispersion is None:
            pearson = rowwise(residuals.pearson, family, y, eta, glm.weights)
            family = replace(family, dispersion=float(pearson @ pearson / fit.df_resid))
        if family.dispersion > 0:
            law = Law(family, eta[:, None], model.weights.shape)
            found.append(Replicate(y, law, glm.weights, unit * np.sqrt(family.dispersion)))
    return found


def _side_by_side(fit: Fitted, responses: np.ndarray) -> Refits:
    """Newton's method from the fit's estimate, for all responses at once and without compiling."""
    assert fit.local is not None
    (objective, start, box, to_estimates), (count, n) = fit.local, responses.shape
    x = fetch(objective.designs[0]).take(slice(n)).to_numpy()
    rows, p = jax.tree.map(lambda a: a[:n], objective.rows), x.shape[1]
    designs = [x, *[np.ones((n, 1))] * (len(start) - p)]
    unit: Any = np.full(count, fit.dispersion if len(designs) == 1 else 1.0)

    def evaluate(theta: Any, cautious: Any) -> newton.Evaluation:
        eta = theta[:, :p] @ x.T, *theta.T[p:, :, None]
        loss, slope, bend, expected = objective.second_order(eta, replace(rows, y=responses))
        if cautious.any():
            scoring = np.eye(len(eta))[..., None, None] * np.stack([expected, *slope[1:] ** 2])
            bend = np.where(cautious[:, None], scoring, bend)
        blocks = [
            [(a.T * w[:, None]) @ b for b, w in zip(designs, row, strict=True)]
            for a, row in zip(designs, bend, strict=True)
        ]
        hessian: Any = np.block(blocks)
        gradient: Any = np.hstack([own @ a for own, a in zip(slope, designs, strict=True)])
        return newton.Evaluation(loss.sum(axis=1), gradient, hessian, unit)

    starts: Any = np.tile(start, (count, 1))
    state = newton.begin(starts)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            if (going := newton.running(state)).any():
                new = evaluate(newton.trial_point(state, box), state.cautious)
                state = choose(going, newton.advance(state, new, box, 1e-3, _MOST_STEPS), state)
        found = newton.conclude(state, box)
    refits = Refits(to_estimates(np.asarray(found.theta)), np.array(found.status))
    for k in np.flatnonzero(newton.running(state) | ~is_converged(refits.status)):
        refits.estimates[k], _, refits.status[k] = refit(fit, fit.model.with_rows(y=responses[k]))
    return refits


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
