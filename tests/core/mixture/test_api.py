"""The pure mixture fit under JAX's transformations, and its E-step against sums and integrals."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglm as jg
from jaxglm.engine.mixture import batch, em
from jaxglm.engine.mixture.layout import Layout
from jaxglm.engine.mixture.likelihood import Mixture, Observations

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
X = np.ones((60, 1))
COUNTS = RNG.poisson(np.repeat([2, 9], 30), (3, 60)).astype(float)


def test_jit_vmap_and_derivatives_through_the_fit():
    def outputs(frequencies, y):
        fit = jg.core.fit_mixture(X, y, "poisson", frequencies=frequencies, starts=2)
        return fit.coef[0, 0] + 2 * fit.proportions[0] + 3 * fit.se[0, 1] + fit.loglik / 100, fit

    copies, direction = np.ones(60), RNG.normal(size=60)
    copies[0] = direction[0] = 0
    frequencies = copies + 1e-5 * np.outer([0, 1, -1, 0, 0], direction)
    y = COUNTS[[0, 0, 0, 1, 2]]
    y[:, 0], y[4, 1] = np.nan, -1
    batch = jax.jit(jax.vmap(jax.value_and_grad(outputs, has_aux=True)))
    (values, fits), gradients = jax.tree.map(np.asarray, batch(frequencies, y))

    assert fits.status.tolist() == [0, 0, 0, 0, jg.Status.INVALID_INPUT]
    assert np.isnan(fits.coef[4]).all() and not gradients[4].any()
    assert gradients[0] @ direction == pytest.approx((values[1] - values[2]) / 2e-5, rel=1e-6)
    for k in (0, 3):
        joint = fits.proportions[k] * stats.poisson.pmf(y[k, 1:, None], np.exp(fits.coef[k]))
        posterior = joint / joint.sum(axis=1, keepdims=True)
        assert fits.loglik[k] == pytest.approx(np.log(joint.sum(axis=1)).sum())
        assert_allclose(y[k, 1:] @ posterior / posterior.sum(axis=0), np.exp(fits.coef[k, 0]))


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_batch_skips_unwanted_members_on_any_backend(monkeypatch, backend):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    each = jax.jit(lambda *arrays: batch.for_each(lambda a: 2 * a, *arrays))
    found = each(np.array([True, False, True]), np.arange(1.0, 4))
    assert found.tolist() == [2, 0, 6]


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (jg.LogNormal(), lambda mu, s: stats.lognorm(s**0.5, scale=mu)),
        (jg.NegativeBinomial(), lambda mu, s: stats.nbinom(1 / s, 1 / (1 + s * mu))),
    ],
)
def test_e_step_gives_the_conditional_expectations(family, law):
    lower, upper = np.array([[-np.inf, 3], [9, np.inf], [4, 7], [5, 5]]).T
    rows = Observations(np.array([3, 9, 5.5, 5]), np.ones(4), np.ones(4), np.zeros(4), lower, upper)
    name = "alpha" if family.discrete else "dispersion"
    layout = Layout(2, (True,), name, False, 1, "intervals")
    model = Mixture(np.ones((1, 4)), np.ones((1, 1)), rows, family, np.arange(4), None, layout)
    means, spreads = np.array([2.0, 8.0]), np.array([0.5, 0.2])
    theta = np.array([*np.log(means), *(spreads if family.discrete else np.log(spreads)), 0])
    _, completion = jax.jit(em.expect)(model, theta)

    for k, row in np.ndindex(2, 3):
        ends = {"lb": max(lower[row], 0), "ub": min(upper[row], 500), "conditional": True}
        own = law(means[k], spreads[k])

        def score(y, mean=means[k], spread=spreads[k]):
            up, down = (law(mean, spread + h) for h in (1e-5, -1e-5))
            if family.discrete:
                return (up.logpmf(y) - down.logpmf(y)) / 2e-5
            return spread * (up.logpdf(y) - down.logpdf(y)) / 2e-5

        if family.discrete:
            assert completion.y[k, row] == pytest.approx(own.expect(**ends))
        else:
            y = np.exp(own.expect(np.log, **ends))
            assert completion.y[k, row] == pytest.approx(y)
            assert completion.excess[k, row] == pytest.approx(
                own.expect(score, **ends) - score(y), abs=1e-6
            )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": [0]}, "True or False"),
        ({"group": np.zeros(60)}, "integer codes"),
        ({"membership": np.ones(60)}, "membership must have shape"),
        ({"left": np.zeros(3)}, "left and right must be"),
    ],
)
def test_wrong_shapes_are_refused(options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.core.fit_mixture(X, COUNTS[0], "poisson", **options)
