"""Draws follow the family's distribution function."""

import numpy as np
import pytest

import jaxglm as jg
from jaxglm.engine import elementwise
from jaxglm.engine.simulation import draw

pytestmark = pytest.mark.usefixtures("x64")
FAMILIES = [
    *(jg.Gaussian(), jg.LogNormal(), jg.Gamma(), jg.InverseGaussian(), jg.Binomial()),
    *(jg.Poisson(), jg.NegativeBinomial(0.0), jg.NegativeBinomial(0.8)),
    *(jg.Tweedie(power) for power in (0, 1, 1.4, 2, 2.5, 3)),
]


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_draws_have_the_tails_of_their_family(family):
    mu, weights = np.array([0.1, 0.6, 0.9 if family.support.upper == 1 else 40]), [1.0, 3, 7]
    eta, dispersion = elementwise.link(family, mu), family.dispersion or 0.7
    draws = draw(family, eta, weights, dispersion, 4000, seed=1)
    points = np.quantile(draws, [0.05, 0.3, 0.6, 0.95], axis=1, method="lower")
    expected = np.exp(elementwise.log_tails(family, points, eta, dispersion, weights)[0])
    assert np.abs((draws <= points[..., None]).mean(axis=-1) - expected).max() < 0.03
    np.testing.assert_array_equal(draw(family, eta, weights, dispersion, 5, seed=1), draws[:, :5])


def test_a_mean_out_of_range_draws_nan_and_a_huge_one_keeps_its_spread():
    draws = draw(jg.Poisson("identity"), np.array([-1, np.nan, 1e20]), 1, 1, 2000, seed=0)
    assert np.isnan(draws[:2]).all()
    assert np.std(draws[2]) == pytest.approx(1e10, rel=0.06)
