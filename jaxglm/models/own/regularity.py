"""Judge the maximum of a likelihood about which nothing is known but its derivatives."""

from collections.abc import Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxglm._checks import listing
from jaxglm._runtime import epsilon
from jaxglm.engine.density import UNSTEADY
from jaxglm.engine.status import Status, is_converged
from jaxglm.errors import ConvergenceWarning, InputError, SeparationWarning
from jaxglm.models.base import Note


def flat_parameters(hessian: np.ndarray) -> np.ndarray:
    """The parameters that move along a direction in which the likelihood does not curve down."""
    if not np.isfinite(hessian).all():
        return np.ones(len(hessian), bool)
    sizes = np.sqrt(np.abs(np.diag(hessian)))
    sizes[sizes == 0] = 1
    values, vectors = np.linalg.eigh(hessian / sizes / sizes[:, None])
    # Below such an eigenvalue, 1e-12 in double precision, rounding rules.
    return np.linalg.norm(vectors[:, values < epsilon() ** 0.767], axis=1) > 1e-3


def escaping_parameters(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The parameters that run to infinity, from their variances around the solver's last step.

    At a maximum that step is a tiny part of a standard error, and changes no variance. Where the
    likelihood only levels off it is as tiny, but the curvature keeps falling by a constant factor.
    """
    return np.abs(after - before) > UNSTEADY * before


def search_notes(status: Status, doubtful: Sequence[str]) -> list[Note]:
    """The warning for a search that failed. `doubtful` names the flat or escaping parameters."""
    if is_converged(status):
        return []
    if status == Status.SEPARATION:
        message = (
            f"The likelihood has no finite maximum: it levels off as {listing(doubtful)} run to "
            "infinity. The estimates and tests only show where the search stopped. Simplify the "
            "model, or fix such a parameter at a value."
        )
        return [Note(message, SeparationWarning)]
    if status == Status.SINGULAR:
        message = (
            f"The data do not determine {listing(doubtful) or 'every parameter'}: the likelihood "
            "does not curve down in some direction where the search stopped, so there are no "
            "standard errors. Remove a redundant parameter, centre the columns, or try another "
            "start. The log density must be twice differentiable."
        )
        return [Note(message, ConvergenceWarning)]
    message = (
        f"The search did not reach a maximum ({status}). The log density must be twice "
        "differentiable. If an estimate is extreme, the likelihood may keep rising in that "
        "direction: fix that parameter at a value. Otherwise try another start."
    )
    return [Note(message, ConvergenceWarning)]


@contextmanager
def tracing(name: str) -> Any:
    """Explain JAX's errors for a user's function that it cannot trace."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy and jax.scipy in place of "
            "NumPy, SciPy and math, and with jnp.where in place of `if`."
        ) from error
