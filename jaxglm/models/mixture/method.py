"""Estimate a finite mixture by EM from many starts."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from jaxglm._checks import check_count, listing
from jaxglm._runtime import double_precision
from jaxglm.engine.estimate import Estimate, LocalModel
from jaxglm.engine.mixture import driver, search
from jaxglm.engine.mixture.driver import STARTS, Sample
from jaxglm.engine.mixture.layout import Parameters, spread_of
from jaxglm.engine.mixture.search import Outcomes
from jaxglm.engine.model import Model
from jaxglm.engine.roots import square_root
from jaxglm.engine.status import Status, is_converged, status_named
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.models.mixture import rows as on_rows
from jaxglm.models.mixture.notes import rival_notes, status_notes
from jaxglm.models.mixture.parameters import Catalogue, flatten
from jaxglm.models.mixture.result import MixtureFit, flat_covariance, flat_table
from jaxglm.models.mixture.sample import layout_of, membership_columns, sample_of
from jaxglm.models.pooled import Pooled
from jaxglm.results.fitted import Fitted
from jaxglm.results.form import Form
from jaxglm.results.law import Law
from jaxglm.results.notes import Note, aliasing_notes
from jaxglm.results.predict import warn_of_invalid
from jaxglm.results.rows import Prediction, Request, Rows
from jaxglm.results.summary import number

#: Wald intervals cover while the likelihood confirms their length to within this factor.
_BENT = 1.2
_METHODS = {"auto": "EM, then Newton's method", "em": "EM", "mcem": "Monte Carlo EM"}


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


class Prepared(NamedTuple):
    sample: Sample
    catalogue: Catalogue


@dataclass(frozen=True)
class Mixture(Pooled):
    """The estimates are the free parameters, and their `record` is a `Found`.

    `starts` counts the generated starts.
    """

    components: int = 2
    varying: str | tuple[str, ...] | None = None
    shared_dispersion: bool = False
    method: str = "auto"
    starts: int = STARTS
    seed: int | None = 0
    draws: Any = "auto"
    max_draws: int = 10_000
    max_steps: int = 1000
    tol: float | None = None
    min_dispersion: float | None = None

    function = "mixture"
    result = MixtureFit
    traits = frozenset({"joint", "components", "pooled"})
    prediction_kinds = ("marginal", "components", "membership", "posterior")

    def __post_init__(self) -> None:
        check_count("components", self.components)
        if self.seed is not None:
            check_count("seed", self.seed, least=0)
        least: Any = self.min_dispersion
        is_number = np.ndim(least) == 0 and np.asarray(least).dtype.kind in "iuf"
        if least is not None and not (is_number and 0 <= least < np.inf):
            raise InputError(f"min_dispersion must be zero or a positive number, not {least!r}.")
        self.algorithm()

    def algorithm(self) -> search.Method:
        return search.Method.checked(
            self.method, self.tol, self.max_steps, self.draws, self.max_draws
        )

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"Mixture of {self.components} component{'s' * (self.components > 1)}"

    @property
    def structure(self) -> dict[str, Any]:
        return {"components": self.components}

    def exact(self) -> Self:
        """It starts only where the Monte Carlo search ended."""
        if self.method != "mcem":
            return self
        return dataclasses.replace(self, method="auto", draws="auto", tol=None, starts=0)

    def with_components(
        self, fitted: Fitted, count: int, frame: ModelFrame | None = None
    ) -> Fitted:
        """The same model with another number of components, at its exact maximum."""
        method = dataclasses.replace(self.exact(), components=count, starts=self.starts or STARTS)
        return Fitted.of(frame or fitted.frame, fitted.requested, method)

    # Estimation.

    def prepared(self, frame: ModelFrame, model: Model) -> Prepared:
        layout, columns = layout_of(frame, model, self), membership_columns(frame)
        sample = sample_of(model, layout, columns is not None)
        return Prepared(sample, Catalogue(layout, frame.predictor.columns, columns))

    def prepare(self, fitted: Fitted) -> Prepared:
        return self.prepared(fitted.frame, fitted.model)

    def solve(self, frame: ModelFrame, model: Model, like: Any = None) -> Estimate:
        """`like` may also list further starts: `Parameters`, or (n, K) posteriors."""
        given: Sequence[Any] = like or ()
        if isinstance(like, Fitted):
            # Both fits are then at the same kind of maximum.
            same_terms = like.model is model or like.model.n != model.n
            given = [like.estimate.record.params if same_terms else like.posterior]
        if not given and self.starts < 1:
            raise InputError(f"starts must be a whole number of at least 1, not {self.starts!r}.")
        sample, catalogue = self.prepared(frame, model)
        solution = driver.solve(sample, self.algorithm(), self.starts, self.seed, given)
        status, steps = Status(int(solution.status)), int(solution.steps)
        if status == Status.NO_START and not self.starts:
            raise InputError(
                "No start gives every row a valid mean in every component. Check the coefficients "
                "in starts= against the link."
            )
        drift = np.abs(flatten(solution._drift))
        found = Found(
            *(solution.params, solution.cov, float(solution.loglik), status),
            trace=solution.trace[:steps],
            starts=solution.starts,
            escaping=(status == Status.SEPARATION) & (drift > 1e-3 * drift.max()),
            mc_error=None if solution.mc_error is None else flatten(solution.mc_error),
            draws=None if solution.draws is None else solution.draws[:steps],
        )
        return _estimate_of(found, catalogue)

    def refit(self, fitted: Fitted, model: Model, start: np.ndarray) -> Estimate:
        """Labels stay. The estimate has no record, and a covariance only on another design."""
        sample, catalogue = fitted.prepared
        if model.rows.y is not fitted.model.rows.y:
            sample = sample_of(model, sample.layout, sample.membership is not None)
        params, step, status = driver.refit(sample, model.copies, catalogue.parameters(start))
        values = flatten(params)[catalogue.free] + 0 * fitted.estimate.values
        root = None
        if model.design is not fitted.model.design and is_converged(status):
            root = driver.local_model(sample, params).root()[catalogue.free]
        return Estimate(values, np.abs(flatten(step)[catalogue.free]), status, root=root)

    def local(self, fitted: Fitted) -> LocalModel:
        near, free = _near(fitted), fitted.prepared.catalogue.free

        def to_estimates(theta: np.ndarray) -> np.ndarray:
            parts = [
                np.reshape(a, (len(theta), -1)) for a in near.to_parameters(theta) if a is not None
            ]
            return np.hstack(parts)[:, free] + 0 * fitted.estimate.values

        return LocalModel(near, near.theta, near.box, to_estimates)

    def scores(self, fitted: Fitted) -> np.ndarray:
        near, model = _near(fitted), fitted.model
        jacobian = near.jacobian(near.theta)[fitted.prepared.catalogue.free]
        root = np.linalg.lstsq(jacobian, fitted.estimate.root)[0]
        copies = model.copies if model.groups is None else model.unit_copies
        return copies[:, None] * near.unit_scores(near.theta) @ root

    # The estimates.

    def names(self, fitted: Fitted) -> tuple[list[str], list[str]]:
        catalogue = fitted.prepared.catalogue
        names = catalogue.names[catalogue.free].tolist()
        return names[: catalogue.n_coef], names[catalogue.n_coef :]

    def family_at(self, fitted: Fitted, values: np.ndarray) -> Family:
        if (name := spread_of(fitted.requested)) is None:
            return fitted.requested
        own = getattr(fitted.prepared.catalogue.parameters(values), name)
        common = fitted.prepared.sample.layout.shared_spread or self.components == 1
        return fitted.requested.with_values({name: float(own[0]) if common else own})

    def null_deviance(self, fitted: Fitted) -> float:
        """That of one component; NaN without an intercept."""
        if not fitted.frame.predictor.has_intercept:
            return np.nan
        null = self.with_components(fitted, 1, fitted.frame.with_terms())
        return null.deviance if null.converged else np.nan

    # The rows.

    def law(self, fitted: Fitted, rows: Rows, values: np.ndarray) -> Law:
        return on_rows.law_of(fitted.requested, fitted.prepared.catalogue.parameters(values), rows)

    def form(self, fitted: Fitted) -> Form:
        return fitted.prepared.catalogue.form(fitted.requested)

    def posterior(self, fitted: Fitted, values: np.ndarray) -> np.ndarray:
        return special.softmax(self._log_joint(fitted, values), axis=1)

    def unit_logliks(self, fitted: Fitted, values: np.ndarray) -> np.ndarray:
        model, totals = fitted.model, special.logsumexp(self._log_joint(fitted, values), axis=1)
        if model.groups is None:
            return model.weights.multipliers * totals
        return totals[np.unique(model.groups, return_index=True)[1]]

    def _log_joint(self, fitted: Fitted, values: np.ndarray) -> np.ndarray:
        model, law = fitted.model, self.law(fitted, fitted.rows(), values)
        return on_rows.log_joint(law, model.bounds, model.copies, model.groups)

    def residual_law(self, fitted: Fitted, seed: int | None) -> Law:
        return fitted.law if fitted.model.groups is None else on_rows.given_earlier_rows(fitted)

    def centre(self, fitted: Fitted) -> None:
        """None: each component has its own."""

    def predict(self, fitted: Fitted, rows: Rows, request: Request) -> Prediction:
        kind, scale, interval, critical = request[:4]
        if scale == "link" and kind != "components":
            raise InputError("Only a component has a linear predictor: use kind='components'.")
        if interval is not None and kind != "marginal":
            raise InputError("A confidence interval goes with kind='marginal' only.")
        law = self.law(fitted, rows, fitted.estimate.values)
        labels = pd.RangeIndex(self.components, name="component")
        if kind == "membership" or scale == "link":
            return Prediction(law.eta if scale == "link" else np.exp(law.log_masses), labels)
        if kind == "posterior" and rows.data is None:
            return Prediction(fitted.posterior, labels)
        if kind == "posterior" or not law.family.mean_is_inverse_link:
            rows.check_weights(fitted.frame)
        if kind == "posterior":
            return Prediction(on_rows.new_posterior(fitted, rows, law), labels)
        means = law.node_means()
        warn_of_invalid(fitted, rows, means)
        if kind == "components":
            return Prediction(means, labels)
        estimate, support = np.sum(np.exp(law.log_masses) * means, axis=1), law.family.support
        if interval is None:
            return Prediction(estimate)
        places = fitted.prepared.catalogue.places
        se = on_rows.marginal_errors(law, rows, places, flat_covariance(fitted))
        ends = np.clip(estimate + np.outer([-critical, critical], se), support.lower, support.upper)
        return Prediction(estimate, None, se, ends)

    # Words.

    def notes(self, fitted: Fitted) -> list[Note]:
        found, names, free = (
            fitted.estimate.record,
            fitted.estimates.index,
            fitted.prepared.catalogue.free,
        )
        notes = aliasing_notes(names[fitted.estimates.isna()].tolist())
        escaping = names[found.escaping[free]].tolist()
        notes += status_notes(fitted.status, self.method, found.params, escaping)
        return notes + rival_notes(fitted.fit.optima, fitted.status)

    @double_precision
    def wald_doubts(self, fitted: Fitted) -> list[str]:
        """At the ends of a Wald interval, twice the drop in the log-likelihood should be z²."""
        root, values = fitted.estimate.root, fitted.estimate.values
        if not fitted.converged or self.components == 1 or np.isnan(root).any():
            return []
        top, doubtful = self.unit_logliks(fitted, values), []
        for name, row in zip(fitted.estimates.index[: fitted.n_coef], root, strict=False):
            with np.errstate(all="ignore"):
                step = 2 * root @ row / np.linalg.norm(row)
                drops = [top - self.unit_logliks(fitted, values + s) for s in (step, -step)]
                z = np.sqrt(2 * np.array(drops) @ fitted.model.unit_copies)
            if row.any() and not np.all(np.abs(np.log(z / 2)) < np.log(_BENT)):
                doubtful.append(name)
        message = (
            f"The log-likelihood is far from quadratic in {listing(doubtful)}, as happens where "
            "components overlap, so Wald intervals and tests may cover too rarely. Use "
            "jaxglm.profile(fit, name).conf_int()."
        )
        return [message] if doubtful else []

    def facts(self, fitted: Fitted) -> dict[str, str]:
        found, groups = fitted.estimate.record, fitted.model.groups
        method = f"{_METHODS[self.method]}: {len(found.trace):,} steps"
        if found.draws is not None:
            method += f", ending with {found.draws[-1]:,} draws"
        return {
            "Membership": fitted.frame.extra_formulas.get("membership", ""),
            "Groups": "" if groups is None else f"{groups.max() + 1:,}",
            "Method": method,
            "Starts": f"{fitted.fit.optima['starts'][0]} of {len(found.starts.steps)} ended here",
        }

    def tables(self, fitted: Fitted) -> dict[str, pd.DataFrame]:
        sample, catalogue = fitted.prepared
        varying, columns = (
            np.array(sample.layout.varying),
            np.array(fitted.frame.predictor.columns, object),
        )
        parts = {f"Component {k}": (varying, k) for k in range(self.components)}
        tables = {}
        for caption, (rows, k) in (parts | {"Shared": (~varying, 0)}).items():
            if rows.any():
                table = flat_table(fitted, catalogue.places.coef[rows, k], noise=True)
                tests = fitted.tests(table["estimate"], table["se"], np.inf)
                tables[caption] = table.assign(**tests).set_axis(columns[rows])
        return tables | {"Other parameters": flat_table(fitted, catalogue.others, noise=True)}

    def statistics(self, fitted: Fitted) -> dict[str, str]:
        criteria = ", ".join(map(number, (fitted.aic, fitted.bic, fitted.fit.icl)))
        return {"Log-likelihood": number(fitted.loglik), "AIC, BIC, ICL": criteria}

    # Saving.

    def saved(self, fitted: Fitted) -> dict[str, Any]:
        found, starts = fitted.estimate.record, fitted.estimate.record.starts
        return {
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

    def restore(self, frame: ModelFrame, model: Model, saved: dict[str, Any]) -> Estimate:
        statuses: Any = np.array([status_named(word) for word in saved["start_status"]])
        found = Found(
            Parameters(*(saved[name] for name in Parameters._fields)),
            *(saved["vcov"], saved["loglik"], status_named(saved["status"]), saved["trace"]),
            Outcomes(saved["start_loglik"], statuses, saved["start_steps"]),
            *(saved["escaping"], saved["mc_error"], saved["draws"]),
        )
        return _estimate_of(found, self.prepared(frame, model).catalogue)


def _near(fitted: Fitted) -> driver.LocalMixture:
    sample, catalogue = fitted.prepared
    return driver.local_model(sample, catalogue.parameters(np.nan_to_num(fitted.estimate.values)))


def _estimate_of(found: Found, catalogue: Catalogue) -> Estimate:
    values = flatten(found.params)[catalogue.free]
    known = np.nan_to_num(found.cov[np.ix_(catalogue.free, catalogue.free)])
    root = square_root(known, 1e-15) if known.any() else np.full_like(known, np.nan)
    root = root[:, root.any(axis=0)]
    return Estimate(values, np.zeros_like(values), found.status, found.loglik, root, record=found)
