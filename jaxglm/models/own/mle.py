"""Maximum likelihood for any model of independent rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxglm._checks import check_choice
from jaxglm._runtime import double_precision, lazy
from jaxglm.engine import row_likelihood
from jaxglm.engine.chunks import map_chunks
from jaxglm.engine.newton import Box, Minimum, descend
from jaxglm.engine.row_likelihood import DataRows, RowLikelihood, RowModel
from jaxglm.engine.rowwise import fetch
from jaxglm.engine.status import Status, is_converged
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame, bucket, frame_without_response, pad
from jaxglm.models.base import Fit, LocalModel, Note, Refit
from jaxglm.models.own.mle_input import read_data, read_parameters, traced_model
from jaxglm.models.own.regularity import escaping_parameters, flat_parameters, search_notes
from jaxglm.models.placement import found_in, placed
from jaxglm.models.summary import Summary, number

#: The search ends with a Newton step under this many standard errors, which leaves its square.
_TOLERANCE = 1e-7
_NO_RESPONSE = (
    "A fit from jaxglm.mle knows no response, so this does not apply. It works with profile, "
    "influence, wald_test, bootstrap and cross_validate; compare fits by `aic`."
)


@double_precision
def mle(
    log_prob: Callable[[Any, Any], Any],
    init: Any,
    data: Any,
    *,
    frequencies: Any = None,
    mesh: Any = None,
    dtype: Any = "float64",
) -> "MLEFit":
    """Maximise Σ ``log_prob(params, row)`` by L-BFGS, and finish by Newton's method.

    Parameters
    ----------
    log_prob : function
        One row's log-likelihood: pure, twice differentiable, and written with `jax.numpy`.
    init : pytree of numbers and arrays
        Where the search starts; it finds a local maximum. Parameters have no bounds, so give a
        positive one by its logarithm. The labels of a Series name its entries.
    data : pytree of arrays with rows first, or a data frame
        `row` has the same structure without the first axis. A data frame gives a dict of its
        numeric columns. No rows are dropped for missing values.
    frequencies : column name or array, optional
        How many times each row was observed.
    mesh, dtype
        As in `jaxglm.glm`.
    """
    start, structure, shapes = read_parameters(init)
    tree, table = read_data(data)
    if isinstance(frequencies, str) and isinstance(tree, dict) and frequencies in tree:
        frequencies = tree[frequencies]
    frame = _frame_for(table, frequencies)
    tree = jax.tree.map(lambda a: a[frame.used], tree)
    model = traced_model(log_prob, start.to_numpy(), structure, shapes, tree)
    problem = _Problem(model, tree, frame.frequencies)
    with placed(mesh, dtype, bucket(frame.n_used)):
        fit = MLEFit(frame, problem, problem.search(start.to_numpy(), frame), start.index)
    found_in(dtype, fit)._warn()
    return fit


class _RowsOnly(ModelFrame):
    """A frame that refuses the functions which judge a regression by its response."""

    @property
    def response(self) -> Any:
        raise InputError(_NO_RESPONSE)


def _frame_for(table: pd.DataFrame, frequencies: Any) -> ModelFrame:
    """A frame of the rows, their labels and their frequencies. Its formula means nothing."""
    frame = frame_without_response("~ 1", table, frequencies=frequencies, context={}, quiet=True)
    rows = object.__new__(_RowsOnly)
    vars(rows).update(vars(frame), formula=None)
    return rows


class _Outcome(NamedTuple):
    minimum: Minimum
    status: Status
    covariance: np.ndarray
    #: The parameters that escape, or along which the likelihood is flat.
    doubtful: np.ndarray


class _Problem(NamedTuple):
    model: RowModel
    data: Any
    frequencies: np.ndarray

    def objective(self) -> RowLikelihood:
        # The rows that do not count copy one that does, since their own may have no likelihood.
        frequencies = pad(self.frequencies, 0.0)
        source = np.where(frequencies > 0, np.arange(len(frequencies)), np.argmax(frequencies))
        data = jax.tree.map(lambda a: a[source], self.data)
        return RowLikelihood(DataRows(data, frequencies), self.model)

    def search(self, start: np.ndarray, frame: ModelFrame) -> _Outcome:
        objective = self.objective()
        values, scores = self.scores(start)
        if (bad := ~np.isfinite(values)).any():
            raise InputError(
                f"log_prob is not finite at init in {frame.describe_rows(bad)}. Remove rows with "
                "missing values, or start from parameters under which every row is possible."
            )
        if (bad := ~np.isfinite(scores).all(axis=1)).any():
            raise InputError(
                f"The gradient of log_prob is not finite at init in {frame.describe_rows(bad)}. "
                "Both branches of jnp.where are differentiated, so keep both finite; and start "
                "away from points such as sqrt(0)."
            )
        spread = np.sqrt(np.average(scores**2, axis=0, weights=self.frequencies))
        near = row_likelihood.lbfgs(objective, start, 1 / np.where(spread > 0, spread, 1))
        outcome = self.polish(fetch(near))
        if is_converged(outcome.status):
            return outcome
        # A long first step of L-BFGS can end on a plateau that Newton's method stays clear of.
        direct = self.polish(start)
        return direct if not direct.minimum.evaluation.value > _value(outcome) else outcome

    def polish(self, start: np.ndarray) -> _Outcome:
        objective, box = self.objective(), _open_box(len(start))

        def newton(theta: Any) -> Any:
            return fetch(descend(objective, theta, box, _TOLERANCE))

        minimum = newton(start)
        status, hessian = Status(int(minimum.status)), minimum.evaluation.hessian
        if not is_converged(status):
            # The solver may have ended on a positive definite substitute.
            hessian = fetch(row_likelihood.information(objective, minimum.theta))
        doubtful = flat_parameters(hessian)
        if doubtful.any():
            status = Status.SINGULAR if is_converged(status) else status
            return _Outcome(minimum, status, np.full(hessian.shape, np.nan), doubtful)
        covariance = np.linalg.inv(hessian)
        if is_converged(status):
            further = np.linalg.inv(newton(minimum.theta).evaluation.hessian)
            doubtful = escaping_parameters(np.diag(covariance), np.diag(further))
            status = Status.SEPARATION if doubtful.any() else status
        return _Outcome(minimum, status, (covariance + covariance.T) / 2, doubtful)

    def scores(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, scores = fetch(row_likelihood.row_scores(self.objective(), theta))
        return values[: len(self.frequencies)], scores[: len(self.frequencies)]


def _value(outcome: _Outcome) -> float:
    """Minus the log-likelihood, less a margin within which two searches count as equal."""
    return float(outcome.minimum.evaluation.value) - 1e-9


def _open_box(size: int) -> Box:
    infinite = np.full(size, np.inf)
    return Box(np.ones(size, bool), -infinite, infinite)


class _AnyLikelihood(Family):
    """Stands where other fits have their family."""

    @property
    def link(self) -> Any:
        raise InputError(_NO_RESPONSE)

    def __repr__(self) -> str:
        return "log_prob"


class MLEFit(Fit):
    """A likelihood maximised by `jaxglm.mle`.

    `coef`, `se` and the other tables list the entries of the pytree by name, such as "beta[0]".
    """

    _problem: _Problem
    _outcome: _Outcome
    _names: pd.Index

    def __init__(
        self, frame: ModelFrame, problem: _Problem, outcome: _Outcome, names: pd.Index
    ) -> None:
        if outcome.status == Status.NO_START:
            raise InputError(
                "The second derivatives of log_prob are not finite at init, nor where L-BFGS went "
                "from there. It must be twice differentiable."
            )
        super().__init__(
            family=_AnyLikelihood(),
            status=outcome.status,
            _frame=frame,
            _problem=problem,
            _outcome=outcome,
            _names=names,
        )

    def __repr__(self) -> str:
        return f"<MLEFit of {self._function}; {len(self._names)} parameters; {self.status}>"

    @property
    def params(self) -> Any:
        """The estimate as a pytree like `init`, of NumPy arrays."""
        return self._problem.model.params(self._estimates.to_numpy().copy())

    @property
    def loglik(self) -> float:
        return -float(self._outcome.minimum.evaluation.value)

    @property
    def df_resid(self) -> float:
        return self.nobs - self._n_parameters

    @double_precision
    def vcov(self, kind: str | None = None) -> pd.DataFrame:
        """The inverse of the "observed" information (the default), or the "HC0" sandwich."""
        check_choice("kind", kind, [None, "observed", "HC0"])
        matrix = self._covariance
        if kind == "HC0":
            changes = self._problem.scores(self._estimates.to_numpy())[1] @ matrix
            matrix = changes.T * self._frame.frequencies @ changes
        return pd.DataFrame(matrix, self._names, self._names, copy=True)

    def summary(self) -> Summary:
        """The estimates, their tests and the fit's statistics, for a terminal or a notebook."""
        facts = {
            "Function": self._function,
            "Observations": number(self.nobs),
            "Status": str(self.status),
            "Standard errors": "observed information",
        }
        statistics = {
            "Log-likelihood": number(self.loglik),
            "AIC, BIC": f"{number(self.aic)}, {number(self.bic)}",
        }
        tables = {"Parameters": self._coefficient_table()}
        notes = [note.message for note in self._notes]
        return Summary("Maximum likelihood", facts, tables, statistics, notes)

    def residuals(self, *args: Any, **options: Any) -> pd.Series:
        """Refused, since `log_prob` does not say what the response is."""
        raise InputError(_NO_RESPONSE)

    def save(self, path: Any) -> None:
        """Refused, since a saved fit holds no code."""
        raise InputError("This fit cannot be saved, because log_prob is code. Pickle it instead.")

    @property
    def _function(self) -> str:
        return getattr(self._problem.model.log_prob, "__name__", "log_prob")

    @lazy
    def _estimates(self) -> pd.Series:
        return pd.Series(self._outcome.minimum.theta, self._names)

    @property
    def _covariance(self) -> np.ndarray:
        return self._outcome.covariance

    @property
    def _n_coef(self) -> int:
        return len(self._names)

    @lazy
    def _notes(self) -> list[Note]:
        return search_notes(self.status, self._names[self._outcome.doubtful].tolist())

    def _refit(self, frequencies: np.ndarray, start: np.ndarray | None = None) -> Refit:
        problem = self._problem._replace(frequencies=np.asarray(frequencies, float))
        minimum, status, *_ = problem.polish(self._estimates.to_numpy() if start is None else start)
        return Refit(np.asarray(minimum.theta), np.abs(minimum.step), status)

    def _loglik_at(self, estimates: np.ndarray) -> np.ndarray:
        objective = jax.device_put(self._problem.objective())
        return -map_chunks(lambda part: row_likelihood.losses(objective, part), (estimates,), 32)

    def _own_logliks(self, estimates: np.ndarray) -> np.ndarray:
        """Each used row's log-likelihood at its own row of `estimates`."""
        values = row_likelihood.own_logliks(self._problem.objective(), pad(estimates))
        return np.asarray(values)[: len(estimates)]

    def _local_model(self) -> LocalModel:
        theta, objective = self._estimates.to_numpy(), self._problem.objective()
        return LocalModel(objective, theta, _open_box(len(theta)), np.array)  # type: ignore[arg-type]
