"""Larger models reduce to the GLM, and all models can be fitted from several threads at once."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg

FAMILIES = [jg.Poisson(), jg.Gamma("log")]


def simulated(seed):
    rng, site = np.random.default_rng(seed), np.arange(90) % 9
    x, exposure = rng.normal(size=90), rng.uniform(1, 2, 90)
    y = 1 + rng.poisson(exposure * np.exp(2 + x / 3 + site % 2))
    return pd.DataFrame({"y": y, "x": x, "exposure": exposure, "site": site})


@pytest.mark.parametrize("family", FAMILIES, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_no_censoring_and_one_component_are_the_glm(family, seed):
    data, terms = simulated(seed), " ~ x + offset(log(exposure))"
    plain = jg.glm("y" + terms, data, family)
    with pytest.warns(jg.DataWarning, match="No row of"):
        censored = jg.censored_glm("censored(y, left=0.5)" + terms, data, family)
    for fit in (censored, jg.mixture("y" + terms, data, family, components=1)):
        assert_allclose(np.ravel(fit.coef), plain.coef, rtol=1e-8)
        assert_allclose([fit.loglik, fit.aic], [plain.loglik, plain.aic], rtol=1e-10)
        new = {"x": [0, 0], "exposure": [1, 10]}
        assert_allclose(fit.predict(new), np.exp(plain.coef.iloc[0]) * np.array([1, 10]))
        with pytest.raises(jg.InputError, match="exposure"):
            fit.predict({"x": [0]})


def test_threads_give_the_results_of_one():
    def work(seed):
        data = simulated(seed)
        fits = [
            jg.glm("y ~ x", data, "poisson"),
            jg.censored_glm("censored(y, left=6) ~ x", data, "poisson"),
            jg.mixture("y ~ x", data, "poisson", components=1),
            jg.random_intercept("y ~ x", data, "poisson", group="site"),
        ]
        return np.concatenate([np.ravel(fit.se) for fit in fits])

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, range(8)))
    np.testing.assert_array_equal(together, [work(seed) for seed in range(8)])
