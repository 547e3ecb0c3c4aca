"""What lets a step have one text for NumPy and for JAX: `xp`, and the few things with two bodies.

A step never changes an array in place: under NumPy, ``a += b`` would reach its caller's array.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxglm._modes import hosting as hosting
from jaxglm._modes import tracing as tracing
from jaxglm._modes import xp as xp

#: From here on, a triangular solve is worth the import of SciPy's LAPACK.
_WIDE = 200


def while_loop(going: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    if xp.traced:
        return jax.lax.while_loop(going, body, carry)
    while going(carry):
        carry = body(carry)
    return carry


def fori_loop(start: Any, stop: Any, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    if xp.traced:
        return jax.lax.fori_loop(start, stop, body, carry)
    for k in np.arange(start, stop):
        carry = body(k, carry)
    return carry


def cond(test: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
    """``yes() if test else no()``, where a branch is dear."""
    if xp.traced and not isinstance(test, bool):
        return jax.lax.cond(test, yes, no)
    return yes() if test else no()


def choose(test: Any, yes: Any, no: Any) -> Any:
    """``yes if test else no``, for two pytrees and a truth value, or one for each member."""
    if getattr(test, "ndim", 0):
        return jax.tree.map(lambda a, b: xp.where(test, _last(a), _last(b)).T, yes, no)
    if xp.traced:
        return jax.tree.map(lambda a, b: xp.where(test, a, b), yes, no)
    return yes if test else no


def _last(leaf: Any) -> Any:
    """With the members' axis last, where a vector broadcasts against it."""
    return getattr(leaf, "T", leaf)


def each(function: Callable[[Any], Any], items: Any, together: int | None = None) -> Any:
    """`function` along the first axis of a pytree, stacked. JAX takes all, or so many together."""
    if xp.traced:
        if together is None:
            return jax.vmap(function)(items)
        return jax.lax.map(function, items, batch_size=together if together > 1 else None)
    leaves, structure = jax.tree.flatten(items)
    results = [function(structure.unflatten(item)) for item in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.array(parts), *results)


def stop_gradient(tree: Any) -> Any:
    return jax.lax.stop_gradient(tree) if xp.traced else tree


def put(array: Any, index: Any, values: Any) -> Array:
    """A copy of `array` with `values` at `index`."""
    if xp.traced:
        return xp.asarray(array).at[index].set(values)
    array = np.array(array)
    array[index] = values
    return array


def add_at(total: Any, codes: Any, values: Any) -> Array:
    """`total`, plus each row of `values` in the row that its code names."""
    if xp.traced:
        return total.at[codes].add(values, mode="promise_in_bounds")
    if total.ndim == 1:
        return total + np.bincount(codes, values, len(total))
    width = total[0].size
    places = codes[:, None].astype(np.intp) * width + np.arange(width)
    return total + np.bincount(places.ravel(), values.ravel(), total.size).reshape(total.shape)


def cholesky(matrix: Any) -> Array:
    """L with L L' = `matrix`, from its lower triangle. NaN unless it is positive definite."""
    if xp.traced:
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    try:
        return np.linalg.cholesky(matrix)  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        return each(cholesky, matrix) if matrix.ndim > 2 else xp.full_like(matrix, np.nan)


def solve_lower(factor: Any, right: Any, transposed: bool = False) -> Array:
    """L⁻¹ right, or L'⁻¹ right, for a lower triangular L. A stack of L needs one of matrices."""
    if xp.traced:
        return solve_triangular(factor, right, trans=int(transposed), lower=True)
    if factor.ndim > 2:
        if transposed:
            return solve(factor.mT, right)
        return solve(factor[:, ::-1, ::-1], right[:, ::-1])[:, ::-1]
    if len(factor) >= _WIDE:
        from scipy.linalg import solve_triangular as lapack

        return lapack(factor, right, trans=int(transposed), lower=True, check_finite=False)
    # On an upper triangle, elimination finds nothing to do and goes straight to substitution.
    return solve(factor.T, right) if transposed else solve(factor[::-1, ::-1], right[::-1])[::-1]


def eigh(matrix: Any) -> tuple[Array, Array]:
    """A symmetric matrix's eigenvalues, ascending, and vectors. NaN unless it is finite."""
    finite = xp.isfinite(matrix).all((-2, -1), keepdims=True)
    values, vectors = xp.linalg.eigh(xp.where(finite, matrix, 0))
    return xp.where(finite[..., 0], values, np.nan), vectors


def solve(matrix: Any, right: Any) -> Array:
    """matrix⁻¹ right; not finite if the matrix is singular."""
    try:
        return xp.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        if matrix.ndim > 2:
            return each(lambda pair: solve(*pair), (matrix, right))
        return xp.full_like(right, np.nan)
