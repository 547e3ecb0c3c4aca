"""Tests of the residuals' distribution.

A linear model is judged by its weighted residuals, and any other by its quantile residuals, which
`seed` randomizes where the response is discrete or censored.
"""

import numpy as np

from jaxglm._checks import check_choice
from jaxglm._runtime import double_precision
from jaxglm.diagnostics.assumptions.working import (
    check_residuals,
    examinable,
    normal_scores,
    refuse_binary,
)
from jaxglm.errors import InputError
from jaxglm.inference.result import HypothesisTest
from jaxglm.results.fit import Fit
from jaxglm.results.fitted import Fitted

_MOST_FOR_SHAPIRO = 5000


@double_precision
def skewness(fit: Fit, *, seed: int | None = 0) -> HypothesisTest:
    """The residuals' skewness m₃ / m₂^1.5, with D'Agostino's two-sided p-value."""
    fitted = examinable(fit)
    from scipy import stats

    values = _sample(fitted, seed, least=8)
    z, pvalue = stats.skewtest(values)
    null = "the residuals are as symmetric as normal ones"
    return HypothesisTest("Skewness", stats.skew(values), pvalue, null=null, details={"z": z})


@double_precision
def kurtosis(fit: Fit, *, seed: int | None = 0) -> HypothesisTest:
    """The residuals' excess kurtosis m₄ / m₂² − 3, with Anscombe and Glynn's two-sided p-value."""
    fitted = examinable(fit)
    from scipy import stats

    values = _sample(fitted, seed, least=20)
    z, pvalue = stats.kurtosistest(values)
    null, excess = "the residuals have the tails of normal ones", stats.kurtosis(values)
    return HypothesisTest("Excess kurtosis", excess, pvalue, null=null, details={"z": z})


@double_precision
def normality(fit: Fit, *, method: str | None = None, seed: int | None = 0) -> HypothesisTest:
    """Test whether the residuals are normal: for a GLM, whether its family has the right shape.

    Parameters
    ----------
    method : {"shapiro-wilk", "jarque-bera"}, optional
        By default the first up to 5,000 observations, where its p-value ends, and then the second.
    seed : int or None
    """
    fitted = examinable(fit)
    from scipy import stats

    check_choice("method", method, [None, "shapiro-wilk", "jarque-bera"])
    values = _sample(fitted, seed, least=4)
    null = "the residuals are normal"
    details = {"skewness": stats.skew(values), "excess kurtosis": stats.kurtosis(values)}
    if method == "jarque-bera" or (method is None and len(values) > _MOST_FOR_SHAPIRO):
        statistic, pvalue = stats.jarque_bera(values)
        name, reference = "Jarque-Bera test", "chi-square"
        return HypothesisTest(
            name, statistic, pvalue, null=null, distribution=reference, df=2, details=details
        )
    if len(values) > _MOST_FOR_SHAPIRO:
        raise InputError("The Shapiro-Wilk p-value holds up to 5,000 rows: use 'jarque-bera'.")
    statistic, pvalue = stats.shapiro(values)
    return HypothesisTest("Shapiro-Wilk test", statistic, pvalue, null=null, details=details)


def check_shape(fit: Fitted, least: int) -> None:
    """Refuse a fit whose residuals have no shape to hold them to."""
    check_residuals(fit)
    refuse_binary(fit, "shape")
    if not fit.family.has_likelihood:
        raise InputError(
            f"{fit.family.name} assumes only a mean and a variance, so there is no shape to test."
        )
    if fit.nobs < least:
        raise InputError(f"This test needs at least {least} rows, and the fit has {fit.nobs:g}.")


def _sample(fit: Fitted, seed: int | None, least: int) -> np.ndarray:
    check_shape(fit, least)
    values = normal_scores(fit, seed).values
    return values / values.std()
