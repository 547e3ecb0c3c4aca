"""Random intercepts against lme4, published figures and brute-force integrals."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxglm as jg

R = json.loads((Path(__file__).parents[1] / "reference" / "random_intercept.json").read_text())
HERDS = pd.DataFrame(R["herds"])
INCIDENCE = "cbind(incidence, size - incidence) ~ C(period)"
FABRIC = jg.datasets.load("fabric")
GRID = np.linspace(-9, 9, 3601)
MASS = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])


@pytest.fixture(scope="module")
def boys():
    return jg.random_intercept("height ~ age", jg.datasets.load("oxford_boys"), group="boy")


@pytest.fixture(scope="module")
def fabric():
    return jg.random_intercept("faults ~ log(length)", FABRIC, "poisson")


@pytest.fixture(scope="module")
def herds():
    return jg.random_intercept(INCIDENCE, HERDS, "binomial", group="herd")


@pytest.fixture(scope="module")
def npml():
    return jg.random_intercept("faults ~ log(length)", FABRIC, "poisson", distribution="npml")


def test_the_linear_model_matches_published_figures_and_lmer(boys):
    r = R["boys"]
    assert_allclose([-2 * boys.loglik, *boys.coef], [940.569, 149.3717, 6.52392], rtol=1e-6)
    assert_allclose([boys.dispersion**0.5, boys.intercept_sd], [1.30760, r["sd"]], rtol=5e-6)
    assert_allclose(boys.se, r["se"], rtol=1e-5)
    assert_allclose(boys.random_effects["estimate"], r["effects"], rtol=1e-6)
    assert_allclose(boys.random_effects["sd"], r["effects_sd"], rtol=1e-6)
    assert_allclose(boys.fitted[:12], r["fitted"], rtol=1e-7)
    assert "26 groups" in str(boys.summary())


def test_adaptive_quadrature_matches_glmer(herds):
    r = R["adaptive"]
    assert_allclose([*herds.coef, herds.intercept_sd], [*r["coef"], r["sd"]], rtol=2e-6)
    assert_allclose(herds.se, r["se"], rtol=1e-4)
    assert_allclose(herds.random_effects["mode"], r["modes"], atol=1e-5)


def test_the_default_rule_grows_until_a_finer_one_agrees():
    spread = jg.simulate(
        "~ 1", HERDS, "binomial", coef=[0], intercept_sd=9, group="herd", weights="size", seed=3
    )
    data = HERDS.assign(incidence=(spread[0] * HERDS["size"]).round())
    fit = jg.random_intercept(INCIDENCE, data, "binomial", group="herd")
    eta = fit.predict(kind="typical", scale="link").to_numpy()[:, None] + fit.intercept_sd * GRID
    rows = stats.binom.pmf(data[["incidence"]], data[["size"]], special.expit(eta))
    exact = np.log(pd.DataFrame(rows).groupby(data["herd"]).prod() @ MASS).sum()
    assert fit.nodes > 15
    assert fit.loglik == pytest.approx(exact, abs=3e-3)


def test_one_node_is_laplace_and_its_error_is_reported():
    with pytest.warns(jg.PrecisionWarning, match="nodes=1 is too coarse"):
        fit = jg.random_intercept(INCIDENCE, HERDS, "binomial", group="herd", nodes=1)
    r = R["laplace"]
    assert_allclose([*fit.coef, fit.intercept_sd], [*r["coef"], r["sd"]], rtol=1e-5)
    assert_allclose(fit.se, r["se"], rtol=1e-3)
    assert fit.loglik == pytest.approx(r["loglik"], rel=1e-8)


def test_an_intercept_for_each_row_matches_published_figures_and_integrals(fabric):
    found = [-2 * fabric.loglik, *fabric.coef, fabric.intercept_sd]
    assert_allclose(found, [175.019, -3.754, 0.9220, 0.3408], atol=1e-3)
    eta = fabric.predict(kind="typical", scale="link").to_numpy()[:, None]
    b, y = fabric.intercept_sd * GRID, FABRIC[["faults"]].to_numpy()
    law = stats.poisson(np.exp(eta + b))
    joint = law.pmf(y) * MASS
    assert fabric.loglik == pytest.approx(np.log(joint.sum(axis=1)).sum(), rel=1e-9)
    assert_allclose(fabric.random_effects["estimate"], joint @ b / joint.sum(axis=1), atol=1e-9)
    assert_allclose(fabric.predict(FABRIC), np.exp(eta[:, 0] + fabric.intercept_sd**2 / 2))
    chance = special.ndtr(fabric.residuals())
    assert ((law.cdf(y - 1) @ MASS <= chance) & (chance <= law.cdf(y) @ MASS)).all()


def test_copies_of_a_row_have_their_own_intercepts_unless_grouped(herds):
    copies = np.resize([1, 2, 3], 32)
    long = FABRIC.loc[FABRIC.index.repeat(copies)]
    pairs = [
        (
            jg.random_intercept("faults ~ log(length)", FABRIC, "poisson", frequencies=copies),
            jg.random_intercept("faults ~ log(length)", long, "poisson"),
        ),
        (
            jg.random_intercept(INCIDENCE, HERDS, "binomial", group="herd", frequencies=2),
            jg.random_intercept(INCIDENCE, pd.concat([HERDS, HERDS]), "binomial", group="herd"),
        ),
    ]
    for short, repeated in pairs:
        assert_allclose(short.vcov("observed"), repeated.vcov("observed"), rtol=1e-6)
        assert short.bic == pytest.approx(repeated.bic)


def test_a_censored_response_matches_integrals():
    data = jg.datasets.load("oxford_boys").query("boy <= 12")
    fit = jg.random_intercept("censored(height, right=155) ~ age", data, group="boy", nodes=101)

    def loglik(theta):
        mean = (theta[0] + theta[1] * data[["age"]].to_numpy()) + theta[3] * GRID
        law, y = stats.norm(mean, theta[2] ** 0.5), data[["height"]].to_numpy()
        rows = np.where(y >= 155, law.logsf(155), law.logpdf(y)).reshape(12, 9, -1)
        return special.logsumexp(rows.sum(axis=1), b=MASS, axis=1).sum()

    theta = np.append(fit.coef, fit.family_params["estimate"])
    assert fit.loglik == pytest.approx(loglik(theta), abs=3e-3)
    root = np.linalg.cholesky(fit.vcov("observed")).T * 0.01
    up, down = (np.array([loglik(theta + sign * h) for h in root]) for sign in (1, -1))
    assert_allclose((up - down) / 0.02, 0, atol=5e-3)
    assert_allclose((up + down - 2 * loglik(theta)) / 1e-4, -1, atol=1e-2)


def test_predictions_for_groups(herds):
    new = pd.DataFrame({"period": [2, 2], "herd": [3, None]})
    eta, b = herds.coef.iloc[:2].sum(), herds.random_effects.loc[3, "estimate"]
    assert_allclose(herds.predict(new), [special.expit(eta + b), np.nan])
    assert_allclose(herds.predict(new, kind="typical"), special.expit(eta))
    marginal = special.expit(eta + herds.intercept_sd * GRID) @ MASS
    assert_allclose(herds.predict(new[["period"]], kind="marginal"), marginal)
    with pytest.raises(jg.InputError, match="never saw the groups 99"):
        herds.predict(new.assign(herd=99))
    with pytest.raises(jg.InputError, match="need the column 'herd'"):
        herds.predict(new[["period"]])


def test_conditional_intervals_match_hendersons_equations(boys):
    data = jg.datasets.load("oxford_boys")
    design = np.column_stack([np.ones(len(data)), data["age"], pd.get_dummies(data["boy"])])
    prior = np.diag([0, 0] + [boys.intercept_sd**-2] * 26)
    covariance = np.linalg.inv(design.T @ design / boys.dispersion + prior)
    se = np.sqrt(np.sum(design @ covariance * design, axis=1))
    found = boys.predict(interval="confidence")["se"]
    # The uncertainty of the two variances adds a little.
    assert (found > se * (1 - 1e-6)).all()
    assert_allclose(found, se, rtol=3e-3)


def test_simulated_groups_recover_the_model_and_give_normal_residuals(boys):
    data = jg.datasets.load("oxford_boys")
    family = jg.Gaussian(dispersion=4)
    draws = jg.simulate(
        "~ age", data, family, coef=[1, 2], intercept_sd=1, group="boy", n=100, seed=0
    )
    fits = [jg.random_intercept("y ~ age", data.assign(y=draws[k]), group="boy") for k in draws]
    assert_allclose(np.mean([[f.dispersion, f.intercept_sd] for f in fits], 0), [4, 1], rtol=0.1)
    residuals = np.array([fit.residuals(seed=k) for k, fit in enumerate(fits)])
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 0.05
    assert residuals.reshape(-1, 9).sum(axis=1).var() == pytest.approx(9, rel=0.15)
    again = boys.simulate(200, seed=1)
    assert_array_equal(again, boys.simulate(200, seed=1))
    assert again.var(axis=1).mean() == pytest.approx(
        boys.intercept_sd**2 + boys.dispersion, rel=0.1
    )


@pytest.mark.parametrize("name", ["fabric", "npml"])
def test_deletion_equals_a_refit(name, request):
    fit = request.getfixturevalue(name)
    influence = jg.influence(fit, rows=[12])
    refit = jg.random_intercept(
        fit.formula, FABRIC.drop(12), "poisson", distribution=fit.distribution
    )
    assert_allclose(influence.coef.loc[12], refit.coef, atol=1e-5)
    assert_allclose(influence.family_params.loc[12], refit.family_params["estimate"], atol=1e-5)
    assert influence.likelihood_distance.loc[12] > 0


def test_npml_matches_published_figures(npml):
    assert -2 * npml.loglik == pytest.approx(172.662, abs=1e-3)
    assert npml.aic == pytest.approx(172.662 + 8, abs=1e-3)
    table = npml.mass_points
    found = [npml.coef.iloc[1], *table["point"], table["mass"][0]]
    assert_allclose(found, [0.7991, -3.128, -2.362, 0.797], atol=2e-3)
    assert npml.coef.iloc[0] == pytest.approx(table["point"] @ table["mass"])
    assert_allclose(table["point_se"], npml.mixture.se.iloc[0])
    centred = table["point"] - npml.coef.iloc[0]
    assert npml.intercept_sd == pytest.approx(np.sqrt(table["mass"] @ centred**2))
    assert_allclose(npml.random_effects["estimate"], npml.mixture.posterior @ centred, atol=1e-9)
    assert_allclose(npml.predict(kind="marginal"), npml.mixture.predict())


@pytest.mark.parametrize("name", ["boys", "npml"])
def test_saved_and_pickled_fits_answer_alike(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit")
    for copy in (jg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        assert_allclose(copy.random_effects, fit.random_effects)


def test_no_spread_between_rows_is_a_boundary():
    data = {"x": [0, 0, 0, 1, 1, 1], "y": [2, 3, 2, 3, 4, 4]}
    with pytest.warns(jg.BoundaryWarning, match="intercept_sd = 0"):
        fit = jg.random_intercept("y ~ x", data, "poisson")
    assert fit.intercept_sd == 0
    assert_allclose(fit.coef, np.log([7 / 3, 11 / 7]))
    assert_allclose(fit.se, np.sqrt([1 / 7, 1 / 7 + 1 / 11]), rtol=1e-6)
    assert np.isfinite(fit.predict(interval="confidence")).all(axis=None)


def test_parameters_that_escape_are_named():
    counts = {"x": [0, 0, 1, 1, 1, 1], "y": [0, 0, 3, 5, 19, 1]}
    with pytest.warns(jg.SeparationWarning, match="undetermined: Intercept, x"):
        assert not jg.random_intercept("y ~ x", counts, "poisson").converged
    alike = HERDS.assign(incidence=HERDS["size"] * (HERDS["herd"] % 2))
    with pytest.warns(jg.SeparationWarning, match="intercept_sd escapes to infinity"):
        assert not jg.random_intercept(INCIDENCE, alike, "binomial", group="herd").converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "cannot be told from Gaussian"),
        ({"family": "gamma", "group": "g"}, r"Gamma\(link='log'\)"),
        ({"family": "binomial"}, "single binary response"),
        ({"group": "g", "offset": [0, 1, 1, 0]}, "dispersion escapes to 0"),
        ({"group": np.zeros(4)}, "at least two groups"),
        ({"group": "g", "components": 3}, "components= belongs"),
        ({"group": "g", "distribution": "npml", "nodes": 5}, "nodes= belongs"),
        ({"group": "g", "nodes": 0}, "at least 1"),
    ],
)
def test_models_that_cannot_be_fitted_are_refused(options, message):
    y = [0, 1, 1, 0] if options.get("family") == "binomial" else [1, 2, 4, 3]
    with pytest.raises(jg.InputError, match=message):
        jg.random_intercept("y ~ 1", {"y": y, "g": list("aabb")}, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x"}, "no response"),
        ({"family": "gamma"}, "value for dispersion="),
        ({"coef": {"x": 1}}, "columns Intercept, x"),
        ({"family": jg.Poisson("identity")}, "not zero or positive in row 0"),
        ({"left": 3, "right": 2}, "left limit must lie below"),
    ],
)
def test_simulate_refuses_an_incomplete_model(options, message):
    arguments = {"formula": "~ x", "data": {"x": [-2, 1]}, "family": "poisson", "coef": [1, 1]}
    with pytest.raises(jg.InputError, match=message):
        jg.simulate(**arguments | options)
