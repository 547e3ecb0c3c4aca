"""The families that have a density but no deviance, and the wrappers, against SciPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import jaxglm as jg
from jaxglm._compile import compiled
from jaxglm.engine.kernel import on_arrays, on_rows
from jaxglm.families import as_family, built_in
from jaxglm.families.beta import Beta, BetaBinomial
from jaxglm.families.lifetimes import LogLogistic, Weibull
from jaxglm.families.student import StudentT
from jaxglm.families.wrappers import Hurdle, Truncated, ZeroInflated

pytestmark = pytest.mark.usefixtures("x64")


class Altered:
    """SciPy's `inner`, given that lower < y ≤ upper, with a further chance of 0."""

    def __init__(self, inner, zero=0.0, lower=-np.inf, upper=np.inf):
        self.inner, self.zero, self.ends = inner, zero, (lower, upper)
        self.discrete = hasattr(inner, "pmf")
        self.share = (1 - zero) / (inner.sf(lower) - inner.sf(upper))

    def density(self, y):
        inner = self.inner.pmf(y) if self.discrete else self.inner.pdf(y)
        rest = self.share * inner * (y > self.ends[0])
        return np.where((y == 0) & (self.zero > 0), self.zero + rest * self.discrete, rest)

    def sf(self, y):
        beyond = self.inner.sf(np.clip(y, *self.ends)) - self.inner.sf(self.ends[1])
        return self.share * beyond + self.zero * (y < 0)

    def moment(self, k):
        if self.discrete:
            y = np.arange(min(self.ends[1], 2000) + 1)
            return np.sum(y**k * self.density(y))
        ends = np.clip(self.inner.support(), *self.ends)
        return self.share * integrate.quad(lambda y: y**k * self.inner.pdf(y), *ends, epsabs=0)[0]


class Geometric(jg.CustomFamily):
    link = "log"

    def log_density(self, y, mu):
        return y * jnp.log(mu) - (y + 1) * jnp.log1p(mu)


COUNTS, AMOUNTS = [0, 1, 2, 4, 9], [0.01, 0.5, 2, 3, 7.5]
NB, GAMMA = stats.nbinom(2, 0.4), stats.gamma(4, scale=0.75)
# A family, μ, its distribution and some responses. Under trials these count successes in 12.
CASES = [
    (Weibull(1.7), 3, Altered(stats.weibull_min(1.7, scale=3)), AMOUNTS),
    (LogLogistic(4), 3, Altered(stats.fisk(4, scale=3)), AMOUNTS),
    (StudentT(5, 2), 3, Altered(stats.t(5, 3, 2)), [-40, 0, 3, 3.001, 3.1, 30]),
    (Beta(7), 0.3, Altered(stats.beta(2.1, 4.9)), [1e-3, 0.3, 0.6, 0.95]),
    (BetaBinomial(1.5), 0.3, Altered(stats.betabinom(12, 0.45, 1.05)), [*COUNTS, 12]),
    (ZeroInflated(jg.NegativeBinomial(0.5), 0.2), 3, Altered(NB, 0.2), COUNTS),
    (ZeroInflated("binomial", 0.2), 0.3, Altered(stats.binom(12, 0.3), 0.2), COUNTS),
    (Hurdle(jg.NegativeBinomial(0.5), 0.2), 3, Altered(NB, 0.2, 0), COUNTS),
    (Hurdle("binomial", 0.2), 0.3, Altered(stats.binom(12, 0.3), 0.2, 0), [*COUNTS, 12]),
    (Hurdle(jg.Gamma("log", 0.25), 0.2), 3, Altered(GAMMA, 0.2), [0, *AMOUNTS]),
    (Hurdle(Geometric, 0.2), 3, Altered(stats.nbinom(1, 0.25), 0.2, 0), COUNTS),
    (Truncated("poisson"), 0.2, Altered(stats.poisson(0.2), 0, 0), [1, 2, 6]),
    (Truncated("poisson", 1.5, 9), 3, Altered(stats.poisson(3), 0, 1.5, 9), [2, 4, 9]),
    (Truncated(jg.Gaussian(dispersion=4), 0, 8), -3, Altered(stats.norm(-3, 2), 0, 0, 8), AMOUNTS),
]


def row(family, y, eta, weights):
    point = eta, family.dispersion, weights
    moments = family.mean(*point), family.response_variance(*point)
    return family.log_prob(y, *point), *family.log_tails(y, *point), *moments


@pytest.mark.parametrize(
    ("family", "mu", "known", "values"), CASES, ids=[repr(c[0]) for c in CASES]
)
def test_against_scipy(family, mu, known, values):
    assert built_in()[family.name](**family.arguments()) == family
    values, n = np.array(values, float), 12.0 if family.weights_are == "trials" else 1.0
    family = as_family(family).for_response(values / n)
    eta = float(family.link(jnp.asarray(float(mu))))
    density, log_cdf, log_sf, mean, variance = on_rows(row, family, values / n, eta, n)
    np.testing.assert_allclose(density, np.log(known.density(values)), rtol=1e-10)
    np.testing.assert_allclose(np.exp(log_sf), known.sf(values), rtol=1e-8, atol=1e-16)
    np.testing.assert_allclose(np.exp(log_cdf), 1 - known.sf(values), rtol=1e-8, atol=1e-15)
    np.testing.assert_allclose(n * mean, known.moment(1), rtol=1e-7)
    np.testing.assert_allclose(n**2 * variance, known.moment(2) - known.moment(1) ** 2, rtol=1e-6)
    ends = on_rows(row, family, np.array([-np.inf, np.inf]), eta, n)[1:3]
    np.testing.assert_array_equal(ends, [[-np.inf, 0], [0, -np.inf]])

    def draw(family):
        return family.sample(jax.random.key(1), jnp.full(3000, eta), family.dispersion, n)

    draws, chance = np.asarray(compiled(draw)(family)), known.sf(values)
    error = np.mean(n * draws[:, None] > values + 1e-9, axis=0) - chance
    assert np.all(np.abs(error) < 4 * np.sqrt(chance * (1 - chance) / 3000) + 1e-3)

    ones = np.ones_like(draws)
    start = on_arrays(type(family).initial_values, family, draws, eta * ones, n * ones, ones)
    for parameter in family.parameters:
        assert 1 / 3 < start[parameter.name] / family.value_of(parameter.name) < 5


def test_large_shapes_keep_their_digits():
    big, eta = 1e12, jnp.zeros(())
    with mpmath.workdps(50):
        half, log_beta = mpmath.mpf(big) / 2, lambda a, b: mpmath.log(mpmath.beta(a, b))
        beta = (big - 2) * mpmath.log(0.5) - log_beta(half, half)
        mixed = mpmath.log(10) + log_beta(half + 2, half + 3) - log_beta(half, half)
        t = -log_beta(half, 0.5) - mpmath.log(big) / 2 - (half + 0.5) * mpmath.log1p(2 / half)
    assert Beta(big).log_prob(0.5, eta) == pytest.approx(float(beta), rel=1e-13)
    assert BetaBinomial(big).log_prob(0.4, eta, 1, 5.0) == pytest.approx(float(mixed), rel=1e-13)
    assert StudentT(big, 1).log_prob(2.0, eta) == pytest.approx(float(t), rel=1e-13)


def test_derivatives_where_a_formula_changes():
    def at_zero(zero):
        return ZeroInflated("poisson").with_values({"zero": zero}).log_prob(0.0, jnp.log(3.0), 1, 2)

    assert jax.grad(at_zero)(0.0) == pytest.approx(2 * np.expm1(3), rel=1e-12)
    slope = compiled(jax.grad(lambda eta: StudentT(5, 2).log_tails(jnp.zeros(()), eta)[1]))(0.0)
    assert slope == pytest.approx(stats.t(5).pdf(0), rel=1e-12)


def test_moments_that_do_not_exist():
    eta = jnp.zeros(())
    assert LogLogistic(0.9).mean(eta) == LogLogistic(0.9).response_variance(eta) == np.inf
    assert StudentT(2, 1).response_variance(eta) == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Weibull(0), "a number above 0"),
        (lambda: Hurdle("poisson", 1), "at least 0 and below 1"),
        (lambda: Hurdle("gaussian"), "without negative responses"),
        (lambda: Hurdle("quasipoisson"), "not a distribution"),
        (lambda: Hurdle(Hurdle("poisson")), "'zero' already"),
        (lambda: Hurdle("poisson").for_response(np.ones(2)), "No response is 0"),
        (lambda: Hurdle(Beta()).for_response(np.arange(2.0)), "0, or strictly between"),
        (lambda: Hurdle(Geometric, 0.5).log_prob(1.0, 0.0), "before it has met data"),
        (lambda: Truncated("poisson", 3, 2), "no two responses"),
        (lambda: Truncated("poisson", "a"), "a number or None"),
        (lambda: Truncated("tweedie", None, 2), "exact zeros"),
        (lambda: Truncated("binomial").for_response(np.zeros(1)), "to be above 0"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jg.InputError, match=message):
        call()
