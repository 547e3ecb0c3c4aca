"""A mixture in working coordinates, with the bounds and scales that the searches need."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxglm._pytree import record, replace
from jaxglm.engine import censored
from jaxglm.engine.basis import find_basis
from jaxglm.engine.design import Design, dot
from jaxglm.engine.factor import upper_root
from jaxglm.engine.glm import is_valid
from jaxglm.engine.glm_objective import Rows
from jaxglm.engine.glm_start import average_response
from jaxglm.engine.mixture.batch import stage
from jaxglm.engine.mixture.layout import Layout, Parameters, flatten
from jaxglm.engine.mixture.likelihood import Mixture, Observations, column_products
from jaxglm.engine.namespace import put, solve_lower, stop_gradient, xp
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
        return xp.minimum(xp.sum(rows.copies) / xp.sum(rows.live), 1)

    def is_empty(self, theta: Array) -> Array:
        sizes = self.model.proportions(theta) * xp.sum(self.model.rows.mass)
        return sizes.min(axis=-1) < _EMPTY * self.one_row

    def on_floor(self, theta: Array) -> Array:
        """Whether a dispersion has fallen to its lower bound, unless that is the caller's."""
        layout, floored = self.model.layout, theta <= self.box.lower + 1e-3
        if layout.least_dispersion:
            floored &= self.box.lower > math.log(layout.least_dispersion) + 1e-3
        return floored.any(axis=-1) & (layout.spread == "dispersion")

    def parameters(self, theta: Array, order: Any = np.s_[:]) -> Parameters:
        """θ on the caller's scales, with the components in the given order. Aliased ones are 0."""
        found = self._linear(theta, order)
        return found._replace(
            dispersion=None if found.dispersion is None else xp.exp(found.dispersion),
            proportions=self.model.proportions(theta)[..., order],
        )

    def jacobian(self, theta: Array, order: Any = np.s_[:]) -> Array:
        """The derivatives of `flatten(parameters(θ))`, with a column for each entry of θ."""
        model, directions = self.model, xp.eye(len(theta), dtype=theta.dtype)
        slopes, prior = self._linear(directions, order), xp.exp(model.log_prior(theta))
        if slopes.dispersion is not None:
            dispersion = self.parameters(theta, order).dispersion
            slopes = slopes._replace(dispersion=slopes.dispersion * dispersion)
        mass, identity = model.fold(model.rows.mass), xp.eye(len(prior), dtype=theta.dtype)
        softmax = (mass / mass.sum() * prior)[:, None] * (identity[..., None] - prior)
        pull = dot(softmax, model.membership.T)[order].reshape(len(prior), -1)
        moved = model.layout.split(directions)[2].reshape(len(theta), -1)
        return flatten(slopes._replace(proportions=dot(moved, pull.T))).T

    def _linear(self, theta: Array, order: Any) -> Parameters:
        """What is linear in θ, with the logarithm of the dispersion."""
        layout = self.model.layout
        coef, spread, odds = (part[..., order, :].mT for part in layout.split(theta))
        return Parameters(
            coef=dot(_inverse(self.factor)[np.argsort(layout.column_order)], coef),
            membership=dot(_inverse(self.membership_factor), odds - odds[..., :1]),
            **({} if layout.spread is None else {layout.spread: spread[..., 0, :]}),
        )

    def theta(self, given: Parameters) -> Array:
        """The inverse of `parameters`. NaN counts as 0, and `base` fills in what is None."""
        model, layout = self.model, self.model.layout
        _, spread, membership = layout.split(self.base)
        coef = dot(self.factor, xp.nan_to_num(given.coef)[layout.column_order]).T
        if layout.spread is not None and (value := getattr(given, layout.spread)) is not None:
            spread = (xp.log(value) if layout.spread == "dispersion" else value)[:, None]
        if given.membership is not None:
            membership = dot(self.membership_factor, xp.nan_to_num(given.membership)).T
        elif given.proportions is not None:
            mass = model.fold(model.rows.mass)
            constant = dot(model.membership, mass) / xp.sum(mass)
            membership = xp.outer(xp.log(given.proportions), constant)
        theta = layout.join(xp.hstack([coef, spread, membership - membership[0]]))
        return xp.where(self.box.free, xp.maximum(theta, self.box.lower), 0)


@stage(static_argnames="layout")
def prepare(X: Any, membership: Any, rows: Observations, family: Family, layout: Layout) -> Problem:
    """Condition the designs, (n, p) and (n, q) or None, and fit one component roughly."""
    dtype, valid = X.dtype, _is_valid(X, membership, rows, family)
    # The ignored rows copy a live one, so that they cannot leak NaN into a derivative.
    live, first = rows.live, xp.argmax(rows.live)
    X, membership, tidy = jax.tree.map(
        lambda a: xp.where(live, a.T, a[first][..., None]).T, (X, membership, rows)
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
        membership = membership_factor = xp.ones((1, 1), dtype)
        membership_free = xp.ones(1, bool)
    else:
        mass = stop_gradient(rows.mass)
        membership_free = find_basis(Design(stop_gradient(membership)), mass).free
        membership, membership_factor = _orthonormal(membership, mass / mass.sum(), membership_free)
    queue = None if rows.lower is None else xp.argsort(~rows.censored, stable=True)
    model = Mixture(design, membership, rows, family, queue, column_products(design), layout)

    # A family that lists its dispersion as a parameter repeats it at the end of `start`.
    p, q, eps = layout.p, layout.membership_columns, xp.finfo(dtype).eps
    fitted, spread = rough.matvec(start[:p]), start[p : p + layout.n_spread]
    if layout.spread == "alpha":
        spread = xp.maximum(spread / layout.components, 0.01)
    eta, average = fitted + plain.offset, plain.frequencies / plain.frequencies.sum()
    columns = plain.y, plain.weights, average_response(plain)
    information, residuals = stop_gradient(model).on_cells(_pooled_row, (eta, *spread), *columns)
    information, residuals = dot(average, information), residuals - dot(average, residuals)
    spread_of_rows = xp.sqrt(dot(average, residuals**2))
    floor = spread + 0.75 * xp.log(eps) if layout.spread == "dispersion" else 0 * spread
    if layout.least_dispersion:
        floor = xp.maximum(floor, math.log(layout.least_dispersion))
        spread = xp.maximum(spread, floor)

    def each(coef: Any, of_spread: Any, of_membership: Any) -> Array:
        parts = zip((coef, of_spread, of_membership), (p, layout.n_spread, q), strict=True)
        return xp.concatenate([xp.broadcast_to(a, size) for a, size in parts])[layout.slots]

    free = each(basis.free, True, membership_free)
    return Problem(
        model=model,
        box=Box(free, each(-xp.inf, floor, -xp.inf), xp.full(len(free), xp.inf, dtype)),
        base=each(dot(stop_gradient(design), share * fitted), spread, 0.0),
        scale=each(information**-0.5, 1.0, 1.0),
        residuals=xp.where(spread_of_rows > 0, residuals / spread_of_rows, 0),
        factor=factor,
        membership_factor=membership_factor,
        valid=valid,
    )


def _orthonormal(X: Array, share: Array, free: Array) -> tuple[Array, Array]:
    """Z' and an upper triangular R, with X = ZR in the free columns and Z'diag(share) Z = I.

    A column mixes only with those before it, so shared coefficients, which come last, stay shared.
    """
    X = xp.where(free, X, 0)
    stacked = xp.vstack([xp.sqrt(share)[:, None] * X, xp.diag(~free).astype(X.dtype)])
    factor = upper_root(stacked)
    return free[:, None] * solve_lower(factor.T, X.T), factor


def _inverse(upper: Array) -> Array:
    return solve_lower(upper.T, xp.eye(len(upper), dtype=upper.dtype), transposed=True)


def _pooled_row(family: Family, eta: Array, y: Array, weights: Array, average: Array) -> Any:
    """A row's information about η, and its residual on the link scale."""
    residual = family.link(family.initial_mean(y, weights, average)) - eta
    return weights * family.information(eta) / family.dispersion, residual


def _is_valid(X: Array, membership: Any, rows: Observations, family: Family) -> Array:
    sound = xp.isfinite(X.sum(axis=1) + (0 if membership is None else membership.sum(axis=1)))
    if rows.lower is not None:
        sound &= rows.lower <= rows.upper
    if rows.group is not None:
        sound &= (rows.group >= 0) & (rows.group < len(X))
        if membership is not None:
            # Each group's code picks one of its live rows.
            codes = xp.where(rows.live, rows.group, len(X))
            member = put(xp.zeros(len(X) + 1, int), codes, xp.arange(len(X)))[codes]
            # Equal rows of a design may differ by rounding.
            slack = 64 * xp.finfo(X.dtype).eps * xp.abs(membership)
            sound &= xp.all(xp.abs(membership[member] - membership) <= slack, axis=1)
    plain = Rows(rows.y, rows.weights, rows.copies, rows.offset)
    return is_valid(plain, family) & xp.all(sound | ~rows.live)
