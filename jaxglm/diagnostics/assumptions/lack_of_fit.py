"""Compare the residuals with a variance that is known, or that replicates reveal."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxglm._checks import check_choice
from jaxglm._runtime import double_precision
from jaxglm.diagnostics.assumptions.working import (
    check_residuals,
    examinable,
    is_binary,
    known_dispersion,
)
from jaxglm.engine import elementwise
from jaxglm.errors import InputError
from jaxglm.inference.result import HypothesisTest, upper_tail
from jaxglm.results.fit import Fit
from jaxglm.results.fitted import Fitted


class Replicates(NamedTuple):
    """A fit against the model that gives each distinct setting of the predictors its own mean."""

    deviance: float
    df: int
    #: Pearson's estimate within the settings, and its degrees of freedom.
    dispersion: float
    df_within: float
    #: For counts, the share of settings that expect fewer than five.
    sparse: float


@double_precision
def lack_of_fit(
    fit: Fit, against: str | None = None, *, dispersion: float | None = None
) -> HypothesisTest:
    """Test whether the residuals are larger than the errors can explain.

    Parameters
    ----------
    against : {"variance", "replicates"}, optional
        "variance" refers Pearson's X² / φ to χ², for a known φ. "replicates" compares the model
        with one that has a mean for each distinct row of the design and offset, by F, or by χ² if φ
        is known. The default is the first where φ is known, except for a 0/1 response.
    dispersion : float, optional
        A known φ, where the family has none. It is 1 if the weights are 1 / sd².
    """
    fitted = examinable(fit)
    check_choice("against", against, [None, "variance", "replicates"])
    check_testable(fitted)
    dispersion = _dispersion(fitted, dispersion)
    if against == "variance" or (against is None and dispersion and not is_binary(fitted)):
        return _against_variance(fitted, dispersion)

    found = replicates(fitted)
    if not dispersion and not found.dispersion > 0:
        raise InputError("The replicates agree exactly, so they show no error. Are they copies?")
    chi2 = found.deviance / (dispersion or found.dispersion)
    return HypothesisTest(
        "Lack of fit against replicates",
        chi2 if dispersion else chi2 / found.df,
        upper_tail(chi2, found.df, np.inf if dispersion else found.df_within),
        null="the model fits the mean of every setting of the predictors",
        distribution="chi-square" if dispersion else "F",
        df=found.df if dispersion else (found.df, found.df_within),
        details={
            "settings": found.df + fitted.require_glm().rank,
            "dispersion within": found.dispersion,
        },
        notes=_sparse_notes(found.sparse),
    )


@double_precision
def deviance_test(fit: Fit, *, dispersion: float | None = None) -> HypothesisTest:
    """Test the fit against the saturated model, by referring the deviance over φ to χ².

    That holds for large counts or a small φ. `dispersion` is as in `lack_of_fit`.
    """
    fitted = check_testable(examinable(fit))
    return _against_variance(fitted, _dispersion(fitted, dispersion), deviance=True)


def _dispersion(fit: Fitted, given: Any) -> float | None:
    if given is None:
        return known_dispersion(fit)
    if isinstance(given, bool) or not (
        isinstance(given, int | float | np.number) and 0 < given < np.inf
    ):
        raise InputError(f"dispersion must be a positive number, not {given!r}.")
    return float(given)


def check_testable(fit: Fitted) -> Fitted:
    fit.require("glm", "There is no test for lack of fit.")
    check_residuals(fit)
    fit.require("maximum", "Lack of fit is tested on the ordinary fit.")
    if fit.df_resid <= 0:
        raise InputError("The model has a coefficient for every row, so it cannot lack fit.")
    return fit


def replicates(fit: Fitted) -> Replicates:
    glm, group, copies = fit.require_glm(), _settings(fit), fit.frame.frequencies
    count, mass = int(group.max()) + 1, copies * glm.weights
    if fit.nobs <= count:
        raise InputError(
            "No two rows have the same predictors, so there are no replicates. Give dispersion= if "
            "the variance is known, or use curvature and link_test."
        )
    if count <= glm.rank:
        raise InputError("The model already has a mean of its own for each set of replicates.")
    logged = fit.family.name == "LogNormal"
    y = np.log(fit.y) if logged else fit.y
    totals = np.bincount(group, mass)
    means = (np.bincount(group, mass * y) / totals)[group]
    # The deviance splits like a sum of squares: within the groups, and from their means to the fit.
    between = elementwise.unit_deviance(fit.family, np.exp(means) if logged else means, fit.eta)
    variance = elementwise.variance(fit.family, means)
    variance = np.where(logged | ~(variance > 0), 1, variance)
    within = mass @ ((y - means) ** 2 / variance) / (fit.nobs - count)
    mu = np.bincount(group, mass * glm.mu) / totals
    sparse = _sparse_share(fit, mu, totals)
    return Replicates(mass @ between, count - glm.rank, within, fit.nobs - count, sparse)


def _against_variance(
    fit: Fitted, dispersion: float | None, deviance: bool = False
) -> HypothesisTest:
    if dispersion is None:
        raise InputError(
            "The variance is not known. Give dispersion=, which is 1 if the weights are 1 / sd², "
            "or use lack_of_fit(fit, against='replicates')."
        )
    if is_binary(fit):
        raise InputError(
            ("The deviance" if deviance else "Pearson's statistic")
            + " says nothing about the fit of a 0/1 response. Use "
            "lack_of_fit(fit, against='replicates'), curvature or link_test."
        )
    glm = fit.require_glm()
    statistic = (glm.deviance if deviance else glm.pearson_chi2) / dispersion
    return HypothesisTest(
        "Deviance test of fit" if deviance else "Lack of fit against the known variance",
        statistic,
        upper_tail(statistic, fit.df_resid),
        null="the residuals are no larger than the known variance allows",
        distribution="chi-square",
        df=fit.df_resid,
        details={"variance ratio": statistic / fit.df_resid},
        notes=_sparse_notes(_sparse_share(fit, glm.mu, glm.weights)),
    )


def _settings(fit: Fitted) -> np.ndarray:
    """A code for each distinct row of the design and offset."""
    frame = fit.frame
    group = np.zeros(frame.n_used, int)
    for leaf in [*jax.tree.leaves(frame.predictor.design), frame.offset[:, None]]:
        for column in leaf.T:
            group = pd.factorize(group * len(group) + pd.factorize(column + 0)[0])[0]
            if group.max() == len(group) - 1:
                return group
    return group


def _sparse_share(fit: Fitted, mu: np.ndarray, weights: np.ndarray) -> float:
    if not (fit.family.discrete or is_binary(fit)):
        return 0.0
    rarer = np.minimum(mu, 1 - mu) if fit.family.support.upper == 1 else mu
    return float(np.mean(weights * rarer < 5))


def _sparse_notes(share: float) -> list[str]:
    if share <= 0.2:
        return []
    return [
        f"{share:.0%} of the expected counts are below 5, so the chi-square is only a rough guide. "
        "overdispersion, curvature and link_test hold for small counts too."
    ]
