"""Run a search on a mesh of devices or in float32, and say when float32 cannot be trusted."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from jaxglm._devices import spread_over
from jaxglm._runtime import single_precision
from jaxglm.engine.existence import column_sizes
from jaxglm.errors import InputError, PrecisionWarning
from jaxglm.results.estimates import Estimates
from jaxglm.results.glm import GLM
from jaxglm.results.notes import Note

#: In standard errors.
_HARMLESS = 0.01
_REMEDY = "Centre the columns, or use dtype='float64'."


def dtype_name(dtype: Any) -> str:
    name = getattr(dtype, "__name__", str(dtype))
    if name not in ("float64", "float32"):
        raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name


@contextmanager
def placed(mesh: Any, dtype: Any, rows: int | None = None) -> Iterator[None]:
    """Run compiled functions in `dtype`, and spread them as `spread_over` does."""
    single = dtype_name(dtype) == "float32"
    with spread_over(mesh, rows), single_precision() if single else nullcontext():
        yield


def rounding_notes(fit: Estimates, glm: GLM | None = None) -> list[Note]:
    """What a search in float32 calls for."""
    if fit.dtype == "float64":
        return []
    if not fit.converged or fit.estimates.isna().any():
        message = f"Rounding to float32 may be the cause of what follows. {_REMEDY}"
        return [Note(message, PrecisionWarning)]
    distance = 2 * np.finfo(np.float32).eps * (_gain(fit) if glm is None else _glm_gain(glm))
    if not distance > _HARMLESS:
        return []
    message = (
        f"float32 may be too coarse for these data: rounding can move the estimates by up to "
        f"{distance:.2g} standard errors, because the linear predictor is known so precisely or "
        f"its terms cancel. {_REMEDY}"
    )
    return [Note(message, PrecisionWarning)]


def _gain(fit: Estimates) -> float:
    """By how many standard errors a relative error of 1 in the data could move the estimates.

    Rounding moves each term in proportion to itself, and collinearity magnifies that.
    """
    se = fit.se.to_numpy()
    known = np.flatnonzero(se > 0)
    correlation = fit.covariance[np.ix_(known, known)] / np.outer(se[known], se[known])
    values, vectors = np.linalg.eigh(correlation)
    # Estimates that are functions of others, such as the last mass, span no direction.
    inflation = np.sqrt(vectors**2 @ np.where(values > 1e-14, 1 / np.maximum(values, 1e-14), 0))
    terms = np.abs(fit.estimates.to_numpy()[known] / se[known]) @ inflation
    return terms + np.sqrt(fit.nobs) * inflation.max(initial=0)


def _glm_gain(glm: GLM) -> float:
    sizes, solution = column_sizes(glm.design), glm.solution
    terms = sizes @ np.abs(solution.coef) + np.abs(glm.model.rows.offset).max()
    terms += not hasattr(glm.family.link, "exponent")
    inflation = np.max(sizes * np.sqrt(np.diag(solution.unscaled_cov)), initial=0)
    scale = np.sqrt(max(solution.dispersion, np.finfo(float).tiny))
    return np.sqrt(glm.fisher_weights.sum()) * (terms / scale + inflation)
