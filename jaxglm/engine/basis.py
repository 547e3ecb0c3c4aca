"""Working coordinates in which a design is well conditioned, and the columns that are aliased.

This is a QR decomposition by two rounds of Cholesky. The first round brings the numeric columns
close to orthonormal, so that the second sees what a single Gram matrix would lose to rounding.
Only p × p sums are formed, which suits blocks, batches and shards alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxglm._compile import staged
from jaxglm._pytree import Leaf
from jaxglm.engine.blocks import sum_rows
from jaxglm.engine.design import Design, dot
from jaxglm.engine.namespace import fori_loop, put, while_loop, xp
from jaxglm.engine.newton import inverse_root


class Basis(NamedTuple):
    """The working design Z = X @ transform. Working coefficients γ give β = transform @ γ.

    Attributes
    ----------
    constant, centre : (d,) arrays
        Among the numeric columns, the combination that equals 1, and what is subtracted from each.
    inner : (d, d) array
        Applied to the centred numeric columns.
    transform : (p, p) array
    whitener : (p, p) array
        Makes Z @ whitener orthonormal under the weights.
    free : (p,) bool array
        False for columns that are aliased or left out. Their γ stays 0.
    """

    constant: Leaf
    centre: Leaf
    inner: Leaf
    transform: Leaf
    whitener: Leaf
    free: Leaf

    def apply(self, design: Design) -> Design:
        """Z. Centring comes first, where it is still exact."""
        return design.with_numeric(dot(_centred(design, self.constant, self.centre), self.inner))

    def least_squares(self, moments: Array) -> Array:
        """γ from Z' W v."""
        return dot(self.whitener, dot(self.whitener.T, moments))


def find_basis(
    design: Design, weights: Array, keep: Array | None = None, ridge: Array | None = None
) -> Basis:
    """Condition a design under row `weights`. Of columns that explain each other, the first stay.

    `keep` (p,) marks the columns to use. `ridge` (p,) is added to the diagonal of X'WX.
    """
    (n, p), numeric, dtype = design.shape, design.numeric_columns, weights.dtype
    eps, d = float(xp.finfo(dtype).eps), len(numeric)
    keep = xp.ones(p, bool) if keep is None else keep

    def total(function: Callable[[Design, Array], Array]) -> Array:
        return sum_rows(lambda part: function(*part), (design, weights), d, design.gram_rows)

    def gram(function: Callable[[Design], Design], transform: Array, columns: Array) -> Array:
        plain = total(lambda x, w: function(x).gram(w))
        return plain if ridge is None else plain + dot(transform.T * ridge[columns], transform)

    constant, centre = _centring(design, weights, keep[numeric])
    centring = xp.eye(d, dtype=dtype) - xp.outer(constant, centre)
    first = gram(lambda x: Design(_centred(x, constant, centre)), centring, xp.asarray(numeric))
    spread = xp.sqrt(xp.diag(first))
    # What rounding in the data can amount to, along each column.
    noise = 1e-11 * spread + 64 * eps * (spread + xp.abs(centre) * xp.sqrt(xp.sum(weights)))

    def attempt(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        keep = carry[0].free
        inner, used = _orthonormalize(first, keep[numeric], eps**0.6)
        transform = _embed(dot(centring, inner), design, xp.diag(keep.astype(dtype)))
        basis = Basis(constant, centre, inner, transform, transform, keep)
        second = gram(basis.apply, transform, xp.arange(p))
        rounding = _embed(noise[:, None] * inner, design, xp.zeros((p, p), dtype))
        whitener, free = _orthonormalize(second, keep, min(1e3 * eps, eps**0.7), rounding)
        # A column that later ones were measured against must not drop out from under them.
        # Its rounding spoils the verdict on those, so they get another turn without it.
        lost = put(xp.zeros(p, bool), numeric, used & ~free[numeric])
        free = xp.where(xp.any(lost), keep & ~(lost & (xp.cumsum(lost) == 1)), free)
        return basis._replace(whitener=whitener * free, free=free), xp.any(lost)

    square = xp.zeros((p, p), dtype)
    blank = Basis(constant, centre, centring, square, square, keep)
    return while_loop(lambda carry: carry[1], attempt, (blank, xp.array(n > 0)))[0]


@staged
def null_space(design: Design, weights: Array, keep: Array) -> Array:
    """A (p, p) array whose columns span the β with Xβ = 0 on the rows of positive weight."""
    basis = find_basis(design, weights, keep)
    p = design.shape[1]
    moments = sum_rows(lambda r: basis.apply(r[0]).cross(r[1], r[0]), (design, weights), p)
    explained = dot(basis.transform, basis.least_squares(moments))
    return (xp.eye(p, dtype=weights.dtype) - explained) * (keep & ~basis.free)


def _centring(design: Design, weights: Array, keep: Array) -> tuple[Array, Array]:
    """Centre on the heaviest row, if there is a constant column to absorb the shift."""
    n, d = design.numeric.shape
    if d == 0:
        return xp.zeros(0, weights.dtype), xp.zeros(0, weights.dtype)
    row = dot((xp.arange(n) == xp.argmax(weights)).astype(weights.dtype), design.numeric)
    change = sum_rows(lambda r: dot(r[1], xp.abs(r[0] - row)), (design.numeric, weights), d)
    candidates = keep & (change == 0) & (row != 0)
    chosen = candidates & (xp.arange(d) == xp.argmax(candidates))
    return xp.where(chosen, 1 / row, 0), xp.where(xp.any(chosen) & ~chosen, row, 0)


def _centred(design: Design, constant: Array, centre: Array) -> Array:
    return design.numeric - xp.outer(dot(design.numeric, constant), centre)


def _embed(block: Array, design: Design, rest: Array) -> Array:
    """`rest`, with `block` where the numeric columns meet."""
    if design.codes is None:
        return block
    return put(rest, (design.numeric_columns[:, None], design.numeric_columns), block)


def _orthonormalize(
    gram: Array, keep: Array, tol: float, rounding: Array | None = None
) -> tuple[Array, Array]:
    """Gram-Schmidt from left to right in the inner product `gram`.

    Returns an upper triangular matrix and a mask of the columns that stand clear of those before
    them. Those are orthonormal. The other kept columns hold their small residuals, and take no
    part in what follows.
    """
    p, norms = len(gram), xp.sqrt(xp.diag(gram))

    def floor(t: Array) -> Array:
        """The squared length below which the combination `t` of columns is rounding error."""
        plain = tol * dot(norms, xp.abs(t)) ** 2
        return plain if rounding is None else plain + xp.abs(dot(rounding, t)).sum(axis=0) ** 2

    def add_column(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, clear = carry
        t = (xp.arange(p) == j) - dot(dot(rows, gram[j]) * clear, rows)
        square = dot(t, dot(gram, t))
        stands = keep[j] & (square > floor(t))
        length = xp.where(stands, xp.sqrt(square), xp.where(norms[j] > 0, norms[j], 1))
        return put(rows, j, keep[j] * t / length), put(clear, j, stands)

    if p == 0:
        return gram, keep
    # Where every column stands well clear, one factorisation does it all.
    if not xp.traced and (floor(root := inverse_root(gram, keep)) < 1e-2).all():
        return root, keep
    rows, clear = fori_loop(0, p, add_column, (xp.zeros_like(gram), xp.zeros(p, bool)))
    return rows.T, clear


#: For the outer layers.
compiled_basis: Any = staged(find_basis)
working_design: Any = staged(Basis.apply)
