"""Deleting sets, and the jackknife, against plain fits to the other rows."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglm as jg
from jaxglm.diagnostics import set_influence
from jaxglm.engine.deletion.sets import Sets
from jaxglm.results.refit import delete_sets


def clustered(n, count, seed=0):
    rng = np.random.default_rng(seed)
    g = np.sort(np.append(np.arange(count), rng.integers(count, size=n - count) ** 2 // count))
    x, z = rng.normal(size=(2, n))
    mu = np.exp(1 + 0.4 * x + 0.2 * rng.normal(size=count)[g])
    columns = {"y": rng.poisson(mu * rng.gamma(4, 1 / 4, n)), "copies": rng.integers(1, 4, n)}
    return pd.DataFrame(columns | {"x": x, "z": z, "g": g})


def by_definition(make, data, units):
    full = make(data).coef
    shifts = np.array([make(data[units != unit]).coef - full for unit in np.unique(units)])
    return (len(shifts) - 1) / len(shifts) * shifts.T @ shifts


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_each_gear_deletes_clusters_within_its_bound(family):
    data = clustered(2000, 400)
    fit = jg.glm("y ~ x + z", data, family)
    found = delete_sets(fit._fitted, Sets.coded(data.g.to_numpy()))
    assert set(found.gear) == {1, 2}
    for gear in (1, 2):
        worst = np.argmax(np.where(found.gear == gear, found.error, 0))
        plain = jg.glm("y ~ x + z", data[data.g != worst], family)._fitted
        gap = np.abs(plain.estimates - found.estimates[worst]) / fit._fitted.se
        assert gap.max() <= found.error[worst] <= 1e-6


def test_deviances_of_many_clusters_in_tall_data():
    data = clustered(6000, 1500)
    fit = jg.glm("y ~ x", data, "poisson")
    drops = set_influence(fit, by="g").measures.deviance_drop
    for group in (0, 700, 1400):
        plain = jg.glm("y ~ x", data[data.g != group], "poisson")
        assert_allclose(drops[group], fit.deviance - plain.deviance, rtol=0, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"cov": "HC3"}, {"cluster": "g"}, {"lags": 2}])
def test_overlapping_sets_have_the_errors_of_their_own_fits(options):
    data = clustered(60, 12)
    data.loc[1, "x"] = np.nan
    sets = [[0, 1, 2], [2, 30, 59], np.flatnonzero(data.g == 3)]
    found = set_influence(jg.glm("y ~ x + z", data, "quasipoisson", **options), sets)
    found = pickle.loads(pickle.dumps(found))
    for k, rows in enumerate(sets):
        plain = jg.glm("y ~ x + z", data.drop(rows), "quasipoisson", **options)
        assert_allclose(found.coef.loc[k], plain.coef, rtol=1e-8)
        assert_allclose(found.se.loc[k], plain.se, rtol=1e-7)


def test_a_set_that_takes_a_level_leaves_what_is_estimable():
    data = clustered(60, 3)
    found = set_influence(jg.glm("y ~ C(g) + x", data, "poisson"), by="g")
    # Without the reference level, neither the intercept nor a contrast keeps its meaning.
    known = [[0, 0, 0, 1], [1, 0, 1, 1], [1, 1, 0, 1]]
    assert np.array_equal(found.coef.notna(), known) and np.array_equal(found.se.notna(), known)
    for group in range(3):
        plain = jg.glm("y ~ C(g) + x", data[data.g != group], "poisson")
        names = found.coef.loc[group].dropna().index
        assert_allclose(found.coef.loc[group, names], plain.coef[names], rtol=1e-8)
        assert_allclose(found.se.loc[group, names], plain.se[names], rtol=1e-7)


def test_a_set_whose_deletion_separates_has_no_refit():
    data = {"x": np.arange(10.0), "y": [0, 0, 0, 1, 1, 0, 0, 1, 1, 1]}
    found = set_influence(jg.glm("y ~ x", data, "binomial"), [[3, 4], [0, 9]])
    assert found.measures.reason.str.startswith("separation").tolist() == [True, False]
    assert found.coef.x.isna().tolist() == found.se.x.isna().tolist() == [True, False]


def test_the_jackknife_of_a_linear_model_is_hc3_with_another_factor():
    data = clustered(40, 5)
    fit = jg.glm("y ~ x + z", data, cov="jackknife")
    assert_allclose(fit.vcov(), fit.vcov("HC3") * 39 / 40, rtol=1e-8)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.coef / fit.se), 39))


def test_the_cluster_jackknife_and_its_degrees_of_freedom(tmp_path):
    data = clustered(80, 6)

    def make(rows, **options):
        return jg.glm("y ~ x + z", rows, "negative_binomial", **options)

    fit, expected = make(data, cov="jackknife", cluster="g"), by_definition(make, data, data.g)
    assert_allclose(fit.vcov(), expected, rtol=1e-6)
    assert_allclose(fit.conf_int().upper, fit.coef + stats.t.ppf(0.975, 5) * fit.se)
    assert jg.wald_test(fit, "x, z").df == (2, 5) and "jackknife, 6 clusters" in str(fit.summary())
    fit.save(tmp_path / "fit")
    assert_allclose(jg.load(tmp_path / "fit").conf_int(), fit.conf_int())
    with pytest.warns(jg.FitWarning, match="only 6 clusters.*cov='jackknife'"):
        sandwich = make(data, cluster="g")
    assert_allclose(sandwich.vcov("jackknife"), expected, rtol=1e-6)
    # What rests on the model's own variance does not change.
    assert_allclose(jg.influence(fit).thresholds.upper, jg.influence(make(data)).thresholds.upper)


def test_the_jackknife_deletes_one_copy_at_a_time():
    data = clustered(15, 3)
    fit = jg.glm("y ~ x", data, "poisson", frequencies="copies", cov="jackknife")
    long = data.loc[data.index.repeat(data.copies)]
    expected = by_definition(lambda d: jg.glm("y ~ x", d, "poisson"), long, np.arange(len(long)))
    assert_allclose(fit.vcov(), expected, rtol=1e-7)
    assert jg.wald_test(fit, "x").df == (1, len(long) - 1)


def test_the_jackknife_with_an_effect_for_each_cluster():
    data = clustered(60, 4)
    with pytest.warns(jg.FitWarning, match="no standard errors for .*Intercept.*do not determine"):
        fit = jg.glm("y ~ C(g) + x", data, cov="jackknife", cluster="g")
    slopes = [jg.glm("y ~ C(g) + x", data[data.g != g]).coef["x"] for g in range(4)]
    assert fit.se.drop("x").isna().all()
    assert_allclose(fit.se["x"] ** 2, 3 / 4 * np.sum((slopes - fit.coef["x"]) ** 2))


def test_the_jackknife_refuses_what_it_cannot_delete():
    data = clustered(20, 3)
    with pytest.raises(jg.InputError, match="one cluster"):
        jg.glm("y ~ x", data, cov="jackknife", cluster=np.zeros(20))
    with pytest.raises(jg.InputError, match="whole frequencies"):
        jg.glm("y ~ x", data, cov="jackknife", frequencies=data.copies / 2)
    separable = {"x": np.arange(8.0), "y": [0, 0, 0, 1, 0, 1, 1, 1]}
    with pytest.warns(jg.FitWarning, match="without row 3.*separation"):
        assert jg.glm("y ~ x", separable, "binomial", cov="jackknife").se.isna().all()


def test_rows_of_a_design_with_factors_stay_within_their_bounds(monkeypatch):
    monkeypatch.setattr("jaxglm.formula.layout._DENSE_ENTRIES", 0)
    data = clustered(4000, 12).assign(twice=lambda d: 2 * d.x, g=np.arange(4000) % 12)
    formula = "y ~ C(g) * z + x + twice"
    with pytest.warns(jg.AliasingWarning):
        fit = jg.glm(formula, data, "poisson")
    assert fit._fitted.model.design.values is not None
    found = jg.influence(fit)
    first = np.flatnonzero(found._values("deletions").gear == 1)
    assert len(first) > 2000 and found.error.max() <= 1e-6
    for row in (*first[np.argsort(found.error.to_numpy()[first])[-3:]], first[0]):
        plain = jg.glm("y ~ C(g) * z + x", data.drop(row), "poisson")
        assert (abs(plain.coef - found.coef.loc[row]) / fit.se).max() <= found.error[row]


def test_mle_deletes_rows_by_the_series():
    def normal(p, row):
        return -p["s"] - (row["z"] - p["b"] * row["x"]) ** 2 / 2 * jnp.exp(-2 * p["s"])

    data = clustered(2500, 5)[["x", "z"]]
    fit = jg.mle(normal, {"b": 0.0, "s": 0.0}, data)
    found = jg.influence(fit)
    first = found._values("deletions").gear == 1
    assert first.mean() > 0.9
    for row in (found.error[first].idxmax(), found.cooks_distance.idxmax()):
        rest = data.drop(row)
        b = rest.x @ rest.z / (rest.x @ rest.x)
        expected = [b, np.log(np.mean((rest.z - b * rest.x) ** 2)) / 2]
        assert (abs(found.coef.loc[row] - expected) / fit.se).max() <= found.error[row] <= 1e-6
