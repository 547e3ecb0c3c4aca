"""What a fitted mixture holds, and what the functions of a fit need from it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxglm._runtime import lazy
from jaxglm.engine.mixture.driver import STARTS, refit, solve
from jaxglm.engine.mixture.layout import Parameters
from jaxglm.engine.mixture.search import Outcomes
from jaxglm.engine.status import Status, status_named
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame, pad
from jaxglm.models.base import Fit, Note, Refit
from jaxglm.models.censoring import Bounds
from jaxglm.models.estimability import (
    free_directions,
    not_estimable,
)
from jaxglm.models.glm.notes import aliasing_notes
from jaxglm.models.mixture.notes import distinct_optima, rival_notes, status_notes
from jaxglm.models.mixture.parameters import Catalogue, flatten
from jaxglm.models.mixture.problem import MixtureProblem, Options, Units
from jaxglm.models.mixture.rows import MixtureRows
from jaxglm.models.response import check_response


class Found(NamedTuple):
    """The outcome of a search. Flat arrays follow `flatten(params)`.

    Attributes
    ----------
    escaping : flat bool array
        Under separation, the parameters that have no finite estimate.
    mc_error, draws : flat array and (steps,) array, or None
    """

    params: Parameters
    cov: np.ndarray
    loglik: float
    status: Status
    trace: np.ndarray
    starts: Outcomes
    escaping: np.ndarray
    mc_error: np.ndarray | None
    draws: np.ndarray | None


class MixtureState(Fit):
    _problem: MixtureProblem
    _options: Options
    _found: Found

    def __init__(
        self, frame: ModelFrame, problem: MixtureProblem, options: Options, found: Found
    ) -> None:
        family, layout = problem.family, problem.layout
        if layout.spread is not None:
            values = getattr(found.params, layout.spread)
            common = layout.shared_spread or layout.components == 1
            family = family.with_values(
                {layout.spread: float(values[0]) if common else values.copy()}
            )
        super().__init__(
            family=family,
            status=found.status,
            _frame=frame,
            _problem=problem,
            _options=options,
            _found=found,
        )

    @classmethod
    def of(
        cls, frame: ModelFrame, family: Family, options: Options, given: Sequence[Any] = ()
    ) -> Self:
        """Fit without warning. `given` holds further starts: `Parameters`, or (n, K) posteriors."""
        if not given and options.starts < 1:
            raise InputError(
                f"starts must be a whole number of at least 1, not {options.starts!r}."
            )
        problem = MixtureProblem.of(frame, family, options)
        solution = solve(problem.sample, options.algorithm(), options.starts, options.seed, given)
        status, steps = Status(int(solution.status)), int(solution.steps)
        if status == Status.NO_START and not options.starts:
            raise InputError(
                "No start gives every row a valid mean in every component. Check the coefficients "
                "in starts= against the link."
            )
        if status in (Status.NO_START, Status.INVALID_INPUT):
            raise InputError(status.message)
        drift = np.abs(flatten(solution._drift))
        found = Found(
            *(
                solution.params,
                solution.cov,
                float(solution.loglik),
                status,
                solution.trace[:steps],
            ),
            starts=solution.starts,
            escaping=(status == Status.SEPARATION) & (drift > 1e-3 * drift.max()),
            mc_error=None if solution.mc_error is None else flatten(solution.mc_error),
            draws=None if solution.draws is None else solution.draws[:steps],
        )
        fit = cls(frame, problem, options, found)
        fit.__dict__["_posterior"] = solution.posterior
        return fit

    # The used rows.

    @property
    def _bounds(self) -> Bounds:
        return self._problem.bounds

    @property
    def _rows(self) -> MixtureRows:
        problem = self._problem
        return MixtureRows(
            problem.family,
            self._found.params,
            problem.X,
            problem.membership,
            problem.offset,
            problem.units,
        )

    @property
    def _eta(self) -> np.ndarray:
        return self._rows.eta

    @lazy
    def _posterior(self) -> np.ndarray:
        return self._rows.posterior(self._bounds)

    # Estimates.

    @lazy
    def _catalogue(self) -> Catalogue:
        frame, constant = self._frame, self._problem.membership is None
        membership = None if constant else frame.extra_predictors["membership"].columns
        return Catalogue(self._problem.layout, frame.predictor.columns, membership)

    @lazy
    def _estimates(self) -> pd.Series:
        free = self._catalogue.free
        return pd.Series(flatten(self._found.params)[free], self._catalogue.names[free].tolist())

    @lazy
    def _covariance(self) -> np.ndarray:
        return self._found.cov[np.ix_(self._catalogue.free, self._catalogue.free)]

    @property
    def _n_coef(self) -> int:
        return self._catalogue.n_coef

    @lazy
    def _optima(self) -> pd.DataFrame:
        resolution = {"auto": 1e-5, "em": 1e-3, "mcem": 0.05}[self._options.method]
        return distinct_optima(self._found.starts, resolution)

    @lazy
    def _notes(self) -> list[Note]:
        frame, found, free = self._frame, self._found, self._catalogue.free
        notes = check_response(frame, self._problem.family)
        notes += aliasing_notes(self._estimates.index[self._estimates.isna()].tolist())
        escaping = self._catalogue.names[free][found.escaping[free]].tolist()
        notes += status_notes(self.status, self._options.method, found.params, escaping)
        return notes + rival_notes(self._optima, self.status)

    def _not_estimable(self, rows: Any) -> np.ndarray:
        doubtful = super()._not_estimable(rows)
        if self._problem.membership is not None and np.isnan(self._found.params.membership).any():
            own = self._frame.extra_predictors["membership"]
            directions = free_directions(own.padded, pad(np.ones(own.n), 0.0))
            doubtful |= not_estimable(rows.extra_designs["membership"], own.design, directions)
        return doubtful

    # Refits.

    def _refit(self, frequencies: np.ndarray, start: np.ndarray | None = None) -> Refit:
        frame, catalogue, own = self._frame, self._catalogue, self._estimates.to_numpy()
        units = Units.from_weights(
            self.family, frame.weights, frame.response.trials, frequencies, None
        )
        params, step, status = refit(
            self._problem.sample,
            units.copies,
            catalogue.parameters(own if start is None else start),
        )
        estimates = np.where(np.isnan(own), np.nan, flatten(params)[catalogue.free])
        return Refit(estimates, np.abs(flatten(step)[catalogue.free]), status)

    def _at_maximum(self) -> Self:
        if self._options.method != "mcem":
            return self
        options = dataclasses.replace(_exact(self._options), starts=0)
        return self.of(self._frame, self._problem.family, options, [self._found.params])

    def _loglik_at(self, estimates: np.ndarray) -> np.ndarray:
        each = (
            dataclasses.replace(self._rows, params=self._catalogue.parameters(e)) for e in estimates
        )
        return np.array([rows.loglik(self._bounds) for rows in each])

    def _with_frame(self, frame: ModelFrame) -> Self:
        """Starts from this fit's posterior too, so that both are at the same kind of maximum."""
        return self.of(frame, self._problem.family, self._options, [self._posterior])

    def _with_components(self, components: int, frame: ModelFrame | None = None) -> Self:
        """The same model with another number of components, at its exact maximum."""
        options = dataclasses.replace(
            self._options, components=components, starts=self._options.starts or STARTS
        )
        return self.of(frame or self._frame, self._problem.family, _exact(options))

    @property
    def _fixed_structure(self) -> dict[str, Any]:
        return {"components": self._options.components}

    # Saving.

    def _to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        found, starts = self._found, self._found.starts
        options = {"family": self._problem.family, **dataclasses.asdict(self._options)}
        return options, {
            **found.params._asdict(),
            "vcov": found.cov,
            "loglik": found.loglik,
            "status": str(found.status),
            "trace": found.trace,
            "start_loglik": starts.loglik,
            "start_status": [str(Status(int(status))) for status in starts.status],
            "start_steps": starts.steps,
            "escaping": found.escaping,
            "mc_error": found.mc_error,
            "draws": found.draws,
        }

    @classmethod
    def _from_saved(
        cls, frame: ModelFrame, options: dict[str, Any], estimates: dict[str, Any]
    ) -> Self:
        settings = Options(
            **{field.name: options[field.name] for field in dataclasses.fields(Options)}
        )
        statuses: Any = np.array([status_named(word) for word in estimates["start_status"]])
        found = Found(
            Parameters(*(estimates[name] for name in Parameters._fields)),
            *(
                estimates["vcov"],
                estimates["loglik"],
                status_named(estimates["status"]),
                estimates["trace"],
            ),
            Outcomes(estimates["start_loglik"], statuses, estimates["start_steps"]),
            *(estimates["escaping"], estimates["mc_error"], estimates["draws"]),
        )
        return cls(frame, MixtureProblem.of(frame, options["family"], settings), settings, found)


def _exact(options: Options) -> Options:
    """The same options, without Monte Carlo error."""
    if options.method != "mcem":
        return options
    return dataclasses.replace(options, method="auto", draws="auto", tol=None)
