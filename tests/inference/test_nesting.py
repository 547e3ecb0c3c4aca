"""Which pairs of fits make a likelihood-ratio test, and the tests on a boundary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglm as jg
from jaxglm.diagnostics.assumptions.negative_binomial import negative_binomial_test


def poisson(formula, data, **options):
    return jg.glm(formula, data, **{"family": "poisson", "weights": "w"} | options)


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("count ~ I(g == 'a') + x", "count ~ x + g", 1),
        ("count ~ I(x + w) + o", "count ~ x + w + o", 1),
        ("count ~ g + offset(2 * x)", "count ~ x + g", 1),
        ("count ~ poly(x, 2)", "count ~ I(x + 1e7) + I(x^2 / 1e9) + w", 1),
        ("count ~ 0 + g + x", "count ~ x + g", 0),
    ],
)
def test_nesting_is_a_matter_of_spans_not_names(table, small, large, df):
    small, large = poisson(small, table), poisson(large, table)
    result = jg.anova(small, large).iloc[1]
    assert result.df == df
    assert_allclose(result.p, stats.chi2.sf(small.deviance - large.deviance, df))


def test_rows_may_be_dropped_by_hand(table):
    data = table.assign(x=table.x.where(table.index != 3))
    small = poisson("count ~ g", data.dropna().reset_index(drop=True))
    large = poisson("count ~ g + x", data)
    assert_allclose(jg.anova(small, large).p[2], jg.drop1(large).p["x"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: poisson("count ~ x + w + offset(o)", d), "not nested.*alone has w"),
        (lambda d: poisson("count ~ g + offset(o)", d.assign(g=np.sort(d.g))), "not nested"),
        (lambda d: poisson("count ~ I(x + o / 100) + g + offset(o)", d), "not nested"),
        (lambda d: poisson("count ~ g", d), "offsets differ"),
        (lambda d: poisson("count ~ g + offset(o)", d[1:]), "different rows: 29 and 30"),
        (lambda d: poisson("count ~ g + offset(o)", d[::-1]), "another order"),
        (lambda d: poisson("trials ~ g + offset(o)", d), "different responses"),
        (lambda d: poisson("count ~ g + offset(o)", d, weights=None), "different weights"),
        (lambda d: poisson("count ~ g + offset(o)", d, frequencies="times"), "frequencies"),
        (lambda d: poisson("count ~ x + g", d, family=jg.Poisson("sqrt")), "different families"),
        (lambda d: poisson("count ~ x + g", d, family="quasipoisson"), "different families"),
    ],
)
def test_fits_that_are_not_comparable(table, poisson_fit, make, message):
    with pytest.raises(jg.InputError, match=message):
        jg.anova(make(table), poisson_fit)


def test_poisson_against_negative_binomial(poisson_fit, nb_fit, from_r):
    expected = from_r["overdispersion"], stats.chi2.sf(from_r["overdispersion"], 1) / 2
    assert_allclose(jg.anova(poisson_fit, nb_fit).loc[2, ["chi2", "p"]].tolist(), expected, 1e-6)
    for fit in (poisson_fit, nb_fit):
        test = negative_binomial_test(fit)
        assert_allclose([test.statistic, test.pvalue], expected, 1e-6)
        assert test.details["alpha"] == pytest.approx(nb_fit.family.alpha)


def test_the_boundary_together_with_a_term(table, nb_fit):
    small = poisson("count ~ g + offset(o)", table)
    chi2 = 2 * (nb_fit.loglik - small.loglik)
    assert_allclose(jg.anova(small, nb_fit).p[2], np.mean(stats.chi2.sf(chi2, [1, 2])))


def test_without_overdispersion_the_p_value_is_one(table):
    test = negative_binomial_test(poisson("count ~ x + g", table.assign(count=[2, 3] * 15)))
    assert (test.statistic, test.pvalue, test.details["alpha"]) == (0, 1, 0)


def test_the_boundary_test_has_about_its_level():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(128), rng.normal(size=(128, 3))])
    fits = (jg.glm_from_arrays(X, rng.poisson(5, 128), "poisson") for _ in range(300))
    pvalues = np.array([negative_binomial_test(fit).pvalue for fit in fits])
    # Estimating the mean pulls alpha down a little. Without the halving this rate is near 0.06.
    assert 0.11 < np.mean(pvalues < 0.2) < 0.24


def test_a_known_parameter_within_an_estimated_one(table, nb_fit, gamma_fit):
    known = poisson(nb_fit.formula, table, family=jg.NegativeBinomial(0.25))
    exponential = jg.glm(gamma_fit.formula, table, jg.Gamma("log", dispersion=1), weights="w")
    for small, large in [(known, nb_fit), (exponential, gamma_fit)]:
        expected = stats.chi2.sf(2 * (large.loglik - small.loglik), 1)
        assert_allclose(jg.anova(small, large).p[2], expected)
    with pytest.raises(jg.InputError, match="different families"):
        jg.anova(known, poisson(nb_fit.formula, table, family=jg.NegativeBinomial(0.5)))
    with pytest.raises(jg.InputError, match="Poisson or NegativeBinomial"):
        negative_binomial_test(gamma_fit)
