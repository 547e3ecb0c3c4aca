"""Files of every model and format version still open, and give what the original fits gave."""

import json
import pickle
import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_equal

import jaxglm as jg

HERE = Path(__file__).parent
MAKER = runpy.run_path(str(HERE / "make_fixtures.py"))
answers = MAKER["answers"]

each_file = pytest.mark.parametrize(
    "path", sorted(HERE.glob("version_*/*.jaxglm")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)


def test_every_model_has_a_file():
    assert {path.stem for path in HERE.glob("version_1/*.jaxglm")} == set(MAKER["fits"]())


@each_file
def test_a_later_release_gives_the_same_answers_and_saves_them_again(path, tmp_path, monkeypatch):
    monkeypatch.setattr(jg, "__version__", "later")
    fit = jg.load(path)
    found, summary = answers(fit), str(fit.summary())
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        assert_allclose(found[name], expected, rtol=1e-6, atol=1e-7, err_msg=name)
    assert fit.converged

    fit.save(tmp_path / "again")
    for copy in (jg.load(tmp_path / "again"), pickle.loads(pickle.dumps(fit))):
        assert type(copy) is type(fit) and str(copy.summary()) == summary
        assert_equal(answers(copy), found)


@pytest.mark.parametrize("name", ["boxcox", "comparison", "hashed"])
def test_a_formula_that_was_corrected_since_keeps_its_meaning_and_warns(name, tmp_path):
    """Release 0.1.0 wrote these files, and the answers beside them."""
    path = HERE / "corrected" / f"{name}.jaxglm"
    expected = json.loads(path.with_suffix(".json").read_text())
    for _ in range(2):
        with pytest.warns(jg.FitWarning, match="keeps the meaning"):
            fit = jg.load(path)
        assert (fit.coef.to_dict(), fit.nobs) == (expected["coef"], expected["nobs"])
        assert_allclose(fit.fitted, [float(v or "nan") for v in expected["fitted"]])
        fit.save(path := tmp_path / "again")
    if name == "hashed":
        assert_allclose(fit.predict(fit._fitted.frame.data), fit.fitted)
        assert len(jg.drop1(fit)) > 0
