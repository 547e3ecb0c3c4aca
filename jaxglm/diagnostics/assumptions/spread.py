"""Tests of constant variance. For a GLM that means: of its variance function."""

from typing import Any

import numpy as np
import pandas as pd

from jaxglm._runtime import double_precision
from jaxglm.diagnostics.assumptions.span import Span
from jaxglm.diagnostics.assumptions.working import (
    Scores,
    check_residuals,
    examinable,
    normal_scores,
    refuse_binary,
)
from jaxglm.errors import InputError
from jaxglm.inference.result import HypothesisTest, upper_tail
from jaxglm.results.fit import Fit
from jaxglm.results.fitted import Fitted


@double_precision
def breusch_pagan(
    fit: Fit, on: str | None = None, *, studentize: bool = True, seed: int | None = 0
) -> HypothesisTest:
    """Test whether the variance changes with some variables, by regressing squared residuals.

    The residuals are Pearson's for normal errors and quasi families, and else quantile residuals.

    Parameters
    ----------
    on : str, optional
        A formula such as ``"~ x + g"``, or "fitted" for the fitted values. By default, the terms.
    studentize : bool
        Koenker's n R², which does not need normal errors. False gives the original score test.
    seed : int or None
        For randomized quantile residuals.
    """
    fitted = examinable(fit)
    scores, frame = _scores(fitted, seed), fitted.frame
    if not (on is None or isinstance(on, str)):
        raise InputError("on must be a formula such as '~ x + g', or 'fitted'.")
    copies, ones = frame.frequencies, np.ones(frame.n_used)
    excess = scores.values**2 / np.mean(scores.values**2) - 1
    means = np.bincount(scores.rows, excess) / copies
    if on == "fitted":
        mu = fitted.fitted_values
        centred = mu - np.average(mu, weights=copies)
        df = int(np.ptp(mu) > 1e-12 * np.abs(mu).max())
        explained = (copies @ (centred * means)) ** 2 / (copies @ centred**2) if df else 0
    else:
        span = Span.of((frame if on is None else frame.with_formula(on)).predictor, ones, copies)
        constant = span.extension(ones[:, None])
        df = span.rank + constant.shape[1] - 1
        explained = np.sum(span.coordinates(means[:, None]) ** 2)
        explained += np.sum(((copies * means) @ constant) ** 2)
    if df == 0:
        raise InputError("There is nothing for the variance to change with. Give on='~ x'.")
    if studentize and not np.mean(excess**2) > 1e-20:
        raise InputError("All residuals have the same size, so their variance has no spread.")
    statistic = explained / (np.mean(excess**2) if studentize else 2)
    subject = {None: "the terms", "fitted": "the fitted values"}.get(on, on)
    return HypothesisTest(
        "Studentized Breusch-Pagan test" if studentize else "Breusch-Pagan test",
        statistic,
        upper_tail(statistic, df),
        null=f"the residuals' variance does not change with {subject}",
        distribution="chi-square",
        df=df,
    )


@double_precision
def group_variances(fit: Fit, by: Any, *, seed: int | None = 0) -> HypothesisTest:
    """The residuals' variance in each group, and Brown and Forsythe's test that all are equal.

    That is Levene's analysis of variance, on the distances from each group's median. `table` has
    each group's `n`, `variance` and `sd`; groups of one row stay out of the test.

    Parameters
    ----------
    by : column name or array
    seed : int or None
        For randomized quantile residuals.
    """
    fitted = examinable(fit)
    scores = _scores(fitted, seed)
    values = pd.Series(scores.values)
    groups = values.groupby(fitted.frame.column(by, "by")[scores.rows])
    table = pd.DataFrame({"n": groups.size(), "variance": groups.var(), "sd": groups.std()})
    distances = (values - groups.transform("median")).abs()[groups.transform("size") > 1]
    means = distances.groupby(groups.ngroup()[distances.index]).transform("mean")
    count = int((table.n > 1).sum())
    if count < 2 or table.n.max() < 3:
        raise InputError(
            "Comparing variances needs two groups with several rows each. For a numeric variable "
            "use breusch_pagan(fit, '~ x')."
        )
    df = count - 1, len(distances) - count
    between, within = np.sum((means - distances.mean()) ** 2), np.sum((distances - means) ** 2)
    chi2 = between / (within / df[1]) if within > 0 else np.inf
    return HypothesisTest(
        "Brown-Forsythe test",
        chi2 / df[0],
        upper_tail(chi2, *df),
        null="the residuals have the same variance in every group",
        distribution="F",
        df=df,
        table=table,
    )


def _scores(fit: Fitted, seed: int | None) -> Scores:
    check_residuals(fit)
    refuse_binary(fit, "variance")
    return normal_scores(fit, seed)
