"""The single tests and measures of `jaxglm.diagnostics`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglm as jg
from jaxglm import diagnostics as dg
from jaxglm.diagnostics.assumptions.quadratic_form import tails_at_zero

R = json.loads((Path(__file__).parents[1] / "reference/diagnostics.json").read_text())
DATA, RIGHT = pd.DataFrame(R["data"]), " ~ x + z + g"
GAMMA = jg.Gamma(link="log")


def close(actual, expected, rtol=1e-7):
    assert_allclose(np.asarray(actual, float), expected, rtol=rtol, atol=1e-10)


def pair(test):
    return test.statistic, test.pvalue


def fit(response, family="gaussian", data=DATA, **options):
    return jg.glm(response + RIGHT, data, family, **options)


@pytest.fixture(scope="module")
def linear():
    return fit("y")


@pytest.fixture(scope="module")
def weighted():
    return fit("y", weights="w")


@pytest.fixture(scope="module")
def poisson():
    return fit("count", "poisson")


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_durbin_watson_is_lmtests(linear, alternative):
    expected = R["dw"][alternative.replace("-", ".")]
    close(pair(dg.durbin_watson(linear, alternative)), expected, 1e-6)
    close(dg.durbin_watson(linear, alternative, exact=False).pvalue, expected[1], 0.03)


def test_durbin_watson_follows_the_given_order(linear):
    close(pair(dg.durbin_watson(linear, order="z")), R["dw_ordered"], 1e-6)


def test_durbin_watsons_approximation_is_close_in_blocks(monkeypatch):
    monkeypatch.setattr("jaxglm.diagnostics.assumptions.serial.block_size", lambda width: 50)
    rng, t = np.random.default_rng(0), np.arange(400.0)
    data = {"y": rng.normal(size=400), "x": t, "z": np.sin(t), "g": rng.choice(list("abc"), 400)}
    model = fit("y", data=data)
    exact, rough = (dg.durbin_watson(model, exact=exact).pvalue for exact in (True, False))
    assert 0.01 < exact < 0.99
    assert rough == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("m", "k", "f"), [(1, 1, 3.0), (2, 5, 0.2), (3, 200, 150.0), (40, 9, 1e-4)]
)
def test_quadratic_form_gives_both_tails_of_f(m, k, f):
    weights = np.append(np.full(m, 1 / m), np.full(k, -f / k))
    expected = stats.f.cdf(f, m, k), stats.f.sf(f, m, k)
    assert_allclose(tails_at_zero(weights), expected, rtol=1e-9)


def test_variance_tests_are_rs(linear, weighted):
    close(pair(dg.breusch_pagan(linear)), R["bp"])
    close(pair(dg.breusch_pagan(linear, "~ x + w", studentize=False)), R["bp_plain"])
    close(pair(dg.breusch_pagan(linear, "~ 0 + x + w", studentize=False)), R["bp_plain"])
    close(pair(dg.breusch_pagan(weighted, "fitted", studentize=False)), R["ncv"])
    groups = dg.group_variances(linear, "g")
    close(pair(groups), R["levene"])
    close(groups.table.loc[list("abc"), "variance"], R["variances"])


def test_shape_tests_are_rs(linear):
    close(pair(dg.normality(linear)), R["shapiro"], 1e-6)
    close(dg.skewness(linear).statistic, R["skewness"])
    close(dg.kurtosis(linear).statistic, R["kurtosis"])
    jarque_bera = len(DATA) / 6 * (R["skewness"] ** 2 + R["kurtosis"] ** 2 / 4)
    close(dg.normality(linear, method="jarque-bera").statistic, jarque_bera)


def test_outlier_test_is_cars(weighted):
    test = dg.outlier_test(weighted)
    close([*pair(test), test.details["row"]], R["outlier"])
    assert test.table.index.tolist() == [16]


def test_outlier_test_of_a_glm_is_the_mean_shift_test(poisson):
    test = dg.outlier_test(poisson)
    drop = poisson.deviance - fit("count", "poisson", DATA.drop(test.details["row"])).deviance
    close([test.statistic**2, test.pvalue], [drop, 42 * stats.chi2.sf(drop, 1)], 1e-5)


def test_curvature_and_link_tests_are_rs(linear, poisson):
    test = dg.curvature(linear)
    close(test.table, R["curvature"])
    close(pair(test), [R["curvature"][1][0], 2 * R["curvature"][1][1]])
    close(pair(dg.curvature(linear, "x")), R["curvature"][0])
    link = dg.link_test(linear)
    close([link.statistic**2, link.pvalue], R["reset"])
    close(dg.curvature(poisson).table.statistic, R["curvature_poisson"])
    close(dg.link_test(poisson).statistic, R["link_poisson"])
    close(dg.link_test(fit("amount", GAMMA)).statistic, R["link_gamma"], 1e-6)


@pytest.mark.parametrize(
    ("response", "family", "key"),
    [
        ("y", "gaussian", "gaussian"),
        ("amount", GAMMA, "gamma"),
        ("cbind(successes, failures)", "binomial", "binomial"),
    ],
)
def test_lack_of_fit_is_the_comparison_with_a_factor(response, family, key):
    test = dg.lack_of_fit(jg.glm(f"{response} ~ dose", DATA, family), "replicates")
    close(pair(test), R["replicates"][key], 1e-6)


def test_strong_interaction_lacks_fit_until_it_bends():
    data = jg.datasets.load("strong_interaction")
    line, weights = "cross_section ~ I(energy**-0.5)", 1 / data.sd**2
    test = dg.lack_of_fit(jg.glm(line, data, weights=weights), dispersion=1)
    assert pair(test) == (pytest.approx(19.349, abs=1e-3), pytest.approx(0.0131, abs=1e-4))
    bent = jg.glm(line + " + I(1 / energy)", data, jg.Gaussian(dispersion=1), weights=weights)
    assert pair(dg.lack_of_fit(bent)) == (
        pytest.approx(4.0367, abs=1e-4),
        pytest.approx(0.776, abs=1e-3),
    )


def test_count_statistics_follow_their_formulas(poisson):
    sparse = dg.lack_of_fit(poisson)
    close(sparse.statistic, R["pearson_poisson"])
    assert "rough guide" in sparse.notes[0]
    y, mu, h = DATA["count"], poisson.fitted, jg.influence(poisson).leverage
    z = (((y - mu) ** 2 - y) / mu + h).sum() / np.sqrt(2 * poisson.df_resid)
    close(dg.overdispersion(poisson).statistic, z)
    zeros, x = dg.excess_zeros(poisson), pd.get_dummies(DATA[["x", "z", "g"]]).to_numpy(float)
    gradient = x.T @ (mu * np.exp(-mu))
    variance = np.exp(-mu) @ -np.expm1(-mu) - gradient @ np.linalg.solve(x.T * [mu] @ x, gradient)
    close(zeros.details["expected"], R["zeros"])
    close(zeros.statistic, ((y == 0).sum() - R["zeros"]) / np.sqrt(variance))


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_count_tests_keep_their_size_on_small_counts(family):
    rng, data, found = np.random.default_rng(2), pd.concat([DATA] * 3, ignore_index=True), []
    mu = np.exp(0.6 * data.x - 1)
    for _ in range(150):
        if family == "binomial":
            k = rng.binomial(3, mu / 4)
            model = fit("cbind(k, 3 - k)", family, data.assign(k=k))
        else:
            frailty = 1 if family == "poisson" else rng.gamma(1, 1, len(mu))
            known = jg.NegativeBinomial(1.0) if family != "poisson" else family
            model = fit("k", known, data.assign(k=rng.poisson(mu * frailty)))
        found.append([dg.overdispersion(model).statistic, dg.excess_zeros(model).statistic])
    dispersion, zeros = np.mean(found, axis=0)
    assert abs(dispersion) < 0.3
    assert -0.5 < zeros < 0.15  # Noise in the fitted means makes them expect a few zeros too many.
    assert_allclose(np.std(found, axis=0), 1, atol=0.2)


def test_collinearity_measures_are_rs(linear, weighted, poisson):
    close(dg.vif(weighted), R["vif"])
    close(dg.vif(poisson), R["vif_poisson"], 1e-6)
    close([dg.condition_number(linear, scale=False), dg.condition_number(linear)], R["kappa"])
    x = np.column_stack([np.ones(42), DATA.x, DATA.z, DATA.g == "b", DATA.g == "c"])
    _, sizes, axes = np.linalg.svd(x / np.linalg.norm(x, axis=0))
    parts, table = (axes / sizes[:, None]) ** 2, dg.condition_indices(linear)
    close(table.index, sizes[0] / sizes)
    close(table, parts / parts.sum(axis=0))


def test_vif_survives_a_huge_mean_and_names_aliased_terms(linear):
    close(dg.vif(fit("y", data=DATA.assign(x=DATA.x * 100 + 1.7e9))), dg.vif(linear), 1e-6)
    with pytest.warns(jg.AliasingWarning):
        aliased = fit("y", data=DATA.assign(z=2 * DATA.x))
    assert np.isinf(dg.vif(aliased).gvif).tolist() == [False, True, False]


def test_deleted_measures_are_those_of_rs_refits(weighted, poisson):
    close([dg.press(weighted, kind) for kind in ("deviance", "pearson", "response")], R["press"])
    close(dg.press(poisson), R["press_poisson"], 1e-6)
    close([dg.r_squared(weighted), dg.r_squared(weighted, "adjusted")], R["r_squared"])
    close(dg.r_squared(weighted, "predicted"), 1 - R["press"] / weighted.null_deviance)
    close(dg.fvratio(weighted), R["fvratio"])


def test_recursive_residuals_are_strucchanges(linear):
    values = dg.recursive_residuals(linear)
    assert values[:5].isna().all()
    close(values[5:], R["recursive"], 1e-6)


def test_recursive_residuals_wait_for_each_level():
    rng = np.random.default_rng(3)
    data = pd.concat([DATA] * 3, ignore_index=True).assign(y=rng.normal(size=126))
    model = fit("y", data=data, weights="w")
    values = dg.recursive_residuals(model, order="g")
    assert np.flatnonzero(values.isna()).tolist() == [0, 1, 2, 3, 6]
    close((values**2).sum(), model.deviance)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_frequencies_equal_repeated_rows(response, family):
    counted = fit(response, family, frequencies="times")
    repeated = fit(response, family, DATA.loc[DATA.index.repeat(DATA.times)])
    tests = [dg.breusch_pagan, dg.skewness, dg.normality, dg.curvature, dg.link_test]
    tests += [lambda f: dg.group_variances(f, "g"), lambda f: dg.lack_of_fit(f, "replicates")] * (
        family == "poisson"
    )
    tests += [dg.overdispersion, dg.excess_zeros] if family == "poisson" else [dg.outlier_test]
    for test in tests:
        close(pair(test(counted)), pair(test(repeated)), 1e-6)
    close(dg.vif(counted), dg.vif(repeated))


def test_missing_rows_keep_their_place(linear):
    data = pd.concat([DATA[:1].assign(x=np.nan), DATA]).set_axis([f"r{i}" for i in range(43)])
    model = fit("y", data=data)
    assert dg.outlier_test(model).details["row"] == "r17"
    close(dg.fvratio(model)[1:], dg.fvratio(linear))
    close(pair(dg.durbin_watson(model, order=data.z.to_numpy())), R["dw_ordered"], 1e-6)


def test_box_cox_is_rs(linear, weighted):
    expected = R["box_cox"]
    curve = dg.box_cox(linear).curve(expected["power"]).loglik
    close(curve - curve.iloc[-1], np.subtract(expected["loglik"], expected["loglik"][-1]))
    close(dg.box_cox(weighted).curve([0.5, 1]).loglik, [expected["weighted"], weighted.loglik])
    assert dg.box_cox(linear).estimate == pytest.approx(expected["estimate"], abs=1e-4)


def test_box_cox_finds_the_logarithm_for_wool():
    wool = jg.datasets.load("wool")
    found = dg.box_cox(jg.glm("cycles ~ length + amplitude + load", wool))
    assert found.estimate == pytest.approx(-0.059, abs=1e-3)
    assert_allclose(found.conf_int(), [-0.18, 0.06], atol=0.006)
    assert found.suggested == 0
    assert found.curve().loglik.max() == pytest.approx(found.loglik, abs=0.05)
    assert "-0.0593" in repr(found)


def test_box_cox_without_an_intercept_keeps_the_shift():
    found = dg.box_cox(jg.glm("y ~ 0 + x + z", DATA))
    direct = jg.glm("boxcox(y, 0.3) ~ 0 + x + z", DATA).loglik - 0.7 * np.log(DATA.y).sum()
    close(found.curve([0.3]).loglik, direct)


def test_a_test_that_does_not_apply_says_why(linear, poisson):
    binary = fit("I(count > 3)", "binomial")
    with pytest.warns(jg.SeparationWarning):
        separated = fit("separated", "binomial")
    with pytest.warns(jg.FitWarning, match="perfect"):
        perfect = fit("I(2 * x)")
    lone = fit("y", data=DATA.assign(g=["a"] * 20 + ["b"] * 21 + ["c"]))
    for call, reason in [
        (lambda: dg.overdispersion(linear), "estimates its own dispersion"),
        (lambda: dg.overdispersion(binary), "0/1 response"),
        (lambda: dg.normality(binary), "0/1 response"),
        (lambda: dg.lack_of_fit(binary, "variance"), "0/1 response"),
        (lambda: dg.excess_zeros(linear), "not a distribution of counts"),
        (lambda: dg.lack_of_fit(linear), "no replicates"),
        (lambda: dg.lack_of_fit(linear, "variance"), "not known"),
        (lambda: dg.lack_of_fit(linear, dispersion=-1), "positive number"),
        (lambda: dg.curvature(linear, "g"), "x, z"),
        (lambda: dg.durbin_watson(fit("y", frequencies="times")), "one row for each time"),
        (lambda: dg.durbin_watson(linear, "positive"), "two-sided"),
        (lambda: dg.skewness(fit("y", frequencies="w")), "whole numbers"),
        (lambda: dg.group_variances(linear, np.arange(42)), "two groups"),
        (lambda: dg.vif(separated), "separation"),
        (lambda: dg.breusch_pagan(perfect), "perfect"),
        (lambda: dg.press(lone), "row 41"),
        (lambda: dg.box_cox(poisson), "ordinary linear model"),
        (lambda: dg.box_cox(fit("count")), "positive response"),
        (lambda: dg.box_cox(fit("y", offset="w")), "offset"),
        (lambda: dg.vif(DATA), "Expected a fit"),
    ]:
        with pytest.raises(jg.InputError, match=reason):
            call()


def test_the_deviance_test_of_the_warp_breaks():
    data = json.loads((Path(__file__).parents[1] / "reference/effects.json").read_text())[
        "warpbreaks"
    ]
    test = jg.diagnostics.deviance_test(jg.glm("breaks ~ wool + tension", data, "poisson"))
    assert_allclose([test.statistic, test.df, test.pvalue], [210.392, 50, 1.44606e-21], rtol=5e-6)
    linear = jg.glm("breaks ~ wool", data)
    assert jg.diagnostics.deviance_test(linear, dispersion=4).statistic == linear.deviance / 4
    for fit, message in [
        (linear, "not known"),
        (jg.glm("I(breaks > 25) ~ wool", data, "binomial"), "0/1"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            jg.diagnostics.deviance_test(fit)


def test_the_predictors_correlate_as_their_weighted_columns():
    rng = np.random.default_rng(0)
    x, z, y = rng.normal(size=(3, 40))
    g, w = rng.integers(3, size=40), rng.uniform(1, 3, 40)
    with pytest.warns(jg.AliasingWarning):
        fit = jg.glm(
            "y ~ x + z + C(g) + k",
            {"x": x + 1e7, "z": x + z, "g": g, "y": y, "k": 0.1 + 0 * x},
            weights=w,
        )
    found, cov = (
        jg.diagnostics.predictor_correlation(fit),
        np.cov([x, x + z, g == 1, g == 2], aweights=w),
    )
    assert_allclose(
        found.iloc[:4, :4], cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))), atol=1e-8
    )
    assert found["k"].isna().all()
