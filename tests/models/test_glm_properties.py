"""Changes to the input that must leave a GLM's results as they were."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg

MODELS = {
    "gaussian": jg.Gaussian(),
    "gamma": jg.Gamma(),
    "inverse gaussian": jg.InverseGaussian("log"),
    "cloglog": jg.Binomial("cloglog"),
    "poisson": jg.Poisson(),
    "quasi": jg.QuasiPoisson(),
    "negative binomial": jg.NegativeBinomial(),
}
MEASURES = ("deviance", "null_deviance", "df_resid", "nobs", "dispersion", "loglik", "aic", "bic")


@pytest.fixture(params=MODELS)
def family(request):
    return MODELS[request.param]


@pytest.fixture(params=range(2))
def data(request, family):
    rng = np.random.default_rng(request.param)
    n = rng.integers(25, 40)
    x, w = rng.uniform(-1, 1, n), rng.integers(2, 6, n)
    y = np.exp(x / 2) * rng.gamma(2, 3, n)
    if family.support.closed:
        y = rng.binomial(w, 0.4 + x / 4) / w if family.support.upper == 1 else rng.poisson(y)
    extras = {
        "o": rng.uniform(0, 0.02, n),
        "f": rng.integers(1, 4, n),
        "c": rng.integers(9, size=n),
    }
    return pd.DataFrame({"y": y, "x": x, "g": np.resize(list("abc"), n), "w": w, **extras})


def fit_to(data, family, **options):
    return jg.glm("y ~ x + g", data, family, weights="w", offset="o", **options)


def assert_same_model(a, b, rows=slice(None)):
    """Whatever does not depend on how the columns are coded; `rows` of `a` match those of `b`."""
    assert a.status == b.status == jg.Status.CONVERGED
    assert_allclose(*([getattr(fit, name) for name in MEASURES] for fit in (a, b)), rtol=1e-7)
    assert_allclose(a.family_params, b.family_params, rtol=1e-7)
    assert_allclose(a.pvalues["x"], b.pvalues["x"], rtol=1e-6)
    for result in (
        lambda fit: fit.predict(interval="confidence"),
        lambda fit: fit.residuals(standardized=True),
    ):
        assert_allclose(result(a).loc[rows], result(b), rtol=1e-6, atol=1e-8)


def assert_same_estimates(a, b):
    assert_allclose(a.coef, b.coef, rtol=1e-7)
    for kind in ("expected", "observed", "HC0", "HC1", "HC2", "HC3"):
        assert_allclose(a.vcov(kind), b.vcov(kind), rtol=1e-6)
    assert_allclose(a.vcov(cluster="c"), b.vcov(cluster="c"), rtol=1e-6)


def test_order_of_rows(data, family):
    shuffled = data.sample(frac=1, random_state=0)
    a, b = fit_to(data, family), fit_to(shuffled, family)
    assert_same_model(a, b, shuffled.index)
    assert_same_estimates(a, b)


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (-1e9, 1e14)])
def test_units_of_a_column(data, family, scale, shift):
    a, b = fit_to(data, family), fit_to(data.assign(x=scale * data.x + shift), family)
    assert_same_model(a, b)
    assert_allclose(a.coef["x"], scale * b.coef["x"], rtol=1e-7)


def test_reference_level(data, family):
    a, b = fit_to(data, family), fit_to(data.replace({"g": {"a": "d"}}), family)
    assert_same_model(a, b)
    assert_allclose([a.coef["g[T.b]"], a.se["g[T.b]"]], [-b.coef["g[T.d]"], b.se["g[T.d]"]], 1e-7)


def test_frequencies_are_repeated_rows(data, family):
    rows = data.index.repeat(data.f)
    a, b = fit_to(data, family, frequencies="f"), fit_to(data.loc[rows], family)
    assert_same_model(a, b, rows)
    assert_same_estimates(a, b)


@pytest.mark.parametrize("column", ["w", "f"])
# One of the inverse Gaussian samples has two maxima. Both fits must find the same one.
@pytest.mark.filterwarnings("ignore:The likelihood has several maxima")
def test_weight_zero_is_deletion(data, family, column):
    gone = data.index.isin([0, 7, 8])
    marked = data.assign(**{column: data[column].mask(gone, 0), "x": data.x.mask(gone, 1e6)})
    a, b = fit_to(marked, family, frequencies="f"), fit_to(data[~gone], family, frequencies="f")
    assert_same_model(a, b, data.index[~gone])
    assert_same_estimates(a, b)


def test_an_offset_along_a_column_moves_only_its_coefficient(data, family):
    a, b = fit_to(data, family), fit_to(data.assign(o=data.o + data.x / 8), family)
    assert_allclose(a.coef - b.coef, [0, 1 / 8, 0, 0], atol=1e-9)
    assert_allclose([*a.se, a.deviance], [*b.se, b.deviance], rtol=1e-7)
