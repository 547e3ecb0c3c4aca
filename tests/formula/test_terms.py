"""The algebra of terms, and names that must never be read as formulas."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxglm.errors import InputError
from jaxglm.formula import build_frame, quote
from jaxglm.formula.syntax import parse_formula

PIECES = [
    *"`'\"\\~.+-*:^|(){}[]#,= \n\t",
    "x",
    "z",
    "1",
    "Q",
    "if",
    "np",
    "µ",
    "ा",
    "−",
    "_quoted_0_",
]
AWKWARD = [
    "owner`s age",
    "x` + boom() + `z",
    "Q('x')",
    "log(x)",
    "",
    ".",
    "0",
    "None",
    "नाम",
    "\nx",
]


def awkward_names(count):
    rng = np.random.default_rng(0)
    made = ("".join(rng.choice(PIECES, rng.integers(1, 6))) for _ in range(count))
    return [name for name in dict.fromkeys([*AWKWARD, *made]) if name not in ("x", "z")]


def test_random_formulas_expand_as_in_formulaic():
    rng = np.random.default_rng(0)

    def draw(depth):
        if not depth or rng.random() < 0.15:
            return rng.choice(list("abcde"))
        operator = rng.choice(["+", "+", "+", "-", "*", ":", "/", "%in%", "^"])
        if operator == "^":
            return f"(({draw(depth - 1)})^{rng.integers(1, 4)})"
        text = f"{draw(depth - 1)} {operator} {draw(depth - 1)}"
        return f"({text})" if rng.random() < 0.5 else text

    compared = 0
    for _ in range(300):
        right = rng.choice(["", "0 + ", "-1 + ", "1 + "]) + draw(3) + rng.choice(["", "+ 0", "- 0"])
        try:
            expected = [[f.expr for f in term.factors] for term in formulaic.Formula(f"~ {right}")]
        except TypeError:  # it cannot nest in an empty set of terms
            continue
        syntax, compared = parse_formula(right, ()), compared + 1
        found = [["1"]] * syntax.intercept + [[f.text for f in term] for term in syntax.terms]
        assert found == expected, right
    assert compared > 250


def test_any_name_is_a_column_and_stays_one():
    x, z = np.array([1.0, 2, 4, 8]), np.array([3.0, 1, 2, 5])
    for name in awkward_names(150):
        data, q = pd.DataFrame({"y": x + z, name: 2 * x, "z": z}), quote(name)
        frame = build_frame("y ~ .^2", data)
        assert frame.predictor.columns == ("Intercept", name, "z", f"{name}:z")
        for each in (frame, pickle.loads(pickle.dumps(frame))):
            smaller = each.with_terms([each.predictor.parsed[f"{name}:z"]])
            assert_array_equal(smaller.predictor.design.numeric[:, 1], 2 * x * z)
        # The spelling that messages offer gives the same column.
        assert build_frame(smaller.formula, data).predictor.columns == smaller.predictor.columns
        frame = build_frame(f"{q} ~ I({q} * z) + offset({q})", data)
        assert frame.sides == (q, f"I({q} * z) + offset({q})")
        assert_array_equal(frame.predictor.design.numeric[:, 1], 2 * x * z)
        for null in (frame.with_terms(), frame.with_formula(f"~ offset({q})")):
            assert_array_equal([null.response.values, null.offset], [2 * x, 2 * x])


def test_a_name_with_a_backtick_is_told_its_spelling():
    with pytest.raises(InputError, match=r"Q\('owner`s age'\)"):
        build_frame("y ~ owner`s age", {"y": [1, 2], "owner`s age": [3, 4]})


def test_a_column_named_like_an_interaction_does_not_replace_it(data):
    with pytest.raises(InputError, match="`x:z` and x:z would have the same name"):
        build_frame("y ~ `x:z` + x:z", data.assign(**{"x:z": data.k}))


def test_other_terms_keep_the_functions_of_the_fit(data):
    frame = build_frame("y ~ log(x) + z", data)

    def log(x):
        raise AssertionError

    kept = frame.with_terms([frame.predictor.parsed["log(x)"]])
    assert_array_equal(kept.predictor.design.numeric[:, 1], np.log(data.x))
