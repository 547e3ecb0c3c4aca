"""Yohai's MM estimate: the bisquare, from the S-estimate and at its scale.

The S-estimate minimises the M-scale of the residuals. The search follows Salibian-Barrera and
Yohai (2006), with all starts side by side.
"""

from typing import NamedTuple

import numpy as np

from jaxglm._pytree import Leaf, record
from jaxglm.engine.basis import Basis, compiled_basis, working_design
from jaxglm.engine.design import Design
from jaxglm.engine.estimators import glm, robust
from jaxglm.engine.glm import Solution
from jaxglm.engine.model import Model
from jaxglm.engine.roots import interior_root
from jaxglm.engine.rowwise import fetch, products, times
from jaxglm.engine.seeds import generator

#: The cut-offs that give a breakdown point of one half, and 95% efficiency, as lmrob rounds them.
RESISTANT = robust.LOSSES["bisquare"]._replace(
    cutoff=1.54764, rho=lambda v: 1 - (1 - np.minimum(v, 1) ** 2) ** 3
)
EFFICIENT = RESISTANT._replace(cutoff=4.685061)
#: The search sees about so many rows, and follows so many of its starts to the end.
_SAMPLE, _MOST_STARTS, _FINALISTS = 1000, 500, 5
_ENTRIES_TOGETHER = 2**21


@record
class MMSolution(Solution):
    """`initial` holds the coefficients of the S-estimate, with 0 where they are aliased."""

    initial: Leaf


def solve(model: Model, seed: int | None, initial: np.ndarray | None = None) -> Solution:
    """From a search of its own, unless the S-estimate `initial` is known."""
    solution = glm.solve(model)
    free, rows = solution._working.basis.free, model.rows
    if not solution.converged or solution.df_resid <= 0:
        return robust.solve(model, "huber")
    basis, df = _bulk_basis(model, free), float(solution.df_resid)
    design, inside = fetch(working_design(basis, model.design)), np.ix_(free, free)
    floor, theta = max(robust.resolution(model), robust.TINY), np.zeros(len(free))

    def scale_of(residuals: np.ndarray) -> float:
        return float(m_scale(residuals[rows.live], rows.frequencies[rows.live], df, floor))

    def scale_at(theta: np.ndarray) -> float:
        return scale_of(np.sqrt(rows.weights) * (rows.y - rows.offset - times(design, theta)))

    status = solution.status
    if initial is None:
        if free.any():
            theta = min(_search(model, design, basis, floor, generator(seed)), key=scale_at)
        theta, _, status = robust.reweight(model, design, free, theta, RESISTANT, scale_of)
        initial = basis.transform @ theta
    else:
        theta[free] = np.linalg.solve(basis.transform[inside], initial[free])
    scale = scale_at(theta)
    scale *= scale > 1.01 * floor
    theta, step, ending = robust.reweight(model, design, free, theta, EFFICIENT, lambda _: scale)
    ended = robust.moved(model, solution, basis, design, theta, step, max(ending, status), scale)
    return MMSolution(**vars(ended), initial=initial)


def m_scale(residuals: np.ndarray, copies: np.ndarray, df: float, floor: float) -> np.ndarray:
    """The s with Σ ρ(r / s) = df / 2 along the last axis, or else `floor`.

    The sum is concave in t = 1 / s², so Newton's method rises to the root without overshooting.
    """
    squares = (residuals / RESISTANT.cutoff) ** 2
    t = 0.3 / np.maximum(np.median(squares, axis=-1), floor**2)
    for _ in range(200):
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            rest = np.maximum(1 - squares * t[..., None], 0)
            twice = rest * rest
            lacking = df / 2 - copies.sum() + (twice * rest) @ copies
            new = np.fmin(np.fmax(t + lacking / (3 * (twice * squares) @ copies), t / 8), floor**-2)
        t, settled = new, np.abs(new - t) <= 1e-5 * t
        if settled.all():
            break
    return t**-0.5


def covariance_root(model: Model, solution: MMSolution) -> tuple[np.ndarray, bool]:
    """R with R R' the covariance, and whether that is the sandwich.

    The sandwich of Croux, Dhaene and Hoorelbeke (2003) allows for the estimated scale. Where it is
    singular, as when one row determines a coefficient, equal spread is assumed instead.
    """
    rows, free, scale = model.rows, solution._working.basis.free, np.sqrt(solution.dispersion)
    basis, root, copies = _bulk_basis(model, free), np.sqrt(rows.weights), rows.frequencies
    outer, n = (basis.transform @ basis.whitener)[:, free], copies.sum()
    u = root * (rows.y - solution.linear_predictor) / scale
    first = root * (rows.y - rows.offset - times(model.design, solution.initial)) / scale
    v, squares = np.abs(u) / EFFICIENT.cutoff, np.minimum((first / RESISTANT.cutoff) ** 2, 1)
    weight, slope, rho = EFFICIENT.weight(v), EFFICIENT.slope(v), 1 - (1 - squares) ** 3
    psi = weight * u

    grams, sums = np.zeros((3, free.sum(), free.sum())), np.zeros((2, free.sum()))
    for part, x in products(model.design, outer):
        x *= root[part, None]
        grams += [x.T * (copies[part] * w[part]) @ x for w in (slope, psi**2, weight)]
        sums += [copies[part] * w[part] @ x for w in (slope * u, psi * rho)]
    (bread, meat, weighted), (drift, cross) = grams, sums
    drift /= copies @ (6 * squares * (1 - squares) ** 2)
    mixed = np.outer(drift, cross)
    meat += (copies @ rho**2 - n / 4) * np.outer(drift, drift) - mixed - mixed.T

    white = interior_root(weighted, np.ones(len(weighted), bool))
    if np.isfinite(white).all():
        values, vectors = np.linalg.eigh(white.T @ meat @ white)
        if (values > 1e-8).all():
            inner = np.linalg.solve(white.T @ bread @ white, vectors * np.sqrt(values))
            return scale * outer @ white @ inner, True
    variance = copies @ psi**2 / solution.df_resid * (copies @ weight) * n / (copies @ slope) ** 2
    return scale * np.sqrt(variance) * outer @ white, False


def _bulk_basis(model: Model, free: np.ndarray) -> Basis:
    """Coordinates that suit most rows, however remote the others are."""
    rows, distance = model.rows, np.ones(len(model.rows.y))
    for column in model.design.numeric.T:
        away = np.abs(column - np.median(column[rows.live]))
        if (apart := rows.live & (away > 0)).any():
            distance = np.maximum(distance, away / (10 * np.median(away[apart])))
    return fetch(compiled_basis(model.design, rows.frequencies * rows.weights / distance**2, free))


class _Sample(NamedTuple):
    """Weighted rows of full rank. The methods take an (m, p) array of coefficients."""

    x: np.ndarray
    y: np.ndarray
    copies: np.ndarray
    floor: float

    def scales(self, coef: np.ndarray) -> np.ndarray:
        df = max(self.copies.sum() - self.x.shape[1], self.copies.sum() / len(self.y))
        return m_scale(self.y - coef @ self.x.T, self.copies, df, self.floor)

    def elemental(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Exact fits to p random rows, each drawn among those that the earlier ones leave open.

        This is Gaussian elimination with random pivots, so rare levels make no subset singular.
        """
        (n, p), x, each = self.x.shape, self.x, np.arange(count)
        coef, directions = np.zeros((count, p)), np.tile(np.eye(p), (count, 1, 1))
        turn, lengths = rng.exponential(size=(count, n)) / self.copies, np.linalg.norm(x, axis=1)
        for _ in range(p):
            d, directions = directions[:, 0], directions[:, 1:]
            reach = np.abs(d @ x.T) / np.maximum(lengths, robust.TINY)
            is_open = reach > 1e-6 * reach.max(axis=1, keepdims=True)
            row = np.argmin(np.where(is_open, turn, np.inf), axis=1)
            d = d / np.sum(d * x[row], axis=1, keepdims=True)
            coef += d * (self.y[row] - np.sum(coef * x[row], axis=1))[:, None]
            directions = directions - directions @ x[row, :, None] * d[:, None]
            turn[each, row] = np.finfo(float).max
        return coef

    def improved(self, coef: np.ndarray, steps: int) -> np.ndarray:
        """After reweighting steps, each of which lowers the scale."""
        for _ in range(steps):
            residuals, scales = self.y - coef @ self.x.T, self.scales(coef)[:, None]
            weights = self.copies * RESISTANT.weight(np.abs(residuals) / scales / RESISTANT.cutoff)
            step = _least_squares(self.x, residuals, weights)
            coef = coef + step
            if (np.abs(step @ self.x.T) * (weights > 0) < 3e-3 * scales).all():
                break
        return coef

    def recentred(self, coef: np.ndarray, indicators: np.ndarray) -> np.ndarray:
        """With the levels of factors moved to their medians, by least absolute deviations.

        Among many levels, nearly every start puts some on an outlier, where they would stay.
        """
        residuals = left = self.y - coef @ self.x.T
        scales = self.scales(coef)[:, None]
        weights = np.ones_like(left)
        for _ in range(30):
            left = left - _least_squares(indicators, left, self.copies * weights) @ indicators.T
            weights = 1 / np.maximum(np.abs(left) / scales, 0.1)
        return coef + np.linalg.lstsq(self.x, (residuals - left).T)[0].T


def _search(
    model: Model, design: Design, basis: Basis, floor: float, rng: np.random.Generator
) -> np.ndarray:
    """The best few minima of the scale on a sample of the rows, as θ of the working `design`."""
    rows, whitener = model.rows, basis.whitener[:, basis.free]
    some = _spanning_rows(design, whitener, np.flatnonzero(rows.live), rng)
    root, p = np.sqrt(rows.weights[some]), whitener.shape[1]
    x, y = root[:, None] * times(design.take(some), whitener), root * (rows.y - rows.offset)[some]
    sample = _Sample(x, y, rows.frequencies[some], floor)
    # With half of the rows bad, one start in 2^p is clean.
    count, size = min(25 * 2**p, _MOST_STARTS), max(_ENTRIES_TOGETHER // x.size, 1)
    counts = [min(size, count - done) for done in range(0, count, size)]
    coef = np.vstack([sample.improved(sample.elemental(m, rng), 2) for m in counts])
    coef = coef[np.argsort(sample.scales(coef))[:_FINALISTS]]
    plain = model.design.take(some).to_numpy()
    indicators = plain[:, basis.free & np.isin(plain, (-1, 0, 1)).all(axis=0)]
    if indicators.shape[1] > 1:
        coef = np.vstack([coef, sample.recentred(coef, root[:, None] * indicators)])
    return sample.improved(coef, 50) @ whitener.T


def _spanning_rows(
    design: Design, whitener: np.ndarray, live: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A sample of the `live` rows, with some more for each direction that it leaves open."""
    size = max(_SAMPLE, 30 * len(whitener))
    if len(live) <= 2 * size:
        return live
    live = rng.permutation(live)
    x = times(design.take(live[:size]), whitener)
    # The few rows that a rare level has in the sample might all be outliers.
    leverage = np.sum(np.linalg.svd(x, full_matrices=False)[0] ** 2, axis=1)
    some = live[:size][leverage < 0.1]
    for _ in whitener:
        _, values, vectors = np.linalg.svd(times(design.take(some), whitener), full_matrices=False)
        if values[-1] > 1e-10 * values[0]:
            break
        reach = np.abs(times(design, whitener @ vectors[-1]))[live]
        some = np.union1d(some, live[reach > 1e-6 * reach.max()][:25])
    return np.union1d(some, live[:size])


def _least_squares(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row of the (m, n) arrays. A coefficient that the weights leave open is 0."""
    weighted = x.T * weights[:, None]
    gram, moments = weighted @ x, weighted @ y[..., None]
    diagonal = np.einsum("mii->mi", gram)
    diagonal += 1e-12 * diagonal + robust.TINY
    return np.linalg.solve(gram, moments)[..., 0]
