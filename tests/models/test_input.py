"""Messy input behaves alike in every model."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxglm as jg

MODELS = {
    "glm": jg.glm,
    "robust_lm": jg.robust_lm,
    "censored_glm": lambda formula, data, **options: jg.censored_glm(
        formula.replace("y ~", "censored(y, left=-0.5) ~"), data, **options
    ),
    "mixture": lambda *given, **options: jg.mixture(*given, starts=4, **options),
    "random_intercept": lambda *given, **options: jg.random_intercept(
        *given, group="site", **options
    ),
}
FORMULA = "y ~ center(`body mass`) + g"

pytestmark = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@pytest.fixture
def clean():
    rng, n = np.random.default_rng(0), 80
    site, mass = np.arange(n) % 8, rng.integers(1, 100, n)
    y = 6 * (site % 2) + mass / 50 + rng.normal(size=n)
    return pd.DataFrame({"y": y, "body mass": mass, "g": rng.choice(["a", "b"], n), "site": site})


def test_a_messy_frame_gives_the_fit_of_the_clean_one(model, clean):
    expected = model(FORMULA, clean)
    spoilt = clean.iloc[:3].assign(g=["a", None, "only here"], **{"body mass": [np.nan, 1, 1]})
    messy = pd.concat([spoilt, clean]).astype({"y": object, "body mass": "Int8"})
    messy["g"] = pd.Categorical(messy.g, ["_", "a", "b", "only here"])
    weights, before = np.r_[1, 1, 0, np.ones(len(clean))], messy.copy()
    fit = model(FORMULA, messy, weights=weights)
    assert messy.equals(before)

    messy.iloc[:, 0], weights[:] = 0.0, 9
    assert_allclose(fit.coef, expected.coef, rtol=1e-9)
    assert_allclose(fit.se, expected.se, rtol=1e-9)
    assert "2 dropped for missing values" in str(fit.summary())
    assert fit.fitted.index.equals(messy.index) and fit.fitted.iloc[:3].isna().all()
    assert_allclose(fit.residuals("response").iloc[3:], expected.residuals("response"), atol=1e-9)

    predicted = fit.predict(before.iloc[[0, 3, 4, 5]])
    assert predicted.index.tolist() == [0, 0, 1, 2]
    assert_allclose(predicted, [np.nan, *expected.predict(clean).iloc[:3]], rtol=1e-9)
    assert fit.predict(before.iloc[:2]).isna().tolist() == [True, True]
    with pytest.raises(jg.InputError, match="'only here'"):
        fit.predict(before)


def test_polars_gives_the_same_fit_and_it_survives_saving_and_pickling(model, clean, tmp_path):
    fit = model(FORMULA, pl.DataFrame(clean.to_dict("list")))
    assert_array_equal(fit.coef, model(FORMULA, clean).coef)
    summary = str(fit.summary())
    fit.save(tmp_path / "fit")
    for copy in (jg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == summary
        assert_allclose(copy.se, fit.se, rtol=1e-12)
        assert_allclose(copy.predict(clean), fit.predict(clean), rtol=1e-12)
        assert_allclose(copy.residuals("quantile"), fit.residuals("quantile"), atol=1e-11)


def test_the_callers_function_is_found_and_look_alike_levels_warn(model, clean):
    def tenth(x):
        return x / 10

    # The lambdas above hide this frame, so the function is offered as a module's would be.
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(globals(), "tenth", tenth)
        with pytest.warns(jg.DataWarning, match="look alike"):
            fit = model("y ~ tenth(`body mass`) + g", clean.replace({"g": {"b": "A "}}))
    assert "tenth(`body mass`)" in fit.coef.index


def test_bad_input_is_refused(model, clean):
    commas = clean.y.astype(str).str.replace(".", ",")
    for formula, data, options, message in [
        ("y ~ site^2", clean, {}, r"I\(site\*\*2\)"),
        ("y ~ log(site)", clean, {}, "rows 0, 8, 16"),
        ("y ~ body mass", clean, {}, "`body mass`"),
        ("y ~ sit", clean, {}, "Did you mean site"),
        ("y ~ g", clean.assign(y=commas), {}, "decimal"),
        ("y ~ g", clean.assign(y=np.inf), {}, "y is infinite"),
        ("y ~ g", clean.assign(g=None), {}, "No rows are left"),
        ("y ~ g", clean, {"weights": -clean.site}, "negative in rows 1, 2"),
        ("y ~ g", clean, {"offset": [0, 1]}, "2 values"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            model(formula, data, **options)


def assert_same_fit(a, b, rows=slice(None)):
    """Whatever does not depend on how the columns are coded; `rows` of `a` match those of `b`."""
    assert a.status == b.status == jg.Status.CONVERGED
    measures = ("deviance", "nobs", "df_resid", "aic")
    assert_allclose(*([getattr(fit, name) for name in measures] for fit in (a, b)), rtol=1e-7)
    assert_allclose(a.family_params, b.family_params, rtol=1e-6)
    assert_allclose(a.pvalues.iloc[1], b.pvalues.iloc[1], rtol=1e-5)
    assert_allclose(a.fitted.loc[rows], b.fitted, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_what_must_not_change_a_fit(model, clean, seed):
    rng, formula = np.random.default_rng(seed), "y ~ x + g"
    data = clean.assign(x=rng.normal(size=len(clean)), f=rng.integers(1, 3, len(clean)))
    fit, shuffled = model(formula, data), data.sample(frac=1, random_state=seed)
    assert_same_fit(fit, model(formula, shuffled), shuffled.index)
    assert_same_fit(fit, model(formula, data.assign(x=1.7e9 + 100 * data.x)))
    assert_same_fit(fit, model(formula, data.assign(x=-1e-8 * data.x)))
    assert_same_fit(fit, model(formula, data.replace({"g": {"a": "z"}})))
    repeated = data.index.repeat(data.f)
    assert_same_fit(
        model(formula, data, frequencies="f"), model(formula, data.loc[repeated]), repeated
    )
    kept = rng.random(len(data)) < 0.9
    assert_same_fit(model(formula, data, weights=1.0 * kept), model(formula, data[kept]), kept)


def test_an_aliased_column_gives_the_reduced_fit(model, clean):
    data = clean.assign(x=clean["body mass"], twice=2 * clean["body mass"])
    with pytest.warns(jg.AliasingWarning, match="twice"):
        fit = model("y ~ x + twice", data)
    assert np.isnan(fit.coef.loc["twice"]).all()
    assert_allclose(fit.fitted, model("y ~ x + offset(0 * x)", data).fitted, atol=1e-6)
    assert fit.predict(data).notna().all()
    with pytest.warns(jg.AliasingWarning, match="not estimable in row 1:"):
        fit.predict(data.head(2).assign(x=1, twice=[2, 3]))
