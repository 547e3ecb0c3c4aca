import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from jaxglm.errors import InputError
from jaxglm.families.custom_variance import VarianceFunction
from jaxglm.families.quasi import Quasi
from jaxglm.families.variance import BinomialVariance, NegativeBinomialVariance, PowerVariance

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def deviance(family, y, mu):
    return family.unit_deviance(y, family.link(mu))


def test_power_deviance_and_its_derivatives_through_the_special_powers():
    def with_slopes(y, eta, power):
        def derivative(f):
            return lambda p: jax.jvp(f, (p,), (jnp.ones_like(p),))[1]

        functions = [lambda p: Quasi(PowerVariance(p)).unit_deviance(y, eta)]
        for _ in range(3):
            functions.append(derivative(functions[-1]))
        return [f(power) for f in functions]

    powers = (-2.5, 0, 0.4, 1 - 1e-9, 1, 1.5, 2, 2 + 1e-9, 4)
    cases = np.array(list(itertools.product((0.01, 2.5, 40), powers)))
    found = np.array(jax.jit(with_slopes)(cases[:, 0], np.log(2.0), cases[:, 1]))
    nodes, weights = np.polynomial.legendre.leggauss(60)
    for (y, power), values in zip(cases, found.T, strict=True):
        s = np.log(2) + np.log(y / 2) * (nodes + 1) / 2
        terms = np.log(y / 2) * weights * (y - np.exp(s)) * np.exp((1 - power) * s)
        assert values == pytest.approx([terms @ (-s) ** k for k in range(4)], rel=1e-10)


def test_power_deviance_at_zero_and_below():
    y = np.array([0.0, -1.0])
    assert deviance(Quasi(PowerVariance(1.5)), y, 4.0) == pytest.approx([8, np.nan], nan_ok=True)
    assert deviance(Quasi(PowerVariance(2)), y, 4.0)[0] == np.inf
    assert deviance(Quasi(PowerVariance(0), "identity"), y, -4.0) == pytest.approx([16, 9])


def proportion_deviance(y, mu, k, l):
    y, mu, k, l = map(mp.mpf, (y, mu, k, l))
    if y in (0, 1):
        a, b, x = (2 - k, 1 - l, mu) if y == 0 else (2 - l, 1 - k, 1 - mu)
        return float(2 * mp.betainc(a, b, 0, x))
    ends = mp.linspace(mp.log(mu / (1 - mu)), mp.log(y / (1 - y)), 8)

    def integrand(s):
        return (y - mp.sigmoid(s)) * mp.sigmoid(s) ** (1 - k) * mp.sigmoid(-s) ** (1 - l)

    return float(2 * mp.quad(integrand, ends, method="gauss-legendre"))


@pytest.mark.parametrize(("k", "l"), [(1, 1), (1.97, 0.3), (-1.5, 1.8), (3.2, 2.5)])
def test_binomial_deviance_near_the_ends(k, l):
    responses = [1e-12, 0.3, 0.99, 1 - 1e-9] + ([0, 1] if k < 2 else [0.6, 0.01])
    y, mu = np.array(list(itertools.product(responses, [1e-7, 0.31, 0.9999]))).T
    expected = [proportion_deviance(*case, k, l) for case in zip(y, mu, strict=True)]
    assert deviance(Quasi(BinomialVariance(k, l)), y, mu) == pytest.approx(expected, rel=1e-9)
    own = VarianceFunction(binomial_like, {"k": k, "l": l}, support="proportion")
    assert deviance(Quasi(own), y, mu) == pytest.approx(expected, rel=1e-6)


def binomial_like(mu, k, l):
    return mu**k * (1 - mu) ** l


def power_like(mu, power):
    return mu**power


def test_quadrature_has_the_derivatives_of_the_closed_form():
    y = np.array([0, 1e-4, 0.7, 2.0, 300])

    def derivatives(make):
        def total(point):
            return jnp.sum(Quasi(make(point[1])).unit_deviance(y, point[0]) ** 0.5 * (y != 2))

        return jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(total))))(np.array([0.5, 1.8]))

    own = derivatives(lambda power: VarianceFunction(power_like, {"power": power}))
    assert own == pytest.approx(np.asarray(derivatives(PowerVariance)), rel=1e-8)


def test_own_functions_match_closed_forms():
    y, mu = np.array([0, 1e-3, 3, 1e4]), np.array([5, 20, 3, 0.1])
    own = deviance(Quasi(lambda mu: mu + 0.3 * mu**2), y, mu)
    assert own == pytest.approx(np.asarray(deviance(Quasi(NegativeBinomialVariance(0.3)), y, mu)))
    real = Quasi(VarianceFunction(lambda mu: 1 + mu**2, support="real"))
    expected = 2 * -y * (np.arctan(-y) - np.arctan(mu)) - np.log((1 + y**2) / (1 + mu**2))
    assert deviance(real, -y, mu) == pytest.approx(expected, rel=1e-10)
    assert deviance(Quasi(lambda mu: mu**2.5), y, mu)[0] == np.inf


def test_quasi_density_integrates_to_one():
    density = jax.jit(lambda family, y, eta, phi: family.log_quasi_density(y, eta, phi))
    s, step = np.linspace(-30, 12, 3000, retstep=True)
    for power, phi in itertools.product((-1.0, 0.5, 1.5, 2.5), (0.01, 2.0)):
        mass = np.exp(density(Quasi(PowerVariance(power)), np.exp(s), 0.5, phi) + s) * step
        assert mass.sum() == pytest.approx(1, abs=1e-8)

    # With V = μ², it is the gamma density of shape 1 + 1/φ.
    found = density(Quasi(PowerVariance(2)), np.exp(s), 0.0, 0.5)
    assert found == pytest.approx(stats.gamma(3, scale=0.5).logpdf(np.exp(s)))
    found = density(Quasi(PowerVariance(0), "identity"), s, -3.0, 4.0)
    assert found == pytest.approx(stats.norm(-3, 2).logpdf(s))

    nodes, weights = np.polynomial.legendre.leggauss(200)
    found = density(Quasi(BinomialVariance(2, 2)), (nodes + 1) / 2, 1.0, 0.3)
    assert weights @ np.exp(found) / 2 == pytest.approx(1, abs=1e-8)


def test_own_parameters_are_declared_by_the_signature():
    def mixed(mu, a, b, shift=0.0):
        return a * mu + mu**b + shift

    family = Quasi(VarianceFunction(mixed, {"b": 2}, bounds={"a": (0, None)}))
    assert [parameter[:3] for parameter in family.estimated] == [("a", 0, np.inf)]
    assert family.with_values({"a": 0.5}).variance.a == 0.5
    assert repr(family.variance) == "VarianceFunction(mixed, b=2)"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Quasi("mu^2"), "PowerVariance"),
        (lambda: Quasi(PowerVariance(), dispersion_method="reml"), "pearson"),
        (lambda: PowerVariance("2"), "finite number"),
        (lambda: BinomialVariance(l=np.nan), "finite number"),
        (lambda: NegativeBinomialVariance(-1), "alpha ≥ 0"),
        (lambda: VarianceFunction(power_like, {"p": 1}), "no parameter 'p'"),
        (lambda: VarianceFunction(power_like, support="counts"), "proportion"),
        (lambda: VarianceFunction(power_like, bounds={"power": (2, 1)}), "ascending"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(InputError, match=message):
        build()
