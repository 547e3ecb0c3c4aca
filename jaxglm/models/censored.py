"""Regression for a response that is censored, by direct maximum likelihood."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxglm._runtime import double_precision
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.formula import build_frame
from jaxglm.formula.table import snapshot
from jaxglm.models.likelihood import Likelihood, likelihood_family
from jaxglm.results import marginal_effects as effects
from jaxglm.results.estimates import critical_value
from jaxglm.results.fit import Fit, announced, request_for
from jaxglm.results.fitted import Fitted
from jaxglm.results.predict import quantity_of, setting_of
from jaxglm.results.quantity import KINDS
from jaxglm.results.residuals import expected_responses


@double_precision
def censored_glm(
    formula: str,
    data: Any,
    family: Family | str = "gaussian",
    *,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
    ridge: float | None = None,
    cov: str | None = None,
    cluster: Any = None,
    lags: int | None = None,
    mesh: Any = None,
    dtype: Any = "float64",
) -> "CensoredFit":
    """Fit a GLM to a response that is, in some rows, only known to lie beyond or between bounds.

    The Gaussian case is the Tobit model. Coefficients describe the latent response, the one that
    would have been recorded without limits.

    Parameters
    ----------
    formula : str
        Its response is ``censored(y, left=..., right=...)`` with limits as numbers or columns,
        ``censored(y, is_left=flag, is_right=flag)``, ``censored(text)`` for values such as
        "<0.5", or ``interval(lo, hi)``. Limits are inclusive.
    data : DataFrame or dict of arrays
    family : Family or str
        Gaussian, LogNormal, Gamma, InverseGaussian, Poisson, NegativeBinomial or your own.
        Parameters that are None, the dispersion among them, are estimated with the coefficients.
    weights, frequencies, offset : column name or array, optional
        As in `jaxglm.glm`.
    ridge : float, optional
        λ: takes λ Σ β² / 2φ from the log-likelihood, which is the penalty of `jaxglm.glm`.
    cov, cluster, lags
        A sandwich as in `jaxglm.glm`, in place of the observed information.
    mesh, dtype
        As in `jaxglm.glm`.
    """
    family = likelihood_family(family, "censored_glm")
    arguments = {"weights": weights, "frequencies": frequencies, "offset": offset}
    frame = build_frame(formula, data, **arguments, extra_columns={"cluster": cluster})
    options = {"ridge": ridge, "cov": cov, "lags": lags, "mesh": mesh, "dtype": dtype}
    return announced(Fitted.of(frame, family, Censored(), **options))


class CensoredFit(Fit):
    """A fitted censored regression, as `jaxglm.censored_glm` returns it."""

    @property
    @double_precision
    def expected(self) -> pd.Series:
        """Each row's expected value given its bounds; for an exact row, its value."""
        return self._fitted.frame.expand(expected_responses(self._fitted), name="expected")

    @property
    def bounds(self) -> pd.DataFrame:
        """The inclusive `lower` and `upper` bound of each row, as the fit read them."""
        ends = np.column_stack(self._fitted.bounds[:2])
        return self._fitted.frame.expand(ends, columns=["lower", "upper"])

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
        fitted, frame, critical = self._fitted, self._fitted.frame, critical_value(level, np.inf)
        request = request_for(fitted, kind, "response", None, level, left, right)
        rows, values = fitted.rows(data, offset, weights), fitted.estimate.values
        law = fitted.method.law(fitted, rows, values)
        setting, (quantity, root) = (
            setting_of(fitted, rows, request, law.weights),
            quantity_of(fitted, law, kind),
        )
        if not len(law.eta):
            raise InputError("No row of the data has all the variables that the model uses.")
        table = (frame.data if data is None else snapshot(data))[rows.source.used]
        shares = frame.frequencies if data is None else np.ones(len(law.eta))
        here, coef = (
            effects.Side(rows.design, law.eta[:, 0]),
            np.nan_to_num(values[: fitted.n_coef]),
        )
        model = effects.Model(frame, coef, quantity, setting, shares / shares.sum())
        by_row, gradients = model.effects(table, here, rows.offset, with_gradients=average)
        if not average:
            return rows.source.expand(by_row.to_numpy(), columns=by_row.columns)
        estimate = pd.Series(model.shares @ by_row.to_numpy(), by_row.columns)
        se = np.linalg.norm(np.reshape(gradients, (-1, len(root))) @ root, axis=1)
        columns = {"estimate": estimate, "se": se, "z": estimate / se}
        columns |= {"p": 2 * special.ndtr(-abs(estimate / se))}
        columns |= {"lower": estimate - critical * se, "upper": estimate + critical * se}
        return pd.DataFrame(columns)


@dataclass(frozen=True)
class Censored(Likelihood):
    function = "censored_glm"
    title = "Censored regression"
    result = CensoredFit
    prediction_kinds = tuple(KINDS)
    default_residuals = "quantile"
