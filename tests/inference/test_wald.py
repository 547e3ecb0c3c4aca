import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg
from jaxglm.inference.hypotheses import from_text

TEXT = "g[T.b] = g[T.c], 2 * x + g[T.b] = 1"
MATRIX = np.array([[0, 0, 1, -1], [0, 2, 1, 0]])


def outcome(*arguments, **options):
    test = jg.wald_test(*arguments, **options)
    return test.statistic, test.pvalue


def test_against_r(table, gamma_fit, poisson_fit, from_r):
    robust = jg.glm(gamma_fit.formula, table, gamma_fit.family, weights="w", cov="HC3")
    for name, fit in {"f": gamma_fit, "chi2": poisson_fit, "robust": robust}.items():
        assert_allclose(outcome(fit, TEXT), from_r["wald"][name], rtol=1e-6)
    assert (jg.wald_test(gamma_fit, TEXT).df, jg.wald_test(poisson_fit, TEXT).df) == ((2, 26), 2)
    assert_allclose(
        outcome(gamma_fit, TEXT, test="chi-square")[0], 2 * from_r["wald"]["f"][0], 1e-6
    )


@pytest.mark.parametrize(
    ("hypothesis", "value"),
    [
        (TEXT.split(","), None),
        ("g[T.b] == `g[T.c]` == 1 - x*2", None),
        (f"{TEXT}; -(g[T.c] - 1) / 2e0 = x", None),
        (MATRIX, [0, 1]),
        (pd.DataFrame({"g[T.c]": [-1, 0], "g[T.b]": [1, 1], "x": [0, 2]}), [0, 1]),
    ],
)
def test_ways_to_write_one_hypothesis(gamma_fit, hypothesis, value):
    assert_allclose(outcome(gamma_fit, hypothesis, value=value), outcome(gamma_fit, TEXT))


def test_one_coefficient_gives_its_own_p_value(gamma_fit, nb_fit):
    for fit in (gamma_fit, nb_fit):
        for hypothesis in ("x", "x = 0", {"x": 3}, [0, 1, 0, 0]):
            assert_allclose(jg.wald_test(fit, hypothesis).pvalue, fit.pvalues["x"])


def test_a_term_of_a_linear_model_gives_the_f_of_drop1(table):
    fit = jg.glm("amount ~ x + x:g", table)
    assert_allclose(outcome(fit, "g:x"), jg.drop1(fit).loc["x:g", ["F", "p"]])


def test_names_with_operators_and_shared_beginnings():
    names = ["x", "x2", "x:I(a - b)", "poly(x, 2)[1]", "g[T.1,5=a]", "body mass", "2"]
    text = "x2 - x:I(a-b) = 2*x, poly(x,2)[1] = g[T.1,5=a] + 2, `body mass` + `2`"
    matrix, values, _ = from_text(text, names, {})
    assert matrix.tolist() == [[-2, 1, -1, 0, 0, 0, 0], [0, 0, 0, 1, -1, 0, 0], [0] * 5 + [1, 1]]
    assert values.tolist() == [0, 2, 0]


def test_family_parameters(nb_fit):
    estimate, se = nb_fit.family_params.loc["alpha"]
    expected = ((estimate - 0.5) / se) ** 2 + (nb_fit.coef["x"] / nb_fit.se["x"]) ** 2
    assert_allclose(jg.wald_test(nb_fit, "alpha = 0.5, x").statistic, expected)
    with pytest.raises(jg.InputError, match="anova"):
        jg.wald_test(nb_fit, "alpha = 0")


def test_a_joint_test_survives_nearly_collinear_columns(table):
    data = table.assign(time=1.7e9 + table.trials)
    far, near = (jg.glm(f"count ~ {x} + g", data, "poisson") for x in ("time", "trials"))
    assert_allclose(outcome(far, "Intercept, time"), outcome(near, "Intercept, trials"), 1e-4)


def test_aliased_columns(table):
    data = table.assign(b=table.g == "b")
    with pytest.warns(jg.AliasingWarning):
        fit = jg.glm("count ~ b + g", data, "poisson")
    test = jg.wald_test(fit, "g")
    assert (test.df, test.pvalue) == (1, pytest.approx(fit.pvalues["g[T.c]"]))
    assert "g[T.b]" in test.notes[0]
    with pytest.raises(jg.InputError, match="no estimate"):
        jg.wald_test(fit, "g[T.b] = g[T.c]")


def test_too_few_clusters(table):
    with pytest.warns(jg.FitWarning, match="only 3 clusters"):
        fit = jg.glm("count ~ x + g", table, "poisson", cluster="times")
    with pytest.raises(jg.InputError, match="too few clusters"):
        jg.wald_test(fit, "x, g")


def test_separation_warns(table):
    with pytest.warns(jg.SeparationWarning):
        fit = jg.glm("count ~ x + g", table.assign(count=1 * (table.g != "c")), "poisson")
    with pytest.warns(jg.FitWarning, match="not reliable"):
        jg.wald_test(fit, "x")


def test_display_escapes_names(table):
    fit = jg.glm("count ~ x + g", table.replace({"g": {"c": "c<b>&"}}), "poisson")
    test = jg.wald_test(fit, "g[T.c<b>&] = 1")
    assert "g[T.c<b>&] = 1" in repr(test) and "chi-square, 1 df" in repr(test)
    assert "c&lt;b&gt;&amp;" in test._repr_html_() and "<b>" not in test._repr_html_()


@pytest.mark.parametrize(
    ("hypothesis", "value", "message"),
    [
        ("g[T.d] = 0", None, r"no coefficient or term 'g\[T.d\]'"),
        ("intercept", None, "Did you mean Intercept"),
        ("x * g[T.b]", None, "not linear"),
        ("1 / x = 2", None, "not linear"),
        ("x = ", None, "Cannot read"),
        ("", None, "Cannot read"),
        ("x > 0", None, "equations"),
        ("g = 1", None, "several coefficients"),
        ("x = x", None, "must involve"),
        ("x = 0, 2 * x = 1", None, "contradicts"),
        ("x", 1, "goes with a matrix"),
        (MATRIX[:, 1:], None, "each of the 4"),
        (MATRIX, [1, 2, 3], "2 rows"),
        (MATRIX, [1, np.nan], "missing"),
        ({"z": 1}, None, "no coefficient"),
    ],
)
def test_bad_hypotheses(poisson_fit, hypothesis, value, message):
    with pytest.raises(jg.InputError, match=message):
        jg.wald_test(poisson_fit, hypothesis, value=value)


def test_a_nonlinear_hypothesis_follows_the_delta_method():
    fit = jg.glm("art ~ kid5 + ment", jg.datasets.load("biochemists"), "poisson", cov="HC1")
    (_, a, b), covariance = fit.coef, fit.vcov().to_numpy()
    gradient = np.array([0, 1 / b, -a / b**2])
    se = np.sqrt(gradient @ covariance @ gradient)
    for function in (lambda t: t["kid5"] / t["ment"], lambda t: [t[1] / t[-1]] * 2):
        test = jg.wald_test(fit, function, value=-3)
        np.testing.assert_allclose(test.table.iloc[0], [a / b, se, -3])
        assert (test.statistic, test.df) == (pytest.approx(((a / b + 3) / se) ** 2), 1)
    joint = jg.wald_test(fit, lambda t: t[1:], value=[0, 0.02])
    assert joint.statistic == pytest.approx(jg.wald_test(fit, "kid5, ment = 0.02").statistic)
    for function, message in [
        (lambda t: t["kids"], "no estimate 'kids'"),
        (lambda t: np.exp(t["ment"]), "cannot be traced"),
        (lambda t: t["kid5"] ** 0.5, "must be finite"),
        (lambda t: 1.0, "gradient not 0"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            jg.wald_test(fit, function)
