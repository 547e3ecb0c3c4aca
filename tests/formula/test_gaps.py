"""Missing values that do not matter, and values at a censoring limit."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from jaxglm.errors import InputError
from jaxglm.formula import build_frame
from jaxglm.storage import archive
from jaxglm.storage.inputs import describe_frame, rebuild_frame

SMOKERS = {
    "y": [1, 2, 3, 5, 6, 9],
    "smoker": [False, False, False, True, True, True],
    "cigs": [nan, nan, nan, 5, 10, 30],
    "z": [1, nan, -1, 1, -1, nan],
    "g": ["a", None, "b", "a", None, "b"],
}
TOBIT = np.array([0.1, 0.1, 0.3, 0.1, 0.6, 0.5, 0.9, 1.2])
LOW = TOBIT == 0.1


def saved(frame):
    return rebuild_frame(archive.unpack(archive.pack({"input": describe_frame(frame)}))["input"])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("ifelse(smoker, cigs, 0)", [0, 0, 0, 5, 10, 30]),
        ("ifelse(no=cigs, yes=0, test=~smoker)", [0, 0, 0, 5, 10, 30]),
        ("np.where(smoker, cigs, 0)", [0, 0, 0, 5, 10, 30]),
        ("I(cigs.where(smoker, 0))", [0, 0, 0, 5, 10, 30]),
        ("I(cigs.mask(cigs.isna(), z))", [1, nan, -1, 5, 10, 30]),
        ("I(cigs.apply(lambda v: 0 if np.isnan(v) else v))", [0, 0, 0, 5, 10, 30]),
        ("ifelse(np.isnan(cigs), 0, z > 0)", [0, 0, 0, 1, 0, nan]),
        ("ifelse(z > 0, 1, cigs)", [1, nan, nan, 1, 10, nan]),
        ("ifelse(g == 'a', 1, 2)", [1, nan, 2, 1, nan, 2]),
        ("ifelse(factor(g) == 'a', 1, 2)", [1, nan, 2, 1, nan, 2]),
        ("ifelse(is.na(g), 0, g != 'a')", [0, 0, 1, 0, 0, 1]),
        ("ifelse(smoker, ifelse(cigs > 7, z, 2), 3)", [3, 3, 3, 2, -1, nan]),
        ("ifelse(smoker, center(cigs), 0)", [0, 0, 0, -10, -5, 15]),
        ("ifelse(is.na(cigs), mean(cigs), cigs)", [15, 15, 15, 5, 10, 30]),
        ("np.where(cigs.isna(), cigs.median(), cigs)", [10, 10, 10, 5, 10, 30]),
        ("ifelse(z > 0, log(z) < 1, 2)", [1, nan, 2, 1, 2, nan]),
        ("I(smoker & (z > 0))", [0, 0, 0, 1, 0, nan]),
        ("I(smoker | (z > 0))", [1, nan, 0, 1, 1, 1]),
        ("I(~np.isnan(z) & (z > 0))", [1, 0, 0, 1, 0, 0]),
        ("I(np.isnan(cigs) + (z > 0))", [2, nan, 1, 1, 0, nan]),
        ("I(np.nan_to_num(cigs) * np.isin(z, [1]))", [0, nan, 0, 5, 0, nan]),
        ("I((z > 0).shift(1))", [nan, 1, nan, 0, 1, 0]),
        ("I((z > 0).fillna(True))", [1, 1, 0, 1, 0, 1]),
        ("ifelse(lag(smoker), lag(cigs), 0)", [nan, 0, 0, 0, 5, 10]),
    ],
)
def test_a_row_is_missing_only_if_its_value_is_unknown(term, expected):
    frame = build_frame(f"y ~ 0 + {term}", SMOKERS)
    new = frame.new_rows(SMOKERS)
    assert_allclose(frame.expand(frame.predictor.design.numeric[:, 0]), expected)
    assert_allclose(new.expand(new.design.numeric[:, 0]), expected)


@pytest.mark.parametrize("term", ["I(log(z) > 0)", "ifelse(sqrt(z) > 0.5, 1, 0)", "C(log(z) < 1)"])
def test_a_comparison_does_not_hide_an_undefined_value(term):
    with pytest.raises(InputError, match="undefined or infinite in rows 2 and 4"):
        build_frame(f"y ~ {term}", SMOKERS)


def test_an_older_file_keeps_the_rows_that_it_was_fitted_on():
    older = build_frame("y ~ ifelse(smoker, cigs, 0)", SMOKERS, within=np.array(SMOKERS["smoker"]))
    assert saved(older).used.tolist() == SMOKERS["smoker"]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "float16"])
@pytest.mark.parametrize(
    "left_side",
    [
        "censored(y, left=0.1)",
        "censored(log(y), left=log(0.1))",
        "censored(y - 0.1, left=0)",
        "censored(1000 * y, left=100)",
        "censored(-y, right=-0.1)",
        "censored(y, is_left=y <= 0.1)",
        "censored(y, is_left=y == 0.1)",
        "censored(seven, left=lod)",
        "censored(third, left=1 / 3)",
    ],
)
def test_a_short_float_at_a_limit_is_censored(left_side, dtype):
    data = pd.DataFrame({"y": TOBIT, "lod": 0.7, "third": TOBIT - 0.1 + 1 / 3}).astype(dtype)
    frame = build_frame(f"{left_side} ~ 1", data.assign(seven=np.where(LOW, 0.7, 1 + TOBIT)))
    for response in (frame.response, saved(frame).response):
        assert_array_equal(response.lower < response.upper, LOW)


@pytest.mark.parametrize(
    "term",
    [
        "I(y * 10 > 1)",
        "np.isin(y, [0.1, 0.9])",
        "I(y.between(0.1, 0.3))",
        "floor(10 * y)",
        "I(y > 0.3)",
    ],
)
def test_a_float32_meets_a_threshold_as_it_was_written(term):
    wide, short = ({"z": TOBIT, "y": TOBIT.astype(dtype)} for dtype in (float, np.float32))
    expected = build_frame(f"z ~ {term}", wide)
    for design in (
        build_frame(f"z ~ {term}", short).predictor.design,
        expected.new_rows(short).design,
    ):
        assert_array_equal(design.numeric, expected.predictor.design.numeric)


def test_the_next_float32_is_not_at_the_limit():
    y = np.float32([0.1, np.nextafter(np.float32(0.1), 1), 1])
    response = build_frame("censored(y, left=0.1) ~ 1", {"y": y}).response
    assert np.isinf(response.lower).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("left_side", "message"),
    [
        ("censored(widened, left=0.1)", "within rounding of its left limit in rows 0, 1 and 3"),
        ("censored(y + 0.2, left=0.3)", "within rounding"),
        ("censored(y + 0.2 - 0.3, left=0)", "within rounding"),
        ("censored(y, left=0)", "No row of .* is censored"),
        ("censored(blank, left=0.1)", "No row .* a row with NaN is left out"),
        ("censored(blank, is_left=nd)", r"rows 0, 1 and 3.*ifelse\(nd, limit, blank\), is_left=nd"),
    ],
)
def test_rows_that_missed_their_limit_warn(left_side, message):
    data = {"y": TOBIT, "widened": TOBIT.astype(np.float32).tolist(), "nd": LOW}
    data |= {"blank": np.where(LOW, nan, TOBIT)}
    (doubt,) = build_frame(f"{left_side} ~ 1", data).response.doubts
    assert re.search(message, doubt)


def test_a_row_that_looks_censored_needs_its_limit():
    data = {"y": [0, 0, 0.3, 0.5, 0.5, 2], "lod": [0.4, nan, nan, 0.5, nan, nan]}
    for left_side in ("censored(y, left=lod)", "censored(-y, right=-lod)"):
        frame = build_frame(f"{left_side} ~ 1", data)
        assert np.flatnonzero(~frame.used).tolist() == [1] and frame.n_missing == 1


def test_rows_near_a_limit_by_chance_do_not_warn():
    y = np.maximum(np.random.default_rng(0).normal(1000, 1, 200_000), 1000)
    assert ((y > 1000) & (y < 1000.0001)).any()
    assert not build_frame("censored(y, left=1000) ~ 1", {"y": y}).response.doubts


@pytest.mark.parametrize(
    "left_side",
    [
        "censored(ifelse(nd, lod, blank), is_left=nd)",
        "censored(ifelse(nd, lod, blank), left=lod)",
        "censored(y, left=lod)",
        "censored(y, is_left=~detected)",
        "censored(y, is_left=~found)",
    ],
)
def test_a_detected_row_needs_no_limit(left_side):
    data = {"y": TOBIT, "blank": np.where(LOW, nan, TOBIT), "lod": np.where(LOW, 0.1, nan)}
    data |= {"nd": LOW, "detected": ~LOW, "found": 1 - LOW}
    response = build_frame(f"{left_side} ~ 1", data).response
    assert_array_equal([response.upper, response.lower], [TOBIT, np.where(LOW, -np.inf, TOBIT)])
    assert_array_equal(response.left_limit, data["lod"])
    assert not response.doubts


def test_an_exposure_of_zero_can_be_predicted_but_not_fitted():
    data = pd.DataFrame({"y": [0, 1, 2], "ex": [0, 1, 1], "o": [-np.inf, 0, 0]})
    for formula, options in (("y ~ offset(log(ex))", {}), ("y ~ 1", {"offset": "o"})):
        with pytest.raises(InputError, match=r"row 0\. .*exposure of 0.*drop those rows"):
            build_frame(formula, data, **options)
        frame = build_frame(formula, data[1:], **options)
        assert np.exp(frame.new_rows(data).offset).tolist() == [0, 1, 1]
        with pytest.raises(InputError, match="infinite in row 0"):
            frame.new_rows({"ex": [-1], "o": [np.inf]})
