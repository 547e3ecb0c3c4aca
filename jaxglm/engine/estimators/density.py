"""Maximise a likelihood about which nothing is known but its derivatives."""

from typing import Any

import numpy as np

from jaxglm._runtime import epsilon
from jaxglm.engine import elementwise, existence
from jaxglm.engine.density import UNSTEADY
from jaxglm.engine.estimators.likelihood import Search
from jaxglm.engine.newton import Minimum
from jaxglm.engine.status import Status, is_converged


class DensitySearch(Search):
    """Without a known support, whether the maximum exists shows only in the curvature."""

    def impossible_at_start(self) -> np.ndarray:
        """The rows whose log density is not finite there."""
        values = dict(zip(self.parameter_names, self.start[self.p :], strict=True))
        y, eta = self.model.bounds.values, self._eta(self.start)[: self.n]
        return ~np.isfinite(elementwise.log_prob(self.family.with_values(values), y, eta, 1, 1))

    def _judge(
        self, minimum: Any, status: Status, on_edge: np.ndarray, infinite: np.ndarray
    ) -> tuple[Status, np.ndarray]:
        if existence.null_directions(self.design, self._live, np.asarray(self.basis.free)).size:
            return Status.SINGULAR, on_edge
        if not is_converged(status):
            return status, on_edge
        before, after = (self._variances(m) for m in (minimum, self._descend(minimum.theta)))
        infinite[:] = escaping_parameters(before, after)
        inside = np.ix_(minimum.interior, minimum.interior)
        if infinite.any():
            return Status.SEPARATION, on_edge
        flat = flat_parameters(minimum.evaluation.hessian[inside]).any() or np.isnan(after).any()
        return Status.SINGULAR if flat else status, on_edge

    def _root(self, minimum: Minimum) -> np.ndarray:
        # A search that ends as singular holds a positive definite substitute for the Hessian.
        root = super()._root(minimum)
        return root * np.nan if minimum.status == Status.SINGULAR else root

    def _variances(self, minimum: Minimum) -> np.ndarray:
        root = self._root(minimum)
        root[: self.p] = self.basis.transform @ root[: self.p]
        return np.sum(root**2, axis=1)


def flat_parameters(hessian: np.ndarray) -> np.ndarray:
    """The parameters that move along a direction in which the likelihood does not curve down."""
    if not np.isfinite(hessian).all():
        return np.ones(len(hessian), bool)
    sizes = np.sqrt(np.abs(np.diag(hessian)))
    sizes[sizes == 0] = 1
    values, vectors = np.linalg.eigh(hessian / sizes / sizes[:, None])
    # Below such an eigenvalue, 1e-12 in double precision, rounding rules.
    return np.linalg.norm(vectors[:, values < epsilon() ** 0.767], axis=1) > 1e-3


def escaping_parameters(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The parameters that run to infinity, from their variances around the solver's last step.

    At a maximum that step is a tiny part of a standard error, and changes no variance. Where the
    likelihood only levels off it is as tiny, but the curvature keeps falling by a constant factor.
    """
    return np.abs(after - before) > UNSTEADY * before
