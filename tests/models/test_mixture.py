"""Mixtures without censoring: published figures, flexmix, hard inputs and the result's methods.

Each family and shape compiles its own programs, so the tests keep to a few.
"""

import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxglm as jg

R = json.loads((Path(__file__).parents[1] / "reference" / "mixture.json").read_text())
DATA = pd.DataFrame(R["data"])
GALAXIES = jg.datasets.load("galaxies")
GROUPED = {"varying": "~ x", "membership": "~ age", "group": "id"}


@pytest.fixture(scope="module")
def galaxies():
    return jg.mixture("velocity ~ 1", GALAXIES, components=4, shared_dispersion=True)


@pytest.fixture(scope="module")
def lines():
    return jg.mixture("y ~ x", DATA)


@pytest.fixture(scope="module")
def grouped():
    return jg.mixture("count ~ v + x", DATA, "poisson", **GROUPED)


def lines_loglik(values, data=DATA, weights=1.0):
    """The two Gaussian regressions' log-likelihood, in the order of `vcov("observed")`."""
    intercept, slope, variance, first = values[:2], values[2:4], values[4:6], values[6]
    mean = intercept + np.outer(data["x"], slope)
    sd = np.sqrt(variance / np.reshape(weights, (-1, 1)))
    return np.log(stats.norm.pdf(data[["y"]].to_numpy(), mean, sd) @ [first, 1 - first]).sum()


def test_galaxies(galaxies):
    assert galaxies.status == jg.Status.CONVERGED
    assert galaxies.deviance == pytest.approx(416.494, abs=1e-3)
    assert_allclose(galaxies.coef.loc["Intercept"], [9.710, 20.009, 23.506, 33.044], atol=1e-3)
    assert_allclose(galaxies.dispersion**0.5, 1.3173, atol=1e-4)
    assert galaxies.aic == pytest.approx(galaxies.deviance + 16)
    assert galaxies.classify().value_counts()[[0, 3]].tolist() == [7, 3]


def test_em_ascends_to_the_same_maximum(galaxies):
    em = jg.mixture("velocity ~ 1", GALAXIES, components=4, shared_dispersion=True, method="em")
    assert_allclose(em.coef, galaxies.coef, atol=1e-4)
    assert_allclose(em.se, galaxies.se, rtol=1e-3)
    assert np.diff(em.trace).min() > -1e-10
    assert em.trace.iloc[-1] == pytest.approx(em.loglik)


def test_em_that_stops_short_says_so():
    with pytest.warns(jg.ConvergenceWarning, match="Raise max_steps"):
        options = {"components": 4, "shared_dispersion": True, "starts": 1, "max_steps": 3}
        fit = jg.mixture("velocity ~ 1", GALAXIES, method="em", **options)
    assert fit.status == jg.Status.MAX_STEPS and len(fit.trace) == 3


def test_gaussian_regressions_match_flexmix_and_maximise_the_likelihood(lines):
    # flexmix inflates each variance by n / (n − p), so it ends a little below the maximum.
    assert 0 <= lines.loglik - R["gaussian"]["loglik"] < 0.02
    assert_allclose(lines.coef, np.array(R["gaussian"]["coef"])[:2], atol=0.01)
    values = lines._fitted.estimates.to_numpy()
    assert lines.loglik == pytest.approx(lines_loglik(values), abs=1e-9)
    assert_allclose(optimize.approx_fprime(values, lines_loglik, 1e-8), 0, atol=1e-4)


def test_binomial_matches_flexmix():
    fit, theirs = jg.mixture("cbind(hits, 20 - hits) ~ x", DATA, "binomial"), R["binomial"]
    assert_allclose(
        [fit.loglik, fit.bic, fit.icl], [theirs[k] for k in ("loglik", "bic", "icl")], atol=1e-5
    )
    assert_allclose(fit.coef, theirs["coef"], atol=1e-6)
    assert_allclose(fit.se, theirs["se"], rtol=1e-4)
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.05


def test_groups_membership_and_shared_terms_match_flexmix(grouped):
    theirs = R["poisson"]
    # flexmix stops just below the maximum, with its membership model right to about 0.002.
    assert 0 <= grouped.loglik - theirs["loglik"] < 1e-5
    assert grouped.bic == pytest.approx(theirs["bic"], abs=2e-5)
    assert grouped.icl == pytest.approx(theirs["icl"], abs=3e-3)
    assert_allclose(grouped.coef.loc[["v", "Intercept", "x"]], theirs["coef"], atol=1e-4)
    assert_allclose(grouped.membership, theirs["membership"], atol=3e-3)
    assert_allclose(grouped.posterior[1], theirs["posterior"], atol=1e-3)
    assert list(grouped.vcov().index) == ["Intercept[0]", "Intercept[1]", "v", "x[0]", "x[1]"]


def grouped_parts(values, data=DATA):
    mean = np.exp(
        values[:2] + values[2] * data[["v"]].to_numpy() + np.outer(data["x"], values[3:5])
    )
    second = special.expit(values[5] + values[6] * data["age"].to_numpy())
    return mean, np.column_stack([1 - second, second])


def test_grouped_standard_errors_invert_a_numerical_hessian(grouped):
    def loglik(values):
        mean, prior = grouped_parts(values)
        chances = stats.poisson.pmf(DATA[["count"]].to_numpy(), mean).reshape(40, 3, 2).prod(axis=1)
        return np.log(np.sum(chances * prior[::3], axis=1)).sum()

    values, steps = grouped._fitted.estimates.to_numpy(), 1e-4 * np.eye(7)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * loglik(values + s * a + t * b) for s, t in signs) / 4e-8 for a in steps]
        for b in steps
    ]
    covariance = grouped.vcov("observed").to_numpy()
    assert_allclose(covariance, -np.linalg.inv(hessian), rtol=1e-3, atol=1e-6)

    def marginal(values):
        return np.sum(np.prod(grouped_parts(values, DATA[:5]), axis=0), axis=1)

    band, jacobian = (
        grouped.predict(DATA[:5], interval="confidence"),
        optimize.approx_fprime(values, marginal),
    )
    assert_allclose(band["estimate"], marginal(values))
    assert_allclose(band["se"] ** 2, np.diag(jacobian @ covariance @ jacobian.T), rtol=1e-5)


def test_predictions_for_new_rows(grouped):
    new = DATA[:6].assign(count=[np.nan, 2, 3, np.nan, np.nan, np.nan])
    mean, prior = grouped_parts(grouped._fitted.estimates.to_numpy(), new)
    assert_allclose(grouped.predict(new, kind="components"), mean)
    assert_allclose(grouped.predict(new, kind="components", scale="link"), np.log(mean))
    assert_allclose(grouped.predict(new, kind="membership"), prior)
    joint = prior[0] * stats.poisson.pmf([[2], [3]], mean[1:3]).prod(axis=0)
    posterior = grouped.predict(new, kind="posterior")
    assert_allclose(posterior[:3], np.tile(joint / joint.sum(), (3, 1)))
    assert posterior[3:].isna().all(axis=None)
    assert_allclose(grouped.predict(DATA, kind="posterior"), grouped.posterior, atol=1e-12)


def test_frequencies_equal_repeated_rows():
    copies = np.tile([1, 2, 0], 40)
    repeated = DATA.loc[DATA.index.repeat(copies)]
    for formula, family, options in (
        ("y ~ x", "gaussian", {}),
        ("count ~ v + x", "poisson", GROUPED),
    ):
        short = jg.mixture(formula, DATA, family, frequencies=copies, **options)
        long = jg.mixture(formula, repeated, family, **options)
        assert_allclose([short.bic, short.icl], [long.bic, long.icl])
        assert_allclose(short.se, long.se, rtol=1e-6)
        assert short.classify().isna().tolist() == (copies == 0).tolist()


def test_weights_are_precisions_and_offsets_shift():
    weights = np.tile([0.5, 2.0], 60)
    fit = jg.mixture("y ~ x", DATA.assign(y=DATA["y"] + DATA["v"]), weights=weights, offset="v")
    values = fit._fitted.estimates.to_numpy()
    assert fit.loglik == pytest.approx(lines_loglik(values, weights=weights), abs=1e-9)
    assert_allclose(optimize.approx_fprime(values, lines_loglik, 1e-8, DATA, weights), 0, atol=1e-4)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(lines, scale):
    fit = jg.mixture("y ~ x", DATA.assign(y=scale * DATA["y"], x=1e6 + DATA["x"]))
    assert_allclose(fit.pvalues.loc["x"], lines.pvalues.loc["x"], rtol=1e-5)
    assert_allclose(fit.posterior, lines.posterior, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize("method", ["auto", "em"])
def test_a_spike_is_never_a_clean_optimum(method, scale):
    data = {"y": scale * np.array([0, 0, 0, 4, 5, 7, 9])}
    with pytest.warns(jg.ConvergenceWarning, match="component 0 has collapsed"):
        fit = jg.mixture("y ~ 1", data, method=method)
    assert fit.status == jg.Status.COLLAPSED and fit.se.isna().all(axis=None)


def test_a_spike_is_set_aside_for_a_lower_maximum():
    data = {"y": np.append(DATA["y"], [2.0, 2.0, 2.0])}
    spike = {"coef": [2, 2], "dispersion": [4, 1e-8], "proportions": [0.97, 0.03]}
    fit = jg.mixture("y ~ 1", data, starts=[spike, 3])
    assert fit.converged and fit.starts["status"][0] == "collapsed"
    assert fit.starts["loglik"][0] > fit.loglik
    assert "1 of 4 starts collapsed" in str(fit.summary())


def test_tight_distant_clusters_are_no_spikes():
    y = np.random.default_rng(0).normal(size=60) + np.repeat([0, 1e5], 30)
    assert_allclose(jg.mixture("y ~ 1", {"y": y}).dispersion, y.reshape(2, 30).var(axis=1))


def test_empty_and_coinciding_components_are_reported():
    with pytest.warns(jg.ConvergenceWarning, match="Component 1 is empty"):
        far = jg.mixture("y ~ 1", DATA, starts={"coef": [2, 500], "dispersion": 1})
    with pytest.warns(jg.ConvergenceWarning, match="coincide"):
        same = jg.mixture("y ~ 1", DATA, starts={"coef": [2, 2]})
    assert (far.status, same.status) == (jg.Status.EMPTY_COMPONENT, jg.Status.SINGULAR)


def test_competing_maxima_are_reported():
    y = np.random.default_rng(0).normal(size=90) + np.repeat([0, 10, 20], 30)
    fit = jg.mixture("y ~ 1", {"y": y})
    assert (fit.optima["status"][:2] == "converged").all() and fit.optima["starts"].sum() == 20
    assert fit.optima["loglik"][0] == pytest.approx(fit.loglik)
    assert "maxima; the next is lower" in str(fit.summary())


def test_a_component_of_zeros_escapes_by_name():
    data = DATA.assign(count=np.where(DATA["id"] % 2, DATA["count"] + 1, 0))
    with pytest.warns(jg.SeparationWarning, match=r"escape: Intercept\[0\]"):
        assert not jg.mixture("count ~ v + x", data, "poisson", **GROUPED).converged


def test_an_aliased_column_gives_the_reduced_fit():
    with pytest.warns(jg.AliasingWarning, match=r"x\[0\], x\[1\]"):
        fit = jg.mixture("y ~ x", DATA.assign(x=2.0))
    reduced = jg.mixture("y ~ 1", DATA)
    assert fit.status == jg.Status.ALIASED and fit.aic == pytest.approx(reduced.aic)
    assert_allclose(fit.se.loc["Intercept"], reduced.se.loc["Intercept"], rtol=1e-6)
    with pytest.warns(jg.AliasingWarning, match="not estimable"):
        fit.predict({"x": [3.0]})


def test_given_starts_and_seeds(lines):
    given = [lines, {"posterior": DATA["y"] > 2.5}, {"posterior": lines.posterior}]
    fit = jg.mixture("y ~ x", DATA, starts=[*given, {"coef": {"Intercept": [4, 0], "x": 0}}, 25])
    assert len(fit.starts) == 29
    assert_allclose(fit.starts["loglik"][:4], lines.loglik)
    assert_allclose(fit.coef, lines.coef, atol=1e-8)
    pd.testing.assert_frame_equal(jg.mixture("y ~ x", DATA).starts, lines.starts, check_exact=True)
    assert not jg.mixture("y ~ x", DATA, seed=1).starts.equals(lines.starts)


def test_influence_is_by_exact_refits(lines):
    found = jg.influence(lines, rows=[3, 50])
    for row in (3, 50):
        values = jg.mixture("y ~ x", DATA.drop(row))._fitted.estimates.to_numpy()
        assert_allclose(
            np.append(found.coef.loc[row], found.family_params.loc[row]), values, atol=1e-7
        )
        assert found.likelihood_distance[row] == pytest.approx(
            2 * (lines.loglik - lines_loglik(values))
        )


def test_saved_and_pickled_fits_answer_alike(grouped, tmp_path):
    grouped.save(tmp_path / "fit")
    for copy in (jg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(grouped))):
        assert str(copy.summary()) == str(grouped.summary())
        assert_allclose(copy.posterior, grouped.posterior, atol=1e-12)
        assert_allclose(jg.influence(copy, rows=[0]).coef, jg.influence(grouped, rows=[0]).coef)


def test_terms_are_tested_within_a_number_of_components(lines, galaxies):
    ratio = 2 * (lines.loglik - jg.mixture("y ~ 1", DATA).loglik)
    assert jg.drop1(lines).loc["x", ["df", "chi2"]].tolist() == pytest.approx([2, ratio])
    with pytest.raises(jg.InputError, match="components"):
        jg.anova(jg.mixture("velocity ~ 1", GALAXIES), galaxies)


def test_quantile_residuals_invert_the_mixture_distribution(lines):
    cdf = stats.norm.cdf(
        DATA[["y"]], lines.predict(kind="components"), lines.dispersion.to_numpy() ** 0.5
    )
    assert_allclose(lines.residuals(), stats.norm.ppf(cdf @ lines.proportions), atol=1e-9)
    assert_allclose(lines.residuals("response"), DATA["y"] - lines.fitted)


def test_quantile_residuals_are_independent_within_groups(grouped):
    draws = grouped.simulate(20, seed=0)
    fits = (
        jg.mixture(
            "count ~ v + x", DATA.assign(count=draws[k]), "poisson", starts=grouped, **GROUPED
        )
        for k in range(4)
    )
    residuals = np.concatenate([fit.residuals(seed=k) for k, fit in enumerate(fits)]).reshape(-1, 3)
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 0.05
    assert abs(np.corrcoef(residuals.T)[np.triu_indices(3, 1)].mean()) < 0.12


def test_simulation_from_given_parameters():
    data = {"x": np.tile([0.0, 1.0], 60), "g": np.repeat(np.arange(60), 2)}
    given = {
        "coef": {"Intercept": [0, 20], "x": 1},
        "dispersion": [1, 4],
        "proportions": [0.3, 0.7],
    }
    options = {"group": "g", "left": 0, "n": 100, "seed": 1, "return_components": True}
    y, labels = (
        table.to_numpy(float) for table in jg.simulate("~ x", data, "gaussian", **given, **options)
    )
    assert (labels[::2] == labels[1::2]).all() and labels.mean() == pytest.approx(0.7, abs=0.02)
    assert y.min() == 0 and np.mean(y[::2][labels[::2] == 0] == 0) == pytest.approx(0.5, abs=0.04)
    assert stats.kstest(y[1::2][labels[1::2] == 1], stats.norm(21, 2).cdf).pvalue > 0.01
    with pytest.raises(jg.InputError, match="add up to 1"):
        jg.simulate("~ x", data, "gaussian", **given | {"proportions": [0.3, 0.3]})


def test_choosing_the_number_of_components():
    one, two = (jg.mixture("y ~ 1", DATA, components=k, starts=4) for k in (1, 2))
    table = jg.compare_components(one)
    assert table.loc[1, "loglik"] == pytest.approx(
        stats.norm(*stats.norm.fit(DATA["y"])).logpdf(DATA["y"]).sum()
    )
    assert table.loc[2].tolist() == [5, two.loglik, two.aic, two.bic, two.icl, "converged"]
    assert two.null_deviance == pytest.approx(one.deviance)

    test = jg.bootstrap_components(one, replicates=39)
    assert test.statistic == pytest.approx(one.deviance - two.deviance)
    assert (
        test.pvalue == 1 / (1 + test.details["Replicates"]) and 5 < test.details["95% point"] < 20
    )
    normal = jg.mixture("y ~ 1", {"y": np.random.default_rng(1).normal(size=100)}, components=1)
    assert jg.bootstrap_components(normal, replicates=39, starts=4).pvalue > 0.1


def test_density_plot_accounts_for_every_row(galaxies):
    ax = jg.plots.components(galaxies)
    counts, edges, _ = ax.patches[0].get_data()
    areas = [np.trapezoid(*line.get_data()[::-1]) / (edges[1] - edges[0]) for line in ax.lines]
    assert counts.sum() == 82
    assert_allclose(areas, [*(82 * galaxies.proportions), 82], rtol=0.03)
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 0}, "components must be"),
        ({"components": 121}, "120 rows"),
        ({"family": "quasipoisson"}, "not a distribution"),
        ({"family": jg.Tweedie()}, "cannot estimate the power"),
        ({"varying": "~ v"}, "varying names v"),
        ({"varying": [], "shared_dispersion": True}, "Nothing differs"),
        ({"membership": "~ x", "group": "id"}, "change within a group"),
        ({"method": "gibbs"}, "method must be"),
        ({"method": "mcem"}, "not censored"),
        ({"draws": 100}, "belongs to method='mcem'"),
        ({"method": "mcem", "draws": [10, 1]}, "draws must be"),
        ({"method": "mcem", "draws": 10**5}, "max_draws is 10,000. Raise"),
        ({"tol": 0}, "tol must be"),
        ({"starts": 0}, "starts must be"),
        ({"starts": [0, 1] * 60}, "starts must be"),
        ({"starts": {"coef": [1, 2]}}, "a row for each of Intercept, x"),
        ({"starts": {"mean": 1}}, "coef is required"),
        ({"starts": {"posterior": "id"}}, "40 distinct labels"),
        ({"formula": "I(y > 2) ~ 1", "family": "binomial"}, "at least 3 trials"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.mixture(**{"formula": "y ~ x", "data": DATA} | options)


def test_wald_intervals_warn_where_components_overlap_and_not_otherwise():
    rng = np.random.default_rng(1)
    second, family = rng.random(600) < 1 / 3, jg.Gamma("log")
    noise = np.where(second, rng.gamma(5, 1 / 5, 600), rng.gamma(4 / 3, 3 / 4, 600))
    near, far = ({"y": noise * np.where(second, mean, 2)} for mean in (8, 200))
    fit = jg.mixture("y ~ 1", near, family, components=2, starts=2)
    with pytest.warns(jg.FitWarning, match="far from quadratic.*jaxglm.profile"):
        fit.conf_int()
    assert "far from quadratic" in str(fit.summary())
    apart = jg.mixture("y ~ 1", far, family, components=2, starts=2)
    assert apart.conf_int().notna().all(axis=None)
    assert "quadratic" not in str(apart.summary())


@pytest.mark.parametrize("method", ["auto", "em"])
def test_a_floor_on_the_dispersion_turns_a_spike_into_an_estimate(method, tmp_path):
    y = np.array([0, 0, 0, 4, 5, 7, 9.0])
    with pytest.warns(jg.BoundaryWarning, match="component 0 rests on min_dispersion = 0.01"):
        fit = jg.mixture("y ~ 1", {"y": y}, min_dispersion=0.01, method=method, starts=3)

    def loss(t):
        narrow, wide = stats.norm.pdf(y, t[0], 0.1), stats.norm.pdf(y, t[1], t[2])
        return -np.log(t[3] * narrow + (1 - t[3]) * wide).sum()

    best = optimize.minimize(loss, [0, 6, 2, 0.4], method="Nelder-Mead", tol=1e-9)
    assert fit.status == jg.Status.BOUNDARY and fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(fit.dispersion, [0.01, best.x[2] ** 2], rtol=1e-4)
    fit.save(tmp_path / "fit")
    assert str(jg.load(tmp_path / "fit").summary()) == str(fit.summary())


def test_a_floor_that_does_not_bind_changes_nothing():
    data = {"y": np.random.default_rng(0).normal(size=60) + 6 * (np.arange(60) % 2)}
    free, floored = (jg.mixture("y ~ 1", data, min_dispersion=at, starts=2) for at in (None, 0.1))
    assert_allclose([floored.coef, floored.se], [free.coef, free.se], rtol=1e-6)
    for family, least in (("gaussian", -1), ("gaussian", "1"), (jg.Gaussian(dispersion=1), 1)):
        with pytest.raises(jg.InputError, match="min_dispersion"):
            jg.mixture("y ~ 1", data, family, min_dispersion=least)
