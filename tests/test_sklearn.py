"""The estimators for scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxglm as jg
from jaxglm.sklearn import GLMClassifier, GLMRegressor

DATA = jg.datasets.load("biochemists")[::3]
X, WEIGHTS = DATA[["kid5", "phd", "ment"]], np.linspace(0, 2, len(DATA))


# The checks fit separable and collinear data.
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize("estimator", [GLMRegressor(), GLMClassifier()], ids=repr)
def test_scikit_learns_own_checks(estimator):
    results = check_estimator(estimator, on_skip=None)
    assert "check_sample_weight_equivalence_on_dense_data" in {r["check_name"] for r in results}


def test_estimates_equal_scikit_learns():
    tight = {"solver": "newton-cholesky", "tol": 1e-12}
    for ours, theirs, y in [
        (GLMRegressor("poisson"), PoissonRegressor(alpha=0, **tight), DATA.art),
        (GLMClassifier(ridge=1.0), LogisticRegression(**tight), DATA.fem),
        (
            GLMClassifier(ridge=1.0, fit_intercept=False),
            LogisticRegression(fit_intercept=False, **tight),
            DATA.art > 0,
        ),
    ]:
        for estimator in ours, theirs:
            estimator.fit(X, y, sample_weight=WEIGHTS)
        assert_allclose(ours.coef_, theirs.coef_, 1e-6)
        assert_allclose(ours.intercept_, theirs.intercept_, 1e-6)
        method = "predict_proba" if hasattr(theirs, "classes_") else "predict"
        assert_allclose(getattr(ours, method)(X), getattr(theirs, method)(X), 1e-6)
    assert list(ours.predict(X)) == list(theirs.predict(X))
    assert list(ours.fit_.coef.index) == list(X)
    with pytest.raises(jg.InputError, match="not Poisson"):
        GLMClassifier("poisson").fit(X, DATA.fem)


def test_several_classes_equal_scikit_learns():
    y, tight = DATA.art.clip(upper=2).map({0: "none", 1: "one", 2: "more"}), {"tol": 1e-12}
    named = X.rename(columns={"kid5": "y", "phd": "a + `b`"})
    ours = GLMClassifier().fit(named, y, sample_weight=WEIGHTS)
    # Such weights drown the penalty.
    theirs = LogisticRegression(solver="newton-cg", **tight).fit(named, y, 1e9 * WEIGHTS)
    assert_allclose(ours.predict_proba(named), theirs.predict_proba(named), 1e-5)
    assert_allclose(ours.coef_, theirs.coef_[1:] - theirs.coef_[0], 1e-4)


def test_a_parallel_search_equals_a_serial_one():
    pipeline = make_pipeline(StandardScaler(), GLMRegressor())
    grid = {"glmregressor__family": ["gaussian", jg.Poisson()], "glmregressor__ridge": [None, 9.0]}
    searches = (GridSearchCV(pipeline, grid, cv=2, n_jobs=n, error_score="raise") for n in (1, 2))
    serial, parallel = (s.fit(X, DATA.art).cv_results_["mean_test_score"] for s in searches)
    assert_allclose(parallel, serial, 1e-10)
    assert len(set(serial)) == 4
