"""What every family offers the engine, and the names that stand for families."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxglm as jg
from jaxglm._pytree import record, static
from jaxglm.families import Family, as_family, built_in, register, registry
from jaxglm.families.base import Parameter

pytestmark = pytest.mark.usefixtures("x64")


@record
class Rayleigh(Family):
    link: object = static(default="log")
    dispersion = 1.0

    def log_prob(self, y, eta, dispersion=1.0, weights=1.0):
        return weights * (jnp.log(y) - 2 * eta - y**2 * jnp.exp(-2 * eta) / 2)


def test_capabilities():
    assert jg.Poisson().has_deviance and jg.Quasi(jg.PowerVariance(1)).has_deviance
    assert not Rayleigh().has_deviance
    assert jg.Gamma().mean_is_inverse_link and not jg.LogNormal().mean_is_inverse_link


@pytest.mark.parametrize(
    ("family", "known"),
    [
        (jg.Gamma("log"), stats.gamma(8, scale=3 / 8)),
        (jg.LogNormal(), stats.lognorm(8**-0.5, scale=3)),
        (jg.NegativeBinomial(0.5), stats.nbinom(2, 2 / 5)),
    ],
)
def test_moments(family, known):
    point = jnp.log(3.0), family.dispersion or 0.5, 4.0
    assert family.mean(*point) == pytest.approx(known.mean(), rel=1e-13)
    assert family.response_variance(*point) == pytest.approx(known.var(), rel=1e-13)


@pytest.mark.parametrize(
    ("lower", "upper", "label", "eta"),
    [
        (-math.inf, math.inf, "a", 0.75),
        (0, math.inf, "log(a)", math.log(0.75)),
        (0, 1, "logit(a)", math.log(3)),
        (-1, math.inf, "log(a + 1)", math.log(1.75)),
        (-math.inf, 2, "log(2 - a)", math.log(1.25)),
        (0.5, 2.5, "logit((a - 0.5) / 2)", -math.log(7)),
        (0, 3, "logit(a / 3)", -math.log(3)),
    ],
)
def test_the_link_of_a_parameter(lower, upper, label, eta):
    parameter = Parameter("a", lower, upper)
    assert parameter.label == label
    assert parameter.link(jnp.array(0.75)) == pytest.approx(eta)
    assert parameter.link.inverse(jnp.array(eta)) == pytest.approx(0.75)


def test_a_parameter_may_have_a_value_for_each_row():
    y, alpha = np.array([0.0, 2, 7]), np.array([0.1, 1, 3])
    found = jg.NegativeBinomial().with_values({"alpha": alpha}).log_prob(y, jnp.zeros(3))
    np.testing.assert_allclose(found, stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha)))


def test_families_are_rebuilt_from_their_names_and_arguments(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})  # The manual's examples register some.
    quasi = jg.Quasi(jg.PowerVariance(2), dispersion_method="ml")
    for item in jg.Tweedie(1.5), jg.LogNormal("sqrt", 2), quasi, quasi.variance:
        assert built_in()[type(item).__name__](**item.arguments()) == item
    assert as_family("Negative_binomial") == jg.NegativeBinomial()
    assert not {"CustomFamily", "VarianceFunction", "Rayleigh"} & built_in().keys()
    with pytest.raises(jg.InputError, match="Unknown family 'quasi'"):
        as_family("quasi")


def test_registering(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    assert register(Rayleigh) is built_in()["Rayleigh"] is Rayleigh
    assert as_family("rayleigh") == Rayleigh()
    with pytest.raises(jg.InputError, match="Poisson of its own"):
        register(type("Poisson", (jg.CustomFamily,), {}))
    with pytest.raises(jg.InputError, match="takes a family's class"):
        register(Rayleigh())
