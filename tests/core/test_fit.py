"""The pure layer, under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxglm as jg
from tests import brute_force

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(40), RNG.standard_normal((40, 2))])
COUNTS = RNG.poisson(np.exp(X @ [1, 0.5, -0.3]) * RNG.gamma(2, size=40) / 2).astype(float)
ONES = np.ones(40)


def test_each_lane_of_a_batch_has_its_own_status():
    designs, responses = np.stack([X] * 6), np.stack([COUNTS] * 6)
    designs[1, :, 2] = 3 * X[:, 1]
    responses[2] = 0
    responses[3, 0] = -1
    responses[4, 0] = np.nan
    designs[5, 3, 1] = np.inf
    batch = jax.jit(jax.vmap(lambda X, y: jg.core.fit(X, y, "poisson")))(designs, responses)
    statuses = [str(jg.Status(int(status))) for status in batch.status]
    assert statuses == ["converged", "aliased", "separation", *["invalid input"] * 3]
    truth = brute_force.newton(X, COUNTS, ONES, jg.Poisson(), np.ones(3))
    np.testing.assert_allclose(batch.coef[0], truth.coef, rtol=1e-12)
    np.testing.assert_allclose(batch.se[0] ** 2, np.diag(np.linalg.inv(truth.information)))
    assert np.isnan(batch.coef[1]).tolist() == [False, False, True]
    assert np.isnan(batch.coef[3:]).all()


def test_rows_of_weight_zero_may_hold_anything_in_y():
    padded = np.vstack([X[:30], np.zeros((10, 3))])
    y = np.append(COUNTS[:30] + 5, [0, np.nan] * 5)
    solution = jg.core.fit(padded, y, "gamma", weights=np.arange(40) < 30)
    assert (solution.status, solution.df_resid) == (0, 27)
    np.testing.assert_allclose(X[:30].T @ (y[:30] - 1 / (X[:30] @ solution.coef)), 0, atol=1e-9)


@pytest.mark.parametrize("family", [jg.Gamma("log"), jg.NegativeBinomial()], ids=str)
def test_gradient_through_a_fit(family):
    def score(arguments):
        X, y, weights, offset, ridge = arguments
        solution = jg.core.fit(X, y, family, weights=weights, offset=offset, ridge=ridge)
        return jnp.sum(solution.coef * jnp.arange(1, 4)) + solution.deviance / 10

    point = (X, COUNTS + 1, ONES, 0 * ONES, np.array([0, 0.7, 0.7]))
    both = jax.jit(jax.value_and_grad(score))
    gradient = both(point)[1]
    for k, argument in enumerate(point):
        step = 1e-5 * np.random.default_rng(k).standard_normal(argument.shape)
        up, down = (both((*point[:k], argument + s, *point[k + 1 :]))[0] for s in (step, -step))
        assert np.sum(gradient[k] * step) == pytest.approx(float(up - down) / 2, rel=1e-5)


def test_ridge_spares_the_intercept_and_needs_no_full_rank():
    wide = np.column_stack([np.ones(4), RNG.standard_normal((4, 6))])
    penalty = np.diag([0] + [0.3] * 6)
    expected = np.linalg.solve(wide.T @ wide + penalty, wide.T @ COUNTS[:4])
    np.testing.assert_allclose(jg.core.fit(wide, COUNTS[:4], "gaussian", ridge=0.3).coef, expected)


def test_single_precision_is_kept():
    solution = jg.core.fit(X.astype("f4"), COUNTS.astype("f4"), "poisson")
    assert (solution.coef.dtype, solution.status) == (np.float32, 0)
    truth = brute_force.newton(X, COUNTS, ONES, jg.Poisson(), np.ones(3))
    np.testing.assert_allclose(solution.coef, truth.coef, atol=1e-5)


def test_cutting_double_precision_warns():
    with jax.enable_x64(False), pytest.warns(jg.PrecisionWarning, match="enable_x64"):
        jg.core.log_likelihood(np.zeros(3), X, COUNTS, "poisson")


def test_likelihood_and_information():
    coef = np.array([1, 0.4, -0.2])

    def loglik(coef):
        return jg.core.log_likelihood(coef, X, COUNTS, "poisson", frequencies=2 * ONES)

    assert jax.jit(loglik)(coef) == pytest.approx(
        2 * stats.poisson.logpmf(COUNTS, np.exp(X @ coef)).sum()
    )
    information = jg.core.fisher_information(coef, X, "poisson", frequencies=2 * ONES)
    np.testing.assert_allclose(information, -jax.jit(jax.hessian(loglik))(coef))
    with pytest.raises(jg.InputError, match="dispersion="):
        jg.core.log_likelihood(coef, X, COUNTS, "gaussian")


def test_shapes_are_checked():
    with pytest.raises(jg.InputError, match=r"\(40, 3\) and \(39,\)"):
        jg.core.fit(X, COUNTS[1:], "poisson")
    with pytest.raises(jg.InputError, match="weights"):
        jg.core.fit(X, COUNTS, "poisson", weights=np.ones(3))


def test_leave_one_out_in_one_program():
    rng, n = np.random.default_rng(1), 700
    design = np.column_stack([np.ones(n), rng.standard_t(2, n), np.arange(n) == 0])
    y = rng.poisson(np.exp(1 + np.tanh(design[:, 1]))) + design[:, 2]
    refits = jax.jit(lambda X, y: jg.core.leave_one_out(X, y, "poisson"))(design, y)
    assert refits.status.tolist() == [jg.Status.SINGULAR] + [0] * (n - 1)
    assert np.isnan(refits.coef[0]).all()
    assert refits.error[1:].max() <= 1e-6
    se = np.sqrt(
        np.diag(
            np.linalg.inv(
                brute_force.newton(
                    design, y, np.ones(n), jg.Poisson(), np.array(refits.coef[1])
                ).information
            )
        )
    )
    for row in [1, 2, *np.argsort(-np.abs(design[:, 1]))[:6]]:
        coef = np.array(refits.coef[row])
        truth = brute_force.refit(design, y, np.ones(n), jg.Poisson(), coef, row)
        assert np.max(np.abs(coef - truth.coef) / se) <= refits.error[row] + 1e-10
