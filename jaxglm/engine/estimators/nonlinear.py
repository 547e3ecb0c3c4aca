"""Fit a nonlinear mean: Levenberg and Marquardt's steps come close, and Newton's method ends."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from jaxglm._pytree import record, static
from jaxglm.engine import elementwise, residuals
from jaxglm.engine.curve import Tree, means
from jaxglm.engine.estimate import Estimate, LocalModel
from jaxglm.engine.estimators.density import escaping_parameters
from jaxglm.engine.kernel import on_rows, rowwise
from jaxglm.engine.model import Model
from jaxglm.engine.namespace import hosting
from jaxglm.engine.newton import Box, Evaluation, definite_if, minimize
from jaxglm.engine.objective import derivatives
from jaxglm.engine.roots import block_diagonal, interior_root
from jaxglm.engine.rowwise import as_arrays
from jaxglm.engine.status import Status, is_converged

_MOST_STEPS = 2000
#: From four times as many rows on, a sample of this size gives the start.
_PILOT = 5000
#: With its columns scaled alike, a Jacobian this ill-conditioned leaves a direction undetermined.
_FLAT = 1e-9


class _Point(NamedTuple):
    """The (n, p) `jacobian` of the means, and the loss's derivatives in the mean and the others."""

    mu: np.ndarray
    jacobian: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    #: The expected `bend` in the mean, or a positive stand-in.
    weights: np.ndarray
    #: The part of the Hessian that is due to the mean's own curvature.
    twist: Any


@dataclass(frozen=True, eq=False)
class CurveSearch:
    """A model whose design holds the columns of `tree`, under the identity link.

    The estimates end with the family's parameters `others`. If `by_deviance`, there are none and
    the loss is half of the deviance. Otherwise it is minus the log-likelihood.
    """

    model: Model
    tree: Tree
    p: int
    by_deviance: bool
    others: tuple[str, ...] = ()

    @cached_property
    def columns(self) -> np.ndarray:
        return self.model.design.take(slice(self.model.n)).to_numpy()

    def losses(self, values: np.ndarray, mu: np.ndarray, order: int) -> list[np.ndarray]:
        """Of all copies of each row, with their derivatives in the mean and the `others`."""
        model, live = self.model, self.model.copies > 0
        columns = (mu, *values[self.p :]), model.bounds.values, model.weights.shape
        names = None if self.by_deviance else self.others
        found = on_rows(_losses, as_arrays(model.family), *columns, names=names, order=order)
        if model.family.has_deviance:
            found[0][(mu < model.family.support.lower) | (mu > model.family.support.upper)] = np.inf
        return [np.where(live, model.copies * part, 0) for part in found]

    def row_losses(self, values: np.ndarray) -> np.ndarray:
        return self.losses(values, means(self.tree, values[: self.p], self.columns)[0], 0)[0]

    def at(self, values: np.ndarray, order: int = 1) -> tuple[float, _Point]:
        model, live = self.model, self.model.copies > 0
        mu, jacobian, *second = means(self.tree, values[: self.p], self.columns, order)
        (loss, slope, bend), jacobian = self.losses(values, mu, 2), np.where(live, jacobian, 0).T
        weights = np.abs(bend[0, 0])
        if self.by_deviance:
            weights = model.copies * model.weights.shape * elementwise.information(model.family, mu)
        # A mean that is 0 whatever the parameters may have an infinite weight.
        fixed = ~jacobian.any(axis=1)
        for part in (slope[0], bend[0], bend[:, 0], weights):
            part[fixed & ~np.isfinite(part)] = 0
        twist = np.where(live, second[0], 0) @ slope[0] if second else 0.0
        return loss.sum(), _Point(mu, jacobian, slope, bend, np.where(fixed, 0, weights), twist)

    def dispersion(self, mu: np.ndarray) -> float:
        """What divides the loss: the family's φ, or else Pearson's."""
        model = self.model
        if not self.by_deviance or model.family.dispersion is not None:
            return float(model.family.dispersion) if self.by_deviance else 1.0
        pearson = rowwise(
            residuals.pearson, model.family, model.bounds.values, mu, model.weights.prior
        )
        df = model.frequencies.sum() - self.p
        return float(np.nansum(model.frequencies * pearson**2) / df) if df > 0 else np.nan

    def _unit(self, point: _Point) -> float:
        """The dispersion, but no less than lets a perfect fit end."""
        floor = 1e-13 * np.mean(point.weights * point.mu**2) if self.by_deviance else 0
        return max(np.fmax(self.dispersion(point.mu), floor), 1e-300)

    def approach(self, start: np.ndarray, free: Any = True) -> np.ndarray:
        """Damped scoring steps in the `free` coefficients, whose Jacobian may be singular."""
        values, damping, scale = start, 1e-2, np.zeros(self.p)
        for _ in range(_MOST_STEPS):
            loss, point = self.at(values)
            jacobian = point.jacobian * free
            weighted = np.sqrt(point.weights)[:, None] * jacobian
            if not np.isfinite(loss + weighted.sum()):
                break
            scale = np.maximum(scale / 2, np.linalg.norm(weighted, axis=0))
            sizes, turn = _axes(weighted, np.where(scale > 0, scale, 1))
            pull = point.slope[0] @ (jacobian @ turn)
            if np.sum(pull**2 / (sizes**2 + _FLAT**2)) < 1e-4 * self._unit(point):
                break
            while damping < 1e20:
                step = -pull / (sizes**2 + damping)
                trial = np.append(values[: self.p] + turn @ step, values[self.p :])
                gain = loss - self.row_losses(trial).sum()
                if gain > -0.25 * (pull @ step + np.sum((sizes * step) ** 2) / 2):
                    break
                damping *= 3
            else:
                break
            values, damping = trial, max(damping / 3, _FLAT**2)
        return values

    def local(self, values: np.ndarray, point: _Point, unit: float) -> LocalModel:
        """In coordinates where the expected information about the coefficients is the identity."""
        p, family = self.p, self.model.family
        sizes, turn = self._principal(point)
        free = np.append(sizes > _FLAT, np.ones(len(self.others), bool))
        transform = block_diagonal(
            turn / np.maximum(sizes, _FLAT) * unit**0.5, np.eye(len(free) - p)
        )
        limits = {"dispersion": (0, np.inf)} | {
            q.name: (q.lower, q.upper) for q in family.estimated
        }
        ends = np.transpose([(-np.inf, np.inf)] * p + [limits[name] for name in self.others])
        theta = np.append(np.zeros(p), values[p:])
        objective = _Objective(values - theta, transform, unit, self)
        return LocalModel(objective, theta, Box(free, *ends), objective.to_estimates)

    def best(self, start: np.ndarray) -> Estimate:
        """`solve`, and if the start is far off, again with its linear coefficients fitted first."""
        if self.model.n >= 4 * _PILOT:
            sample = np.random.default_rng(0).choice(self.model.n, _PILOT, replace=False)
            pilot = replace(self, model=self.model.take(sample)).best(start)
            if is_converged(pilot.status) and is_converged(
                (own := self.solve(pilot.values)).status
            ):
                return own
        with hosting(self.p):
            second = means(self.tree, start[: self.p], self.columns[:1000], 2)[2]
            rescaled = self.approach(start, ~second.diagonal().any(axis=0))
            far = self.row_losses(rescaled).sum() < self.row_losses(start).sum() / 2
        own = self.solve(start)
        if not (far or own.status > Status.BOUNDARY):
            return own
        other = self.solve(rescaled)
        gain = other.loglik - own.loglik
        tie = abs(gain) <= 1e-6 * (1 if own.record is None else own.record) + 1e-20
        return other if (other.status < own.status if tie else gain > 0) else own

    def solve(self, start: np.ndarray) -> Estimate:
        """`record` is the dispersion, and `infinite` marks the undetermined coefficients."""
        with hosting(self.p):
            values, p = self.approach(start), self.p
            loss, point = self.at(values)
            if not np.isfinite(loss + point.weights @ point.jacobian.sum(axis=1)):
                return Estimate(values, values * np.nan, Status.STALLED, np.nan)
            objective, theta, box, to_estimates = self.local(values, point, self._unit(point))
            minimum: Any = minimize(objective.evaluate, cast(Any, theta), box, tol=1e-7)
            values, status = to_estimates(minimum.theta), Status(int(minimum.status))
            loss, point = self.at(values)
            step, phi = objective.transform @ minimum.step, self.dispersion(point.mu)
            weak = np.zeros(len(values))
            weak[:p] = self._undetermined(values, point, step if is_converged(status) else None)
            if weak.any() or status == Status.NO_START:
                status = Status.SINGULAR if weak.any() else Status.STALLED
            root = objective.transform @ interior_root(minimum.evaluation.hessian, minimum.interior)
            root = root * np.sqrt(phi / objective.unit)
            root = root if is_converged(status) else np.full((len(values),) * 2, np.nan)
            return Estimate(values, np.abs(step), status, -loss, root, weak, None, phi)

    def _undetermined(self, values: np.ndarray, point: _Point, step: Any) -> np.ndarray:
        """A mask of the coefficients. `step` is the last of a search that converged, or None."""
        sizes, turn = self._principal(point)
        lengths, variances = np.linalg.norm(turn, axis=1), np.sum(self.bread(point) ** 2, axis=1)
        if (sizes <= _FLAT).any():
            return np.linalg.norm(turn[:, sizes <= _FLAT], axis=1) > 1e-3 * lengths
        if step is not None:
            before = np.sum(self.bread(self.at(values - step)[1]) ** 2, axis=1)
            return escaping_parameters(before, variances)
        # The search was still running, along directions that hardly change the fit.
        vast = variances * self._unit(point) > (100 * values[: self.p]) ** 2
        return vast | (variances > (1e4 * lengths) ** 2)

    def bread(self, point: _Point) -> np.ndarray:
        """R with R R' = (J'WJ)⁻¹."""
        sizes, turn = self._principal(point)
        return turn / sizes

    def _principal(self, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        weighted = np.nan_to_num(
            np.sqrt(point.weights)[:, None] * point.jacobian, posinf=0, neginf=0
        )
        scale = np.linalg.norm(weighted, axis=0)
        return _axes(weighted, np.where(scale > 1e-150, scale, 1))


@record
class _Objective:
    """The loss over `unit`, at the estimates origin + transform θ."""

    origin: Any
    transform: Any
    unit: Any
    search: CurveSearch = static()
    runs_on_host = True

    def to_estimates(self, theta: Any) -> np.ndarray:
        return self.origin + theta @ self.transform.T

    def evaluate(self, theta: Any, cautious: Any = False) -> Evaluation:
        loss, point = self.search.at(self.to_estimates(theta), 2)
        turn, (slope, bend) = self.transform[: self.search.p, : self.search.p], point[2:4]
        x = point.jacobian @ turn
        gradient: Any = np.append(slope[0] @ x, slope[1:].sum(axis=-1))
        own, mixed = (x.T * bend[0, 0]) @ x + turn.T @ point.twist @ turn, bend[0, 1:] @ x
        hessian: Any = np.block([[own, mixed.T], [mixed, bend[1:, 1:].sum(axis=-1)]]) / self.unit
        hessian = definite_if(cautious and np.isfinite(hessian).all(), hessian)
        one: Any = np.ones(())
        return Evaluation(loss * one / self.unit, gradient / self.unit, hessian, one)


def _axes(matrix: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values of matrix / scale, and the directions in which the matrix has them."""
    _, sizes, turn = np.linalg.svd(np.linalg.qr(matrix / scale, "r"))
    return np.pad(sizes, (0, len(turn) - len(sizes))), turn.T / scale[:, None]


def _losses(family: Any, inputs: Any, y: Any, weights: Any, names: Any, order: int) -> list[Any]:
    def loss(inputs: Any) -> Any:
        if names is None:
            return weights * family.unit_deviance(y, inputs[0]) / 2
        own = family.with_values(dict(zip(names, inputs[1:], strict=True)))
        return -own.log_prob(y, inputs[0], own.dispersion, weights)

    return derivatives(loss, inputs, order)
