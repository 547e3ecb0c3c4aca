"""Ratios, tables for papers, and the design and likelihood of a fit."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglm as jg
from tests import contract

DATA = contract.DATA
TABLE = pd.DataFrame({"x": [0, 1], "yes": [10, 30], "no": [40, 20]})


def test_an_odds_ratio_is_the_cross_product_with_woolfs_interval():
    fit, spread = jg.glm("cbind(yes, no) ~ x", TABLE, "binomial"), np.sqrt(1 / 10 + 1 / 30 + 3 / 40)
    ends = 6 * np.exp(stats.norm.ppf([0.025, 0.975]) * spread)
    row = fit.summary(exponentiate=True).tables["Coefficients"].loc["x"]
    assert_allclose(row, [6, 6 * spread, np.log(6) / spread, fit.pvalues["x"], *ends], 1e-7)
    assert_allclose(fit.conf_int(exponentiate=True).loc["x"], ends, 1e-7)
    assert row.index[0] == fit.conf_int(exponentiate=True).columns.name == "odds ratio"


@pytest.mark.parametrize(
    ("response", "family", "name"),
    [
        ("count", "quasipoisson", "rate ratio"),
        ("event", jg.Binomial("cloglog"), "hazard ratio"),
        ("amount", jg.Gamma("log"), "mean ratio"),
        ("amount", jg.Weibull(), "time ratio"),
    ],
)
def test_a_ratio_is_named_for_its_link(response, family, name):
    fit = jg.glm(f"{response} ~ x", DATA, family)
    table = fit.summary(exponentiate=True).to_frame()
    assert_allclose(table[name].dropna(), np.exp(fit.coef))
    assert_allclose(
        table.loc[fit.family_params.index, "se"], fit.family_params["se"].to_numpy(float)
    )


def test_ratios_are_refused_where_they_mean_nothing():
    for fit in contract.fitted("Linear"), jg.glm("event ~ x", DATA, jg.Binomial("probit")):
        for method in fit.summary, fit.conf_int:
            with pytest.raises(jg.InputError, match="not a ratio"):
                method(exponentiate=True)
    with pytest.raises(jg.InputError, match="True or False"):
        fit.summary(exponentiate="yes")


def test_summaries_convert_with_text_escaped():
    level = "z|b_$1 <i>&\n50% \\input{x}"
    fit = jg.glm("y ~ g", DATA.assign(g=np.where(DATA.x > 0, level, "a")))
    summary = fit.summary()
    assert summary.to_frame().loc[f"g[T.{level}]", "estimate"] == fit.coef.iloc[1]
    row = r"| g\[T.z\|b\_\$1 &lt;i&gt;&amp; 50% \\input{x}\] | " + f"{fit.coef.iloc[1]:.6g} |"
    assert row in summary.to_markdown() and "| :--- | ---: |" in summary.to_markdown()
    row = (
        r"g{[}T.z\textbar{}b\_\$1 \textless{}i\textgreater{}\& 50\% \textbackslash{}input\{x\}{]} &"
    )
    assert row in summary.to_latex() and r"\begin{tabular}{lrrrrrr}" in summary.to_latex()


def test_fits_work_in_maketables():
    from maketables import ETable

    fits = [contract.fitted(name) for name in ("GLM", "Ridge", "Quasi", "Dispersion formula")]
    text = ETable(
        fits, coef_fmt="b:.4f* (se:.4f)", model_stats=["N", "ll", "se_type"]
    ).df.to_string()
    assert all(f"{fit.coef['x']:.4f}" in text and f"{fit.se['x']:.4f}" in text for fit in fits)
    assert "log(dispersion)" in text and "count" in text and "72" in text and "***" in text


def test_the_design_of_new_rows_keeps_the_fits_constants_and_needs_no_offset():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 1))
    fit = jg.glm(
        "y ~ center(x) + offset(u)", data, dispersion_formula="~ z", offset=DATA.z.to_numpy()
    )
    design = fit.design_matrix()
    assert_allclose(design @ fit.coef + DATA.u + DATA.z, fit.fitted)
    assert_allclose(fit.design_matrix({"x": [2.0]}), [[1, 2 - data.x.mean()]])
    assert_allclose(fit.design_matrix(DATA[5:8], parameter="dispersion")["z"], DATA.z[5:8])
    with pytest.raises(jg.InputError, match="parameter must be one of None, 'dispersion'"):
        fit.design_matrix(parameter="zero")


def test_the_likelihood_equals_scipys_by_row_and_away_from_the_estimate(x64):
    weights, copies = 1.0 + DATA.g % 2, 1 + DATA.g % 3
    fit = jg.glm("y ~ x + offset(u)", DATA, weights=weights, frequencies=copies)
    function, estimate = fit.loglik_function()

    def expected(a, b, phi):
        return copies * stats.norm.logpdf(DATA.y, a + b * DATA.x + DATA.u, np.sqrt(phi / weights))

    assert list(estimate.index) == ["Intercept", "x", "dispersion"]
    assert_allclose(fit.loglik_by_row(), expected(*estimate))
    found = jax.jit(jax.vmap(function))(np.array([[1, 2, 3.0], [1, 2, -3]]))
    assert_allclose(found, [expected(1, 2, 3).sum(), -np.inf])
    with pytest.raises(jg.InputError, match="vector of 3"):
        function(np.ones(2))


@pytest.mark.parametrize(
    "model",
    [
        "Dispersion formula",
        "Zero-inflated",
        "Negative binomial",
        "Ordinal",
        "Censored",
        "Random intercept",
        "NPML",
        "Mixture",
        "mle",
    ],
)
def test_the_likelihood_function_peaks_at_the_fit(model, x64):
    function, estimate = (fit := contract.fitted(model)).loglik_function()
    moved = estimate + 0.1 * (estimate.index == "x")
    points = np.array([estimate, moved - 1e-5 * (moved != estimate), moved])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(function)))(points)
    values, gradients = np.asarray(values), np.asarray(gradients)
    assert values[0] == pytest.approx(fit.loglik, rel=1e-9)
    assert_allclose(gradients[0], 0, atol=1e-4)
    slope = gradients[2, estimate.index.get_loc("x")]
    assert slope == pytest.approx((values[2] - values[1]) / 1e-5, rel=1e-3)
