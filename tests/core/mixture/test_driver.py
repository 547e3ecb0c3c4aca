"""Mixtures on NumPy: against the traced route, finite differences and repeated groups."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxglm as jg
from jaxglm.engine.constrained import held_minima
from jaxglm.engine.mixture.driver import Sample, local_model, refit, solve
from jaxglm.engine.mixture.layout import Layout, flatten
from jaxglm.engine.mixture.likelihood import Observations
from jaxglm.engine.mixture.search import Method
from jaxglm.engine.status import Status

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(40), 3)
X = np.column_stack([RNG.normal(size=120), np.ones(120)])
Z = np.column_stack([np.ones(40), RNG.normal(size=40)])[GROUP]
Y = X[:, 0] + 2.0 * (Z[:, 1] > RNG.normal(size=40)[GROUP]) + RNG.normal(size=120)
COPIES = np.resize([0.0, 1, 2, 1, 1], 120)
AUTO = Method.checked("auto", None, 100, "auto", 2)


def grouped(rows=np.s_[:], group=GROUP):
    """A shared slope, and each component's own intercept and variance."""
    y = Y[rows]
    observed = Observations(y, np.ones_like(y), COPIES[rows], np.zeros_like(y), group=group)
    layout = Layout(2, (False, True), "dispersion", False, 2, "none")
    return Sample(X[rows], Z[rows], observed, jg.Gaussian(), layout)


def group_logliks(params):
    cells = stats.norm.logpdf(Y[:, None], X @ params.coef, np.sqrt(params.dispersion))
    joint = (COPIES[:, None] * cells).reshape(40, 3, 2).sum(axis=1)
    return special.logsumexp(joint + special.log_softmax(Z[::3] @ params.membership, 1), axis=1)


@pytest.fixture
def found(x64):
    return solve(grouped(), AUTO, 5, 0)


def test_each_start_ends_on_numpy_where_it_does_when_compiled(found, monkeypatch):
    for name in ("jaxglm._compile.suits_host", "jaxglm.engine.mixture.driver.suits_host"):
        monkeypatch.setattr(name, lambda *_: False)
    compiled = solve(grouped(), AUTO, 5, 0)
    assert_allclose(found.starts.loglik, compiled.starts.loglik)
    assert found.starts.steps.tolist() == compiled.starts.steps.tolist()
    assert_allclose(found.cov, compiled.cov, atol=1e-9)


def test_small_fits_compile_nothing(caplog):
    data = {"y": np.exp(Y[:97] / 3), "x": X[:97, 0], "count": np.round(np.exp(Y[:97]))}
    with jax.log_compiles():
        fit = jg.mixture("censored(y, left=1) ~ x", data, "lognormal", shared_dispersion=True)
        jg.compare_components(fit, [1, 2])
        jg.random_intercept("count ~ x", data, "poisson", distribution="npml", starts=4)
        jg.random_intercept("count ~ x", data, "poisson")
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
    assert "Compiling" in caplog.text


def test_the_local_model_gives_scores_and_maps(found):
    model = local_model(grouped(), found.params)
    theta = model.theta + 0.1
    assert_allclose(flatten(model.to_parameters(model.theta)), flatten(found.params), atol=1e-12)
    assert_allclose(model.to_theta(model.to_parameters(theta)), theta)
    assert model.evaluate(theta).value == pytest.approx(
        -group_logliks(model.to_parameters(theta)).sum()
    )
    steps = 1e-6 * np.eye(len(theta))
    up, down = (flatten(model.to_parameters(theta + h)) for h in (steps, -steps))
    assert_allclose(model.jacobian(theta), (up - down).T / 2e-6, atol=1e-8)
    up, down = (
        np.array([group_logliks(model.to_parameters(t)) for t in theta + h])
        for h in (steps, -steps)
    )
    assert_allclose(model.unit_scores(theta), (up - down).T / 2e-6, atol=1e-7)


def test_a_profile_bends_as_the_standard_error_says(found):
    model = local_model(grouped(), found.params)
    size, slope = len(model.theta), model.jacobian(model.theta)[0]
    (held,) = np.flatnonzero(slope)
    starts = (
        model.theta + np.outer([-0.01, 0.01], np.eye(size)[held]) * found.se[0, 0] / slope[held]
    )
    box = model.box._replace(free=np.arange(size) != held)
    values = held_minima(model, np.eye(size), starts, box).evaluation.value
    assert np.sum(values + found.loglik) == pytest.approx(1e-4, rel=1e-3)


def test_a_group_drawn_twice_is_two_units(found):
    drawn = np.sort(np.random.default_rng(1).integers(40, size=40))
    repeats = np.bincount(drawn, minlength=40)[GROUP]
    params, _, status = refit(grouped(), COPIES, found.params, repeats)
    long = grouped((3 * drawn[:, None] + np.arange(3)).ravel())
    expected = solve(long, AUTO, 0, 0, [found.params]).params
    assert status == Status.CONVERGED
    assert_allclose(flatten(params), flatten(expected), atol=1e-7)


def test_newton_finishes_em_that_crawls():
    y = np.random.default_rng(6).normal(size=150)
    rows = Observations(y, np.ones(150), np.ones(150), np.zeros(150))
    layout = Layout(3, (True,), "dispersion", True, 1, "none")
    sample = Sample(np.ones((150, 1)), None, rows, jg.Gaussian(), layout)
    em = Method.checked("em", None, 199, "auto", 2)
    short, finished = (solve(sample, m, 1, 0) for m in (em, em._replace(max_steps=200)))
    assert (short.status, finished.status) == (Status.MAX_STEPS, Status.CONVERGED)
    assert finished.loglik > short.loglik and finished.steps <= 200
