"""Which rows are used, in the fit and for predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxglm.errors import InputError
from jaxglm.formula import build_frame

nan = np.nan


def test_a_repeated_index_label_drops_only_its_own_row():
    data = pd.DataFrame({"y": [1, 2, 3, 4], "x": [nan, 1, 2, 3]}, index=[0, 0, 1, 2])
    frame = build_frame("y ~ x", data, weights=[5, 6, 7, 8], offset=data.y / 2)
    assert (frame.n_used, frame.n_missing) == (3, 1)
    assert frame.weights.tolist() == [6, 7, 8] and frame.offset.tolist() == [1, 1.5, 2]
    new = frame.new_rows(data, offset=0)
    expected = pd.Series([nan, 1, 2, 3], data.index, name="x")
    pd.testing.assert_series_equal(new.expand(new.design.numeric[:, 1], name="x"), expected)
    assert frame.expand(frame.predictor.design.numeric, columns=("i", "x")).x.equals(expected)
    assert frame.describe_rows(np.array([True, False, True])) == "rows 0 and 2"


def test_one_mask_serves_every_input():
    roles = ["y", "limit", "x", "t", "d", "w", "f", "o", "c"]
    data = pd.DataFrame(np.arange(1.0, 12)[:, None] * np.ones(9), columns=roles)
    data = data.mask(np.eye(11, 9, dtype=bool))
    frame = build_frame(
        "censored(y, is_left=limit > 1) ~ x + offset(t)",
        data,
        weights="w",
        frequencies="f",
        offset="o",
        extra_formulas={"dispersion_formula": "~ d"},
        extra_columns={"cluster": "c"},
    )
    assert frame.n_missing == 9
    for values in (
        *(frame.response.upper, frame.weights, frame.frequencies, frame.offset / 2),
        frame.extra_columns["cluster"],
        frame.extra_predictors["dispersion_formula"].design.numeric[:, 1],
    ):
        assert values.tolist() == [10, 11]


@pytest.mark.parametrize("how", ["weights", "frequencies", "trials"])
def test_a_row_without_weight_is_a_deleted_row(data, how):
    data = data.assign(w=1.0, k=data.k + 1)
    data.loc[3, ["a", "x", "w"]] = ["only here", -1.0, 0.0]
    if how == "trials":
        data.loc[3, ["y", "k"]] = 0
    formula = "cbind(y, k) ~ a + poly(log(x), 2)"
    frame = build_frame(formula, data, **({} if how == "trials" else {how: "w"}))
    deleted = build_frame(formula, data.drop(3))
    assert (frame.n_missing, frame.n_zero_weight) == (0, 1)
    assert frame.predictor.columns == deleted.predictor.columns
    assert_array_equal(frame.predictor.design.numeric, deleted.predictor.design.numeric)


def test_frequencies_give_the_centres_and_knots_of_repeated_rows(data):
    formula = "y ~ scale(z) + bs(x, df=5) + poly(y, 2) + started_log(y)"
    frame = build_frame(formula, data, frequencies="k")
    repeated = build_frame(formula, data.loc[data.index.repeat(data.k)])
    expanded = np.repeat(frame.predictor.design.numeric, frame.frequencies.astype(int), axis=0)
    assert_allclose(expanded, repeated.predictor.design.numeric, atol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [1, -1, 1]}, "weights is negative in row 1"),
        ({"frequencies": [1, 1, np.inf]}, "frequencies is infinite in row 2"),
        ({"offset": [-np.inf, 0, 0]}, "offset is infinite in row 0"),
        ({"weights": [1, 1]}, "2 values, but the data have 3 rows"),
        ({"weights": np.ones((3, 2))}, "one column"),
        ({"weights": "X"}, "Did you mean x"),
        ({"weights": ["a", "b", "c"]}, "must be numeric"),
        ({"weights": True}, "column name or an array"),
        ({"weights": [0, 0, nan]}, "No rows are left.*2 have no weight.*missing in 1"),
        ({"weights": pd.Series([1, 2, 3], [2, 1, 0])}, "another order"),
        ({"extra_formulas": {"membership": "y ~ x"}}, "membership takes terms only"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        build_frame("y ~ x", {"y": [1, 2, 3], "x": [1, 2, 4]}, **arguments)


@pytest.mark.parametrize(
    ("term", "value", "shown"), [("a", "B", "'B'.*mean 'b'"), ("C(k)", 9, "9")]
)
def test_an_unseen_level_raises(data, term, value, shown):
    frame = build_frame(f"y ~ {term}", data)
    with pytest.raises(InputError, match=f"has {shown}"):
        frame.new_rows({"a": [value], "k": [value]})


def test_new_rows_are_matched_by_level_whatever_their_dtype(data):
    frame = build_frame("y ~ a + C(k)", data)
    new = data[:7].assign(a=pd.Categorical(data.a[:7], list("zdcba")), k=data.k[:7] * 1.0)
    assert_array_equal(frame.new_rows(new).design.numeric, frame.predictor.design.numeric[:7])
    for row in (data.iloc[2], data.iloc[2].to_dict()):
        assert_array_equal(frame.new_rows(row).design.numeric, frame.predictor.design.numeric[2:3])


def test_a_number_cannot_turn_into_text_or_back(data):
    frame = build_frame("y ~ x + a", data)
    with pytest.raises(InputError, match="x must be numeric"):
        frame.new_rows({"x": ["high"], "a": ["a"]})
    with pytest.raises(InputError, match="never saw"):
        frame.new_rows({"x": [1], "a": [1]})


@pytest.mark.parametrize("rows", [slice(0), slice(2)])
def test_new_rows_may_all_be_missing(data, rows):
    frame = build_frame("censored(y, left=k) ~ a * bs(x, df=4) + offset(log(x))", data)
    new = frame.new_rows(data[rows].assign(a=None))
    assert new.design.shape == (0, 20) and len(new.limits()[0]) == len(new.response().values) == 0
    assert new.expand(np.zeros(0)).isna().sum() == rows.stop


def test_the_offset_of_new_rows_is_found_or_demanded():
    data = {"y": [1, 2], "t": [1.0, 2.0]}
    in_formula = build_frame("y ~ offset(log(t))", data)
    by_name = build_frame("y ~ 1", data, offset="t")
    by_array = build_frame("y ~ 1", data, offset=data["t"])
    assert_allclose(in_formula.new_rows({"t": [10]}).offset, np.log(10))
    assert by_name.new_rows({"t": [10]}).offset == by_array.new_rows({"u": [0]}, [10]).offset == 10
    for frame in (in_formula, by_name, by_array):
        with pytest.raises(InputError, match="offset"):
            frame.new_rows({"u": [1, 2]})
    with pytest.raises(InputError, match="second one"):
        in_formula.new_rows(data, offset=[0, 1])


def test_the_weights_and_groups_of_new_rows(data):
    frame = build_frame("y ~ z", data, weights="x", extra_columns={"group": "a"})
    assert_array_equal(frame.new_rows(data).weights, data.x)
    assert_array_equal(frame.new_rows(data).column("group"), data.a)
    assert (
        frame.new_rows({"z": 0}).weights == 1 and frame.new_rows({"z": 0}).column("group") is None
    )
    assert frame.new_rows({"z": 0}, weights=[3]).weights == 3


def test_another_formula_keeps_the_rows_and_the_arguments(data):
    data.loc[0, "x"], data.loc[1, "z"] = nan, nan
    frame = build_frame("y ~ x + offset(k)", data, weights="x", offset=np.arange(60))
    other = frame.with_formula("y ~ a")
    assert_array_equal(other.used, frame.used)
    assert_array_equal(other.offset, np.arange(1, 60))
    assert_array_equal(other.weights, data.x[1:])
    assert_array_equal(frame.with_formula("sqrt(y) ~ 1").response.values, np.sqrt(data.y[1:]))
    with pytest.raises(InputError, match="z is missing in row 1"):
        frame.with_formula("~ x + z")
    with pytest.raises(InputError, match="cluster is missing in row 1"):
        frame.column("z", "cluster")
