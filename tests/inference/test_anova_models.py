"""Tests of fits other than plain GLMs. Where R has none, the separate fits are the reference."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglm as jg
from jaxglm.inference.nesting import check_nested
from jaxglm.results.fit import fitted_of

WOOL = "cycles ~ length + amplitude + load"


def assert_ratio(row, small, large, df, criterion="loglik", share=1.0):
    chi2 = 2 * (getattr(large, criterion) - getattr(small, criterion))
    assert chi2 > 0
    assert_allclose([row.df, row.chi2, row.p], [df, chi2, share * stats.chi2.sf(chi2, df)], 1e-5)


@pytest.mark.parametrize(
    ("family", "criterion"), [(jg.Quasi(jg.PowerVariance()), "eql"), (jg.Tweedie(), "loglik")]
)
def test_the_variance_power_is_estimated_in_each_model(family, criterion):
    wool = jg.datasets.load("wool")
    large = jg.glm(WOOL, wool, family)
    # Another column in place of the dropped one would change the model; a zero column does not.
    with pytest.warns(jg.AliasingWarning):
        small = jg.glm(WOOL, wool.assign(load=0.0), family)
    assert_ratio(jg.drop1(large, "load").loc["load"], small, large, 1, criterion)
    fixed = jg.Gamma("log") if criterion == "loglik" else jg.Quasi(jg.PowerVariance(2))
    fixed = jg.glm(WOOL, wool, fixed)
    assert_ratio(jg.anova(fixed, large).loc[2], fixed, large, 1, criterion)


def test_a_model_for_the_dispersion(table):
    small = jg.glm("amount ~ x + g", table)
    large = jg.glm("amount ~ x + g", table, dispersion_formula="~ x")
    assert_ratio(jg.anova(small, large).loc[2], small, large, 1)
    assert_allclose(
        jg.wald_test(large, "log(dispersion): x").table.se, large.dispersion_params.se["x"]
    )
    with pytest.raises(jg.InputError, match="not nested"):
        jg.anova(jg.glm("amount ~ x + g", table, dispersion_formula="~ w"), large)


def test_tobit_against_r(from_r):
    tobin = jg.datasets.load("tobin")
    fit = jg.censored_glm("censored(durable, left=0) ~ age + quant", tobin)
    result, expected = jg.anova(fit), pd.DataFrame(from_r["tobit"])
    assert_allclose(result[["chi2", "p"]], expected, rtol=1e-6)
    small = jg.censored_glm("censored(durable, left=0) ~ age", tobin)
    assert_allclose(jg.add1(small, "quant").p["quant"], expected.p[2], rtol=1e-6)
    assert_allclose(jg.wald_test(fit, "age").pvalue, fit.pvalues["age"])
    with pytest.raises(jg.InputError, match="different responses"):
        jg.anova(jg.censored_glm("censored(durable, left=1) ~ age", tobin), fit)


def test_a_normal_intercept_is_tested_on_its_boundary():
    fabric, formula = jg.datasets.load("fabric"), "faults ~ log(length)"
    small, large = (
        jg.glm(formula, fabric, "poisson"),
        jg.random_intercept(formula, fabric, "poisson"),
    )
    assert_ratio(jg.anova(small, large).loc[2], small, large, 1, share=0.5)
    with pytest.raises(jg.InputError, match="anova"):
        jg.wald_test(large, "intercept_sd = 0")


def test_mixtures():
    rng = np.random.default_rng(0)
    x, second = rng.normal(size=100), rng.random(100) < 0.4
    data = pd.DataFrame({"x": x, "y": x + second * (9 + x / 2) + rng.normal(size=100)})
    small = jg.mixture("y ~ x", data, varying="~ 1", starts=4)
    large = jg.mixture("y ~ x", data, starts=4)
    row = jg.anova(small, large).loc[2]
    assert_ratio(row, small, large, 1)
    assert jg.wald_test(large, "x[0] = x[1]").statistic == pytest.approx(row.chi2, rel=0.2)
    assert jg.wald_test(large, "x").df == 2
    with pytest.raises(jg.InputError, match="varies in the smaller"):
        check_nested(fitted_of(large), fitted_of(small))
    with pytest.raises(jg.InputError, match="numbers of components"):
        jg.anova(jg.glm("y ~ x", data), large)


def test_penalised_fits_are_refused(table):
    ridge = jg.glm("amount ~ x + g", table, ridge=1.0)
    for call in (jg.anova, jg.drop1, lambda fit: jg.add1(fit, "w"), lambda f: jg.wald_test(f, "x")):
        with pytest.raises(jg.InputError, match=r"(?i)ridge"):
            call(ridge)
