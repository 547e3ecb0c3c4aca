"""The censored row likelihood and truncated means against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jaxglm.families.binomial import Binomial
from jaxglm.families.censoring import censored_log_prob, truncated_mean, truncated_moments
from jaxglm.families.continuous import Gamma, Gaussian, InverseGaussian
from jaxglm.families.counts import NegativeBinomial, Poisson
from jaxglm.families.lognormal import LogNormal

pytestmark = pytest.mark.usefixtures("x64")

INF = np.inf
MU, PHI, WEIGHT = 2.5, 0.6, 2.0
SPREAD = PHI / WEIGHT
CONTINUOUS = [
    (Gaussian(), stats.norm(MU, SPREAD**0.5)),
    (LogNormal(), stats.lognorm(SPREAD**0.5, scale=MU)),
    (Gamma(), stats.gamma(1 / SPREAD, scale=MU * SPREAD)),
    (InverseGaussian(), stats.invgauss(MU * SPREAD, scale=1 / SPREAD)),
]
moments = jax.jit(truncated_moments, static_argnames="intervals")


@pytest.mark.parametrize(("family", "law"), CONTINUOUS, ids=[f.name for f, _ in CONTINUOUS])
def test_continuous_rows_match_numerical_integrals(family, law):
    bounds = [
        (-INF, 1),
        (0, 1),
        (4, INF),
        (2, 3),
        (9, 9.5),
        (2, 2 + 1e-11),
        (2, 2.00002),
        (-INF, INF),
    ]
    lower, upper = np.array([*bounds, (1.5, 1.5)]).T
    log_mass, mean = moments(family, lower, upper, jnp.asarray(family.link(MU)), PHI, WEIGHT)

    def integral(power, a, b):
        a = max(a, law.support()[0])
        return integrate.quad(lambda y: y**power * law.pdf(y), a, b, epsabs=0, epsrel=1e-10)[0]

    mass, first = (np.array([integral(k, *ends) for ends in bounds]) for k in (0, 1))
    assert_allclose(log_mass, [*np.log(mass), law.logpdf(1.5)], atol=1e-9)
    assert_allclose(mean, [*(first / mass), 1.5], rtol=1e-8)


@pytest.mark.parametrize(
    ("family", "law", "trials"),
    [
        (Poisson(), stats.poisson(MU), 1),
        (NegativeBinomial(0.5), stats.nbinom(2, 1 / (1 + 0.5 * MU)), 1),
        (Binomial(), stats.binom(49, MU / 49), 49),
    ],
    ids=["Poisson", "NegativeBinomial", "Binomial"],
)
def test_limits_of_counts_are_inclusive(family, law, trials):
    bounds = [
        (-INF, 0),
        (0, 0),
        (-INF, 4),
        (0, 4.5),
        (1, INF),
        (2.5, INF),
        (1, 3),
        (3, 3),
        (30, 31),
    ]
    lower, upper = np.array(bounds).T
    eta = family.link(jnp.asarray(MU / trials))
    log_mass, mean = moments(family, lower / trials, upper / trials, eta, 1.0, float(trials))
    counts = np.arange(200)
    mass = law.pmf(counts) * ((counts >= lower[:, None]) & (counts <= upper[:, None]))
    assert_allclose(log_mass, np.log(mass.sum(axis=1)), atol=1e-11)
    assert_allclose(mean * trials, mass @ counts / mass.sum(axis=1), atol=1e-9)


def test_weights_of_counts_multiply_the_log_likelihood():
    value = jax.jit(censored_log_prob, static_argnames="intervals")(
        Poisson(), np.array([0, 2.0]), np.array([1, 2.0]), np.log(MU), 1.0, 3.0, intervals=False
    )
    assert_allclose(value, 3 * np.log([stats.poisson.cdf(1, MU), stats.poisson.pmf(2, MU)]))


@pytest.mark.parametrize("family", [Gaussian(), LogNormal()], ids=str)
def test_reverse_gradients_survive_open_ends_and_far_tails(family):
    lower = np.array([-INF, 0, 1e20, 1, -INF, 1e3, 1e-3])
    upper = np.array([1e-30, 2, INF, 1, INF, 2e3, 1e-3 + 1e-12])

    def total(theta):
        return jnp.sum(censored_log_prob(family, lower, upper, theta[0], theta[1]))

    theta = jnp.array([0.3, 0.01])
    reverse, forward = jax.jit(lambda t: (jax.grad(total)(t), jax.jacfwd(total)(t)))(theta)
    assert np.isfinite(reverse).all()
    assert_allclose(reverse, forward, rtol=1e-10)


def test_the_one_sided_shortcut_agrees_and_refuses_intervals():
    lower, upper = np.array([-INF, 50, 1, 1]), np.array([-50, INF, 1, 2])
    found = jax.jit(truncated_mean, static_argnames="intervals")(
        Gaussian(), lower, upper, np.zeros(4), intervals=False
    )
    far = stats.truncnorm.mean(50, INF)
    assert_allclose(found, [-far, far, 1, np.nan], equal_nan=True)
