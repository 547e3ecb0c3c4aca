"""The ways to draw new data from a fit, each with the influence values that BCa needs."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxglm._compile import compiled
from jaxglm._pytree import replace
from jaxglm.engine import simulation
from jaxglm.engine.seeds import stream
from jaxglm.errors import InputError
from jaxglm.formula import pad
from jaxglm.models.base import Fit, check_converged
from jaxglm.models.batch.refits import Refits, refit_each, take_rows
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.response import is_fractional

#: With more units than this, the jackknife deletes random groups of them.
_MOST_DELETIONS = 1000


class Perturbations(NamedTuple):
    """Estimates, (m, P), that differ from the fit's by `sign` times an influence value each."""

    estimates: np.ndarray
    weights: np.ndarray
    sign: int


class Units:
    """Draw rows, or whole clusters, with replacement. A replicate is a vector of frequencies."""

    def __init__(self, fit: Fit, clusters: np.ndarray | None, entropy: Any) -> None:
        self.fit, self.clusters, self.entropy = fit, clusters, entropy
        #: How many copies of each unit the data hold.
        self.copies = _copies(fit) if clusters is None else np.ones(clusters.max() + 1, int)

    def refits(self, count: int) -> Refits:
        units, total = len(self.copies), self.copies.sum()

        def draw(replicate: int) -> np.ndarray:
            rng = stream(self.entropy, 1 + replicate)
            if total == units:
                return np.bincount(rng.integers(units, size=units), minlength=units)
            return rng.multinomial(total, self.copies / total)

        return self._refit(lambda some: np.array([draw(k) for k in some]), count, "Bootstrap")

    def perturbations(self, count: int) -> Perturbations:
        """The jackknife. BCa takes only its skewness, which survives random grouping."""
        units = len(self.copies)
        if units <= _MOST_DELETIONS:
            members, weights = list(np.arange(units)[:, None]), self.copies
        else:
            shuffled = stream(self.entropy, 0).permutation(np.repeat(np.arange(units), self.copies))
            members, weights = np.array_split(shuffled, _MOST_DELETIONS), np.ones(_MOST_DELETIONS)

        def remaining(some: np.ndarray) -> np.ndarray:
            return self.copies - np.array([np.bincount(members[k], minlength=units) for k in some])

        return Perturbations(self._refit(remaining, len(members), "Jackknife").found, weights, -1)

    def _refit(self, counts: Any, number: int, description: str) -> Refits:
        def frequencies(some: np.ndarray) -> np.ndarray:
            if self.clusters is None:
                return counts(some).astype(float)
            return counts(some)[:, self.clusters] * self.fit._frame.frequencies

        return refit_each(self.fit, "frequencies", frequencies, number, description)


class Simulations:
    """Draw new responses from the fitted distribution."""

    def __init__(self, fit: Fit, entropy: Any) -> None:
        if not isinstance(fit, GLMFit) or not fit.family.has_likelihood:
            raise InputError(
                "The parametric bootstrap needs a GLM whose family can draw responses, which a "
                "quasi family, a family of your own and other models cannot. Use method='cases'."
            )
        if not fit.dispersion > 0:
            raise InputError("The fit has no positive dispersion, so there is nothing to draw.")
        self.fit, self.entropy = _one_row_for_each_copy(fit), entropy
        self.weights = self.fit._whole(self.fit._distribution_weights)

    def refits(self, count: int) -> Refits:
        def responses(some: np.ndarray) -> np.ndarray:
            return np.array([self._draw(k) for k in some])

        return refit_each(self.fit, "y", responses, count, "Bootstrap")

    def perturbations(self, count: int) -> Perturbations:
        """A short way along each replicate's score, whose skewness gives the acceleration."""
        local = self.fit._local_model()
        if local is None:
            raise InputError(
                "A parametric BCa interval needs an estimate that is a smooth maximum of a "
                "likelihood. Use kind='percentile', or method='cases'."
            )
        objective, theta, box = local.objective, local.theta, jax.device_get(local.box)
        inside = box.free & (theta > box.lower) & (theta < box.upper)
        hessian = np.asarray(_evaluate(objective, objective.rows.y, theta).hessian)
        draws = (pad(self._draw(k)) for k in range(count))
        gradients = np.array([_evaluate(objective, y, theta).gradient for y in draws])[:, inside]
        steps = np.zeros((count, len(theta)))
        steps[:, inside] = -np.linalg.solve(hessian[np.ix_(inside, inside)], gradients.T).T
        return Perturbations(local.to_estimates(theta + 1e-4 * steps), np.full(count, 1 / count), 1)

    def _draw(self, replicate: int) -> np.ndarray:
        fit, seed = self.fit, int(stream(self.entropy, 1 + replicate).integers(2**62))
        return simulation.draw(fit.family, fit._eta, self.weights, fit.dispersion, 1, seed)[:, 0]


def _copies(fit: Fit) -> np.ndarray:
    frame = fit._frame
    if (fractional := is_fractional(frame.frequencies)).any():
        raise InputError(
            "The bootstrap draws each copy of a row, but the frequency is not a whole number in "
            f"{frame.describe_rows(fractional)}. Give such values as weights=."
        )
    return np.rint(frame.frequencies).astype(int)


def _one_row_for_each_copy(fit: GLMFit) -> GLMFit:
    copies = _copies(fit)
    if (copies == 1).all():
        return fit
    simulation.check_draws(1, copies.sum())
    rows = np.repeat(np.arange(len(copies)), copies)
    frame = replace(take_rows(fit._frame, rows, fit._y[rows]), frequencies=np.ones(len(rows)))
    names = [name for name in ("design", "rows", "dispersion_design") if name in vars(fit._problem)]
    taken = {n: jax.tree.map(lambda a: pad(a[rows]), getattr(fit._problem, n)) for n in names}
    problem = replace(fit._problem, **taken).with_rows(frequencies=frame.frequencies)
    return type(fit)(frame, problem, problem.solve(fit._estimates.to_numpy()), fit._cov)


@compiled
def _evaluate(objective: Any, y: Any, theta: Any) -> Any:
    return replace(objective, rows=replace(objective.rows, y=y)).evaluate(theta)


def check_resampling(fit: Any, function: str) -> None:
    """Refuse what is not a converged fit to independent rows."""
    check_converged(fit, f"for {function} to start from")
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
