"""The result of a censored regression."""

from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxglm._checks import check_choice
from jaxglm._compile import compiled
from jaxglm._runtime import double_precision, lazy
from jaxglm.engine import intervals as prediction
from jaxglm.engine import simulation
from jaxglm.engine.censored import needs_positive_predictor
from jaxglm.engine.objective import predictors
from jaxglm.engine.rowwise import rowwise, squared_norms, times
from jaxglm.errors import FitWarning, InputError, warn
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.formula.table import snapshot
from jaxglm.models import storage
from jaxglm.models.base import LocalModel, critical_value
from jaxglm.models.censored import marginal_effects as effects
from jaxglm.models.censored.pilot import solve_from_pilot
from jaxglm.models.censored.prediction import (
    KINDS,
    LIMITED,
    Quantity,
    Setting,
    expected_value,
    standard_errors,
)
from jaxglm.models.censoring import bounds_of, censor, limits_of
from jaxglm.models.covariance import Covariance
from jaxglm.models.likelihood.problem import LikelihoodProblem
from jaxglm.models.likelihood.result import LikelihoodFit


@storage.saved_as("censored_glm")
class CensoredFit(LikelihoodFit):
    """A fitted censored regression, as `jaxglm.censored_glm` returns it.

    Attributes
    ----------
    family : Family
        With the estimated parameters filled in, the dispersion among them.
    status : Status
    """

    _title = "Censored regression"

    @lazy
    def _fitted(self) -> np.ndarray:
        return self._quantity("latent").values(self._eta, Setting(self._weights, 0, 0))

    @property
    def fitted(self) -> pd.Series:
        """The latent means, indexed like the data."""
        return self._frame.expand(self._fitted, name="fitted")

    @lazy
    def _expected(self) -> np.ndarray:
        lower, upper, _ = self._bounds
        return rowwise(expected_value, self.family, lower, upper, self._eta, self._weights)

    @property
    def expected(self) -> pd.Series:
        """Each row's expected value given its bounds; for an exact row, its value."""
        return self._frame.expand(self._expected, name="expected")

    @property
    def bounds(self) -> pd.DataFrame:
        """The inclusive `lower` and `upper` bound of each row, as the fit read them."""
        return self._frame.expand(np.column_stack(self._bounds[:2]), columns=["lower", "upper"])

    @double_precision
    def vcov(self, kind: str | None = None, *, cluster: Any = None) -> pd.DataFrame:
        """The covariance of the estimates.

        Parameters
        ----------
        kind : {None, "observed", "HC0", "cluster"}
            By default the coefficients' covariance behind `se`; "observed" covers the other
            parameters too. "HC0" and "cluster" are sandwiches for the coefficients.
        cluster : column name or array, optional
            Implies ``kind="cluster"``, which is scaled by G / (G − 1) for G clusters.
        """
        check_choice("kind", kind, [None, "observed", "HC0", "cluster"])
        if cluster is None and kind in (None, "observed"):
            return super().vcov(kind)
        frame, root, p = self._frame, self._outcome.root, self._n_coef
        labels = None if cluster is None else frame.column(cluster, "cluster")
        codes = Covariance.checked(frame, kind, labels, None).cluster
        problem = self._problem
        slopes = np.array(_row_slopes(problem.objective, problem.to_theta(self._outcome.estimates)))
        slopes = slopes[:, : frame.n_used].T
        if self._requested.dispersion is None:
            slopes[:, 1] /= self.dispersion
        scores = slopes[:, :1] * times(frame.predictor.design, root[:p]) + slopes[:, 1:] @ root[p:]
        if codes is None:
            scores /= np.sqrt(frame.frequencies)[:, None]
        else:
            count = codes.max() + 1
            scores = pd.DataFrame(scores).groupby(codes).sum().to_numpy()
            scores = scores * np.sqrt(count / (count - 1))
        names = self._estimates.index[:p]
        spread = np.transpose(np.linalg.qr(scores, mode="r"))
        return pd.DataFrame(self._covariance_from(root @ spread)[:p, :p], names, names)

    @double_precision
    def residuals(self, kind: str = "quantile", *, seed: int | None = 0) -> pd.Series:
        """Residuals, indexed like the data.

        Parameters
        ----------
        kind : {"quantile", "response"}
            Quantile residuals are drawn at random between a censored row's bounds, and are
            standard normal if the model holds. Response residuals are `expected` − `fitted`.
        seed : int or None
        """
        check_choice("kind", kind, ["quantile", "response"])
        if kind == "response":
            return self._frame.expand(self._expected - self._fitted, name=kind)
        return self._frame.expand(self._quantile_residuals(self._eta, seed), name=kind)

    @double_precision
    def predict(
        self,
        data: Any = None,
        *,
        kind: str = "latent",
        scale: str = "response",
        interval: str | None = None,
        level: float = 0.95,
        left: Any = None,
        right: Any = None,
        offset: Any = None,
        weights: Any = None,
    ) -> Any:
        """Predict for new rows, or for the fit's own.

        Parameters
        ----------
        kind : str
            "latent": the mean without censoring. "median": its median, for LogNormal.
            "observed": the mean of what is recorded, with censored values at their limit.
            "uncensored": the mean given that the value is not censored. "censoring": the
            probability that it is.
        scale : {"response", "link"}
            "link" gives the linear predictor.
        interval : {None, "confidence", "prediction"}
            For the predicted quantity, or for a new latent response.
        left, right : number, column name or array, optional
            The limits, by default those of the formula. Infinity means none.
        offset, weights : column name or array, optional
            For the new rows, where the fit's own columns do not supply them.

        Returns
        -------
        Series, or with an interval a DataFrame of `estimate`, its `se`, `lower` and `upper`.
        """
        quantity = self._quantity(kind)
        check_choice("scale", scale, ["response", "link"])
        check_choice("interval", interval, [None, "confidence", "prediction"])
        if kind in LIMITED and (scale == "link" or interval == "prediction"):
            raise InputError("The link scale and prediction intervals go with kind='latent' only.")
        if scale == "link" and interval == "prediction":
            raise InputError("A prediction interval is for a response: use scale='response'.")
        rows, design, eta, weights = self._rows(data, offset, weights)
        setting = self._setting(kind, rows, data, weights, left, right)
        estimate = eta if scale == "link" else quantity.values(eta, setting)
        if (
            scale == "response"
            and needs_positive_predictor(self.family)
            and (outside := eta < 0).any()
        ):
            where = rows.describe_rows(outside)
            warn(f"The {self.family.link.name} link gives no valid mean in {where}.", FitWarning)
        if interval is None:
            return rows.expand(
                estimate, name="linear predictor" if scale == "link" else KINDS[kind]
            )

        critical, root = critical_value(level, np.inf), self._outcome.root
        se = se_link = np.sqrt(squared_norms(design, root[: self._n_coef]))
        if scale == "link":
            ends = eta - critical * se, eta + critical * se
        else:
            se = standard_errors(design, quantity.slopes(eta, setting), root)
            ends = quantity.interval(estimate, critical * se, setting)
        if interval == "prediction":
            ends = prediction.prediction_interval(
                self.family, eta, se_link, weights, self.dispersion, critical
            )
        table = np.column_stack([estimate, se, *ends])
        return rows.expand(table, columns=["estimate", "se", "lower", "upper"])

    @double_precision
    def marginal_effects(
        self,
        data: Any = None,
        *,
        kind: str = "latent",
        average: bool = True,
        level: float = 0.95,
        left: Any = None,
        right: Any = None,
        offset: Any = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        """How a prediction changes with each variable, through all the terms that use it.

        A numeric variable has a derivative; each level of a factor has its difference from the
        first. The limits stay fixed. The arguments are those of `predict`.

        Returns
        -------
        DataFrame
            By variable, the average over the rows with its `se`, `z`, `p`, `lower` and `upper`.
            With ``average=False``, each row's effects, with a column for each variable.
        """
        frame, quantity, critical = self._frame, self._quantity(kind), critical_value(level, np.inf)
        rows, design, eta, row_weights = self._rows(data, offset, weights)
        setting = self._setting(kind, rows, data, row_weights, left, right)
        if not len(eta):
            raise InputError("No row of the data has all the variables that the model uses.")
        table = (frame.data if data is None else snapshot(data))[rows.used]
        shares = frame.frequencies if data is None else np.ones(len(eta))
        here = effects.Side(design, eta)
        model = effects.Model(frame, self._coef, quantity, setting, shares / shares.sum())
        by_row, gradients = model.effects(table, here, rows.offset, with_gradients=average)
        if not average:
            return rows.expand(by_row.to_numpy(), columns=by_row.columns)
        estimate = pd.Series(model.shares @ by_row.to_numpy(), by_row.columns)
        root = self._outcome.root
        se = np.linalg.norm(np.reshape(gradients, (-1, len(root))) @ root, axis=1)
        columns = {"estimate": estimate, "se": se, "z": estimate / se}
        columns |= {"p": 2 * special.ndtr(-abs(estimate / se))}
        columns |= {"lower": estimate - critical * se, "upper": estimate + critical * se}
        return pd.DataFrame(columns)

    @double_precision
    def simulate(
        self, n: int = 1, *, seed: int | None = None, left: Any = None, right: Any = None
    ) -> pd.DataFrame:
        """Draw `n` new responses for each row, as columns, with censored values at their limit.

        The limits are as in `predict`; ``left=-np.inf, right=np.inf`` gives latent responses.
        """
        limits = limits_of(self._frame, self.family, self._frame, self._frame.data, left, right)
        draws = simulation.draw(self.family, self._eta, self._weights, self.dispersion, n, seed)
        return self._frame.expand(censor(draws, *limits), columns=range(draws.shape[1]))

    @classmethod
    def _of(cls, frame: ModelFrame, family: Family) -> Self:
        bounds = bounds_of(frame, family)
        if (quick := solve_from_pilot(frame, family, bounds)) is not None:
            return cls(frame, family, *quick, _bounds=bounds)
        problem = LikelihoodProblem.of(frame, family, bounds)
        outcome, names = problem.solve(), problem.parameter_names
        return cls(frame, family, outcome, names, _problem=problem, _bounds=bounds)

    def _with_frame(self, frame: ModelFrame) -> Self:
        return self._of(frame, self._requested)

    @lazy
    def _problem(self) -> LikelihoodProblem:
        return LikelihoodProblem.of(self._frame, self._requested, self._bounds)

    def _local_model(self) -> LocalModel | None:
        problem = self._problem
        if self._outcome.on_edge.any():
            return None
        theta = problem.to_theta(self._outcome.estimates)
        return LocalModel(problem.objective, theta, problem.box, problem.to_estimates)

    def _quantity(self, kind: str) -> Quantity:
        has_median = self.family.name in ("LogNormal", "Gaussian")
        check_choice("kind", kind, [name for name in KINDS if has_median or name != "median"])
        return Quantity(self.family, kind, self._parameter_names)

    def _setting(
        self, kind: str, rows: Any, data: Any, weights: Any, left: Any, right: Any
    ) -> Setting:
        if kind in LIMITED:
            table = self._frame.data if data is None else data
            return Setting(weights, *limits_of(self._frame, self.family, rows, table, left, right))
        if left is not None or right is not None:
            raise InputError(f"Limits do not affect the {KINDS[kind]}. Choose another kind=.")
        return Setting(weights, 0.0, 0.0)

    def _to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"family": self._requested}, self._saved_estimates()

    @classmethod
    def _from_saved(
        cls, frame: ModelFrame, options: dict[str, Any], estimates: dict[str, Any]
    ) -> Self:
        return cls(frame, options["family"], *cls._saved_outcome(estimates))


@compiled
def _row_slopes(objective: Any, theta: Any) -> jax.Array:
    return objective.derivatives(predictors(objective.designs, theta), objective.rows, 1)[1]
