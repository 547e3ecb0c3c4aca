import jax
import numpy as np
import pytest

import jaxglm as jg

pytestmark = pytest.mark.usefixtures("x64")

WOOL = jg.datasets.load("wool")
X = np.column_stack([np.ones(27), WOOL[["length", "amplitude", "load"]]])
Y = WOOL["cycles"].to_numpy(float)


def test_the_pure_fit_finds_the_power_and_differentiates_it():
    def power(y):
        fit = jg.core.fit(X, y, jg.Quasi(jg.PowerVariance()))
        return fit.family.variance.power, fit

    direction = Y * np.cos(np.arange(27))
    found, slope, fit = jax.jit(lambda y: jax.jvp(power, (y,), (direction,), has_aux=True))(Y)
    assert found == pytest.approx(2.4936, abs=1e-4)
    eql = jax.jit(jg.core.extended_quasi_likelihood)(fit.coef, X, Y, fit.family)
    assert eql == pytest.approx(-160.5579, abs=1e-4)

    family = jg.Quasi(jg.PowerVariance())
    up, down = (
        jg.glm_from_arrays(X, Y + h * direction, family).family.variance.power
        for h in (1e-5, -1e-5)
    )
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_proportions_at_the_ends_need_known_trials():
    eql = jax.jit(
        lambda y, w: jg.core.extended_quasi_likelihood(
            np.zeros(1), np.ones((3, 1)), y, jg.QuasiBinomial(), dispersion=2.0, weights=w
        )
    )
    y, trials = np.array([0, 0.5, 1]), np.array([5.0, 4, 10])
    moved = np.array([1 / 30, 0.5, 1 - 1 / 60])
    deviance = 2 * np.log(2) * 15
    expected = -np.log(4 * np.pi * moved * (1 - moved) / trials).sum() / 2 - deviance / 4
    assert eql(y, trials) == pytest.approx(expected)
    assert np.isnan(eql(y, np.ones(3)))
    assert np.isnan(eql(np.array([0.0, 1, 1]), np.ones(3)))
