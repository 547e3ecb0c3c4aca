"""Decide from the data whether a likelihood has a finite maximum.

A solver cannot tell a far maximum from none. These linear programs can.
"""

from typing import Any

import numpy as np

from jaxglm.engine.basis import null_space
from jaxglm.engine.design import Design
from jaxglm.engine.rowwise import fetch, products, times


def null_directions(design: Design, rows: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A (p, k) basis of the free coefficients that change no predictor in `rows`.

    The design must be well conditioned, as a working design is.
    """
    positions, identity = np.flatnonzero(rows), np.eye(len(free))[:, free]
    # A spread of rows nearly always settles that there is none.
    for chosen in (positions[:: 1 + len(positions) // (50 * len(free) + 500)], positions):
        gram = np.zeros((free.sum(), free.sum()))
        for _, block in products(design.take(chosen), identity):
            gram += block.T @ block
        sizes = np.ones(len(free))
        sizes[design.numeric_columns] = np.abs(design.numeric[:4096]).max(axis=0)
        sizes = np.where(sizes > 0, sizes, 1)[free]
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        null = values <= 1e-13 * values.max(initial=0)
        if not null.any() or len(chosen) == len(positions):
            break
    return identity @ (vectors[:, null] / sizes[:, None])


def escaping_rows(design: Design, side: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The rows that some direction improves without end, while it harms none.

    `side` is −1 or 1 in rows whose likelihood only rises as the mean falls or rises, else 0.
    `directions` (p, k) leave the other rows unchanged.
    """
    from scipy.optimize import linprog

    gains = side[:, None] * times(design, directions)
    lengths = np.linalg.norm(gains, axis=1)
    moving = lengths > 1e-9 * np.linalg.norm(times(design, directions), axis=1).max()
    gains, escaping = gains[moving] / lengths[moving, None], np.zeros(moving.sum(), bool)
    # A solution is a vertex, which may leave rows behind. They get a turn of their own, in which
    # the rows that have already escaped are no obstacle.
    while not escaping.all():
        rest = gains[~escaping]
        best = linprog(-rest.sum(axis=0), A_ub=-rest, b_ub=np.zeros(len(rest)), bounds=(-1, 1))
        if not best.success or not (found := rest @ best.x > 1e-6).any():
            break
        escaping[~escaping] = found
    moving[moving] = escaping
    return moving


def fits_within(design: Design, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether some coefficients put every linear predictor between its bounds."""
    from scipy.optimize import LinearConstraint, milp

    ends = np.concatenate([lower, upper])
    ends = ends[np.isfinite(ends)]
    # The solver's tolerance is absolute.
    scale = max(np.ptp(ends), 1e-7 * np.abs(ends).max()) or 1.0 if len(ends) else 1.0
    x = design.to_numpy()
    x = x / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
    constraint = LinearConstraint(x, lower / scale, upper / scale)
    return bool(
        milp(np.zeros(x.shape[1]), bounds=(-np.inf, np.inf), constraints=constraint).success
    )


def column_sizes(design: Design) -> np.ndarray:
    """The largest size in each numeric column; 1 for a coded one, or one of zeros."""
    sizes, numeric = np.ones(design.shape[1]), design.numeric
    largest = np.maximum(numeric.max(axis=0), -numeric.min(axis=0))
    sizes[design.numeric_columns] = np.where(largest > 0, largest, 1)
    return sizes


def free_directions(padded: Design, weights: Any, keep: Any = None) -> np.ndarray:
    """A (p, k) basis of the coefficients that change no row of positive weight."""
    keep = np.ones(padded.shape[1], bool) if keep is None else keep
    directions = fetch(null_space(padded, weights, keep))
    return directions[:, directions.any(axis=0)]
