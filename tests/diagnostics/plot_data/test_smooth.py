import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxglm.diagnostics.plot_data.smooth import lowess, smooths


@pytest.mark.parametrize(("robust", "key"), [(True, "lowess"), (False, "lowess_plain")])
def test_agrees_with_r(patents, r_plots, robust, key):
    curve = lowess(patents.log_rd.to_numpy(), patents.patents.to_numpy(float)[None], robust=robust)
    assert_allclose(curve.y[0], r_plots[key], rtol=1e-5, atol=1e-5)


def test_outliers_do_not_move_the_curve():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=2000)
    y = 2 * x + rng.normal(0, 0.1, 2000) + 50 * (rng.uniform(size=2000) < 0.03)
    (robust,), (plain,) = (smooths(x, y[None], robust=choice) for choice in (True, False))
    assert np.abs(robust.y - 2 * robust.x).max() < 0.03
    assert np.abs(plain.y - 2 * plain.x).min() > 0.3


def test_a_batch_equals_its_members_in_any_units():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=200), rng.standard_t(3, (4, 200))
    for together, row in zip(smooths(x, y), y, strict=True):
        (alone,) = smooths(1e6 + 1e3 * x, 1e-9 * row[None])
        assert_allclose(1e9 * alone.y, together.y, atol=1e-8)


def test_ties_give_weighted_means():
    x, y = np.repeat([0.0, 1.0], [9, 3]), np.arange(12.0)
    weights = np.arange(1.0, 13)
    (curve,) = smooths(x, y[None], weights, robust=False)
    assert_allclose(curve.y, [np.average(y[x == v], weights=weights[x == v]) for v in (0, 1)])


def test_no_curve_without_enough_distinct_points():
    assert smooths(np.ones(20), np.arange(20.0)[None]) == []
    assert smooths(np.arange(8.0), np.array([[1, 2, 3, 4, 5, np.nan, np.inf, np.nan]])) == []
