"""The observed likelihood of a mixture, with its gradient and Hessian.

A cell is one row under one component. Arrays of cells have shape (K, n), with rows last so that
elementwise work vectorises. Only a cell's log-likelihood is differentiated automatically, in its
linear predictor and spread; the chain rule to θ is a few matrix products.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm._pytree import record, static
from jaxglm.engine.design import dot
from jaxglm.engine.mixture.layout import Layout
from jaxglm.engine.newton import Evaluation
from jaxglm.engine.objective import Predictors, derivatives
from jaxglm.families.base import Family
from jaxglm.families.censoring import censored_log_prob
from jaxglm.special._partials import Index, partial_derivatives

_MOST_MULTIPLIED_COLUMNS = 8


@record
class Observations:
    """What a mixture knows about each row, apart from the designs. Each field has shape (n,).

    Attributes
    ----------
    y
        The response, or for a censored row a stand-in between its bounds.
    weights
        Precisions or trials. Weights that multiply the log-likelihood belong in `copies`.
    copies
        How often the row was observed. The copies of a row in a group all belong to that group.
    lower, upper : array or None
        Inclusive bounds, equal where the response is exact.
    group : int array or None
        Codes from 0 to n − 1. The rows of a group come from one component.
    """

    y: Any
    weights: Any
    copies: Any
    offset: Any
    lower: Any = None
    upper: Any = None
    group: Any = None

    @property
    def live(self) -> Any:
        return self.copies > 0

    @property
    def censored(self) -> Any:
        return self.live & (self.lower != self.upper)

    @property
    def mass(self) -> Array:
        """How many independent units each row stands for. A group's rows share one."""
        if self.group is None:
            return self.copies
        size = self.pooled(jnp.ones_like(self.copies))
        return self.copies / jnp.where(size > 0, size, 1)

    def pooled(self, values: Array) -> Array:
        """For each row, the sum of `values` (..., n) over the rows of its unit."""
        if self.group is None:
            return values
        totals = jax.ops.segment_sum((self.copies * values).T, self.group, len(self.group))
        return totals[self.group].T


class Cells(NamedTuple):
    """The cells' log-likelihoods, and their derivatives in the linear predictor η and spread s.

    `slope` is (∂η, ∂s) and `curvature` is (∂ηη, ∂ηs, ∂ss), without s if the family has none.
    """

    value: Array
    slope: tuple[Array, ...] = ()
    curvature: tuple[Array, ...] = ()


def partials(count: int, order: int) -> tuple[Index, ...]:
    """The distinct derivatives of one order in so many predictors."""
    return tuple(combinations_with_replacement(range(count), order))


class Memberships(NamedTuple):
    """The observed log-likelihood, and the (K, n) posterior probabilities behind it."""

    loglik: Array
    posterior: Array


@record
class Mixture:
    """Minus the log-likelihood of a mixture, as an objective in θ.

    Attributes
    ----------
    design : (p, n) array
    membership : (q, n) array, or (1, 1) for constant proportions
    queue : (n,) int array or None
        The rows, with the censored ones first.
    products : (p (p + 1) / 2, n) array or None
        Those of each pair of a narrow design's columns.
    """

    design: Array
    membership: Array
    rows: Observations
    family: Family
    queue: Any
    products: Any
    layout: Layout = static()

    def predictors(self, theta: Array) -> Predictors:
        """The linear predictors (K, n) with the offset, then the spreads (K, 1) if any."""
        coef, spread, _ = self.layout.split(theta)
        return dot(coef, self.design) + self.rows.offset, *[spread] * self.layout.n_spread

    def family_at(self, eta: Predictors) -> Family:
        """The family with each component's spread filled in."""
        name = self.layout.spread
        if name is None:
            return self.family
        return self.family.with_values({name: jnp.exp(eta[1]) if name == "dispersion" else eta[1]})

    def weights_of(self, rows: Observations) -> Array:
        return rows.weights if self.layout.weighted else jnp.ones((), rows.y.dtype)

    def log_prior(self, theta: Array) -> Array:
        """The log membership probabilities: (K, n), or (K, 1) if they are constant."""
        return jax.nn.log_softmax(dot(self.layout.split(theta)[2], self.membership), axis=0)

    def proportions(self, theta: Array) -> Array:
        mass = self.fold(self.rows.mass)
        return dot(jnp.exp(self.log_prior(theta)), mass) / jnp.sum(mass)

    def fold(self, values: Array) -> Array:
        """Values (..., n), added up if all rows have the same membership probabilities."""
        return values if self.membership.shape[1] > 1 else jnp.sum(values, axis=-1, keepdims=True)

    def log_prob(self, y: Array, weights: Array, *eta: Array) -> Array:
        family = self.family_at(eta)
        return family.log_prob(y, eta[0], family.dispersion, weights)

    def density(self, y: Array, eta: Predictors, order: int) -> Cells:
        """The log density of y in each cell, with derivatives up to `order`."""
        log_prob = partial(self.log_prob, y, self.weights_of(self.rows))
        higher = (
            partial_derivatives(log_prob, partials(len(eta), k + 1), *eta) for k in range(order)
        )
        return jax.tree.map(
            lambda a: jnp.where(self.rows.live, a, 0), Cells(log_prob(*eta), *higher)
        )

    def cells(self, eta: Predictors, order: int) -> Cells:
        """Like `density`, for what was observed: in a censored row, the mass between its bounds."""
        exact = self.density(self.rows.y, eta, order)
        if self.layout.censoring == "none":
            return exact

        def block(_: Array, rows: Observations, eta: Predictors) -> Cells:
            def log_mass(eta: Predictors) -> Array:
                family = self.family_at(eta)
                return censored_log_prob(
                    *(
                        family,
                        rows.lower,
                        rows.upper,
                        eta[0],
                        family.dispersion,
                        self.weights_of(rows),
                    ),
                    intervals=self.layout.censoring == "intervals",
                )

            # All derivatives in one pass, so that they share the tails' quadrature.
            value, *higher = derivatives(log_mass, eta, order)
            return Cells(
                value, *(tuple(a[i] for i in partials(len(eta), a.ndim - 2)) for a in higher)
            )

        return self.on_censored(block, eta, exact)

    def on_censored(
        self, function: Callable[[Array, Observations, Predictors], Any], eta: Predictors, rest: Any
    ) -> Any:
        """`rest`, a pytree of (K, n) arrays, with `function`'s values in the censored rows.

        Tails and draws are dear, so rows go by in numbered blocks and exact blocks are skipped.
        """
        n = len(self.queue)
        size = min(max(n // 8, 32), 256, n)
        count = -(-n // size)
        blocks = jnp.pad(self.queue, (0, count * size - n), mode="edge").reshape(count, size)
        censored = self.rows.censored

        others, structure = jax.tree.flatten(rest)

        def compute(number: Array, which: Array) -> Array:
            rows = jax.tree.map(lambda column: column[which], self.rows)
            return jnp.stack(jax.tree.leaves(function(number, rows, (eta[0][:, which], *eta[1:]))))

        def skip(*_: Array) -> Array:
            return jnp.zeros((len(others), len(eta[0]), size), eta[0].dtype)

        found = jax.lax.map(
            lambda block: jax.lax.cond(jnp.any(censored[block[1]]), compute, skip, *block),
            (jnp.arange(count), blocks),
        )
        place = jnp.zeros_like(self.queue).at[self.queue].set(jnp.arange(n, dtype=self.queue.dtype))
        found = jnp.moveaxis(found, 0, 2).reshape(*found.shape[1:3], -1)[..., place]
        return jax.tree.unflatten(
            structure, [jnp.where(censored, *pair) for pair in zip(found, others, strict=True)]
        )

    def memberships(self, theta: Array, log_cells: Array) -> Memberships:
        """Bayes' rule, in log space."""
        joint = self.log_prior(theta) + self.rows.pooled(log_cells)
        peak = jax.lax.stop_gradient(_over_components(jnp.maximum, joint))
        odds = jnp.exp(joint - peak)
        total = _over_components(jnp.add, odds)
        return Memberships(dot(peak + jnp.log(total), self.rows.mass), odds * (1 / total))

    def observe(self, theta: Array) -> Memberships:
        return self.memberships(theta, self.cells(self.predictors(theta), 0).value)

    def evaluate(self, theta: Array) -> Evaluation:
        return self.evaluate_with_posterior(theta)[0]

    def evaluate_with_posterior(self, theta: Array) -> tuple[Evaluation, Array]:
        """A unit contributes lse(ζ + ℓ) − lse(ζ), for membership predictors ζ and its cells ℓ."""
        layout, mass = self.layout, self.rows.mass
        cells, slope, curvature = self.cells(self.predictors(theta), 2)
        loglik, posterior = self.memberships(theta, cells)
        gradient, hessian = self.with_prior(
            theta, self.claims(posterior), *self.cell_derivatives(posterior, slope, curvature)
        )

        # The second derivative of lse adds the posterior covariance of the components' scores.
        of_eta, *of_spread = (jnp.where(posterior > 0, a, 0)[:, None] for a in slope)
        own = self.rows.pooled(jnp.concatenate([of_eta * self.design, *of_spread], axis=1))
        shape = (layout.components, layout.membership_columns, len(mass))
        scores = jnp.concatenate([own, jnp.broadcast_to(self.membership, shape)], axis=1)
        hessian += layout.hessian(*_covariance(scores, posterior, mass))
        return Evaluation(-loglik, -gradient, -hessian, jnp.ones_like(loglik)), posterior

    def claims(self, posterior: Array) -> Array:
        """How many units each component holds, folded like the membership probabilities."""
        return self.fold(self.rows.mass * posterior)

    def cell_derivatives(
        self, posterior: Array, slope: Sequence[Array], curvature: Sequence[Array]
    ) -> tuple[Array, Array]:
        """Those of Σ posterior × cell in each component's coefficients and spread."""
        weight = self.rows.copies * posterior
        slope, curvature = (
            [jnp.where(weight > 0, weight * a, 0) for a in part] for part in (slope, curvature)
        )
        gradient = [dot(slope[0], self.design.T), *(a.sum(axis=1) for a in slope[1:])]
        return jnp.column_stack(gradient), self.blocks(curvature)

    def with_prior(
        self, theta: Array, claims: Array, gradient: Array, blocks: Array
    ) -> tuple[Array, Array]:
        """From the cells' derivatives to those in θ of Σ posterior × (log prior + cell)."""
        layout, prior, mass = self.layout, jnp.exp(self.log_prior(theta)), jnp.sum(claims, axis=0)
        gradient = jnp.hstack([gradient, dot(claims - mass * prior, self.membership.T)])
        columns = jnp.broadcast_to(self.membership, (layout.components, *self.membership.shape))
        within, between = _covariance(columns, prior, mass)
        matrix = layout.expansion[:, layout.p + layout.n_spread :].astype(theta.dtype)
        flat = matrix.reshape(len(between), -1)
        of_prior = dot(flat.T, dot(within, matrix).reshape(flat.shape) + dot(between, flat))
        return layout.gradient(gradient), self.in_theta(blocks) - of_prior

    def blocks(self, curvature: Sequence[Array]) -> Array:
        """Each component's sum over its cells of a matrix like `Cells.curvature`, by chain rule."""
        blocks = self.grams(curvature[0])
        if not self.layout.n_spread:
            return blocks
        return bordered(blocks, dot(curvature[1], self.design.T), curvature[2].sum(axis=1))

    def grams(self, weights: Array) -> Array:
        """X' diag(w) X for each row w of the (K, n) weights."""
        x = self.design
        if self.products is None:
            return dot(weights[:, None] * x, x.T)
        places = np.zeros((len(x), len(x)), int)
        places[np.triu_indices(len(x))] = np.arange(len(self.products))
        return dot(weights, self.products.T)[:, np.maximum(places, places.T)]

    def in_theta(self, blocks: Array) -> Array:
        """The (P, P) matrix that each component's `blocks` add up to."""
        q = self.layout.membership_columns
        return self.layout.hessian(jnp.pad(blocks, ((0, 0), (0, q), (0, q))))


def column_products(design: Array) -> Array | None:
    """`Mixture.products`."""
    if len(design) > _MOST_MULTIPLIED_COLUMNS:
        return None
    first, second = np.triu_indices(len(design))
    return design[first] * design[second]


def bordered(blocks: Array, edge: Array, corner: Array) -> Array:
    """K symmetric matrices (K, p, p) with one more row and column, from (K, p) and (K,)."""
    return jnp.block([[blocks, edge[:, :, None]], [edge[:, None], corner[:, None, None]]])


def _over_components(operation: Any, cells: Array) -> Array:
    """A few components are taken one at a time, since XLA reduces a short first axis slowly."""
    return reduce(operation, cells) if len(cells) <= 8 else operation.reduce(cells, axis=0)


def _covariance(scores: Array, chances: Array, mass: Array) -> tuple[Array, Array]:
    """Σ mass × Cov(u), where u is component k's scores (K, d, n), and else 0, with chance k.

    Returns the diagonal blocks of Σ mass E(uu'), and the whole of −Σ mass E(u) E(u)'.
    """
    weighted = chances[:, None] * scores
    mean = weighted.reshape(-1, weighted.shape[-1])
    return dot(mass * weighted, scores.swapaxes(1, 2)), -dot(mass * mean, mean.T)
