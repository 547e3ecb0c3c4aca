"""Factor and solve small matrices, or stacks of them, in either mode. A failure gives NaN."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxglm._modes import tracing, xp

#: From here on, a triangular solve is worth the import of SciPy's LAPACK.
_WIDE = 200
_dot = partial(jnp.matmul, precision="highest")


def cholesky(matrix: Any) -> Array:
    """L with L L' = `matrix`, from its lower triangle. NaN unless it is positive definite."""
    if xp.traced:
        return jax.vmap(cholesky)(matrix) if matrix.ndim > 2 else _traced_cholesky(matrix)
    return _or_nan(np.linalg.cholesky, matrix)


def solve_lower(factor: Any, right: Any, transposed: bool = False) -> Array:
    """L⁻¹ right, or L'⁻¹ right, for a lower triangular L. A stack of L needs one of matrices."""
    if xp.traced:
        return _traced_solve(_substitute, factor, right, transposed)
    if factor.ndim == 2 and len(factor) >= _WIDE:
        from scipy.linalg import solve_triangular

        return solve_triangular(factor, right, int(transposed), lower=True, check_finite=False)
    # On an upper triangle, elimination finds nothing to do and goes straight to substitution.
    if transposed:
        return solve(factor.mT, right)
    upwards = (slice(None),) * (factor.ndim - 2) + (slice(None, None, -1),)
    return solve(factor[..., ::-1, ::-1], right[upwards])[upwards]


def solve(matrix: Any, right: Any) -> Array:
    """matrix⁻¹ right; not finite if the matrix is singular."""
    if xp.traced:
        return _traced_solve(_eliminate, matrix, right, False)
    return _or_nan(np.linalg.solve, matrix, right)


def eigh(matrix: Any) -> tuple[Array, Array]:
    """A symmetric matrix's eigenvalues, ascending, and vectors. NaN unless it is finite."""
    if xp.traced and matrix.ndim > 2:
        return jax.vmap(eigh)(matrix)
    finite = xp.isfinite(matrix).all((-2, -1), keepdims=True)
    decompose = partial(_unbatched, xp.linalg.eigh) if xp.traced else xp.linalg.eigh
    values, vectors = decompose(xp.where(finite, matrix, 0))
    return xp.where(finite[..., 0], values, np.nan), vectors


def upper_root(matrix: Any) -> Array:
    """R of the QR decomposition of one matrix. It has no derivative."""
    if xp.traced:
        return _unbatched(partial(jnp.linalg.qr, mode="r"), jax.lax.stop_gradient(matrix))
    return xp.linalg.qr(matrix, mode="r")


def _or_nan(function: Any, *arrays: np.ndarray) -> Any:
    try:
        return function(*arrays)
    except np.linalg.LinAlgError:
        if arrays[0].ndim > 2:
            return np.array([_or_nan(function, *own) for own in zip(*arrays, strict=True)])
        return np.full_like(arrays[-1], np.nan)


def _unbatched(function: Callable[..., Any], *arrays: Array) -> Any:
    """Under `vmap`, a CPU takes the matrices in turn.

    LAPACK on a batch waits for XLA's threads while occupying one, so that two calls can deadlock.
    """
    in_turn = sequential_vmap(lambda *arrays: function(*arrays))
    return jax.lax.platform_dependent(*arrays, cpu=in_turn, default=function)


@jax.custom_jvp
def _traced_cholesky(matrix: Array) -> Array:
    return _unbatched(partial(jax.lax.linalg.cholesky, symmetrize_input=False), matrix)


@_traced_cholesky.defjvp
@tracing()
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = _traced_cholesky(*primals)
    whitened = solve_lower(factor, solve_lower(factor, tangents[0]).T)
    return factor, _dot(factor, (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2)


def _traced_solve(method: Any, matrix: Array, right: Array, transposed: bool) -> Array:
    if matrix.ndim > 2:
        return jax.vmap(partial(_traced_solve, method, transposed=transposed))(matrix, right)

    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        fixed = jax.lax.stop_gradient(matrix)
        return lambda _, b: _unbatched(partial(method, transposed=transposed), fixed, b)

    product = partial(_dot, matrix.T if transposed else matrix)
    return jax.lax.custom_linear_solve(product, right, solver(transposed), solver(not transposed))


def _substitute(factor: Array, right: Array, transposed: bool) -> Array:
    return jax.lax.linalg.triangular_solve(
        factor, right, left_side=True, lower=True, transpose_a=transposed
    )


def _eliminate(matrix: Array, right: Array, transposed: bool) -> Array:
    return jnp.linalg.solve(matrix.T if transposed else matrix, right)
