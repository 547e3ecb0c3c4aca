"""What cannot fit is refused at once, and fits of many sizes compile nothing."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxglm as jg

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(5000, 4)), columns=list("abcd")).assign(y=RNG.poisson(3, 5000))
FORMULA = "y ~ a + b + c + d"


@pytest.fixture(scope="module")
def fit():
    return jg.glm(FORMULA, DATA[:100], "poisson")


def compilations(caplog, work):
    caplog.clear()
    with jax.log_compiles():
        work()
    return [r.getMessage() for r in caplog.records if r.getMessage().startswith("Compiling")]


def test_sizes_and_refits_compile_nothing(fit, caplog):
    sizes = np.linspace(100, 5000, 50).astype(int)
    found = compilations(caplog, lambda: [jg.glm(FORMULA, DATA[:n], "poisson") for n in sizes])
    assert not found
    found = compilations(caplog, lambda: (jg.anova(fit), jg.drop1(fit), jg.profile(fit).conf_int()))
    assert not found
    assert compilations(caplog, lambda: jax.jit(lambda x: x + 1)(1.0))


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda _: jg.glm("y ~ C(y)", {"y": np.arange(10**6)}), "8,000 GB.*20,000 columns"),
        (lambda fit: fit.simulate(10**9), "800.0 GB. Draw at most"),
        (lambda fit: jg.bootstrap(fit, 10**12), "replicates would take .* GB.*thousands"),
        (lambda fit: jg.plots.qq(fit, simulations=10**9), "100,000 at most"),
        (lambda _: jg.mixture(FORMULA, DATA, components=4000), "GB.*fewer components"),
        (lambda _: jg.mixture(FORMULA, DATA, starts=10**10), "GB.*starts"),
        (lambda _: jg.mixture(FORMULA, DATA, method="mcem", draws=10**10), "at most 134,217,727"),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(fit, request_, message):
    with pytest.raises(jg.InputError, match=message):
        request_(fit)
