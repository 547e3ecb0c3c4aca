"""One table means the same in every kind of data frame, in a fit and in any of its rows."""

import datetime
import enum
import re
import subprocess
import sys
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxglm.errors import InputError
from jaxglm.formula import build_frame, frame_from_arrays
from jaxglm.storage import archive
from jaxglm.storage.inputs import describe_frame, rebuild_frame

DOSES, STATES = ["low", "mid", "high"], ["well", "ill"]
OF_ONE_NUMBER = """log log1p log2 log10 exp expm1 exp2 exp10 sqrt abs sign round floor ceil ceiling
    trunc sin cos tan tanh asin acos atan logit qlogis plogis qnorm pnorm np.cbrt center scale
    standardize started_log asin_sqrt as.numeric as.double as.integer"""
TERMS = [
    *(f"{name}(p)" for name in OF_ONE_NUMBER.split()),
    *(f"I(x - {name}(x))" for name in ("mean", "median", "sd", "min", "max")),
    *(f"C(dose, {name})" for name in ("Treatment('mid')", "Sum", "Helmert", "Diff", "Poly")),
    *("C(dose, contr.SAS)", "C(dose, [[1, 0], [0, 1], [2, 2]])", "C(g, levels=c('v', 'w', 'u'))"),
    *("dose * x", "g:flag", "C(flag)", "factor(k)", "as.factor(k)", "relevel(dose, 'high')"),
    *("hashed(g, 8)", "hashed(k, 16)", "hashed(dose, 8)", "C(short)", "C(day)", "I(day.dt.month)"),
    *("pmin(x, 2)", "pmax(x, pi)", "pmin(x, inf)", "log(x, 3)", "boxcox(x, 0.5)"),
    *("poly(x, 2)", "poly(k, 2, raw=TRUE)", "bs(x, df=5)", "cc(x, df=3)", "scale(x, FALSE)"),
    *("cr(x, df=4, constraints='center')", "first_aid(k, 'amount')", "first_aid(k, 'count')"),
    *("I(dose >= 'mid')", "I(dose.cat.codes)", "as.numeric(dose)", "as.numeric(factor(g))"),
    *("I(g > 'u')", "I(short > 0.1)", "I(~flag)", "I(flag & (gappy > 0))", "as.logical(k)"),
    *("ifelse(flag, gappy, 0)", "ifelse(is.na(gappy), mean(gappy), gappy)", "is.na(g)"),
    *("ifelse(flag, g, 'none')", "ifelse(x > mean(x), center(gappy), 0)", "as.character(dose)"),
]


def make_table():
    rng, n = np.random.default_rng(0), 48

    def with_gaps(values, dtype, count=3):
        return pd.Series(values, dtype=dtype).mask(rng.permutation(n) < count)

    days = [datetime.date(2020, month, 1) for month in (1, 2, 7)]
    return pd.DataFrame(
        {
            "state": pd.Categorical(rng.choice(STATES, n), STATES, ordered=True),
            "dose": with_gaps(rng.choice(DOSES, n), pd.CategoricalDtype(DOSES, ordered=True)),
            "g": with_gaps(rng.choice(list("uvw"), n), object),
            "flag": with_gaps(rng.random(n) < 0.5, "boolean"),
            "k": with_gaps(rng.integers(0, 4, n), "Int8"),
            "x": rng.uniform(1, 5, n),
            "p": rng.uniform(0.1, 0.9, n),
            "gappy": with_gaps(rng.normal(size=n), float, 12),
            "short": rng.choice([0.1, 0.2, 0.7], n).astype(np.float32),
            "day": pd.to_datetime(rng.choice(days, n)),
        }
    )


def arrow(table):
    return pa.Table.from_pandas(table, preserve_index=False)


def polars(table):
    enums = {"dose": pl.Enum(DOSES), "state": pl.Enum(STATES)}
    return pl.from_arrow(arrow(table)).cast(enums)


FORMS = {
    "pandas": lambda table: table,
    "Arrow-backed pandas": lambda table: arrow(table).to_pandas(types_mapper=pd.ArrowDtype),
    "pyarrow": arrow,
    "pyarrow in chunks": lambda table: pa.Table.from_batches(arrow(table).to_batches(7)),
    "polars": polars,
    "dict of pandas": lambda table: {name: table[name].array for name in table},
    "dict of pyarrow": lambda table: {c: arrow(table)[c].combine_chunks() for c in table},
    "dict of polars": lambda table: polars(table).to_dict(),
}
# Forms that lose the dtypes, which only the fit can then supply.
BARE_FORMS = {
    "lists": lambda table: arrow(table).to_pydict(),
    "other categories": lambda table: table.assign(
        dose=table.dose.astype(object).astype("category"),
        g=pd.Categorical(table.g, list("wvu"), ordered=True),
        flag=table.flag.astype(float),
        day=table.day.dt.strftime("%Y-%m-%d"),
    ),
}
TABLE = make_table()
SUBSETS = [np.arange(47, -1, -2), np.array([5]), np.flatnonzero(TABLE.dose.isna())[:1]]
SUBSETS += [np.flatnonzero(TABLE.dose == "high"), np.flatnonzero(TABLE.gappy.isna())]


@pytest.fixture(scope="module")
def forms():
    return {name: form(TABLE) for name, form in FORMS.items()}


@pytest.fixture(scope="module")
def subsets():
    forms = FORMS | BARE_FORMS
    return [(name, rows, forms[name](TABLE.iloc[rows])) for name in forms for rows in SUBSETS]


def spread(rows):
    design = rows.design if hasattr(rows, "design") else rows.predictor.design
    return rows.expand(design.to_numpy()).to_numpy()


def saved(frame):
    return rebuild_frame(archive.unpack(archive.pack({"input": describe_frame(frame)}))["input"])


@pytest.mark.parametrize("term", TERMS)
def test_every_form_gives_the_same_fit_and_predicts_its_own_rows(term, forms, subsets):
    frames = [build_frame(f"state ~ {term}", data) for data in forms.values()]
    if ".dt." not in term and ".cat." not in term:
        frames.append(saved(frames[0]))
    expected = spread(frames[0])
    for frame in frames:
        assert frame.predictor.columns == frames[0].predictor.columns
        assert_array_equal(spread(frame), expected)
        assert_array_equal(frame.response.values, TABLE.state[frame.used] == "ill")
    for number, (name, rows, data) in enumerate(subsets):
        found = spread(frames[number % len(frames)].new_rows(data))
        assert_allclose(found, expected[rows], atol=1e-13, err_msg=name)


def test_a_lag_is_the_same_in_every_form(forms):
    for data in forms.values():
        frame = build_frame("state ~ I(lag(dose) >= 'mid')", data)
        expected = TABLE.dose.shift(1).map({"low": 0, "mid": 1, "high": 1}).astype(float)
        for rows in (frame, frame.new_rows(BARE_FORMS["lists"](TABLE))):
            assert_array_equal(spread(rows)[:, 1], expected)


def test_the_terms_above_use_every_function_of_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "data.md").read_text()
    table = manual.split("## Functions")[1].split("\n\n")[1]
    listed = set(re.findall(r"[ |]`([a-zA-Z][\w.]*\w|\w)", table))
    assert len(listed) > 60
    assert listed - set(re.findall(r"[\w.]+", " ".join(TERMS))) == {"lag", "np", "contr"}


def test_the_declared_order_of_a_response_given_as_an_array(forms):
    X, responses = TABLE[["x"]], [forms[name]["state"] for name in forms]
    for y in [*responses, forms["polars"].select("state"), forms["pyarrow"].select(["state"])]:
        assert_array_equal(frame_from_arrays(X, y).response.values, TABLE.state == "ill")


def test_the_declared_order_of_an_array_outside_the_data(forms):
    for data in forms.values():
        frame = build_frame("x ~ outside", TABLE, context={"outside": data["dose"]})
        assert frame.predictor.columns[1:] == ("outside[T.mid]", "outside[T.high]")


def test_dictionaries_with_nulls_repeats_and_different_chunks():
    first = pa.DictionaryArray.from_arrays(pa.array([0, 1, 2, 3], "uint8"), ["z", "a", None, "z"])
    second = pa.DictionaryArray.from_arrays(pa.array([1, 0, None], "uint8"), ["m", "a"])
    frame = build_frame("y ~ g", pa.table({"y": range(7), "g": pa.chunked_array([first, second])}))
    assert frame.predictor.columns == ("Intercept", "g[T.a]", "g[T.m]")
    assert_array_equal(spread(frame)[:, 1], [0, 1, np.nan, 0, 1, 0, np.nan])


@pytest.mark.parametrize("term", ["I(dose >= 'mid')", "I(dose.cat.codes)", "as.numeric(dose)"])
def test_a_new_level_has_no_place_in_an_order(term):
    with pytest.raises(InputError, match="'top' in row 1, which the fit never saw"):
        build_frame(f"x ~ {term}", TABLE).new_rows({"dose": ["low", "top"]})


def test_times_are_read_in_the_zone_of_the_fit():
    times = pd.date_range("2020-01-01", periods=3, freq="h", tz="Asia/Tokyo")
    frame = build_frame("y ~ I(t.dt.hour)", {"y": [1, 2, 4], "t": times})
    assert_array_equal(spread(frame.new_rows({"t": times.tz_convert("UTC")}))[:, 1], [0, 1, 2])


def test_integers_of_128_bits():
    ids = [2**100, 2**100 + 1, 2**100, None]
    wide = {"id": pl.Series(ids, dtype=pl.Int128), "k": pl.Series([1, 2, 3, 4], dtype=pl.Int128)}
    for data in (wide, pl.DataFrame(wide)):
        assert_array_equal(build_frame("k ~ 1", data).response.values, [1, 2, 3, 4])
        assert_array_equal(spread(build_frame("k ~ C(id)", data))[:, 1], [0, 1, 0, np.nan])


@pytest.mark.parametrize(
    "levels",
    [
        [uuid.UUID(int=k) for k in (3, 1, 2)],
        [b"c", b"a", b"\xff"],
        [(1, "b"), (1, "a"), (0, "a")],
        *(list(kind("Kind", "c a b")) for kind in (enum.Enum, enum.IntEnum, enum.StrEnum)),
        list(enum.Enum("Kind", {"c": "x", "a": "y", "b": "z"}, type=str)),
    ],
)
def test_levels_that_are_objects_are_known_after_saving(levels):
    g = pd.Categorical.from_codes([0, 1, 2, 1], pd.Index(levels, object, tupleize_cols=False))
    forms = [{"y": [1, 2, 3, 5], "g": g}, {"y": [1, 2, 3, 5], "g": pd.Series(g).astype(object)}]
    for data in forms:
        frame = build_frame("y ~ g", data, extra_columns={"group": "g"})
        for each in (frame, saved(frame)):
            for new in map(each.new_rows, forms):
                assert_array_equal(spread(new), spread(frame))
                assert list(new.column("group")) == list(each.extra_columns["group"])


def test_a_plain_formula_needs_no_slow_import():
    script = """
import sys
from jaxglm.formula import build_frame
data = {"y": [1, 2, 4, 3], "x": [1, 2, 3, 5], "g": list("abab")}
build_frame("y ~ g * log(x) + C(x) + poly(x, 2) + scale(x) + I(x^2)", data).new_rows(data)
print([name for name in ("formulaic", "narwhals") if name in sys.modules])
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"
