"""Ridge, Firth and robust fits: their estimates, their deletions, and what they refuse."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg

R = json.loads((Path(__file__).parents[1] / "reference/diagnostics.json").read_text())
DATA, RIGHT = pd.DataFrame(R["data"]), " ~ x + z + g"
FITS = {
    "ridge": lambda data, **more: jg.glm("y" + RIGHT, data, ridge=2.5, **more),
    "firth": lambda data, **more: jg.glm("separated" + RIGHT, data, "binomial", firth=True, **more),
    "robust": lambda data, **more: jg.robust_lm("y" + RIGHT, data, loss="bisquare", **more),
}
every_remedy = pytest.mark.parametrize("make", FITS.values(), ids=FITS)


def agrees(fit, expected, rtol=1e-6):
    assert_allclose(fit.coef, expected["coef"], rtol=rtol, atol=1e-8)
    assert_allclose(fit.se, expected["se"], rtol=rtol)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_ridge_is_mgcvs(response, family):
    fit, expected = jg.glm(response + RIGHT, DATA, family, ridge=2.5), R["ridge"][family]
    agrees(fit, expected)
    assert_allclose([fit.effective_df, fit.dispersion], [expected["edf"], expected["dispersion"]])
    parameters = expected["edf"] + (family == "gaussian")
    assert fit.aic == pytest.approx(2 * parameters - 2 * fit.loglik)


def test_ridge_fits_more_columns_than_rows():
    x, y = np.random.default_rng(0).normal(size=(2, 4, 5))
    fit = jg.glm_from_arrays(x, y[:, 0], ridge=0.5)
    assert_allclose(fit.coef, np.linalg.solve(x.T @ x + 0.5 * np.eye(5), x.T @ y[:, 0]))
    assert 0 < fit.df_resid < 4
    assert np.isfinite(fit.se).all()


def test_ridge_gives_no_tests_or_intervals():
    fit = FITS["ridge"](DATA)
    assert list(fit.summary().tables["Coefficients"]) == ["estimate", "se"]
    for call in (
        lambda: fit.pvalues,
        fit.conf_int,
        lambda: fit.predict(DATA, interval="confidence"),
        lambda: jg.wald_test(fit, "x = 0"),
    ):
        with pytest.raises(jg.InputError, match="biased towards 0"):
            call()
    with pytest.raises(jg.InputError, match="not the covariance"):
        fit.vcov("observed")
    assert jg.glm("y" + RIGHT, DATA, ridge=0).pvalues.notna().all()


@pytest.mark.parametrize(
    ("key", "formula", "family"),
    [
        ("logit", "separated" + RIGHT, "binomial"),
        ("probit", "cbind(successes, failures)" + RIGHT, jg.Binomial("probit")),
        ("separated_probit", "separated" + RIGHT, jg.Binomial("probit")),
        ("poisson", "rare" + RIGHT + " + offset(log(w))", "poisson"),
    ],
)
def test_firth_is_brglm2s(key, formula, family):
    fit = jg.glm(formula, DATA, family, firth=True)
    assert fit.status == jg.Status.CONVERGED
    agrees(fit, R["firth"][key])


def test_firth_adds_a_half_to_each_cell_of_a_saturated_model():
    data = DATA.assign(x=1.0, z=1.0, won=DATA.g == "a")
    with pytest.warns(jg.AliasingWarning):
        fit = jg.glm("won" + RIGHT, data, "binomial", firth=True)
    assert_allclose(fit.fitted[:3], [14.5 / 15, 0.5 / 15, 0.5 / 15])


@pytest.mark.parametrize("loss", ["huber", "bisquare"])
def test_robust_lm_is_rlm(loss):
    fit, expected = jg.robust_lm("y" + RIGHT, DATA, loss=loss, weights="w"), R["robust"][loss]
    # R rounds the normal quartile to 0.6745.
    agrees(fit, expected, rtol=1e-4)
    assert fit.scale == pytest.approx(expected["scale"], rel=1e-4)
    assert_allclose(fit.robustness_weights, expected["weights"], atol=1e-4)
    assert "16" in fit.summary().statistics["Weight below 0.5"]


def test_bisquare_ignores_the_years_that_counted_minutes():
    fit = jg.robust_lm("calls ~ year", R["phones"], loss="bisquare")
    agrees(fit, R["robust"]["phones"], rtol=1e-4)


@pytest.mark.parametrize("loss", ["huber", "bisquare"])
def test_a_robust_fit_does_not_care_how_gross_an_outlier_is(loss):
    near, far = (
        jg.robust_lm("y" + RIGHT, DATA.assign(y=DATA.y.where(DATA.index != 3, value)), loss=loss)
        for value in (100, 1e15)
    )
    assert_allclose(far.coef, near.coef, rtol=1e-7)
    assert_allclose(far.se, near.se, rtol=1e-7)


def test_a_robust_fit_without_a_scale_warns():
    data = DATA.assign(y=np.where(DATA.index % 10, 2 * DATA.x, 9))
    with pytest.warns(jg.FitWarning, match="fitted exactly"):
        fit = jg.robust_lm("y" + RIGHT, data)
    assert fit.coef["x"] == pytest.approx(2)
    assert fit.se.isna().all()


def test_the_bisquare_says_when_it_rejects_a_whole_level():
    data = DATA.assign(g=["a"] * 20 + ["b"] * 20 + ["c"] * 2, y=[*DATA.y[:40], -50, 50])
    with pytest.warns(jg.FitWarning, match=r"rejects every row.*g\[T.c\]"):
        jg.robust_lm("y" + RIGHT, data, loss="bisquare")


@every_remedy
def test_frequencies_equal_repeated_rows(make):
    counted = make(DATA, frequencies="times")
    repeated = make(DATA.loc[DATA.index.repeat(DATA.times)])
    agrees(counted, {"coef": repeated.coef, "se": repeated.se})


@every_remedy
def test_influence_is_that_of_refits(make):
    fit, rows = make(DATA), [2, 16]
    found = jg.influence(fit, rows=rows)
    spread = np.sqrt(np.diag(fit._fitted.glm.root @ fit._fitted.glm.root.T))
    for row in rows:
        refit = make(DATA.drop(row))
        assert_allclose(found.coef.loc[row], refit.coef, atol=1e-6)
        assert_allclose(found.loo_fitted[row], refit.predict(DATA)[row], atol=1e-6)
        dfbetas = (fit.coef - refit.coef) / (np.sqrt(refit.dispersion) * spread)
        assert_allclose(found.dfbetas.loc[row], dfbetas, atol=1e-6)
    assert found.to_frame().drop(columns="reason").notna().all(axis=None)
    with pytest.raises(jg.InputError, match="does not hold"):
        _ = found.likelihood_distance
    with pytest.raises(jg.InputError, match="method='exact'"):
        jg.influence(fit, "one-step")


def test_there_is_no_likelihood_ratio():
    ridge, robust = FITS["ridge"](DATA), FITS["robust"](DATA)
    for call in (jg.anova, jg.drop1, lambda fit: jg.profile(fit, "x")):
        with pytest.raises(jg.InputError, match="biased towards 0"):
            call(ridge)
    for call in (lambda fit: jg.anova(fit, fit), lambda fit: jg.profile(fit, "x")):
        with pytest.raises(jg.InputError, match="not chi-square"):
            call(robust)
    probit = jg.glm("separated ~ x", DATA, jg.Binomial("probit"), firth=True)
    with pytest.raises(jg.InputError, match="no penalised likelihood"):
        jg.profile(probit, "x")


@every_remedy
def test_it_survives_saving_and_pickling(make, tmp_path):
    fit = make(DATA)
    fit.save(tmp_path / "fit")
    for copy in (jg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert type(copy) is type(fit)
        assert repr(copy.summary()) == repr(fit.summary())


def test_bad_options_name_the_way_out():
    robust = FITS["robust"](DATA)
    for call, reason in [
        (lambda: jg.glm("y ~ x", DATA, ridge=-1), "positive number"),
        (lambda: jg.glm("y ~ x", DATA, ridge=True), "positive number"),
        (lambda: jg.glm("amount ~ x", DATA, jg.Tweedie(), ridge=1), "Give that a value"),
        (lambda: jg.glm("y ~ x", DATA, firth=True), "Binomial and Poisson"),
        (lambda: jg.glm("separated ~ x", DATA, jg.Binomial("log"), firth=True), "logit"),
        (lambda: jg.glm("count ~ x", DATA, "poisson", firth=True, ridge=1), "cannot be combined"),
        (lambda: jg.robust_lm("y ~ x", DATA, loss="l1"), "bisquare"),
        (lambda: jg.robust_lm("censored(y, left=4) ~ x", DATA), "censored_glm"),
        (lambda: robust.vcov("observed"), "Huber's covariance"),
        (lambda: robust.predict(DATA, interval="prediction"), "no prediction interval"),
    ]:
        with pytest.raises(jg.InputError, match=reason):
            call()


def test_firth_reaches_a_level_whose_start_lies_far_in_the_tail():
    data = {"y": [1] * 5 + [0] * 995 + [1], "g": ["a"] * 1000 + ["b"]}
    fit = jg.glm("y ~ 0 + g", data, "binomial", firth=True)
    # In a saturated model the penalty adds half a success and half a failure to each level.
    np.testing.assert_allclose(fit.coef, np.log([5.5 / 995.5, 1.5 / 0.5]), rtol=1e-8)
