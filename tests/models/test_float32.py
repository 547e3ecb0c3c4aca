"""Single precision is within 0.01 standard errors of double, or says why not."""

import warnings

import numpy as np
import pytest

import jaxglm as jg

MODELS = [
    ("patents", "patents ~ rd_sales * exp(log_rd / 5)", jg.NegativeBinomial()),
    ("car_insurance", "claims ~ C(merit) + C(driver_class) + offset(log(insured))", "poisson"),
    ("ships", "incidents ~ type + C(built) + C(period) + offset(log1p(service))", "poisson"),
    ("rain", "I(inches > 0) ~ day", "binomial"),
    ("crypt_foci", "count ~ endtime", "poisson"),
    ("fabric", "faults ~ log(length)", jg.Gamma("log")),
    ("censored_gamma", "y ~ x", jg.Gamma("log")),
    ("wool", "cycles ~ length", jg.Gamma("log")),
    ("poisons", "time ~ poison", "gamma"),
    ("strong_interaction", "cross_section ~ I(energy ** -0.5)", "gaussian"),
    ("tobin", "durable ~ quant", "gaussian"),
    ("galaxies", "velocity ~ 1", "gaussian"),
    ("oxford_boys", "height ~ age", "gaussian"),
]


@pytest.mark.parametrize(("name", "formula", "family"), MODELS, ids=[m[0] for m in MODELS])
def test_shipped_data(name, formula, family):
    data = jg.datasets.load(name)
    single, double = (jg.glm(formula, data, family, dtype=d) for d in ("float32", "float64"))
    assert single.coef.dtype == np.float64
    assert 0 < np.max(np.abs(single.coef - double.coef) / double.se) < 0.01
    np.testing.assert_allclose(single.se, double.se, rtol=1e-3)


@pytest.mark.parametrize("formula", ["I(y + 1e7) ~ x", "y ~ I(x + 1e7)", "y ~ I(x + 1e10)"])
def test_unsafe_conditioning_warns(formula):
    x = np.linspace(0, 9, 30)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = jg.glm(formula, {"x": x, "y": x + np.sin(9 * x)}, dtype="float32")
    assert jg.PrecisionWarning in [warning.category for warning in caught]
    assert "float32" in str(fit.summary())


def test_what_is_refused():
    data = {"x": [1, 2, 3], "y": [1, 3, 2]}
    with pytest.raises(jg.InputError, match="float16"):
        jg.glm("y ~ x", data, dtype="float16")
    with pytest.raises(jg.InputError, match="not available with ridge"):
        jg.glm("y ~ x", data, ridge=1, dtype=np.float32)
