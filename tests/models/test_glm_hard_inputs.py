"""Small inputs on which GLM software tends to go wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxglm as jg


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
@pytest.mark.parametrize("x", [[1, 2, 2, 3], [1, 2, 3, 4]], ids=["quasi", "complete"])
def test_binomial_separation(x, link):
    with pytest.warns(jg.SeparationWarning, match=r"Intercept, x\..*firth=True"):
        fit = jg.glm("y ~ x", {"x": x, "y": [0, 0, 1, 1]}, jg.Binomial(link))
    assert not fit.converged
    assert fit.status is jg.Status.SEPARATION
    assert "Separation" in str(fit.summary())


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", jg.Gaussian("log")], ids=str)
def test_separation_names_only_the_infinite_coefficients(family):
    data = {"g": list("aabb"), "y": [3, 5, 0, 0]}
    with pytest.warns(jg.SeparationWarning, match=r"undetermined: g\[T\.b\]\. "):
        fit = jg.glm("y ~ g", data, family)
    assert fit.coef["Intercept"] == pytest.approx(np.log(4))


def test_a_saturated_fit_does_not_warn():
    fit = jg.glm("cbind(s, f) ~ g", {"g": ["a", "b"], "s": [1, 999], "f": [4, 1]}, "binomial")
    np.testing.assert_allclose(fit.fitted, [0.2, 0.999])
    assert jg.glm("y ~ g", {"g": ["a", "b"], "y": [1, 7]}, "poisson").df_resid == 0


def test_identity_link_reaches_the_boundary():
    with pytest.warns(jg.BoundaryWarning, match="row 0"):
        fit = jg.glm("y ~ x", {"x": [0, 1, 2, 3], "y": [0, 0, 1, 9]}, jg.Poisson("identity"))
    np.testing.assert_allclose(fit.coef, [0, 5 / 3], atol=1e-9)
    assert fit.status is jg.Status.BOUNDARY


def test_log_binomial_reaches_the_boundary():
    data = {"x": [0, 0, 0, 0, 1, 1], "y": [0, 0, 0, 1, 1, 1]}
    with pytest.warns(jg.BoundaryWarning, match="rows 4 and 5"):
        fit = jg.glm("y ~ x", data, jg.Binomial("log"))
    np.testing.assert_allclose(fit.coef, [-np.log(4), np.log(4)], atol=1e-8)


def test_inverse_link_needs_no_start():
    x, y = np.arange(6.0), np.array([0.01, 5, 0.2, 30, 2, 400])
    fit = jg.glm("y ~ x", {"x": x, "y": y}, "gamma")
    residual = y - fit.fitted
    np.testing.assert_allclose([residual.sum(), residual @ x], 0, atol=1e-7)


def test_a_start_is_found_without_an_intercept():
    X = np.array([[1, -1.0], [-1, 1.1], [30, 1], [1, 40]])
    y = np.array([1.0, 2, 30, 40])
    fit = jg.glm_from_arrays(X, y, "gamma")
    np.testing.assert_allclose((y - fit.fitted) @ X, 0, atol=1e-6)
    with pytest.raises(jg.InputError, match="valid mean"):
        jg.glm_from_arrays(np.array([[1, 0], [-1, 0], [0, 1], [1, 1]]), y, "gamma")


def test_underdispersed_counts_give_poisson():
    data = {"y": [2, 3, 2, 3, 2, 3]}
    with pytest.warns(jg.BoundaryWarning, match="alpha = 0"):
        fit = jg.glm("y ~ 1", data, jg.NegativeBinomial())
    poisson = jg.glm("y ~ 1", data, "poisson")
    assert fit.family.alpha == 0
    assert np.isnan(fit.family_params.loc["alpha", "se"])
    for name in ("coef", "se", "deviance", "loglik"):
        np.testing.assert_allclose(getattr(fit, name), getattr(poisson, name), rtol=1e-12)


def test_aliased_columns_match_the_reduced_fit():
    data = pd.DataFrame({"x1": [0, 1, 2, 4, 5], "z": [1, 0, 2, 1, 1], "y": [1, 3, 2, 8, 7]})
    data["x2"] = 2 * data["x1"]
    with pytest.warns(jg.AliasingWarning, match="no estimate: x2"):
        fit = jg.glm("y ~ x1 + x2 + z", data, "poisson")
    reduced = jg.glm("y ~ x1 + z", data, "poisson")
    assert np.isnan([fit.coef["x2"], fit.se["x2"]]).all()
    np.testing.assert_allclose(fit.coef.dropna(), reduced.coef)
    np.testing.assert_allclose(fit.se.dropna(), reduced.se)
    assert (fit.df_resid, fit.aic) == pytest.approx((reduced.df_resid, reduced.aic))
    np.testing.assert_allclose(fit.predict(data), reduced.fitted)
    with pytest.warns(jg.AliasingWarning, match="not estimable in row 1"):
        fit.predict({"x1": [1, 1], "x2": [2, 3], "z": [0, 0]})


def test_an_empty_cell_and_more_columns_than_rows():
    data = {"a": list("xxyyxx"), "b": list("uvuuuv"), "y": [1, 2, 3, 5, 2, 4]}
    with pytest.warns(jg.AliasingWarning, match=r"a\[T.y\]:b\[T.v\]"):
        fit = jg.glm("y ~ a * b", data, "poisson")
    np.testing.assert_allclose(fit.fitted, [1.5, 3, 4, 4, 1.5, 3])
    with pytest.warns(jg.AliasingWarning, match="x2, x3"):
        fit = jg.glm_from_arrays([[1, 2, 3, 4], [1, 0, 5, 1]], [3, 4], "poisson")
    np.testing.assert_allclose(fit.fitted, [3, 4])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_badly_scaled_columns(family):
    data = {"a": np.arange(5), "b": np.array([1, 0, 2, 5, 3]), "y": [1, 3, 2, 5, 9]}
    plain = jg.glm("y ~ a + b", data, family)
    scaled = jg.glm("y ~ I(1.7e9 + a) + I(1e-8 * b)", data, family)
    np.testing.assert_allclose(scaled.pvalues[1:], plain.pvalues[1:], rtol=1e-10)
    intervals = [fit.predict(data, interval="confidence") for fit in (scaled, plain)]
    np.testing.assert_allclose(*intervals, rtol=1e-5)


def test_raw_polynomial_in_years():
    year = np.arange(1990, 2021)
    data = {"t": year, "y": np.random.default_rng(0).poisson(20 + (year - 2005) ** 2 / 10)}
    raw = jg.glm("y ~ t + I(t**2) + I(t**3)", data, "poisson")
    orthogonal = jg.glm("y ~ poly(t, 3)", data, "poisson")
    assert raw.pvalues.iloc[3] == pytest.approx(orthogonal.pvalues.iloc[3], rel=1e-8)


def test_huge_counts_and_far_tails():
    y = 1e12 * np.array([1, 2, 4])
    fit = jg.glm("y ~ x", {"x": [0, 1, 2], "y": y}, "poisson")
    assert fit.coef["x"] == pytest.approx(np.log(2), abs=1e-13)
    assert fit.loglik == pytest.approx(-np.log(2 * np.pi * y).sum() / 2, abs=1e-9)
    near = jg.glm("y ~ x", {"x": [1, 2, 3, 4], "y": [0, 1, 0, 1]}, "binomial")
    for far in (5000, 1e8):
        fit = jg.glm("y ~ x", {"x": [1, 2, 3, 4, far], "y": [0, 1, 0, 1, 1]}, "binomial")
        assert fit.loglik == pytest.approx(near.loglik)
        np.testing.assert_allclose(fit.se, near.se, rtol=1e-7)
        assert np.isfinite(
            [fit.residuals(kind) for kind in ("pearson", "working", "anscombe")]
        ).all()


def test_groups_whose_means_are_far_apart():
    fit = jg.glm("y ~ g", {"g": list("aabb"), "y": [1, 2, 1e13, 1e13 + 2e6]}, "poisson")
    np.testing.assert_allclose(fit.fitted, [1.5, 1.5, 1e13 + 1e6, 1e13 + 1e6], rtol=1e-10)
    np.testing.assert_allclose(fit.se, 3**-0.5, rtol=1e-9)


def test_exposure():
    fit = jg.glm("y ~ offset(log(t))", {"y": [10, 20, 40], "t": [1, 2, 4]}, "poisson")
    assert fit.null_deviance == pytest.approx(0, abs=1e-20)
    assert fit.predict({"t": [10]}).iloc[0] == pytest.approx(100)
    with pytest.raises(jg.InputError, match="t"):
        fit.predict({"other": [10]})


def test_frequencies_and_zero_weights():
    data = pd.DataFrame({"x": [0, 1, 2, 4, 5], "y": [1.0, 3, 2, 8, 6]})
    family = jg.Gamma("log")
    pairs = [
        ({"frequencies": np.full(5, 2)}, pd.concat([data, data])),
        ({"weights": [1, 1, 0, 1, 1]}, data.drop(2)),
    ]
    for arguments, same in pairs:
        fit, other = jg.glm("y ~ x", data, family, **arguments), jg.glm("y ~ x", same, family)
        for name in ("coef", "se", "nobs", "df_resid", "deviance", "loglik", "bic"):
            np.testing.assert_allclose(getattr(fit, name), getattr(other, name), rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "columns", "message"),
    [
        ("binomial", {"y": [0, 2, 5]}, "`y`.*rows 1 and 2.*cbind"),
        ("gamma", {"y": [1, 0, 5]}, "`y`.*row 1"),
        ("poisson", {"y": [1, 2, -1]}, "`y`.*row 2"),
        ("poisson", {"x": [1, np.inf, 2]}, "x.*row 1"),
        ("poisson", {"w": [1, -1, 2]}, "w.*row 1"),
        ("poisson", {"x": [np.nan] * 3}, "x"),
        ("poison", {}, "poisson"),
    ],
)
def test_bad_input(family, columns, message):
    data = {"x": [1, 2, 3], "y": [1, 1, 0], "w": [1, 1, 1]} | columns
    with pytest.raises(jg.InputError, match=message):
        jg.glm("y ~ x", data, family, weights="w")


def test_doubtful_data_and_fits_warn():
    with pytest.warns(jg.DataWarning, match="whole number in row 1"):
        jg.glm("y ~ x", {"x": [1, 2, 3], "y": [1, 2.5, 2]}, "poisson")
    with pytest.warns(jg.FitWarning, match="perfect"):
        jg.glm("y ~ x", {"x": [1, 2, 3], "y": [0.1, 0.2, 0.3]})
    with pytest.warns(jg.FitWarning, match="No degrees of freedom"):
        fit = jg.glm("y ~ x", {"x": [1, 2], "y": [0.1, 0.5]})
    assert fit.se.isna().all()


def test_small_noise_on_a_large_response_is_no_perfect_fit():
    x, noise = np.arange(6), np.array([1, -1, 0, 2, -2, 1]) * 1e-3
    with warnings.catch_warnings(action="error"):
        fit = jg.glm("y ~ x", {"x": x, "y": 1e8 + x + noise})
    assert fit.se["x"] == pytest.approx(stats.linregress(x, noise).stderr, rel=1e-4)


def test_neither_the_data_nor_the_fit_can_be_changed_through_the_other():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((20, 2)), rng.poisson(2, 20).astype(float)
    before = X.copy(), y.copy()
    fit = jg.glm_from_arrays(X, y, "poisson")
    np.testing.assert_array_equal(X, before[0])
    np.testing.assert_array_equal(y, before[1])
    X[:], y[:] = 0, 0
    for table in (fit.coef, fit.se, fit.fitted, fit.vcov(), fit.predict(scale="link")):
        table.iloc[0] = 99
    fresh = jg.glm_from_arrays(*before, "poisson")
    pd.testing.assert_frame_equal(jg.influence(fit).to_frame(), jg.influence(fresh).to_frame())
    assert str(fit.summary()) == str(fresh.summary())
    with pytest.raises(AttributeError, match="cannot be changed"):
        fit.status = None


def test_names_stay_text_in_html():
    fit = jg.glm("y ~ g", {"g": ["$x^$", "<b>&"] * 2, "y": [1, 2, 3, 5]}, "poisson")
    html = fit.summary()._repr_html_()
    assert "&lt;b&gt;&amp;" in html
    assert "<b>" not in html


def test_the_highest_of_several_maxima_is_found(tmp_path):
    x, y = np.arange(8), np.array([0.1, 5.7, 9.0, 1.1, 1.9, 4.1, 1.0, 8.1])
    with pytest.warns(jg.FitWarning, match=r"several maxima.*9\.782"):
        fit = jg.glm("y ~ x", {"x": x, "y": y}, jg.Gamma("identity"))
    # A grid over the means at both ends covers every valid line.
    ends = np.geomspace(0.01, 100, 400)
    ratio = y / (ends[:, None, None] * (1 - x / 7) + ends[:, None] * x / 7)
    least = np.min(2 * np.sum(ratio - 1 - np.log(ratio), axis=-1))
    assert fit.converged and least - 1e-3 < fit.deviance <= least
    fit.save(tmp_path / "fit")
    assert str(jg.load(tmp_path / "fit").summary()) == str(fit.summary())
