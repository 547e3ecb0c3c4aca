"""Whether the responses vary as much as a family with a fixed dispersion says."""

from jaxglm._pytree import replace
from jaxglm.diagnostics.assumptions.counts import (
    check_fixed_variance,
    excess_variance,
    excess_zeros,
    split_weights,
)
from jaxglm.diagnostics.checkup import calls
from jaxglm.diagnostics.checkup.examination import CONFIRMATION, Examination
from jaxglm.errors import InputError
from jaxglm.families import Binomial, Family, NegativeBinomial, QuasiBinomial, QuasiPoisson
from jaxglm.models.covariance import Covariance
from jaxglm.models.glm.problem import Problem
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.response import is_fractional

#: A variance that is off by this factor changes the standard errors by a tenth.
_SMALL_RATIO = 1.2
#: The share of rows that would have to be structural zeros.
_SMALL_INFLATION = 0.03


def check_dispersion(exam: Examination) -> None:
    fit = check_fixed_variance(exam.fit)
    whole, rest = excess_variance(fit), excess_variance(fit, without=exam.suspects)
    exam.excess = max(rest.ratio, 1)
    evidence = (
        f"The residuals' variance is {whole.ratio:.3g} times what {fit.family.name} allows, "
        f"z = {whole.z:.3g}"
    )
    handled = f"The {exam.sandwich} standard errors allow for it." if exam.sandwich else None
    if 2 * whole.below < exam.alpha("underdispersion"):
        large = whole.ratio <= 1 / _SMALL_RATIO
        if exam.judge("underdispersion", 2 * whole.below, evidence, large=large, handled=handled):
            exam.report(
                "the responses vary less than the family says.",
                f"Standard errors are about {whole.ratio**-0.5:.2g} times too large.",
                "Estimate the dispersion, and check whether rows are totals, means or copies.",
                calls.refit(exam.original, family=_freed(fit, over=False), firth=None),
            )
        return
    confirmed = rest.above < CONFIRMATION and rest.ratio >= _SMALL_RATIO
    if exam.judge(
        "overdispersion",
        2 * whole.above,
        evidence,
        large=whole.ratio >= _SMALL_RATIO,
        explained=None if confirmed else f"Without the worst rows the ratio is {rest.ratio:.3g}.",
        handled=handled,
    ):
        exam.report(
            "the responses vary more than the family says.",
            f"Standard errors are about {whole.ratio**0.5:.2g} times too small, so effects look "
            "more certain than they are.",
            "Use a family that estimates the extra variation, or add the variable that causes it.",
            calls.refit(exam.original, family=_freed(fit, over=True), firth=None),
        )


def check_zeros(exam: Examination) -> None:
    test, fit = excess_zeros(exam.fit), exam.fit
    assert isinstance(fit, GLMFit)
    observed, expected = test.details["observed"], test.details["expected"]
    total = fit._frame.frequencies @ split_weights(fit)[1]
    share = (observed - expected) / (total - expected)
    explained = None
    if exam.has("overdispersion") and isinstance(_freed(fit, over=True), NegativeBinomial):
        explained = _explained_by_alpha(fit) if test.pvalue < exam.alpha("excess zeros") else None
    evidence = f"There are {observed:,.0f} zeros where the fit expects {expected:,.1f}"
    large = share >= _SMALL_INFLATION
    if exam.judge("excess zeros", test.pvalue, evidence, large=large, explained=explained):
        exam.report(
            "more responses are 0 than the family can account for.",
            "Some rows seem unable to have a count at all. The coefficients then mix that chance "
            "with the size of the counts, and predicted probabilities are wrong.",
            "Model separately whether a count is positive, or try two components with jg.mixture.",
            _hurdle(exam),
        )


def _freed(fit: GLMFit, over: bool) -> Family:
    """The nearest family that estimates its dispersion."""
    family = fit.family
    if not family.discrete:
        return replace(fit._problem.family, dispersion=None)
    if family.support.upper == 1:
        return QuasiBinomial(family.link)
    if over and not is_fractional(fit._y).any():
        return NegativeBinomial(None, family.link)
    return QuasiPoisson(family.link)


def _explained_by_alpha(fit: GLMFit) -> str | None:
    problem = Problem.of(fit._frame, NegativeBinomial(None, fit.family.link))
    try:
        test = excess_zeros(GLMFit(fit._frame, problem, problem.solve(), Covariance()))
    except InputError:
        return None
    if test.pvalue < 2 * CONFIRMATION:
        return None
    expected = test.details["expected"]
    return f"Overdispersion accounts for them: NegativeBinomial expects {expected:,.1f}."


def _hurdle(exam: Examination) -> str:
    """The model for whether the response is positive."""
    fit = exam.original
    if fit.formula is None:
        return 'jg.glm_from_arrays(X, y > 0, "binomial")'
    if fit.family.support.upper == 1:
        return calls.refit(fit, function="mixture", **calls.NO_GLM_OPTIONS, components=2)
    left, right = fit._frame.sides
    formula = f"I({left.strip()} > 0) ~ {right.strip()}"
    # Under this link the coefficients and the offset mean what they do for Poisson counts.
    return calls.refit(fit, formula=formula, family=Binomial("cloglog"), weights=None)
