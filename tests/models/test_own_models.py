"""Users' own families, links and likelihoods, against R and against brute force."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats

import jaxglm as jg

R = json.loads((Path(__file__).parents[1] / "reference/own_models.json").read_text())
DATA = pd.DataFrame(R["data"])


class Logistic(jg.CustomFamily):
    scale = jg.Parameter(lower=0)

    def log_density(self, y, mu):
        return stats.logistic.logpdf(y, mu, self.scale)


class Counts(jg.CustomFamily):
    link = "log"

    def log_density(self, y, mu):
        return stats.poisson.logpmf(y, mu)


class Softplus(jg.CustomLink):
    def inverse(self, eta):
        return jax.nn.softplus(eta)


class BoxCox(jg.CustomLink):
    def __init__(self, power):
        self.power = power

    def inverse(self, eta):
        base = 1 + self.power * eta
        return jnp.where(base > 0, base ** (1 / self.power), jnp.nan)


class Falling(jg.CustomLink):
    def inverse(self, eta):
        return 1 / (1 + jnp.exp(eta))


def zero_inflated(params, row):
    count = stats.poisson.logpmf(row["y"], jnp.exp(params["count"] @ jnp.array([1, row["x"]])))
    odds = params["zero"] @ jnp.array([1, row["z"]])
    return jnp.where(row["y"] == 0, jnp.logaddexp(odds, count), count) - jax.nn.softplus(odds)


INIT = {"count": np.zeros(2), "zero": pd.Series(0, ["Intercept", "z"])}


@pytest.fixture(scope="module")
def logistic():
    return jg.glm("t ~ x", DATA, Logistic())


@pytest.fixture(scope="module")
def inflated():
    return jg.mle(zero_inflated, INIT, DATA)


def test_a_family_with_a_parameter_is_survreg(logistic):
    known, scale = R["logistic"], logistic.family_params.loc["scale"]
    np.testing.assert_allclose(logistic.coef, known["coef"], rtol=1e-8)
    np.testing.assert_allclose([*logistic.se, scale.se / scale.estimate], known["se"], rtol=1e-6)
    assert logistic.family.scale == pytest.approx(known["scale"], rel=1e-8)
    assert logistic.loglik == pytest.approx(known["loglik"], rel=1e-10)
    again = pickle.loads(pickle.dumps(logistic))
    pd.testing.assert_series_equal(again.predict(DATA), logistic.predict())


@pytest.mark.parametrize("unit", [1e-7, 1e9])
def test_a_family_needs_no_start(logistic, unit):
    scaled = jg.glm("t ~ x", DATA.assign(t=DATA.t * unit), Logistic())
    np.testing.assert_allclose(scaled.family_params / unit, logistic.family_params, rtol=1e-6)


def test_influence_and_cross_validation_of_a_family(logistic):
    influence, rows = jg.influence(logistic), jg.cross_validate(logistic, "loo").rows
    worst = influence.cooks_distance.idxmax()
    refit = jg.glm("t ~ x", DATA.drop(worst), Logistic())
    np.testing.assert_allclose(influence.coef.loc[worst], refit.coef, rtol=1e-6)
    assert influence.family_params.scale[worst] == pytest.approx(refit.family.scale, rel=1e-6)
    mu, scale = refit.predict(DATA)[worst], refit.family.scale
    z = (DATA.t[worst] - mu) / scale
    assert rows.log_loss[worst] == pytest.approx(z + 2 * np.log1p(np.exp(-z)) + np.log(scale))


def test_the_profile_of_a_family_is_rs():
    ends = jg.profile(jg.glm("y ~ x", DATA, Counts())).conf_int()
    np.testing.assert_allclose(ends, pd.DataFrame(R["poisson"]), atol=2e-5)


def test_a_family_reports_separation_and_impossible_rows():
    separated = DATA.assign(g=DATA.index % 2, y=DATA.y * (DATA.index % 2 == 0))
    with pytest.warns(jg.SeparationWarning, match="as g run"):
        assert not jg.glm("y ~ g", separated, Counts()).converged
    with pytest.raises(jg.InputError, match="not finite in row 4 "):
        jg.glm("y ~ x", DATA.assign(y=DATA.y.mask(DATA.index == 4, -1)), Counts())


@pytest.mark.usefixtures("x64")
def test_the_pure_fit_of_a_family_is_differentiable(logistic):
    X = np.column_stack([np.ones(len(DATA)), DATA.x])

    def fit(stretch):
        solution = jg.core.fit(X, stretch * DATA.t.to_numpy(), Logistic())
        return jnp.array([*solution.coef, *solution.se, solution.family.scale])

    value, slope = jax.jit(lambda s: jax.jvp(fit, (s,), (1.0,)))(1.0)
    np.testing.assert_allclose(value, [*logistic.coef, *logistic.se, logistic.family.scale], 1e-6)
    # Everything here is proportional to the unit of y.
    np.testing.assert_allclose(slope, value, rtol=1e-8)


def test_refusals_of_a_family():
    with pytest.raises(jg.InputError, match="no parameter 'shape'"):
        Logistic(shape=1)
    with pytest.raises(jg.InputError, match="between 0 and inf"):
        Logistic(scale=-1)
    with pytest.raises(jg.InputError, match="Binomial and Poisson"):
        jg.glm("t ~ x", DATA, Logistic(), firth=True)

    class Branching(jg.CustomFamily):
        def log_density(self, y, mu):
            return -mu if y > mu else mu

    with pytest.raises(jg.InputError, match="cannot be traced"):
        jg.glm("t ~ x", DATA, Branching())


def test_a_link_from_its_inverse_is_rs():
    fit, known = jg.glm("y ~ x", DATA, jg.Poisson(Softplus())), R["softplus"]
    np.testing.assert_allclose(fit.coef, known["coef"], rtol=1e-7)
    np.testing.assert_allclose(fit.se, known["se"], rtol=1e-7)
    assert fit.deviance == pytest.approx(known["deviance"], rel=1e-10)


@pytest.mark.usefixtures("x64")
def test_links_are_inverted():
    mu = np.array([1e-9, 0.3, 0.999, 0, 1])
    np.testing.assert_allclose(jax.jit(Falling())(mu[:3]), np.log(1 / mu[:3] - 1), rtol=1e-12)
    np.testing.assert_array_equal(jax.jit(Falling())(mu[2:])[1:], [np.inf, -np.inf])
    assert Falling().unit_interval and not Softplus().unit_interval
    mu = np.array([1e-3, 0.3, 1e6])
    np.testing.assert_allclose(jax.jit(BoxCox(0.3))(mu), (mu**0.3 - 1) / 0.3, rtol=1e-12)
    assert BoxCox(0.3) == BoxCox(0.3) != BoxCox(0.5)

    class Square(jg.CustomLink):
        def inverse(self, eta):
            return eta**2

    with pytest.raises(jg.InputError, match="rise, or fall"):
        Square()(1.0)


def test_the_zero_inflated_poisson_is_pscls(inflated):
    known = R["zip"]
    assert list(inflated.coef.index) == ["count[0]", "count[1]", "zero[Intercept]", "zero[z]"]
    np.testing.assert_allclose(inflated.coef, known["coef"], rtol=1e-6)
    np.testing.assert_allclose(inflated.se, known["se"], rtol=1e-5)
    assert inflated.loglik == pytest.approx(known["loglik"], rel=1e-10)
    np.testing.assert_array_equal(inflated.params["zero"], inflated.coef[2:])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(inflated)).vcov(), inflated.vcov())


def test_deletions_and_frequencies_of_a_likelihood(inflated):
    influence = jg.influence(inflated, rows=[3])
    refit = jg.mle(zero_inflated, INIT, DATA.drop(3))
    np.testing.assert_allclose(influence.coef.loc[3], refit.coef, rtol=1e-7)
    assert 0 < influence.likelihood_distance[3] < 1
    doubled = jg.mle(zero_inflated, INIT, DATA.assign(k=2 * (DATA.index != 3)), frequencies="k")
    np.testing.assert_allclose(doubled.se * np.sqrt(2), refit.se, rtol=1e-6)


def test_a_nonlinear_regression_is_nls_and_profiles_exactly():
    conc, rate = (np.array(R["curve"][name]) for name in ("conc", "rate"))

    def log_prob(params, row):
        mean = params["top"] * row[0] / (params["half"] + row[0])
        return stats.norm.logpdf(row[1], mean, jnp.exp(params["log_sd"]))

    fit = jg.mle(log_prob, {"top": 100, "half": 1, "log_sd": 0}, (conc, rate))
    np.testing.assert_allclose(fit.coef[["top", "half"]], R["curve"]["coef"], rtol=1e-6)
    assert fit.loglik == pytest.approx(R["curve"]["loglik"], rel=1e-10)

    def squares(half):
        return np.linalg.lstsq((conc / (half + conc))[:, None], rate)[1].item()

    for end in jg.profile(fit, "half").conf_int():
        assert 12 * np.log(squares(end) / squares(fit.coef["half"])) == pytest.approx(3.841459)


def test_a_likelihood_without_a_maximum_says_so():
    with pytest.warns(jg.ConvergenceWarning, match=r"not determine zero\[Intercept\], zero\[z\]"):
        assert jg.mle(zero_inflated, INIT, DATA.assign(z=2.0)).se.isna().all()
    with pytest.warns(jg.SeparationWarning, match=r"zero\[Intercept\]"):
        assert not jg.mle(zero_inflated, INIT, DATA.assign(y=DATA.y + 1)).converged


def test_what_judges_a_regression_refuses(inflated, logistic):
    for function in (jg.plot, lambda fit: jg.anova(fit, fit)):
        with pytest.raises(jg.InputError, match="knows no response"):
            function(inflated)
    assert "could not be examined" in jg.check(inflated).verdict
    assert "could not be examined" not in jg.check(logistic).verdict


def test_a_changed_variable_is_not_missed():
    from jaxglm.models.mle_input import traced_model

    shift = np.zeros(50)

    def log_prob(params, row):
        return -jnp.sum((row - params - shift) ** 2)

    arguments = log_prob, np.zeros(1), jax.tree.structure(0), ((),), np.ones(3, np.float32)
    first, second = traced_model(*arguments), traced_model(*arguments)
    shift = np.eye(50)[25]
    assert first == second != traced_model(*arguments)


@pytest.mark.parametrize(
    ("log_prob", "init", "data", "message"),
    [
        (zero_inflated, INIT, DATA.assign(x=DATA.x.mask(DATA.index == 5)), "at init in row 5"),
        (zero_inflated, INIT, DATA.assign(x="a"), "asks for 'x'"),
        (zero_inflated, INIT, {"x": np.ones(3), "y": np.ones(4)}, "x has 3, y has 4"),
        (zero_inflated, {"count": np.nan}, DATA, "finite numbers"),
        (lambda params, row: params * row, np.ones(2), np.ones(3), "one real number"),
        (lambda params, row: np.exp(params * row), 1.0, np.ones(3), "cannot be traced"),
    ],
)
def test_refusals_of_a_likelihood(log_prob, init, data, message):
    with pytest.raises(jg.InputError, match=message):
        jg.mle(log_prob, init, data)
