import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxglm.errors import InputError
from jaxglm.formula import build_frame

inf, nan = np.inf, np.nan


def response(left_side, **columns):
    return build_frame(f"{left_side} ~ 1", columns).response


@pytest.mark.parametrize(
    ("left_side", "y", "level"),
    [
        ("y", [True, False, None, True], "True"),
        ("y", ["yes", "no", None, "yes"], "yes"),
        ("y", pd.Categorical(["dead", "well", None, "dead"], ["well", "ill", "dead"]), "dead"),
        ("y > 2", [3, 1, nan, 4], "True"),
        ("C(y)", [2, 1, nan, 2], "2"),
        ("factor(y, levels=['z', 'a'])", ["a", "z", None, "a"], "a"),
    ],
)
def test_the_later_of_two_levels_is_modelled(left_side, y, level):
    found = response(left_side, y=y)
    assert (found.values.tolist(), found.modelled_level) == ([1, 0, 1], level)


def test_new_rows_keep_the_modelled_level():
    frame = build_frame("y ~ 1", {"y": ["no", "yes"]})
    assert_array_equal(frame.new_rows({"y": ["no", None]}).response().values, [0, nan])


def test_binomial_counts():
    frame = build_frame("cbind(s, n - s) ~ 1", {"s": [1, 0, 3], "n": [4, 0, 3]})
    assert frame.response.values.tolist() == [0.25, 1] and frame.response.trials.tolist() == [4, 3]
    assert frame.new_rows({"s": [0, 0], "n": [9, 0]}).trials().tolist() == [9, 0]
    assert frame.new_rows({"n": [9]}).trials() is None


def test_limits_are_inclusive_and_replace_values_beyond_them():
    found = response("censored(y, left=lo, right=9)", y=[0, 1, 2, 9, 10], lo=[1, 1, -inf, 1, 1])
    assert found.lower.tolist() == [-inf, -inf, 2, 9, 9]
    assert found.upper.tolist() == [1, 1, 2, inf, inf]
    assert found.values.tolist() == [1, 1, 2, 9, 9]
    assert found.left_limit.tolist() == [1, 1, -inf, 1, 1] and (found.right_limit == 9).all()


def test_flags():
    found = response("censored(y, is_right=s == 2)", y=[1, 2], s=[2, 1])
    assert (found.lower.tolist(), found.upper.tolist()) == ([1, 2], [inf, 2])
    assert_array_equal([found.left_limit, found.right_limit], [[-inf, -inf], [1, nan]])


def test_laboratory_text():
    found = response("censored(y)", y=["<0.5", "1.2", ">100", " ≤ 2", ">=1e1", None, 3])
    assert found.lower.tolist() == [-inf, 1.2, 100, -inf, 10, 3]
    assert found.upper.tolist() == [0.5, 1.2, inf, 2, inf, 3]
    assert np.flatnonzero(found.upper_strict) == [0] and np.flatnonzero(found.lower_strict) == [2]


def test_an_interval_is_open_where_one_end_is_missing():
    frame = build_frame(
        "interval(lo, hi) ~ 1", {"lo": [0, nan, 4, 2, nan], "hi": [1, 3, inf, 2, nan]}
    )
    assert frame.n_missing == 1
    assert frame.response.lower.tolist() == [0, -inf, 4, 2]
    assert frame.response.upper.tolist() == [1, 3, inf, 2]
    assert frame.response.values.tolist() == [0.5, 3, 4, 2]


def test_the_limits_of_new_rows_need_no_response():
    frame = build_frame("censored(log(y), left=log(lod)) ~ 1", {"y": [1, 5], "lod": [2, 2]})
    assert_array_equal(frame.new_rows({"lod": [1, nan]}).limits(), [[0, nan], [inf, inf]])
    with pytest.raises(InputError, match="'lod' for the left limit"):
        frame.new_rows({"y": [1]}).limits()
    text = build_frame("censored(y) ~ 1", {"y": ["<1", "2"]})
    assert_array_equal(text.new_rows({"y": ["<3", "4"]}).limits(), [[3, nan], [inf, inf]])
    assert_array_equal(text.new_rows({"x": [1]}).limits(), [[nan], [inf]])


def test_a_limit_may_be_a_constant_of_the_caller():
    frame = build_frame("censored(y, left=lod) ~ 1", {"y": [1, 5]}, context={"lod": 2})
    assert frame.response.upper.tolist() == [2, 5]


@pytest.mark.parametrize(
    ("left_side", "message"),
    [
        ("g", "two levels, but it has 3"),
        ("log(y - 1)", "infinite in row 0"),
        ("cbind(y, 2 - y)", "negative count in row 2"),
        ("cbind(y)", r"cbind\(successes, failures\)"),
        ("censored(y, 0)", "left=..."),
        ("censored(y, lower=0)", "left=..."),
        ("censored(y, left=2, right=y)", "not below its right limit in rows 0 and 1"),
        ("censored(y, left=log(y - 2))", "undefined or infinite in row 0"),
        ("censored(y, is_left=y)", "is 2 in rows 1 and 2"),
        ("censored(y, is_left=y > 1, is_right=y > 2)", "both sides in row 2"),
        ("censored(y, left=1, is_left=y > 1)", "Give one"),
        ("censored(lab)", "'<0,5' and 'n.d.' in rows 0 and 2"),
        ("interval(y, 2)", "lower end above its upper end in row 2"),
        ("interval(y - inf, inf)", "no finite end"),
    ],
)
def test_bad_responses(left_side, message):
    with pytest.raises(InputError, match=message):
        response(left_side, y=[1, 2, 3], g=["a", "b", "c"], lab=["<0,5", "1", "n.d."])
