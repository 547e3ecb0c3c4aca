"""Problems from the random sweep against R that once went wrong."""

import pytest
from numpy.testing import assert_allclose

import jaxglm as jg
from benchmarks.sweep_problems import make


def fit_to(problem, family):
    return jg.glm_from_arrays(problem.X, problem.y, family, weights=problem.weights)


@pytest.mark.parametrize("seed", [30, 162, 198])
def test_a_light_row_on_the_boundary_is_not_pushed_across(seed):
    problem = make("poisson", "sqrt", seed)
    with pytest.warns(jg.BoundaryWarning):
        fit = fit_to(problem, jg.Poisson("sqrt"))
    inside = fit.coef.to_numpy() + 1e-12 * problem.truth
    assert fit.deviance == pytest.approx(problem.loss(inside), rel=1e-7)


def test_alpha_reaches_zero_under_large_weights():
    problem = make("negative_binomial", "log", 162)
    with pytest.warns(jg.BoundaryWarning, match="alpha = 0"):
        fit = fit_to(problem, jg.NegativeBinomial())
    assert_allclose(fit.coef, fit_to(problem, "poisson").coef, rtol=1e-7)


def test_a_mean_that_runs_towards_a_response_across_the_pole_has_not_converged():
    with pytest.warns(jg.FitWarning):
        assert not fit_to(make("gaussian", "inverse", 227), jg.Gaussian("inverse")).converged
