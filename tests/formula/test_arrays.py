import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from jaxglm.errors import InputError
from jaxglm.formula import bucket, frame_from_arrays

X = np.array([[2, 5, 0], [2, 6, 0], [2, 8, 0], [2, 9, 0]], float)
y = np.array([1.0, 0, 2, 3])


@pytest.mark.parametrize(
    "convert",
    [
        *(np.asfortranarray, np.int8, np.float32, np.ndarray.tolist, lambda a: a.astype(object)),
        *(pd.DataFrame, pl.DataFrame, scipy.sparse.csr_array),
    ],
)
def test_any_matrix_is_used_as_given(convert):
    predictor = frame_from_arrays(convert(X), y).predictor
    assert_array_equal(predictor.design.numeric, X, strict=True)
    assert predictor.intercept == 0 and list(predictor.terms.values()) == [(1,), (2,)]


def test_a_column_that_is_almost_constant_is_no_intercept():
    column = np.ones(1000)
    column[1] = 2
    assert not frame_from_arrays(column, column).predictor.has_intercept


def test_a_large_matrix_is_copied_once_and_compacted_in_place():
    rng = np.random.default_rng(0)
    big, response = rng.random((50_000, 50)), rng.random(50_000)
    big[[0, 30_000, -1], [3, 7, 49]], response[5] = np.nan, np.nan
    weights = (np.arange(50_000) % 1000 != 7) * 1.0
    big[7, 0] = np.inf
    tracemalloc.start()
    frame = frame_from_arrays(big, response, weights=weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * big.nbytes
    assert (frame.n_missing, frame.n_zero_weight) == (4, 50)
    padded, n = frame.predictor.padded.numeric, frame.n_used
    assert_array_equal(padded[:n], big[frame.used])
    assert len(padded) == bucket(n) and padded.ctypes.data % 64 == 0
    assert (padded[n:] == big[1]).all() and not np.shares_memory(padded, big)


def test_a_data_frame_gives_names_and_labels_and_is_matched_by_name():
    table = pd.DataFrame(X[:, :2], list("pqrs"), ["one", "dose"])
    frame = frame_from_arrays(table, pd.Series([1, np.nan, 2, 3], table.index, name="count"))
    assert frame.response.name == "count" and frame.variables == ("dose",)
    assert frame.data.dose.dropna().to_dict() == {"p": 5, "r": 8, "s": 9}
    assert_array_equal(frame.new_rows(table[["dose", "one"]]).design.numeric, X[:, :2])
    assert frame.new_rows([[1, 2], [np.nan, 1]]).used.tolist() == [True, False]
    with pytest.raises(InputError, match="no column 'dose'"):
        frame.new_rows(table.rename(columns={"dose": "age"}))
    with pytest.raises(InputError, match="another order"):
        frame_from_arrays(table, table.dose[::-1])


def test_beside_a_plain_matrix_a_series_is_taken_in_its_order():
    shuffled = pd.Series(y + 1, [2, 0, 3, 1])
    frame = frame_from_arrays(X, shuffled, weights=shuffled)
    assert_array_equal([frame.response.values, frame.weights], [y + 1, y + 1])


def test_two_columns_are_successes_and_failures():
    frame = frame_from_arrays(X, [[1, 3], [0, 0], [2, 0], [np.nan, 1]])
    assert frame.response.values.tolist() == [0.25, 1] and frame.response.trials.tolist() == [4, 2]
    assert (frame.n_missing, frame.n_zero_weight) == (1, 1)


@pytest.mark.parametrize(
    ("matrix", "response", "message"),
    [
        (np.where(X == 8, np.inf, X), y, "Column x1 of X is infinite in row 2"),
        (X, [1, 2, 3, -np.inf], "y is infinite in row 3"),
        (X, y[:3], "y has 3 rows, but X has 4"),
        (X, X, "successes and failures"),
        (X[:0], y[:0], "no rows"),
        (X[None], y, "must be a matrix"),
        (X + 1j, y, "complex"),
        (pd.DataFrame({"g": list("abab")}), y, "g must be numeric"),
        (X * np.nan, y, "X is missing in 4"),
    ],
)
def test_bad_arrays(matrix, response, message):
    with pytest.raises(InputError, match=message):
        frame_from_arrays(matrix, response)


def test_new_rows_need_the_same_columns_and_an_offset():
    frame = frame_from_arrays(X, y, offset=y)
    assert frame.new_rows(X[0], offset=[2]).design.shape == (1, 3)
    with pytest.raises(InputError, match="2 columns, but the fit has 3"):
        frame.new_rows(X[:, 1:], offset=y)
    with pytest.raises(InputError, match="had an offset"):
        frame.new_rows(X)
