"""Data as users have them: any dtype, any library, straight from a spreadsheet."""

import decimal
import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jaxglm.errors import DataWarning, InputError
from jaxglm.formula import build_frame

COLUMNS = {
    "y": [1, 2, 3, 4, 5, 6, 7, 8],
    "x": [0.5, None, 1.5, 2.5, 3.0, 1.0, 2.0, 4.0],
    "k": [1, 2, None, 2, 10, 1, 2, 1],
    "g": ["b", "a", "b", None, "a", "c", "b", "a"],
    "flag": [True, False, True, True, None, False, True, False],
}
CLEAN = pd.DataFrame(COLUMNS).astype({"flag": float})


def forms():
    yield "nullable", pd.DataFrame(COLUMNS).convert_dtypes()
    yield "objects", pd.DataFrame(COLUMNS, dtype=object)
    yield "float32", CLEAN.astype({"x": "float32", "y": "uint8"})
    yield "sparse", CLEAN.astype({"x": "Sparse[float]"})
    yield "unused categories", CLEAN.assign(g=pd.Categorical(CLEAN.g, ["_", "a", "b", "c", "d"]))
    yield "blank text", CLEAN.assign(g=CLEAN.g.fillna(" "), x=[v or "" for v in COLUMNS["x"]])
    yield "decimals", CLEAN.assign(x=[v and decimal.Decimal(str(v)) for v in COLUMNS["x"]])
    yield "polars", pl.DataFrame(COLUMNS)
    yield "polars NaN", pl.DataFrame(COLUMNS).with_columns(pl.col("x").fill_null(float("nan")))
    yield "polars lazy", pl.LazyFrame(COLUMNS).cast({"g": pl.Categorical, "k": pl.Int8})
    yield "polars enum", pl.DataFrame(COLUMNS).cast({"g": pl.Enum(["a", "b", "c", "d"])})
    yield "lists", COLUMNS
    yield "arrays", {name: np.array(values) for name, values in COLUMNS.items()}
    yield "masked", {**COLUMNS, "x": np.ma.masked_equal(CLEAN.x.fillna(-9).to_numpy(), -9)}
    yield "records", CLEAN.to_dict("records")
    yield "structured", CLEAN.to_records()


@pytest.mark.parametrize("form", [pytest.param(form, id=name) for name, form in forms()])
def test_every_form_gives_the_result_of_the_clean_frame(form):
    formula = "y ~ log(x) + C(k) + g + flag"
    frame, clean = build_frame(formula, form), build_frame(formula, CLEAN)
    assert frame.used.tolist() == [True, False, False, False, False, True, True, True]
    assert frame.predictor.columns == (
        "Intercept",
        "log(x)",
        "C(k)[T.2]",
        "g[T.b]",
        "g[T.c]",
        "flag",
    )
    assert_array_equal(frame.predictor.design.numeric, clean.predictor.design.numeric)
    assert_array_equal(clean.new_rows(form).design.numeric, clean.predictor.design.numeric)
    assert frame.data["x"].dtype.kind == "f"


def test_arrow_dtypes_give_the_same_result():
    pytest.importorskip("pyarrow")
    arrow = pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow")
    designs = [build_frame("y ~ .", data).predictor.design.numeric for data in (arrow, CLEAN)]
    assert_array_equal(*designs)


def test_many_text_levels_are_sorted_and_blanks_are_missing():
    labels = [f"id{k}" for k in range(1500, 0, -1)]
    frame = build_frame("y ~ 0 + g", {"y": 1, "g": pd.array([" ", None, *labels], "string")})
    assert frame.n_missing == 2
    chosen = np.array(frame.predictor.columns)[frame.predictor.design.to_numpy().argmax(axis=1)]
    assert chosen.tolist() == [f"g[{label}]" for label in labels]
    assert frame.predictor.columns[:2] == ("g[id1]", "g[id10]")


def test_long_identifiers_stay_distinct():
    ids = pd.array([2**60, 2**60 + 1, None, 2**60], "Int64")
    frame = build_frame("y ~ C(id)", {"y": [1, 2, 3, 4], "id": ids})
    assert frame.predictor.columns[1] == f"C(id)[T.{2**60 + 1}]"


@pytest.mark.parametrize(
    ("values", "shown", "advice"),
    [
        (["1,5", "2,5", "3"], "'1,5' in row 0", "decimal="),
        (["900", "1 200", "30"], "'1 200' in row 1", "thousands="),
        (["1", "n/a", "3"], "'n/a' in row 1", "na_values="),
        ([1.5, "?", 3], "'?' in row 1", "na_values="),
        (["1", "2", "3"], "'1' in row 0", "to_numeric"),
        (["$5", "$6", "12%"], "'$5' in row 0", "units"),
        (["1.2", "<0.5", ">100"], "'<0.5' in row 1", "censored(v)"),
        (["2024-01-05", "2024-01-06", "2024-02-01"], "'2024-01-05'", "to_datetime"),
        (["5 Jan 2024", "06.01.2024", "1/2/24"], "dates or times", "to_datetime"),
    ],
)
def test_numbers_as_text_are_never_silently_a_factor(values, shown, advice):
    data = {"y": [1, 2, 3], "v": values}
    for formula in (
        "y ~ v",
        "v ~ y",
        "y ~ log(v)",
        "y ~ I(v * 2)",
        "y ~ offset(v)",
        "y ~ lag(v, 0)",
    ):
        with pytest.raises(InputError, match=f"^v .*{re.escape(shown)}.*{re.escape(advice)}"):
            build_frame(formula, data)
    with pytest.raises(InputError, match=re.escape(shown)):
        build_frame("y ~ 1", data, weights="v")
    assert len(build_frame("y ~ C(v)", data).predictor.columns) == 3


@pytest.mark.parametrize(
    "levels",
    [["0", "low", "high"], ["5 mg", "10 mg", "20 mg"], ["<18", "18-65", ">65"], ["A1", "B2", "?"]],
)
def test_labels_with_digits_are_factors(levels):
    assert len(build_frame("y ~ g", {"y": [1, 2, 3], "g": levels}).predictor.columns) == 3


def test_many_measurements_with_a_unit_are_numbers():
    with pytest.raises(InputError, match="no units"):
        build_frame("y ~ w", {"y": range(20), "w": [f"{60 + i}.5 kg" for i in range(20)]})


def test_dates_must_be_made_numbers_or_factors():
    data = {"y": [1, 2, 3], "day": pd.to_datetime(["2024-01-05", None, "2025-03-01"])}
    with pytest.raises(InputError, match="day holds dates"):
        build_frame("y ~ day", data)
    assert build_frame("y ~ I(day.dt.year)", data).predictor.design.numeric[1, 1] == 2025
    days = build_frame("y ~ I((day - day.min()).dt.days)", data)
    assert days.new_rows({"day": pd.to_datetime(["2024-01-15"])}).design.numeric[0, 1] == 10


def test_levels_that_look_alike_warn_unless_they_are_listed():
    data = {"y": [1, 2, 3], "g": ["North", "north ", "South"]}
    with pytest.warns(DataWarning, match="'North' and 'north '") as caught:
        build_frame("y ~ g", data)
    assert caught[0].filename == __file__
    build_frame("y ~ C(g, levels=['North', 'north ', 'South'])", data)


def test_a_level_that_spells_a_missing_value_warns():
    with pytest.warns(DataWarning, match="level 'nan'"):
        build_frame("y ~ g", {"y": [1, 2, 3], "g": ["a", "nan", "b"]})


LINES = ["site,dose,count", "a,0.5,3", "b,1.5,4", "a,2.5,8"]


def from_csv(lines, formula="count ~ dose"):
    return build_frame(formula, pd.read_csv(io.StringIO("\n".join(lines))))


@pytest.mark.parametrize(
    ("lines", "advice"),
    [
        ([line.replace(",", ";") for line in LINES], "sep=';'"),
        ([line.replace(",", ";").replace(".", ",") for line in LINES], "decimal=','"),
        ([line.replace(",", "\t") for line in LINES], r"sep='\t'"),
        (["Results of 2024", *LINES], "skiprows="),
        (["Results of 2024,,", ",,", *LINES], "skiprows="),
        (["sep=;", *(line.replace(",", ";") for line in LINES)], "skiprows="),
        ([line.replace(",", " , ") for line in LINES], "str.strip()"),
        ([*LINES, *LINES], "header is repeated"),
        ([LINES[0], ",mg,animals", *LINES[1:]], "'animals' in row 0"),
        ([*LINES, " , , "], "skipinitialspace=True"),
        (LINES[:1], "no rows"),
    ],
)
def test_a_misread_file_gets_its_cause(lines, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        from_csv(lines)


def test_empty_lines_of_a_spreadsheet_are_missing_rows():
    frame = from_csv([*LINES[:2], ",,", *LINES[2:], ",,"])
    assert frame.response.values.tolist() == [3, 4, 8] and frame.n_missing == 2


def test_a_line_of_units_is_named():
    with pytest.raises(InputError, match=r"left out holds '-'.*skiprows="):
        from_csv([LINES[0], ",-,-", *LINES[1:]], "count ~ dose + site")


def test_a_line_of_totals_warns():
    with pytest.warns(DataWarning, match="totals"):
        from_csv([*LINES, "Total,4.5,15"])
    assert from_csv([*LINES, "c,4.5,15"]).n_used == 4


def test_columns_shifted_by_a_trailing_separator_warn():
    with pytest.warns(DataWarning, match="index_col=False"):
        from_csv(["site,dose,count,age", *(f"{line},30," for line in LINES[1:])])


def test_without_a_copy_the_data_are_still_left_alone():
    data = pd.DataFrame(COLUMNS, dtype=object).rename(columns={"k": 5})
    before = data.copy()
    frame = build_frame("y ~ x + extra", data, context={"extra": np.arange(8)}, copy=False)
    assert frame.n_used == 7
    pd.testing.assert_frame_equal(data, before)


def test_later_edits_do_not_reach_the_frame():
    values, labels, weights = np.arange(1.0, 9).reshape(4, 2), np.arange(4), np.ones(4)
    data = pd.DataFrame(values, pd.Index(labels, copy=False), ["y", "x"], copy=False)
    frame = build_frame("y ~ 1", data, weights=weights)
    values[:], labels[:], weights[:] = 0, 9, 5
    assert frame.with_formula("~ x").predictor.design.numeric[:, 1].tolist() == [2, 4, 6, 8]
    assert frame.response.values.tolist() == [1, 3, 5, 7]
    assert frame.index.tolist() == [0, 1, 2, 3]
    assert frame.weights.sum() == frame.arguments["weights"].sum() == 4


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("file.csv", "read_csv"),
        (np.ones((3, 2)), "glm_from_arrays"),
        ({"y": [1, 2], "x": [1]}, "one length"),
        ({"y": [1, 2], "x": [1j, 2]}, "complex"),
        ({"y": [1, 2], "x": [[1], [2, 3]]}, "one number or label"),
        ({"y": [1, 2], "x": [1, np.inf]}, "x is infinite in row 1"),
        ({"y": [1, 2], "x": [None, None]}, "x is missing in 2"),
        (pd.DataFrame([[1, 2, 3]], columns=["y", "x", "x"]), "several columns named 'x'"),
        (pd.DataFrame({"y": [1], "x": [2]}).set_index("x"), "reset_index"),
    ],
)
def test_unusable_data(data, message):
    with pytest.raises(InputError, match=message):
        build_frame("y ~ x", data)
