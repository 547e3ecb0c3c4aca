"""Generalized least squares, with the correlation by maximum likelihood or REML.

The data enter through G = Z'R⁻¹Z and log det R, for the correlation matrix R and Z = [X, y]. JAX
differentiates R's entries, and the chain rule through its blocks is written out.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxglm._pytree import record, static
from jaxglm.engine.basis import find_basis
from jaxglm.engine.correlation import Blocks, Equal, Kernel
from jaxglm.engine.estimate import Estimate, LocalModel
from jaxglm.engine.kernel import on_rows
from jaxglm.engine.model import Model
from jaxglm.engine.namespace import hosting
from jaxglm.engine.newton import Box, Evaluation, definite_if, minimize
from jaxglm.engine.objective import partials
from jaxglm.engine.roots import block_diagonal, interior_root
from jaxglm.engine.rowwise import times
from jaxglm.engine.status import Status, is_converged

#: The search starts from so many of the scan's local maxima at most.
_MOST_STARTS = 5


class _Batch(NamedTuple):
    """The (B, size, columns) `data` of some blocks, and how many blocks have each pattern."""

    data: np.ndarray
    pattern: np.ndarray
    counts: np.ndarray


class CorrelatedSearch:
    """A model's live rows in working coordinates: θ = (γ, log σ², u).

    The columns of X are orthonormal, and y is its least-squares residual over its size.
    """

    def __init__(self, model: Model, reml: bool) -> None:
        self.kernel, self.reml = model.places.kernel, reml
        coordinates, n = model.places.coordinates, model.n
        groups = np.zeros(n, int) if model.groups is None else model.groups
        order = np.lexsort((coordinates[:, 0], groups) if self.kernel.line else (groups,))
        #: The live rows, by group and time.
        self.rows = rows = order[model.frequencies[order] > 0]
        self.first = np.diff(groups[rows], prepend=-1) != 0
        steps = np.arange(len(rows))
        self.rank = steps - np.maximum.accumulate(steps * self.first)
        self.root_weights = np.sqrt(model.weights.prior[rows])

        keep: Any = model.keep
        with hosting(model.design.shape[1]):
            basis = find_basis(model.design, model.rows.weights * model.rows.frequencies, keep)
            x = times(basis.apply(model.design), basis.whitener[:, basis.free])[rows]
        x *= self.root_weights[:, None]
        y = (model.rows.y - model.rows.offset)[rows] * self.root_weights
        centre = x.T @ y
        centre += x.T @ (y - x @ centre)
        residuals, transform = y - x @ centre, (basis.transform @ basis.whitener)[:, basis.free]
        self.unit = float(np.linalg.norm(residuals))
        self.is_exact = not self.unit > 1e-14 * np.linalg.norm(y)
        self.unit = 1.0 if self.is_exact else self.unit
        self.free, self.p = basis.free, x.shape[1]
        self.centre, self.transform = transform @ centre, transform * self.unit
        self.columns = np.column_stack([x, residuals / self.unit])
        self.df = len(rows) - reml * self.p
        self.constant = self.df * np.log(2 * np.pi * self.unit**2) / 2
        self.constant -= np.log(self.root_weights).sum()
        self.constant -= reml * np.linalg.slogdet(transform[self.free])[1]

        blocks = list(self.kernel.blocks(coordinates[rows], self.rank))
        codes, self.distances = pd.factorize(np.concatenate([b.distances.ravel() for b in blocks]))
        parts = np.split(codes, np.cumsum([b.distances.size for b in blocks])[:-1])
        #: With positions among `distances` in place of their own.
        self.blocks = [
            b._replace(distances=part.reshape(b.distances.shape))
            for b, part in zip(blocks, parts, strict=True)
        ]
        extended = self.kernel.extended(self.columns, self.rank)
        self.batches = [_compressed(extended[b.rows], b.pattern) for b in blocks]

    # Coordinates.

    @property
    def box(self) -> Box:
        lower, upper = (
            np.append(np.full(self.p + 1, sign * np.inf), ends)
            for sign, ends in zip((-1, 1), self.kernel.bounds(), strict=True)
        )
        return Box(np.ones(len(lower), bool), lower, upper)

    def to_estimates(self, theta: np.ndarray) -> np.ndarray:
        """From θ, of shape (P,) or (m, P)."""
        p = self.p
        with hosting():
            coef = np.where(self.free, self.centre + theta[..., :p] @ self.transform.T, np.nan)
            others = [self.unit**2 * np.exp(theta.T[p]), *self.kernel.values(theta.T[p + 1 :])]
        return np.concatenate([coef, np.transpose(others)], axis=-1)

    def to_theta(self, estimates: np.ndarray) -> np.ndarray:
        free, k = self.free, len(self.free)
        gamma = np.linalg.solve(self.transform[free], (estimates[:k] - self.centre)[free])
        with np.errstate(all="ignore"):
            u = np.clip(self.kernel.coordinates(estimates[k + 1 :]), *self.kernel.bounds())
            return np.concatenate([gamma, [np.log(estimates[k] / self.unit**2)], u])

    def local(self, estimates: np.ndarray) -> LocalModel:
        theta = self.to_theta(estimates)
        return LocalModel(_Objective(theta, self), theta, self.box, self.to_estimates)

    # The likelihood.

    def moments(self, u: np.ndarray, order: int) -> tuple[list[Any], list[Any]]:
        """G and log det R, each with its derivatives in u if `order` is 2."""
        entries = on_rows(_entries, (self.kernel, u), self.distances, order=order)
        gram: list[Any] = [0.0] * (order + 1)
        log_det: list[Any] = [0.0] * (order + 1)
        for blocks, (data, pattern, counts) in zip(self.blocks, self.batches, strict=True):
            matrix, *slopes = (entry[..., blocks.distances] for entry in entries)
            inverse, k = _inverse_factor(matrix), blocks.context
            white = inverse[pattern] @ data
            gram[0] += _inner(white[:, k:], white[:, k:])
            log_det[0] -= 2 * counts @ np.log(inverse.diagonal(0, 1, 2)[:, k:]).sum(axis=1)
            # The density of a block given its context is that of both over that of the context.
            for m, sign in ((None, 1), (k, -1))[: bool(order) * (1 + bool(k))]:
                root, (first, second) = inverse[:, :m, :m], (s[..., :m, :m] for s in slopes)
                solved, precision = root.mT[pattern] @ white[:, :m], root.mT @ root
                moved, turned = first[:, pattern] @ solved, precision @ first
                both = root[pattern] @ moved
                both = _inner(both[:, None], both[None])
                gram[1] -= sign * _inner(solved, moved)
                gram[2] += sign * (both + both.mT - _inner(solved, second[:, :, pattern] @ solved))
                log_det[1] += sign * np.einsum("apii,p->a", turned, counts)
                traces = np.einsum("pij,abpij->abp", precision, second)
                log_det[2] += sign * (traces - np.einsum("apij,bpji->abp", turned, turned)) @ counts
        return gram, log_det

    def loss(self, u: np.ndarray, order: int, rest: Any = None) -> tuple[np.ndarray, Any]:
        """θ, and there minus the log-likelihood: as an `Evaluation` if `order` is 2.

        `rest` holds γ and log σ². By default they are the best for this u.
        """
        (gram, log_det), p = self.moments(u, order), self.p
        root = interior_root(gram[0][:p, :p], np.ones(p, bool))
        v = np.append(-root @ (gram[0][p, :p] @ root) if rest is None else -rest[:p], 1)
        squares = [v @ g @ v for g in gram]
        s = np.log(squares[0] / self.df) if rest is None else rest[p]
        scale, theta = np.exp(-s), np.concatenate([-v[:p], [s], u])
        if self.reml:
            log_det[0] -= 2 * np.log(np.diag(root)).sum()
        value = (log_det[0] + self.df * s + scale * squares[0]) / 2 + self.constant
        if not order:
            return theta, value if np.isfinite(value) else np.inf
        if self.reml:
            first, second = (root.T @ g[..., :p, :p] @ root for g in gram[1:])
            log_det[1] += np.einsum("aii->a", first)
            log_det[2] += np.einsum("abii->ab", second) - np.einsum("aij,bij->ab", first, first)
        pull, mixed = scale * (gram[0] @ v)[:p], scale * (gram[1] @ v)[:, :p]
        size, slope, bend = (scale * part / 2 for part in squares)
        gradient: Any = np.concatenate([-pull, [self.df / 2 - size], log_det[1] / 2 + slope])
        hessian: Any = np.block(
            [
                [scale * gram[0][:p, :p], pull[:, None], -mixed.T],
                [pull, size, -slope],
                [-mixed, -slope[:, None], log_det[2] / 2 + bend],
            ]
        )
        return theta, Evaluation(value, gradient, hessian, np.ones(()))  # type: ignore[arg-type]

    def loglik_at(self, estimates: np.ndarray) -> np.ndarray:
        with hosting(self.width):
            thetas = map(self.to_theta, estimates)
            return np.array([-self.loss(t[self.p + 1 :], 0, t)[1] for t in thetas])

    @property
    def width(self) -> int:
        return max(self.p, *(b.rows.shape[1] for b in self.blocks))

    # The search.

    def solve(self, start: np.ndarray | None = None) -> Estimate:
        """The highest maximum, or the one next to the estimates `start`."""
        if self.is_exact or len(self.rows) <= self.p + len(self.kernel.names):
            lost = np.full(len(self.free) + 1 + len(self.kernel.names), np.nan)
            return Estimate(lost, lost, Status.SINGULAR, np.nan)
        with hosting(self.width):
            starts = self._scan() if start is None else [self.to_theta(start)[self.p + 1 :]]
            minima = [self._descend(u) for u in starts]
            best = min(minima, key=lambda m: m.evaluation.value + 1e-6 * ~is_converged(m.status))
            u, interior, status = best.theta, best.interior, Status(int(best.status))
            none = self.kernel.independent
            if none is not None and self.loss(none, 0)[1] <= best.evaluation.value + 1e-7:
                u, interior, status = none, interior & False, Status.BOUNDARY
            elif start is not None and status > Status.ALIASED:
                return self.solve()
            return self._estimate(u, interior, status, np.where(interior, best.step, 0))

    def _scan(self) -> list[np.ndarray]:
        """The grid's best point, and its other local maxima."""
        axes = self.kernel.grid()
        points = np.array(list(itertools.product(*axes)))
        losses = np.array([self.loss(u, 0)[1] for u in points])
        table = losses.reshape([len(axis) for axis in axes])
        lowest = np.isfinite(table)
        for axis in range(table.ndim):
            lowest &= np.diff(table, axis=axis, prepend=np.inf) < 0
            lowest &= np.diff(table, axis=axis, append=np.inf) >= 0
        # Towards its lower limit the likelihood of equal correlation may rise without bound.
        lowest.flat[0] &= not isinstance(self.kernel, Equal)
        lowest.flat[np.argmin(losses)] = True
        return [points[k] for k in np.argsort(losses) if lowest.flat[k]][:_MOST_STARTS]

    def _descend(self, start: Any) -> Any:
        k, (lower, upper) = self.p + 1, self.kernel.bounds()

        def profiled(u: Any, cautious: Any) -> Evaluation:
            value, gradient, hessian, unit = self.loss(u, 2)[1]
            mixed = hessian[k:, :k] @ interior_root(hessian[:k, :k], np.ones(k, bool))
            hessian = hessian[k:, k:] - mixed @ mixed.T
            cautious = cautious and np.isfinite(hessian).all()
            return Evaluation(value, gradient[k:], definite_if(cautious, hessian), unit)

        return minimize(profiled, start, Box(np.ones(len(start), bool), lower, upper), tol=1e-7)

    def _estimate(self, u: Any, interior: Any, status: Status, step: np.ndarray) -> Estimate:
        """The coefficients' covariance is σ² (X'R⁻¹X)⁻¹, with σ² on n − p degrees of freedom."""
        (theta, (value, _, hessian, _)), p = self.loss(u, 2), self.p
        values, bread = self.to_estimates(theta), interior_root(hessian[:p, :p], np.ones(p, bool))
        slopes = on_rows(_jacobian, (self.kernel, u))
        root = interior_root(hessian, np.append(np.ones(p + 1, bool), interior))[p:, p:]
        root = block_diagonal(values[None, None, len(self.free)], slopes) @ root
        root = block_diagonal(
            self.transform @ bread * np.sqrt(self.df / (len(self.rows) - p)), root
        )
        if is_converged(status) and np.isnan(root).any():
            status = Status.SINGULAR
        if status == Status.CONVERGED and not self.free.all():
            status = Status.ALIASED
        error = np.linalg.norm(root, axis=1) * np.sqrt(abs(step @ hessian[p + 1 :, p + 1 :] @ step))
        return Estimate(values, error, status, -float(value), root, np.zeros(len(values)))

    # The rows, in the order of `rows`.

    def _factors(self, u: np.ndarray) -> list[tuple[Blocks, np.ndarray]]:
        """Each batch's blocks, with the rows of the inverse Cholesky factor that are their own."""
        (entries,) = on_rows(_entries, (self.kernel, u), self.distances, order=0)
        return [
            (b, _inverse_factor(entries[b.distances])[:, b.context :][b.pattern])
            for b in self.blocks
        ]

    def whitened(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The innovations of `columns`, and one over each row's sd given the rows before it."""
        extended = self.kernel.extended(self.columns, self.rank)
        white, scale = np.empty_like(self.columns), np.empty(len(self.rows))
        for (rows, k, _, _), inverse in self._factors(u):
            white[rows[:, k:]] = inverse @ extended[rows]
            scale[rows[:, k:]] = inverse[:, :, k:].diagonal(0, 1, 2)
        return white, scale

    def coloured(self, u: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Columns with the correlation R, from independent ones."""
        from scipy import sparse
        from scipy.sparse.linalg import spsolve_triangular

        if isinstance(self.kernel, Equal):
            rho, groups = self.kernel.values(u)[0], np.cumsum(self.first) - 1
            sizes = np.bincount(groups)[:, None]
            means = np.add.reduceat(noise, np.flatnonzero(self.first)) / sizes
            shared = (np.sqrt(1 + (sizes - 1) * rho) - np.sqrt(1 - rho)) * means
            return np.sqrt(1 - rho) * noise + shared[groups]
        parts = []
        for (rows, k, _, _), inverse in self._factors(u):
            i, j = np.broadcast_arrays(rows[:, k:, None], rows[:, None])
            parts.append((inverse[j <= i], i[j <= i], j[j <= i]))
        entries, i, j = map(np.concatenate, zip(*parts, strict=True))
        return spsolve_triangular(sparse.csr_matrix((entries, (i, j))), noise)


@record
class _Objective:
    """The likelihood in all of θ, for profiles."""

    theta: Any
    search: CorrelatedSearch = static()
    runs_on_host = True

    def evaluate(self, theta: Any, cautious: Any = False) -> Evaluation:
        found = self.search.loss(theta[self.search.p + 1 :], 2, theta)[1]
        cautious = cautious and np.isfinite(found.hessian).all()
        return found._replace(hessian=definite_if(cautious, found.hessian))


def _entries(shared: tuple[Kernel, Any], distance: Any, order: int) -> list[Any]:
    kernel, u = shared
    return partials(lambda u: kernel.at(u, distance), tuple(u), order)


def _jacobian(shared: tuple[Kernel, Any]) -> Any:
    kernel, u = shared
    return jax.jacfwd(lambda u: jnp.stack(kernel.values(list(u))))(u)


def _inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A'B, summed over the blocks of two (…, B, size, columns) arrays."""
    a, b = (x.reshape(*x.shape[:-3], -1, x.shape[-1]) for x in (a, b))
    return a.mT @ b


def _inverse_factor(matrices: np.ndarray) -> np.ndarray:
    """L⁻¹ for each LL', with NaN unless all are positive definite."""
    count, size, _ = matrices.shape
    inverse = np.zeros_like(matrices)
    if size > 32:
        from scipy.linalg.lapack import dpotrf, dtrtri

        for k in range(count):
            factor, failed = dpotrf(matrices[k], lower=True)
            inverse[k] = np.nan if failed else dtrtri(factor, lower=True)[0]
        return inverse
    for k in range(size):  # Row by row for all at once, since there may be millions.
        known = np.einsum("pij,pj->pi", inverse[:, :k, :k], matrices[:, k, :k])
        inverse[:, k, k] = scale = (matrices[:, k, k] - np.einsum("pi,pi->p", known, known)) ** -0.5
        inverse[:, k, :k] = np.einsum("pi,pij->pj", known, inverse[:, :k, :k]) * -scale[:, None]
    return inverse


def _compressed(data: np.ndarray, pattern: np.ndarray) -> _Batch:
    """Replace many blocks of one pattern by a few with the same sums of products."""
    counts, cells = np.bincount(pattern), data[0].size
    common = counts > 4 * cells
    parts, patterns = [data[~common[pattern]]], [pattern[~common[pattern]]]
    order, ends = np.argsort(pattern, kind="stable"), np.cumsum(counts)
    for k in np.flatnonzero(common):
        own = data[order[ends[k] - counts[k] : ends[k]]].reshape(-1, cells)
        parts.append(np.asarray(np.linalg.qr(own, "r")).reshape(cells, *data.shape[1:]))
        patterns.append(np.full(cells, k))
    return _Batch(np.concatenate(parts), np.concatenate(patterns), counts)
