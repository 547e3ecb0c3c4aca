"""Rows padded to a few sizes, so that fits of similar size share one compilation."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

# On a CPU, JAX adopts a buffer with this alignment instead of copying it.
_ALIGNMENT = 64


def bucket(n: int) -> int:
    """The padded number of rows: multiples of 128 up to 2048, then of 2048.

    From 32,768 rows on, padding adds less than a sixteenth.
    """
    step = 128 if n <= 2048 else max(2048, 1 << (int(n).bit_length() - 5))
    return -(-max(int(n), 1) // step) * step


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """A C-order array of zeros that JAX can use without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    # A large np.zeros is only reserved, so filling it afterwards still writes each page once.
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def pad(array: np.ndarray, fill: Any = None) -> np.ndarray:
    """Copy an array with n rows into an aligned one with ``bucket(n)`` rows.

    The added rows hold `fill`. None repeats row 0, which is a valid value for every model.
    """
    array = np.asarray(array)
    n = len(array)
    padded = aligned_zeros((bucket(n), *array.shape[1:]), array.dtype)
    padded[:n] = array
    padded[n:] = padded[0] if fill is None else fill
    return padded
