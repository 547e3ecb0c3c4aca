"""Refit a model with some parameters held, and measure how much worse it has become."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglm._pytree import replace
from jaxglm._runtime import lazy, progress
from jaxglm.engine.chunks import batched_lapack
from jaxglm.engine.constrained import held_minima
from jaxglm.engine.newton import Box, Minimum
from jaxglm.engine.rowwise import times
from jaxglm.engine.status import Status, is_converged
from jaxglm.errors import InputError
from jaxglm.families.custom_variance import VarianceFunction
from jaxglm.families.tweedie import Tweedie
from jaxglm.families.variance import EXPONENT_LIMIT
from jaxglm.models.base import Fit, LocalModel
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.variance.problem import VarianceProblem, objective_of
from jaxglm.models.variance.result import VarianceFit

#: Fewer refits than this are done one by one, since they end before a batch has compiled.
_WORTH_A_BATCH = 100


class Axis(NamedTuple):
    """A coordinate u of which a parameter is an increasing function, `value`."""

    centre: float
    #: About a standard error in u; NaN if none is known.
    scale: float
    lower: float = -np.inf
    upper: float = np.inf
    value: Callable[[np.ndarray], np.ndarray] = np.asarray
    #: The ends of the parameter's range, which the search for it may stop short of.
    ends: tuple[float, float] = (-np.inf, np.inf)

    def coordinate(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `value`, by bisection; NaN outside the range."""
        if self.value is np.asarray:
            return np.where((values >= self.lower) & (values <= self.upper), values, np.nan)
        v, reach = np.zeros(len(values)), np.nan_to_num(self.scale, nan=1.0)
        with np.errstate(all="ignore"):
            for halving in range(60):
                below = self.value(self.centre + reach * np.sinh(v)) < values
                v += np.where(below, 8, -8) * 0.5**halving
        inside = (values >= self.ends[0]) & (values <= self.ends[1])
        return np.where(
            inside, np.clip(self.centre + reach * np.sinh(v), self.lower, self.upper), np.nan
        )


class Refits:
    """Twice the drop in a fit's criterion when the parameters `names` are held.

    Attributes
    ----------
    criterion : {"loglik", "eql", "deviance"}
        With "deviance", the statistic is the rise in deviance over the fit's dispersion.
    axes : list of Axis
    """

    def __init__(self, fit: Fit, names: Sequence[str]) -> None:
        self.names, self.direct = list(names), False
        self.criterion = "loglik" if fit.family.has_likelihood else "eql"
        if isinstance(fit, GLMFit):
            coefficients = [name in fit._frame.predictor.columns for name in names]
            if isinstance(fit, VarianceFit) and self.criterion == "eql":
                if all(coefficients) and not fit._dispersion_columns:
                    fit = fit._held
                elif any(coefficients) and not fit._problem.model().is_joint:
                    raise InputError(
                        "The EQL with Pearson's dispersion gives no joint region for coefficients "
                        "and variance parameters. Profile them apart, or use the method 'ml'."
                    )
            own = {parameter.name: parameter for parameter in fit._problem.family.estimated}
            if not (own or isinstance(fit, VarianceFit)):
                self.criterion = "deviance"
            self.direct = all(
                is_coef or name in own for is_coef, name in zip(coefficients, names, strict=True)
            )
        self.fit, self.positions = fit, [list(fit._estimates.index).index(name) for name in names]
        if self.direct:
            self.axes = [self._direct_axis(position) for position in self.positions]
        elif self.batches is None:
            raise InputError(
                f"{', '.join(names)} cannot be profiled in this {type(fit).__name__}, whose "
                "estimate is not a smooth maximum. Use the standard errors, or a bootstrap."
            )
        else:
            self.axes = self.batches.axes

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The statistic at each row of the (m, d) array of coordinates.

        It is infinite where the model does not exist, and NaN where the refit failed.
        """
        statistic = np.full(len(points), np.nan)
        known = ~np.isnan(points).any(axis=1)
        if not self.direct or (len(points) >= _WORTH_A_BATCH and self.batches is not None):
            assert self.batches is not None
            statistic[known] = self.batches(points[known], in_values=self.direct)
        if self.direct:
            missing = np.flatnonzero(known & ~np.isfinite(statistic))
            with progress(len(missing), "Profiling", "refits") as advance:
                for row in missing:
                    statistic[row] = self._refit(points[row])
                    advance(1)
        return np.where(known, statistic, np.inf)

    @lazy
    def batches(self) -> "Batches | None":
        fit = self.fit
        if self.criterion == "deviance":
            return None
        local = fit._local_model()
        if isinstance(fit, VarianceFit) and not fit._problem.model().is_joint:
            # Once all its variance parameters are held, this EQL too rests on a plain minimum.
            solution, count = fit._solution, len(fit._problem.family.estimated)
            if len(self.names) < count or solution._working.on_edge.any():
                return None
            infinite = np.full(len(fit._theta), np.inf)
            box = Box(np.append(solution._working.basis.free, [True] * count), -infinite, infinite)
            objective = objective_of(fit._problem.model(), solution)
            local = LocalModel(
                objective, fit._theta, box, lambda t: fit._problem.to_estimates(solution, t)
            )
        return local and Batches(local, self.positions, self.names)

    @lazy
    def escaping(self) -> np.ndarray:
        """The coefficients that run to infinity together under separation."""
        assert isinstance(self.fit, GLMFit)
        return self.fit._problem.undetermined(self.fit._solution)

    @property
    def best(self) -> float:
        """The criterion at the estimate."""
        return float(getattr(self.fit, self.criterion))

    def _direct_axis(self, position: int) -> Axis:
        fit = self.fit
        assert isinstance(fit, GLMFit)
        centre, scale = fit._estimates.iloc[position], fit._standard_errors().iloc[position]
        if position < fit._n_coef:
            if fit.status == Status.SEPARATION:
                scale = np.fmin(scale, abs(centre) / 4 + 1 / fit._problem.column_sizes()[position])
            return Axis(centre, scale)
        _, lower, upper = fit._problem.family.estimated[position - fit._n_coef]
        ends = (lower, upper)
        if upper == EXPONENT_LIMIT and not isinstance(fit.family.variance, VarianceFunction):
            ends = (1.0 if isinstance(fit.family, Tweedie) else -np.inf, np.inf)
        return Axis(centre, scale, lower, upper, ends=ends)

    def _refit(self, values: np.ndarray) -> float:
        """One refit by the fit's own solver. A held coefficient becomes part of the offset."""
        fit = self.fit
        assert isinstance(fit, GLMFit)
        p, problem, estimates = fit._n_coef, fit._problem, fit._estimates.to_numpy()
        start = self._predicted(values)
        held = np.isin(np.arange(p), self.positions)
        offset = fit._frame.offset + times(
            fit._frame.predictor.design, np.where(held, start[:p], 0)
        )
        keep = ~held & ~np.isnan(estimates[:p])
        problem = replace(problem, keep=keep).with_rows(offset=offset)
        pinned = {
            n: v for n, v, k in zip(self.names, values, self.positions, strict=True) if k >= p
        }
        if isinstance(problem, VarianceProblem):
            solution: Any = replace(problem, pinned=tuple(pinned)).solve(start)
            value = self._search_drop(solution._search.evaluation.value)
        else:
            problem = replace(problem, family=problem.family.with_values(pinned))
            solution = problem.solve(start[:p] if pinned else start)
            if self.criterion == "deviance":
                value = (solution.deviance - fit._solution.deviance) / fit.dispersion
            else:
                value = 2 * (fit.loglik - GLMFit(fit._frame, problem, solution, fit._cov).loglik)
        if solution.status == Status.NO_START:
            return np.inf
        return float(value) if solution.status <= Status.SEPARATION else np.nan

    def _search_drop(self, value: Any) -> Any:
        # Against the search's own value, from which the reported EQL may differ by a constant.
        assert isinstance(self.fit, VarianceFit)
        return 2 * (value - self.fit._solution._search.evaluation.value)

    def _predicted(self, values: np.ndarray) -> np.ndarray:
        """A start for all estimates. φ is left out, since it moves with the units of y."""
        fit = self.fit
        assert isinstance(fit, GLMFit)
        start, p = fit._estimates.to_numpy().copy(), fit._n_coef
        held = [(k, value) for k, value in zip(self.positions, values, strict=True) if k < p]
        if len(held) == 1:
            (k, value), covariance = held[0], fit._solution.unscaled_cov
            if fit.status != Status.SEPARATION:
                start[:p] += covariance[k] / covariance[k, k] * (value - start[k])
            elif self.escaping[k] and start[k] != 0:
                start[:p] *= np.where(self.escaping, max(value / start[k], 0), 1)
        start[self.positions] = values
        return start[: p + len(fit._problem.family.estimated)]


class Batches:
    """Refits of a smooth objective, many at a time, for parameters that each depend on one linear
    function of θ."""

    def __init__(self, local: LocalModel, positions: list[int], names: list[str]) -> None:
        self.local = local = local._replace(
            box=jax.device_get(local.box), objective=jax.device_put(local.objective)
        )
        self.size = 16 if len(local.objective.rows.frequencies) <= 4096 else 1
        theta, box = np.asarray(local.theta), local.box
        identity = np.eye(len(theta))
        fitted = self._minima(identity, theta[None], box.free & False)
        self.hessian = fitted.evaluation.hessian[0]
        with np.errstate(divide="ignore"):
            steps = np.where(
                box.free, np.abs(np.diag(self.hessian) / fitted.evaluation.unit) ** -0.5, 0
            )
        steps = np.where(np.isfinite(steps), steps, 1)

        # u is θ, with one entry replaced for each parameter by the linear function that it follows.
        forward = identity.copy()
        self.held: list[int] = []
        for position, name in zip(positions, names, strict=True):
            slope = self._slope(position, name, steps)
            pivot = int(
                np.argmax(
                    np.abs(slope @ np.linalg.inv(forward))
                    * steps
                    * ~np.isin(range(len(theta)), self.held)
                )
            )
            forward[pivot] = slope / abs(slope[np.argmax(np.abs(slope) * steps)])
            self.held.append(pivot)
        self.basis, self.centre = np.linalg.inv(forward), forward @ theta
        self.free = box.free & ~np.isin(range(len(theta)), self.held)

        hessian, others = (
            self.basis.T @ self.hessian @ self.basis,
            np.flatnonzero(self.free & (theta > box.lower) & (theta < box.upper)),
        )
        self.value = self._minima(self.basis, self.centre[None], self.free).evaluation.value[0]
        self.tangent = identity[:, self.held]
        self.tangent[others] = -np.linalg.lstsq(
            hessian[np.ix_(others, others)], hessian[np.ix_(others, np.array(self.held))]
        )[0]
        with np.errstate(invalid="ignore"):
            scales = np.sqrt(np.diag(np.linalg.pinv(self.tangent.T @ hessian @ self.tangent)))
        self.axes = [self._axis(*each) for each in zip(positions, self.held, scales, strict=True)]

    def __call__(self, points: np.ndarray, in_values: bool) -> np.ndarray:
        if in_values:
            points = np.column_stack(
                [axis.coordinate(v) for axis, v in zip(self.axes, points.T, strict=True)]
            )
        box = self.local.box
        starts = self.centre + (points - self.centre[self.held]) @ self.tangent.T
        minima = self._minima(self.basis, np.clip(starts, box.lower, box.upper), self.free)
        return np.where(
            is_converged(minima.status), 2 * (minima.evaluation.value - self.value), np.nan
        )

    def _minima(self, basis: np.ndarray, starts: np.ndarray, free: np.ndarray) -> Minimum:
        box, parts = self.local.box._replace(free=free), []
        padded = np.resize(starts, (-(-len(starts) // self.size), self.size, starts.shape[1]))
        with batched_lapack, progress(len(padded) * self.size, "Profiling", "refits") as advance:
            for chunk in padded:
                parts.append(jax.device_get(held_minima(self.local.objective, basis, chunk, box)))
                advance(self.size)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(starts)], *parts)

    def _slope(self, position: int, name: str, steps: np.ndarray) -> np.ndarray:
        def estimate(shifts: np.ndarray) -> np.ndarray:
            return self.local.to_estimates(self.local.theta + shifts)[:, position]

        change = (estimate(np.diag(steps)) - estimate(-np.diag(steps))) / 2
        probe = np.cos(np.arange(len(steps)))
        level = (probe - change * (probe @ change) / (change @ change)) * steps
        if not np.ptp(estimate(np.outer([-1, 0, 1], level))) < 1e-5 * np.linalg.norm(change):
            raise InputError(
                f"{name} cannot be profiled, because it combines several of the model's "
                "parameters in a nonlinear way. Use its standard error."
            )
        return change / np.where(steps > 0, steps, 1)

    def _axis(self, position: int, pivot: int, scale: float) -> Axis:
        def value(u: np.ndarray) -> np.ndarray:
            shifts = np.multiply.outer(np.ravel(u) - self.centre[pivot], self.basis[:, pivot])
            with np.errstate(all="ignore"):
                return self.local.to_estimates(self.local.theta + shifts)[:, position].reshape(
                    np.shape(u)
                )

        lower, upper = self.local.box.lower[pivot], self.local.box.upper[pivot]
        ends = value(np.clip([lower, upper], -1e200, 1e200))
        ends = np.where(np.abs(ends) > 1e100, np.copysign(np.inf, ends), ends)
        return Axis(
            self.centre[pivot], scale if scale > 0 else np.nan, lower, upper, value, tuple(ends)
        )
