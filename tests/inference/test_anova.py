"""Analysis of deviance within one fit: anova, drop1 and add1."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg
from jaxglm.formula import build_frame
from jaxglm.formula.expressions import term_code
from jaxglm.inference.likelihood_ratio import Score, compare
from jaxglm.inference.terms import terms_to_add, terms_to_drop


def agrees(table, expected):
    for column, values in expected.items():
        assert_allclose(
            table[column], np.array(values, float), rtol=1e-6, atol=1e-14, err_msg=column
        )


def test_ships():
    formula = "incidents ~ type + C(built) + C(period) + offset(log1p(service))"
    table = jg.anova(jg.glm(formula, jg.datasets.load("ships"), "poisson"))
    assert list(table.index) == ["<null>", "type", "C(built)", "C(period)"]
    assert_allclose(table.deviance_drop[1:], [55.321, 41.569, 10.672], atol=1e-3)
    assert list(table.df[1:]) == [4, 3, 1]


def test_sequential(gamma_fit, from_r):
    agrees(jg.anova(gamma_fit), from_r["sequential_f"])
    agrees(jg.anova(gamma_fit, test="Chisq"), from_r["sequential_chi2"])


def test_without_intercept_the_null_model_is_the_offset(table, from_r):
    fit = jg.glm("count ~ 0 + g + x + offset(o)", table, "poisson", weights="w")
    agrees(jg.anova(fit), from_r["no_intercept"])


def test_nested_fits_in_any_order(table, gamma_fit, from_r):
    null, middle = (
        jg.glm(f"amount ~ {terms}", table, jg.Gamma("log"), weights="w", offset="o")
        for terms in "1x"
    )
    result = jg.anova(gamma_fit, null, middle)
    agrees(result, from_r["nested"])
    assert list(result.index) == [2, 3, 1]
    assert list(result.formula) == [null.formula, middle.formula, gamma_fit.formula]


def test_drop1(poisson_fit, gamma_fit, from_r):
    agrees(jg.drop1(poisson_fit), from_r["drop1"])
    agrees(jg.drop1(gamma_fit), from_r["drop1_f"])


def test_add1(poisson_fit, gamma_fit, from_r):
    result = jg.add1(poisson_fit, "~ .^2 + trials * times + factor(cluster)")
    assert list(result.index) == ["<none>", "trials", "times", "factor(cluster)", "x:g"]
    agrees(result, from_r["add1"])
    agrees(jg.add1(gamma_fit, ["trials", "g:x"]), from_r["add1_f"])


def test_refits_compile_nothing(table, caplog):
    def compilations(call):
        caplog.clear()
        with jax.log_compiles():
            call()
        return sum(m.startswith("Compiling") for m in caplog.messages)

    # No other test uses this link, so nothing is compiled yet.
    fit = jg.glm("count ~ x + g", table, jg.Poisson(jg.links.Power(1 / 7)))
    assert compilations(lambda: (jg.anova(fit), jg.drop1(fit))) == 0
    assert compilations(lambda: jg.add1(fit, "trials + x:g + poly(w, 3) + factor(cluster)")) == 0


def test_marginality(table):
    frame = build_frame("count ~ x * g + w + times", table)
    assert terms_to_drop(frame.predictor, None) == ["w", "times", "x:g"]
    assert terms_to_drop(frame.predictor, "g:x + g") == ["g", "x:g"]
    assert list(map(term_code, terms_to_add(frame, ". ~ . + x * g * w"))) == ["x:w", "g:w"]
    assert list(map(term_code, terms_to_add(frame, ["o", "o:w", "x"]))) == ["o", "o:w"]
    assert list(map(term_code, terms_to_add(frame, "I(1. * x + .5)"))) == ["I(1.0 * x + 0.5)"]


def test_alpha_is_estimated_in_each_model(nb_fit, from_r):
    result = jg.anova(nb_fit)
    agrees(result, from_r["negative_binomial"])
    assert "deviance" not in result
    assert_allclose(jg.drop1(nb_fit).chi2["g"], result.chi2["g"])


def test_aliased_terms_have_no_test(table):
    with pytest.warns(jg.AliasingWarning):
        fit = jg.glm("count ~ x + I(2 * x) + w", table, "poisson")
    assert list(jg.anova(fit).df[1:]) == [1, 0, 1]
    # Without x, its multiple takes over.
    dropped = jg.drop1(fit)
    assert list(dropped.df[1:]) == [0, 0, 1]
    assert list(dropped.p[1:].isna()) == [True, True, False]


def test_separation_still_has_a_likelihood_ratio(table):
    data = table.assign(count=table["count"].where(table.g != "c", 0))
    with pytest.warns(jg.SeparationWarning):
        fit = jg.glm("count ~ x + g", data, "poisson")
    limit = jg.glm("count ~ x + g", data[data.g != "c"], "poisson")
    assert_allclose(jg.anova(fit).deviance["g"], limit.deviance, rtol=1e-8)


def test_arrays_keep_their_constant_column(table):
    X = pd.DataFrame({"x": table.x, "one": 1.0, "w": table.w, "o": table.o})
    fit = jg.glm_from_arrays(X, table["count"], "poisson")
    expected = jg.anova(jg.glm("count ~ x + w + o", table, "poisson"))
    pd.testing.assert_frame_equal(jg.anova(fit), expected)
    with pytest.raises(jg.InputError, match="from arrays"):
        jg.add1(fit, "z")


def test_frequencies_count_as_rows(table):
    fit = jg.glm("amount ~ x + g", table, jg.Gamma("log"), frequencies="times")
    repeated = jg.glm("amount ~ x + g", table.loc[table.index.repeat(table.times)], fit.family)
    pd.testing.assert_frame_equal(jg.drop1(fit), jg.drop1(repeated))


def test_a_refit_that_fails_gives_nan(table):
    fit = jg.glm("amount ~ 0 + w + g", table, "gamma")
    with pytest.warns(jg.ConvergenceWarning, match="<null>"):
        result = jg.anova(fit)
    assert list(result.p.isna()) == [True, True, False]


def test_a_larger_model_that_fits_worse_gives_nan():
    small, large = (Score("loglik", value, k, 1, np.inf, {}) for k, value in [(2, -10), (3, -11)])
    with pytest.warns(jg.ConvergenceWarning, match="local maximum"):
        assert np.isnan(compare(small, large, large).pvalue)


@pytest.mark.filterwarnings("ignore:With only 7 clusters")
def test_doubtful_requests_warn(table, poisson_fit):
    with pytest.warns(jg.FitWarning, match="QuasiPoisson"):
        assert_allclose(jg.anova(poisson_fit, test="F").p, jg.anova(poisson_fit).p)
    with pytest.warns(jg.FitWarning, match="robust covariance"):
        jg.drop1(jg.glm("count ~ x + g", table, "poisson", cluster="cluster"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: jg.anova(), "needs a fit"),
        (lambda fit: jg.anova(fit, "F"), "not a str"),
        (lambda fit: jg.anova(fit, test="Rao"), "'chi-square' or 'F'"),
        (lambda fit: jg.drop1(fit, "w"), "no term w"),
        (lambda fit: jg.drop1(fit, 1), "must be text"),
        (lambda fit: jg.add1(fit, "x"), "no term that the model lacks"),
        (lambda fit: jg.add1(fit, "trails"), "trials"),
        (lambda fit: jg.add1(fit, "w^2"), r"I\(w\*\*2\)"),
        (lambda fit: jg.add1(fit, "w + offset(w)"), "offset"),
    ],
)
def test_bad_arguments(poisson_fit, call, message):
    with pytest.raises(jg.InputError, match=message):
        call(poisson_fit)


def test_add1_never_changes_the_rows(table):
    fit = jg.glm("count ~ x + g", table.assign(z=table.w.where(table.index != 4)), "poisson")
    with pytest.raises(jg.InputError, match="missing in row 4"):
        jg.add1(fit, "z")
