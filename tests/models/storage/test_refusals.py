"""What cannot be saved, and files that must not be believed."""

import json
import os
import pickle
import re
import zipfile

import numpy as np
import pytest

import jaxglm as jg

DATA = {"y": [2, 3, 9, 7, 5, 12], "x": [1.0, 2, 3, 4, 5, 7]}
ROOT_LINK = {"family": ["Poisson", {"dict": {"link": {"link": "sqrt"}}}]}


@pytest.fixture
def path(tmp_path):
    jg.glm("y ~ x", DATA, "poisson").save(tmp_path / "fit")
    return tmp_path / "fit"


def edit(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["fit.json"])
    change(document)
    members["fit.json"] = json.dumps(document)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("term", "part"),
    [
        ("double(x)", "double"),
        ("I(x * k)", "k in"),
        ("I(x.abs())", "x.abs"),
        ("lag(double(x))", "double"),
    ],
)
def test_a_formula_with_the_callers_code_is_refused(term, part, tmp_path):
    def double(x):
        return k * x

    k = 2
    fit = jg.glm(f"y ~ {term}", DATA, "poisson")
    with pytest.raises(jg.InputError, match=f"cannot be saved.*uses {re.escape(part)}.*built-in"):
        fit.save(tmp_path / "fit")
    assert not os.listdir(tmp_path)


def test_a_link_of_the_callers_is_refused(tmp_path):
    class Log(jg.links.Log):
        pass

    with pytest.raises(jg.InputError, match="Log, which is code of your own"):
        jg.glm("y ~ x", DATA, jg.Poisson(Log())).save(tmp_path / "fit")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ print(x)",
        "print(y) ~ x",
        "y ~ x + offset(lag(print(x)))",
        "y ~ np.savetxt('written', x)",
        "y ~ I(x.to_csv('written'))",
        "y ~ I([print(v) for v in x])",
        "y ~ center(x, _state=1)",
        "y ~ I(x * path)",
    ],
)
def test_loading_runs_nothing_but_built_in_functions(formula, path, capsys, monkeypatch):
    monkeypatch.chdir(path.parent)
    edit(path, lambda document: document["input"]["dict"].update(formula=formula))
    with pytest.raises(jg.InputError, match="may use only"):
        jg.load(path)
    assert not capsys.readouterr().out and os.listdir() == ["fit"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=2), "version 2, from a newer jaxglm"),
        (lambda d: d.update(version="1"), "damaged"),
        (lambda d: d.update(format="other"), "not a saved fit"),
        (lambda d: d.update(model="forest"), "model 'forest'"),
        (lambda d: d.pop("estimates"), "damaged"),
        (lambda d: d["estimates"]["dict"].update(coef={"array": "absent"}), "damaged"),
        (lambda d: d["input"]["dict"].update(formula="y ~ log(x)"), "no longer gives the design"),
        (lambda d: d["options"]["dict"].update(family={"family": ["Link", {}]}), "unknown family"),
        (lambda d: d["options"]["dict"].update(family=ROOT_LINK), "do not fit its model"),
        (lambda d: d["options"]["dict"].update(ridge=5.0), "do not fit its model"),
    ],
)
def test_an_edited_file_gets_a_clear_error(path, change, message):
    edit(path, change)
    with pytest.raises(jg.InputError, match=message):
        jg.load(path)


def test_damage_is_an_error_or_harmless(path):
    content, expected = path.read_bytes(), jg.load(path).predict(interval="confidence")
    rng, refused = np.random.default_rng(0), 0
    for position in rng.integers(len(content), size=150):
        damaged = bytearray(content)
        damaged[position] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            assert jg.load(path).predict(interval="confidence").equals(expected)
        except jg.InputError:
            refused += 1
        path.write_bytes(content[:position])
        with pytest.raises(jg.InputError, match="damaged"):
            jg.load(path)
    assert refused > 50


def test_a_pickle_is_not_opened(path):
    path.write_bytes(pickle.dumps(jg.load(path)))
    with pytest.raises(jg.InputError, match="no pickles"):
        jg.load(path)


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        jg.glm("y ~ log(x)", DATA, "poisson").save(path)
    assert path.read_bytes() == before and os.listdir(path.parent) == ["fit"]


def test_a_missing_file_or_folder_is_named(path):
    with pytest.raises(FileNotFoundError, match="absent"):
        jg.load(path.parent / "absent")
    with pytest.raises(FileNotFoundError, match=r"no folder .*absent"):
        jg.load(path).save(path.parent / "absent" / "fit")
