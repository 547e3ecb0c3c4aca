"""A GLM whose family gives only its log density."""

from typing import Any, Self

import numpy as np
import pandas as pd

from jaxglm._checks import check_choice
from jaxglm._runtime import double_precision, lazy
from jaxglm.engine import elementwise, existence
from jaxglm.engine import intervals as prediction
from jaxglm.engine.newton import Minimum
from jaxglm.engine.rowwise import squared_norms
from jaxglm.engine.status import Status, is_converged
from jaxglm.errors import BoundaryWarning, InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.models.base import LocalModel, Note, critical_value
from jaxglm.models.censoring import bounds_of
from jaxglm.models.glm.notes import aliasing_notes
from jaxglm.models.likelihood.problem import LikelihoodProblem
from jaxglm.models.likelihood.result import LikelihoodFit
from jaxglm.models.own.regularity import escaping_parameters, flat_parameters, search_notes, tracing


def assemble_custom(frame: ModelFrame, family: Family, **options: Any) -> "CustomFit":
    """Check, solve and build the fit. `options` are those of `glm` that such a family lacks."""
    if given := [name for name, value in options.items() if value not in (None, False)]:
        way_out = "jaxglm.bootstrap gives standard errors that do not rest on the model."
        if given[0] not in ("cov", "cluster", "lags"):
            way_out = "For a model beyond that, use jaxglm.mle."
        raise InputError(
            f"{family.name} is known only by its log density, so it cannot take {given[0]}=. "
            + way_out
        )
    with tracing(f"{family.name}.log_density"):
        problem = CustomProblem.of(frame, family, bounds_of(frame, family))
    outcome = problem.solve()
    if outcome.status == Status.NO_START:
        raise InputError(problem.why_no_start(frame))
    return CustomFit(frame, family, outcome, problem.parameter_names, _problem=problem)


class CustomProblem(LikelihoodProblem):
    """Without a known support, whether the maximum exists shows only in the curvature."""

    def why_no_start(self, frame: ModelFrame) -> str:
        n, family = self.n, self.family
        values = dict(zip(self.parameter_names, self.start[self.p :], strict=True))
        y, eta = self.objective.rows.lower[:n], self._eta(self.start)[:n]
        bad = ~np.isfinite(elementwise.log_prob(family.with_values(values), y, eta, 1, 1))
        what = "The derivatives of the log density are not finite"
        if bad.any():
            what = f"The log density is not finite in {frame.describe_rows(bad)}"
        return (
            f"{what} at any start that was tried for {family.name}. Check that it allows these "
            f"values of `{frame.response.name}`, that the link keeps mu in its range, and the "
            "lower=, upper= and start= of each Parameter."
        )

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


class CustomFit(LikelihoodFit):
    """What `jaxglm.glm` returns for a `CustomFamily`.

    Attributes
    ----------
    family : CustomFamily
        With the estimated parameters filled in.
    status : Status
    """

    _title = "Generalized linear model"

    @property
    def fitted(self) -> pd.Series:
        """μ, indexed like the data."""
        return self.predict().rename("fitted")

    def residuals(self, kind: str = "response", *, seed: int | None = 0) -> pd.Series:
        """y − μ, indexed like the data. The other kinds need more than a log density."""
        if kind != "response":
            raise InputError(
                f"{self.family.name} has only a log density, so its only kind of residuals is "
                f"'response', not {kind!r}, and jaxglm.plot cannot judge it. Plot fit.residuals() "
                "against fit.fitted, or plot jaxglm.influence(fit)."
            )
        return self._frame.expand(self._frame.response.values, name=kind) - self.fitted.to_numpy()

    @double_precision
    def predict(
        self,
        data: Any = None,
        *,
        scale: str = "response",
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
    ) -> Any:
        """μ, or with ``scale="link"`` the linear predictor, for new rows or for the fit's own.

        Returns
        -------
        Series, or with ``interval="confidence"`` a DataFrame of `estimate`, `se`, `lower`, `upper`.
        """
        check_choice("scale", scale, ["response", "link"])
        check_choice(f"For {self.family.name}, interval", interval, [None, "confidence"])
        rows, design, eta, _ = self._rows(data, offset, None)
        estimate, slope = eta, 1.0
        if scale == "response":
            estimate, slope = elementwise.mean_and_slope(self.family, eta)
        if interval is None:
            return rows.expand(estimate, name="prediction")
        se = np.sqrt(squared_norms(design, self._outcome.root[: self._n_coef]))
        margin = critical_value(level, np.inf) * se
        ends = eta - margin, eta + margin
        if scale == "response":
            ends = prediction.confidence_interval(self.family, eta, margin)
        table = np.column_stack([estimate, np.abs(slope) * se, *ends])
        return rows.expand(table, columns=["estimate", "se", "lower", "upper"])

    def save(self, path: Any) -> None:
        """Refused, since a saved fit holds no code."""
        raise InputError(
            f"This fit cannot be saved, because {self.family.name} is code of your own. Pickle it."
        )

    @lazy
    def _problem(self) -> CustomProblem:
        return CustomProblem.of(self._frame, self._requested, self._bounds)

    def _with_frame(self, frame: ModelFrame) -> Self:
        return assemble_custom(frame, self._requested)  # type: ignore[return-value]

    def _local_model(self) -> LocalModel:
        problem = self._problem
        theta = problem.to_theta(self._outcome.estimates)
        return LocalModel(problem.objective, theta, problem.box, problem.to_estimates)

    def _solution_notes(self) -> list[Note]:
        outcome, estimates, p = self._outcome, self._estimates, self._n_coef
        notes = aliasing_notes(estimates.index[estimates.isna()].tolist())
        notes += search_notes(self.status, estimates.index[outcome.infinite != 0].tolist())
        if self.converged:
            for name, value in estimates.iloc[p:][~outcome.root[p:].any(axis=1)].items():
                message = f"The estimate {name} = {value:g} lies on the boundary of its range, so "
                notes.append(Note(message + "it has no standard error.", BoundaryWarning))
        return notes
