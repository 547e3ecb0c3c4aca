"""Analysis of deviance: terms in sequence, nested fits, and single terms dropped or added."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxglm._runtime import double_precision
from jaxglm.errors import FitWarning, InputError, warn
from jaxglm.inference.likelihood_ratio import Comparison, Score, compare, criterion_for
from jaxglm.inference.nesting import check_nested, check_testable
from jaxglm.inference.result import check_test, uses_f
from jaxglm.inference.terms import fit_with_added, fit_with_only, terms_to_add, terms_to_drop
from jaxglm.models.base import Fit
from jaxglm.models.glm.result import GLMFit

_UNTESTED = Comparison(np.nan, np.nan, np.nan, np.nan)


@double_precision
def anova(*fits: Fit, test: str | None = None) -> pd.DataFrame:
    """Test the terms of one fit in sequence, or several nested fits against each other.

    GLMs are compared by their drop in deviance, divided by the largest model's dispersion. Where
    a variance parameter is estimated, and for other models, the statistic is twice the gain in
    log-likelihood or EQL, with all parameters estimated anew in each model.

    Parameters
    ----------
    *fits : Fit
        Several must share their rows, response and weights, and each must be a special case of
        the next larger. They may come in any order. A Poisson fit is a special case of a negative
        binomial one; the p-value allows for alpha = 0 being on the boundary.
    test : {"chi-square", "F"}, optional
        By default F where deviances are divided by an estimated dispersion, else chi-square.

    Returns
    -------
    DataFrame
        A row for each model, smallest first, tested against the row above. It is labelled by
        the term that enters, or by the fit's position among the arguments, from 1. The columns
        are `df_resid` and `deviance` (or `parameters` and `loglik` or `eql`), `aic`, and for the
        test `df`, `deviance_drop`, `chi2` or `F`, and `p`.
    """
    if not fits:
        raise InputError("anova needs a fit, or several nested fits.")
    test = _check(fits, test)
    if len(fits) > 1:
        return _nested(fits, test)
    (fit,), criterion = fits, criterion_for(*fits)
    terms = list(fit._frame.predictor.terms)
    labels = ["<null>", *terms]
    scores = [
        Score.of(fit_with_only(fit, terms[:count]), criterion, label)
        for count, label in enumerate(labels)
    ]
    rows = _in_sequence(scores, [False] * len(terms), test)
    return pd.DataFrame(rows, pd.Index(labels, name="term"))


@double_precision
def drop1(
    fit: Fit, terms: str | Sequence[str] | None = None, *, test: str | None = None
) -> pd.DataFrame:
    """Test each term by fitting the model without it.

    Parameters
    ----------
    terms : str or list of str, optional
        Such as ``"a + b"``. By default, the terms that no interaction contains.
    test : {"chi-square", "F"}, optional
        As in `anova`.

    Returns
    -------
    DataFrame
        The row ``<none>`` for the fit itself, then one for the model without each term, with the
        columns of `anova`.
    """
    test = _check([fit], test)
    predictor, criterion = fit._frame.predictor, criterion_for(fit)
    dropped = terms_to_drop(predictor, terms)
    full = Score.of(fit, criterion, "the whole model")
    as_f = uses_f(test, full.df_dispersion)
    rows = [_row(full, _UNTESTED, as_f)]
    for term in dropped:
        rest = [other for other in predictor.terms if other != term]
        score = Score.of(fit_with_only(fit, rest), criterion, f"the model without {term}")
        rows.append(_row(score, compare(score, full, full, as_f), as_f))
    return pd.DataFrame(rows, pd.Index(["<none>", *dropped], name="term"))


@double_precision
def add1(fit: Fit, terms: str | Sequence[str], *, test: str | None = None) -> pd.DataFrame:
    """Test each of some new terms by fitting the model with it, on the fit's own rows.

    Parameters
    ----------
    terms : str or list of str
        A formula's right-hand side, such as ``"a * b"``, of which an interaction is tried only if
        none of its parts is still to be added. A dot stands for the model's terms, so ``".^2"``
        tries their pairs. Each item of a list is read on its own.
    test : {"chi-square", "F"}, optional
        As in `anova`. Each test uses the dispersion of the model with that term.

    Returns
    -------
    DataFrame
        The row ``<none>`` for the fit itself, then one for the model with each term, with the
        columns of `anova`.
    """
    test = _check([fit], test)
    criterion, added = criterion_for(fit), terms_to_add(fit._frame, terms)
    base = Score.of(fit, criterion, "the model itself")
    as_f = uses_f(test, base.df_dispersion)
    labels, rows = ["<none>"], [_row(base, _UNTESTED, as_f)]
    for parts in added:
        term, larger = fit_with_added(fit, parts)
        score = Score.of(larger, criterion, f"the model with {term}")
        labels.append(term)
        rows.append(_row(score, compare(base, score, score, as_f), as_f))
    return pd.DataFrame(rows, pd.Index(labels, name="term"))


def _check(fits: Sequence[Fit], test: str | None) -> str | None:
    for fit in fits:
        check_testable(fit)
    if any(isinstance(f, GLMFit) and f._cov.kind not in ("expected", "observed") for f in fits):
        message = (
            "Likelihood-ratio tests trust the model's variance and independent rows; they ignore "
            "the fit's robust covariance. wald_test uses it."
        )
        warn(message, FitWarning)
    return check_test(test)


def _nested(fits: Sequence[Fit], test: str | None) -> pd.DataFrame:
    order = sorted(range(len(fits)), key=lambda k: fits[k]._n_parameters)
    fits = [fits[k] for k in order]
    on_bound = [check_nested(small, large) for small, large in pairwise(fits)]
    criterion = criterion_for(*reversed(fits))
    scores = [Score.of(f, criterion, f"model {k + 1}") for k, f in zip(order, fits, strict=True)]
    table = pd.DataFrame(_in_sequence(scores, on_bound, test), pd.Index(order, name="model") + 1)
    if len({fit.family.name for fit in fits}) > 1:
        table.insert(0, "family", [fit.family.name for fit in fits])
    if any(fit.formula for fit in fits):
        table.insert(0, "formula", [fit.formula for fit in fits])
    return table


def _in_sequence(
    scores: Sequence[Score], on_bound: Sequence[bool], test: str | None
) -> list[dict[str, float]]:
    largest = scores[-1]
    as_f = uses_f(test, largest.df_dispersion)
    rows = [_row(scores[0], _UNTESTED, as_f)]
    for (small, large), bound in zip(pairwise(scores), on_bound, strict=True):
        rows.append(_row(large, compare(small, large, largest, as_f, bound), as_f))
    return rows


def _row(score: Score, test: Comparison, as_f: bool) -> dict[str, float]:
    drop = {"deviance_drop": test.gain} if score.criterion == "deviance" else {}
    statistic = {"F": test.chi2 / max(test.df, 1)} if as_f else {"chi2": test.chi2}
    return score.columns | {"df": test.df} | drop | statistic | {"p": test.pvalue}
