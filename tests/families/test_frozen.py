"""Code that reads a global: a new fit sees its change, and an old fit does not."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglm as jg
from jaxglm._pytree import record, static
from jaxglm.families import Family, as_family

K = np.array([1.0])
X = np.linspace(0, 1, 12)
Y = np.array([2.0, 2, 1, 3, 2, 5, 3, 4, 8, 5, 9, 7])


@pytest.fixture(autouse=True)
def restore():
    yield
    K[0] = 1.0


class Shifted(jg.CustomFamily):
    def log_density(self, y, mu):
        return jax.scipy.stats.norm.logpdf(y, mu + jnp.sum(K))

    def draw(self, key, mu):
        return mu + K[0] + jax.random.normal(key)


class Stretched(jg.CustomLink):
    def inverse(self, eta):
        return jnp.exp(K[0] * eta)


@record
class Scaled(Family):
    link: object = static(default="identity")
    dispersion: object = None
    has_likelihood = False

    def variance(self, mu):
        return K[0] * jnp.ones_like(mu)

    def unit_deviance(self, y, eta):
        return (y - eta) ** 2 / K[0]


def variance(mu):
    return mu ** K[0]


def test_a_second_fit_of_a_family_sees_the_change():
    family, data = Shifted(), {"x": X, "y": Y}
    first = jg.glm("y ~ x", data, family)
    K[0] = 2.0
    second = jg.glm("y ~ x", data, family)
    np.testing.assert_allclose(second.coef, first.coef - [1, 0], rtol=1e-8)
    assert first.loglik == pytest.approx(second.loglik)


def test_a_second_pure_fit_with_a_link_sees_the_change():
    family, design = jg.Poisson(Stretched()), np.column_stack([X**0, X])
    design, y = np.float32(design), np.float32(Y)
    first = jg.core.fit(design, y, family)
    K[0] = 2.0
    np.testing.assert_allclose(jg.core.fit(design, y, family).coef, first.coef / 2, rtol=1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "family",
    [Shifted(), Scaled(), jg.Gamma(Stretched()), jg.Tweedie(1, Stretched()), jg.Quasi(variance)],
)
def test_caches_tell_the_traces_apart_and_the_old_one_holds(family):
    deviance = jax.jit(lambda family: family.unit_deviance(Y, X + 1))
    old = as_family(family)
    before = family.unit_deviance(Y, X + 1)
    assert jax.tree.structure(old) == jax.tree.structure(as_family(family))
    np.testing.assert_allclose(deviance(old), before, rtol=1e-12)

    K[0] = 1 + 1e-6
    new = as_family(family)
    assert np.abs(deviance(new) / before - 1).max() > 1e-7
    np.testing.assert_allclose(as_family(old).unit_deviance(Y, X + 1), before, rtol=1e-12)
    assert old == new == family and repr(old) == repr(family)


@pytest.mark.usefixtures("x64")
def test_the_link_itself_follows_its_inverse():
    link = Stretched()
    assert link(jnp.exp(3.0)) == pytest.approx(3)
    K[0] = -0.01
    assert link(jnp.exp(3.0)) == pytest.approx(-300)


@pytest.mark.usefixtures("x64")
def test_what_must_be_traced_again_refuses_a_change():
    old = as_family(Shifted())
    stored, before = pickle.dumps(old), old.log_prob(Y, X)
    np.testing.assert_array_equal(pickle.loads(stored).log_prob(Y, X), before)
    K[0] = 2.0
    with pytest.raises(jg.InputError, match="log_density no longer computes what it did"):
        pickle.loads(stored).log_prob(Y, X)
    with pytest.raises(jg.InputError, match="draw no longer computes what it did"):
        old.sample(jax.random.key(0), X)
