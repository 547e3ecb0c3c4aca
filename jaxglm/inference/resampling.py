"""The ways to draw new data from a fit, each with the influence values that BCa needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxglm._compile import staged
from jaxglm._pytree import replace
from jaxglm.engine import simulation
from jaxglm.engine.model import Bounds, Model
from jaxglm.engine.seeds import stream
from jaxglm.errors import InputError
from jaxglm.results.censoring import as_recorded, limits_of
from jaxglm.results.covariance import of_groups
from jaxglm.results.fitted import Fitted
from jaxglm.results.refit import Refits, refit_each
from jaxglm.results.response import is_fractional

#: With more units than this, the jackknife deletes random groups of them.
_MOST_DELETIONS = 1000


class Perturbations(NamedTuple):
    """Estimates, (m, P), that differ from the fit's by `sign` times an influence value each."""

    estimates: np.ndarray
    weights: np.ndarray
    sign: int


class Units:
    """Draw rows, or whole clusters, with replacement. A replicate is a vector of frequencies."""

    def __init__(self, fit: Fitted, clusters: np.ndarray | None, entropy: Any) -> None:
        self.fit, self.clusters, self.entropy = fit, clusters, entropy
        #: How many copies of each unit the data hold.
        self.copies = _copies(fit) if clusters is None else np.ones(clusters.max() + 1, int)

    def draw(self, replicate: int) -> np.ndarray:
        units, total, rng = len(self.copies), self.copies.sum(), stream(self.entropy, 1 + replicate)
        if total == units:
            return np.bincount(rng.integers(units, size=units), minlength=units)
        return rng.multinomial(total, self.copies / total)

    def refits(self, count: int) -> Refits:
        return self._refit(self.draw, count, "Bootstrap")

    def perturbations(self, count: int) -> Perturbations:
        """The jackknife. BCa takes only its skewness, which survives random grouping."""
        units = len(self.copies)
        if units <= _MOST_DELETIONS:
            members, weights = list(np.arange(units)[:, None]), self.copies
        else:
            shuffled = stream(self.entropy, 0).permutation(np.repeat(np.arange(units), self.copies))
            members, weights = np.array_split(shuffled, _MOST_DELETIONS), np.ones(_MOST_DELETIONS)

        def remaining(k: int) -> np.ndarray:
            return self.copies - np.bincount(members[k], minlength=units)

        return Perturbations(self._refit(remaining, len(members), "Jackknife").found, weights, -1)

    def _refit(self, counts: Callable[[int], np.ndarray], number: int, description: str) -> Refits:
        model = self.fit.model

        def changed(k: int) -> Model:
            if self.clusters is None:
                return model.with_rows(frequencies=counts(k))
            return model.resampled(counts(k)[self.clusters])

        return refit_each(self.fit, changed, number, description)


class Simulations:
    """Draw new responses from the fitted distribution, censored as the data were."""

    def __init__(self, fit: Fitted, entropy: Any) -> None:
        fit.require("distribution", "The parametric bootstrap draws responses. Use method='cases'.")
        if "dispersion" not in fit.model.predictors and not np.all(fit.dispersion > 0):
            raise InputError("The fit has no positive dispersion, so there is nothing to draw.")
        frame, copies = fit.frame, _copies(fit)
        simulation.check_draws(1, copies.sum())
        rows, self.entropy, self.limits = np.repeat(np.arange(len(copies)), copies), entropy, None
        if frame.response.is_censored:
            limits = limits_of(frame, fit.family, frame, frame.data, None, None)
            self.limits = [limit[rows] for limit in limits]
        self.fit = fit if (copies == 1).all() else fit.with_each_copy(rows)

    def refits(self, count: int) -> Refits:
        return refit_each(self.fit, self._draw, count, "Bootstrap", "y")

    def perturbations(self, count: int) -> Perturbations:
        """A short way along each replicate's score, whose skewness gives the acceleration."""
        local = self.fit.local
        if local is None or self.fit.glm is None:
            raise InputError(
                "A parametric BCa interval needs a GLM whose estimate is a smooth maximum of its "
                "likelihood. Use kind='percentile', or method='cases'."
            )
        objective, theta, box = local.objective, local.theta, jax.device_get(local.box)
        inside = box.free & (theta > box.lower) & (theta < box.upper)
        hessian = np.asarray(_evaluate(objective, objective.rows.y, theta).hessian)
        draws = (self._draw(k).rows.y for k in range(count))
        gradients = np.array([_evaluate(objective, y, theta).gradient for y in draws])[:, inside]
        steps = np.zeros((count, len(theta)))
        steps[:, inside] = -np.linalg.solve(hessian[np.ix_(inside, inside)], gradients.T).T
        return Perturbations(local.to_estimates(theta + 1e-4 * steps), np.full(count, 1 / count), 1)

    def _draw(self, replicate: int) -> Model:
        fit, seed = self.fit, int(stream(self.entropy, 1 + replicate).integers(2**62))
        y = fit.method.draw(fit, 1, seed)[:, 0]
        return fit.model.with_bounds(
            Bounds.at(y) if self.limits is None else as_recorded(y, *self.limits)
        )


def _copies(fit: Fitted) -> np.ndarray:
    frame = fit.frame
    if (fractional := is_fractional(frame.frequencies)).any():
        raise InputError(
            "The bootstrap draws each copy of a row, but the frequency is not a whole number in "
            f"{frame.describe_rows(fractional)}. Give such values as weights=."
        )
    return np.rint(frame.frequencies).astype(int)


@staged
def _evaluate(objective: Any, y: Any, theta: Any) -> Any:
    return replace(objective, rows=replace(objective.rows, y=y)).evaluate(theta)


def cluster_codes(fit: Fitted, given: Any, role: str) -> np.ndarray | None:
    """Each used row's cluster, from 0: by `given`, or else the fit's own clusters or groups."""
    frame, groups = fit.frame, fit.model.groups
    labels = (
        frame.extra_columns.get("cluster", groups) if given is None else frame.column(given, role)
    )
    if labels is None:
        return None
    codes = pd.factorize(labels)[0]
    if codes.max() == 0:
        raise InputError(f"{role} has the same value in every row, but at least two are needed.")
    return codes if groups is None else of_groups(codes, groups)[groups]
