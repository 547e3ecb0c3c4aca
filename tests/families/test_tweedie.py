import jax
import numpy as np
import pytest
from scipy import stats

from jaxglm.errors import InputError
from jaxglm.families.tweedie import Tweedie

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def draw_and_transform(key, power, dispersion, weights):
    family, eta = Tweedie().with_values({"power": power}), np.full(4000, np.log(2))
    y = family.sample(key, eta, dispersion, weights)
    return y, family.log_tails(y, eta, dispersion, weights)[0]


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95, 2.0, 2.001, 2.4, 3.0, 6.0])
@pytest.mark.parametrize("xi", [1e-4, 0.1, 0.9, 8.0])
def test_draws_follow_the_distribution_function(power, xi):
    seed = int(1000 * power + 10 * xi)
    y, log_cdf = draw_and_transform(jax.random.key(seed), power, 3 * xi * 2 ** (2 - power), 3.0)
    within_atom = np.where(np.asarray(y) == 0, np.random.default_rng(seed).random(len(y)), 1)
    assert stats.kstest(np.exp(log_cdf) * within_atom, "uniform").pvalue > 1e-3


def test_powers_zero_and_one_are_normal_and_poisson():
    y, eta = np.array([0.0, 1, 4]), np.log([0.5, 2, 3])
    assert Tweedie(0).log_prob(y - 2, eta, 3.0) == pytest.approx(
        stats.norm(np.exp(eta), 3**0.5).logpdf(y - 2)
    )
    law = stats.poisson(np.exp(eta))
    assert Tweedie(1).dispersion == 1
    assert Tweedie(1).log_prob(y, eta) == pytest.approx(law.logpmf(y))
    assert jax.jit(Tweedie(1).log_tails)(y, eta)[0] == pytest.approx(law.logcdf(y))


@pytest.mark.parametrize("power", [0.5, -1, 1.0001, 80])
def test_refuses_powers_without_a_tested_density(power):
    with pytest.raises(InputError, match="PowerVariance"):
        Tweedie(power)
