"""The likelihood-ratio test of Poisson against negative binomial counts."""

from jaxglm._pytree import replace
from jaxglm._runtime import double_precision
from jaxglm.errors import InputError
from jaxglm.families import Family, NegativeBinomial, Poisson
from jaxglm.inference.likelihood_ratio import Score, compare
from jaxglm.inference.nesting import check_testable
from jaxglm.inference.result import HypothesisTest
from jaxglm.models.base import Fit
from jaxglm.models.glm.result import GLMFit


@double_precision
def negative_binomial_test(fit: Fit) -> HypothesisTest:
    """Test Poisson counts against negative binomial ones, with Var(y) = μ + α μ².

    `fit` is a GLM with either family; the other is fitted here. Since α = 0 is the end of its
    range, the likelihood ratio is 0 half of the time and otherwise χ² on 1 degree of freedom. So
    the p-value is half the usual one, or 1 if the estimate of α is 0. ``details["alpha"]`` holds
    that estimate.
    """
    check_testable(fit)
    if not (type(fit) is GLMFit and isinstance(fit.family, Poisson | NegativeBinomial)):
        raise InputError(
            f"This test needs a Poisson or NegativeBinomial GLM, not a {type(fit).__name__} with "
            f"{fit.family.name}. For other models of counts, pass both fits to anova."
        )
    link = fit.family.link
    poisson, mixed = (
        _with_family(fit, Poisson(link)),
        _with_family(fit, NegativeBinomial(None, link)),
    )
    small = Score.of(poisson, "loglik", "the Poisson model")
    large = Score.of(mixed, "loglik", "the negative binomial model")
    result = compare(small, large, large, on_bound=True)
    return HypothesisTest(
        "Likelihood-ratio test of Poisson against negative binomial",
        result.chi2,
        result.pvalue,
        null="alpha = 0: no overdispersion",
        distribution="0 or chi-square with equal chances",
        df=1,
        details={"alpha": mixed.family.value_of("alpha")},
    )


def _with_family(fit: GLMFit, family: Family) -> GLMFit:
    if fit._problem.family == family:
        return fit
    problem = replace(fit._problem, family=family)
    return GLMFit(fit._frame, problem, problem.solve(), fit._cov)
