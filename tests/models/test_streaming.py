"""A streamed fit is the fit of all rows at once."""

import numpy as np
import pytest

import jaxglm as jg

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(120), RNG.standard_normal(120), 2000 + RNG.uniform(size=120)])
Y = RNG.poisson(np.exp(1 + X[:, 1] / 2) * RNG.gamma(3, size=120) / 3).astype(float)
WEIGHTS, OFFSET = RNG.integers(0, 3, 120).astype(float), RNG.uniform(size=120)
PARTS = [slice(0, 50), slice(50, 57), slice(57, 120)]


@pytest.mark.parametrize("family", [jg.QuasiPoisson(), jg.NegativeBinomial()], ids=str)
def test_same_answer(family):
    arguments = {
        "X": X,
        "y": np.where(np.arange(120) == 3, np.nan, Y),
        "weights": WEIGHTS,
        "offset": OFFSET,
    }
    streamed = jg.glm_from_chunks(
        lambda: ({name: values[part] for name, values in arguments.items()} for part in PARTS),
        family,
    )
    whole = jg.glm_from_arrays(**arguments, family=family)
    for name in ("coef", "se", "pvalues", "family_params", "nobs", "deviance", "dispersion"):
        np.testing.assert_allclose(getattr(streamed, name), getattr(whole, name), rtol=1e-7)
    assert "1 dropped" in str(streamed.summary())


def test_aliasing_and_separation():
    twice = np.column_stack([X[:, :2], 2 * X[:, 1]])
    with pytest.warns(jg.AliasingWarning, match="x2"):
        fit = jg.glm_from_chunks(lambda: ((twice[p], Y[p]) for p in PARTS), "quasipoisson")
    assert fit.coef.isna().tolist() == [False, False, True]
    zeros = np.column_stack([X[:, :2], Y == 0])
    with pytest.warns(jg.SeparationWarning):
        fit = jg.glm_from_chunks(lambda: ((zeros[p], Y[p]) for p in PARTS), "quasipoisson")
    assert not fit.converged


def test_bad_sources():
    once = ((X[part], Y[part]) for part in PARTS)
    for source, message in [
        (once, "must be a function"),
        (lambda: once, "start afresh"),
        (list, "no rows"),
        (lambda: [(X, Y), (X[:, :2], Y)], "Chunk 1 has other columns"),
        (lambda: [(X, Y), (X, -Y)], "In chunk 1"),
        (lambda: [{"X": X, "y": Y, "weight": WEIGHTS}], "keys among"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            jg.glm_from_chunks(source, "quasipoisson")
    with pytest.raises(jg.InputError, match="cannot be streamed"):
        jg.glm_from_chunks(lambda: [(X, Y)], jg.Poisson("identity"))
