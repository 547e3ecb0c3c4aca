"""A mixture in working coordinates, with the bounds and scales that the searches need."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular

from jaxglm._compile import compiled
from jaxglm._pytree import record, replace
from jaxglm.engine import censored
from jaxglm.engine.basis import find_basis
from jaxglm.engine.design import Design, dot
from jaxglm.engine.glm import is_valid
from jaxglm.engine.glm_objective import Rows
from jaxglm.engine.glm_start import average_response
from jaxglm.engine.mixture.layout import Layout, Parameters
from jaxglm.engine.mixture.likelihood import Mixture, Observations, column_products
from jaxglm.engine.newton import Box
from jaxglm.families.base import Family

#: A component is empty once it is expected to hold less than this part of one row or group.
_EMPTY = 0.01


@record
class Problem:
    """What all starts of one fit share.

    Attributes
    ----------
    base : (P,) array
        A valid θ at which all components are the same rough fit to all rows.
    scale : (P,) array
        The standard error that one row would give each parameter there.
    residuals : (n,) array
        Those of that fit on the link scale, standardised.
    factor, membership_factor : (p, p) and (q, q) arrays
        Upper triangular: they take coefficients, the varying ones first, to working ones.
    valid : bool scalar
        Whether the input's values are allowed.
    guess : (K, n) array or None
        Membership probabilities to start from.
    """

    model: Mixture
    box: Box
    base: Array
    scale: Array
    residuals: Array
    factor: Array
    membership_factor: Array
    valid: Array
    guess: Any = None

    @property
    def one_row(self) -> Array:
        """1, unless the frequencies are fractions: then their average."""
        rows = self.model.rows
        return jnp.minimum(jnp.sum(rows.copies) / jnp.sum(rows.live), 1)

    def is_empty(self, theta: Array) -> Array:
        sizes = self.model.proportions(theta) * jnp.sum(self.model.rows.mass)
        return jnp.min(sizes) < _EMPTY * self.one_row

    def on_floor(self, theta: Array) -> Array:
        """Whether a dispersion has fallen to its lower bound."""
        floored = jnp.any(theta <= self.box.lower + 1e-3)
        return floored & (self.model.layout.spread == "dispersion")

    def parameters(self, theta: Array, order: Array) -> Parameters:
        """θ on the caller's scales, with the components in the given order. Aliased ones are 0."""
        layout = self.model.layout
        coef, spread, membership = (part[order].T for part in layout.split(theta))
        return Parameters(
            coef=solve_triangular(self.factor, coef)[np.argsort(layout.column_order)],
            dispersion=jnp.exp(spread[0]) if layout.spread == "dispersion" else None,
            alpha=spread[0] if layout.spread == "alpha" else None,
            proportions=self.model.proportions(theta)[order],
            membership=solve_triangular(self.membership_factor, membership - membership[:, :1]),
        )

    def theta(self, given: Parameters) -> Array:
        """The inverse of `parameters`. NaN counts as 0, and `base` fills in what is None."""
        model, layout = self.model, self.model.layout
        _, spread, membership = layout.split(self.base)
        coef = dot(self.factor, jnp.nan_to_num(given.coef)[layout.column_order]).T
        if layout.spread is not None and (value := getattr(given, layout.spread)) is not None:
            spread = (jnp.log(value) if layout.spread == "dispersion" else value)[:, None]
        if given.membership is not None:
            membership = dot(self.membership_factor, jnp.nan_to_num(given.membership)).T
        elif given.proportions is not None:
            mass = model.fold(model.rows.mass)
            constant = dot(model.membership, mass) / jnp.sum(mass)
            membership = jnp.outer(jnp.log(given.proportions), constant)
        theta = layout.join(jnp.hstack([coef, spread, membership - membership[0]]))
        return jnp.where(self.box.free, jnp.maximum(theta, self.box.lower), 0)


@partial(compiled, up_to=1200, static_argnames="layout")
def prepare(X: Any, membership: Any, rows: Observations, family: Family, layout: Layout) -> Problem:
    """Condition the designs, (n, p) and (n, q) or None, and fit one component roughly."""
    dtype, valid = X.dtype, _is_valid(X, membership, rows, family)
    # The ignored rows copy a live one, so that they cannot leak NaN into a derivative.
    live, first = rows.live, jnp.argmax(rows.live)
    X, membership, tidy = jax.tree.map(
        lambda a: jnp.where(live, a.T, a[first][..., None]).T, (X, membership, rows)
    )
    rows = replace(tidy, copies=rows.copies)
    X = X[:, layout.column_order]

    plain = stop_gradient(Rows(rows.y, rows.weights, rows.copies, rows.offset))
    basis, rough, _, start = censored.prepare(
        Design(stop_gradient(X)), plain, stop_gradient(family)
    )
    share = plain.weights * plain.frequencies / dot(plain.weights, plain.frequencies)
    design, factor = _orthonormal(X, share, basis.free)
    if membership is None:
        membership = membership_factor = jnp.ones((1, 1), dtype)
        membership_free = jnp.ones(1, bool)
    else:
        mass = stop_gradient(rows.mass)
        membership_free = find_basis(Design(stop_gradient(membership)), mass).free
        membership, membership_factor = _orthonormal(membership, mass / mass.sum(), membership_free)
    queue = None if rows.lower is None else jnp.argsort(~rows.censored)
    model = Mixture(design, membership, rows, family, queue, column_products(design), layout)

    # A family that lists its dispersion as a parameter repeats it at the end of `start`.
    p, q, eps = layout.p, layout.membership_columns, jnp.finfo(dtype).eps
    fitted, spread = rough.matvec(start[:p]), start[p : p + layout.n_spread]
    if layout.spread == "alpha":
        spread = jnp.maximum(spread / layout.components, 0.01)
    eta, pooled = fitted + plain.offset, stop_gradient(model).family_at((fitted, *spread))
    average = plain.frequencies / jnp.sum(plain.frequencies)
    information = dot(average, plain.weights * pooled.information(eta)) / pooled.dispersion
    floor = spread + 0.75 * jnp.log(eps) if layout.spread == "dispersion" else 0 * spread

    def each(coef: Any, of_spread: Any, of_membership: Any) -> Array:
        parts = zip((coef, of_spread, of_membership), (p, layout.n_spread, q), strict=True)
        return jnp.concatenate([jnp.broadcast_to(a, size) for a, size in parts])[layout.slots]

    free = each(basis.free, True, membership_free)
    return Problem(
        model=model,
        box=Box(free, each(-jnp.inf, floor, -jnp.inf), jnp.full(len(free), jnp.inf, dtype)),
        base=each(dot(stop_gradient(design), share * fitted), spread, 0.0),
        scale=each(information**-0.5, 1.0, 1.0),
        residuals=_standardised_residuals(plain, stop_gradient(family), eta, average),
        factor=factor,
        membership_factor=membership_factor,
        valid=valid,
    )


def _orthonormal(X: Array, share: Array, free: Array) -> tuple[Array, Array]:
    """Z' and an upper triangular R, with X = ZR in the free columns and Z'diag(share) Z = I.

    A column mixes only with those before it, so shared coefficients, which come last, stay shared.
    """
    X = jnp.where(free, X, 0)
    stacked = jnp.vstack([jnp.sqrt(share)[:, None] * X, jnp.diag(~free).astype(X.dtype)])
    factor = jnp.linalg.qr(stop_gradient(stacked), mode="r")
    return free[:, None] * solve_triangular(factor, X.T, trans="T"), factor


def _standardised_residuals(rows: Rows, family: Family, eta: Array, average: Array) -> Array:
    mean = family.initial_mean(rows.y, rows.weights, average_response(rows))
    residuals = family.link(mean) - eta
    residuals -= dot(average, residuals)
    size = jnp.sqrt(dot(average, residuals**2))
    return jnp.where(size > 0, residuals / size, 0)


def _is_valid(X: Array, membership: Any, rows: Observations, family: Family) -> Array:
    sound = jnp.isfinite(X.sum(axis=1) + (0 if membership is None else membership.sum(axis=1)))
    if rows.lower is not None:
        sound &= rows.lower <= rows.upper
    if rows.group is not None:
        sound &= (rows.group >= 0) & (rows.group < len(X))
        if membership is not None:
            largest = jax.ops.segment_max(
                jnp.where(rows.live[:, None], membership, -jnp.inf), rows.group, len(X)
            )
            # Equal rows of a design may differ by rounding.
            slack = 64 * jnp.finfo(X.dtype).eps * jnp.abs(membership)
            sound &= jnp.all(largest[rows.group] - membership <= slack, axis=1)
    plain = Rows(rows.y, rows.weights, rows.copies, rows.offset)
    return is_valid(plain, family) & jnp.all(sound | ~rows.live)
