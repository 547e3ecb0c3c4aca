"""Start values that give every row a valid mean."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm._pytree import replace
from jaxglm.engine.basis import Basis
from jaxglm.engine.design import dot
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.objective import Designs, predictors, slopes
from jaxglm.families.base import Family
from jaxglm.families.links import IDENTITY, Log


def average_response(rows: Rows) -> Array:
    mass = rows.weights * rows.frequencies
    return jnp.sum(mass * jnp.where(rows.live, rows.y, 0)) / jnp.sum(mass)


def with_valid_responses(rows: Rows) -> Rows:
    """Give the rows that do not count a response that cannot turn a sum into NaN."""
    stand_in = jax.lax.stop_gradient(average_response(rows))
    return replace(rows, y=jnp.where(rows.live, rows.y, stand_in))


def typical_predictor(rows: Rows, family: Family) -> Array:
    """The linear predictor of a valid mean near the average response."""
    return predictor_near(average_response(rows), jnp.sum(rows.weights * rows.frequencies), family)


def predictor_near(average: Array, total_weight: Array, family: Family) -> Array:
    return family.link(family.initial_mean(average, jnp.minimum(total_weight, 1e4), average))


def initial_parameters(rows: Rows, family: Family, eta: Array | None) -> Array:
    """Start values for the family's estimated parameters, with a rough fit at hand or without."""
    values = family.initial_values(rows.y, eta, rows.weights, rows.frequencies)
    return jnp.array([values[parameter.name] for parameter in family.estimated], rows.y.dtype)


def scoring_equations(rows: Rows, family: Family, eta: Array) -> tuple[Array, Array, Array]:
    """w and wz of the reweighted least squares X'WXβ = X'Wz at `eta`, and Pearson's X² there."""
    mass, information = rows.weights * rows.frequencies, family.information(eta)
    (slope,) = slopes(lambda eta: family.unit_deviance(rows.y, eta[0]) / 2, (eta,))
    pearson = jnp.sum(mass * slope**2 / jnp.where(information > 0, information, 1))
    return mass * information, mass * (information * (eta - rows.offset) - slope), pearson


def choose_start(
    objective: GLMObjective,
    basis: Basis,
    basis_weights: Array,
    values: Array,
    guess: Array,
    insist: Array | bool = False,
) -> Array:
    """The best θ among a least-squares fit to the linked response, a flat fit, and a guess.

    `values` are the family's parameters. `guess` is a linear predictor without the offset, or NaN.
    With `insist`, the guess is taken if it is valid at all.
    """
    rows, family, design = objective.rows, objective.family, objective.designs[0]
    assert design is not None
    linked = family.link(family.initial_mean(rows.y, rows.weights, average_response(rows)))
    targets = jnp.stack([linked - rows.offset, jnp.ones_like(linked), guess], axis=1)
    weighted = jnp.where(rows.live[:, None], basis_weights[:, None] * targets, 0)
    fitted, ones, guessed = basis.least_squares(design.rmatvec(weighted)).T

    mean_offset = jnp.sum(basis_weights * rows.offset) / jnp.sum(basis_weights)
    flat = ones * (objective.anchor - mean_offset)
    candidates = [fitted, flat, guessed]
    unrestricted = family.link.unit_interval or (
        (family.link == Log() and family.support.upper > 1)
        or (family.link == IDENTITY and family.support.lower < 0)
    )
    if not unrestricted:
        extremes = [
            jnp.min(rows.offset, where=rows.live, initial=jnp.inf),
            jnp.max(rows.offset, where=rows.live, initial=-jnp.inf),
        ]
        candidates += [(fitted + flat) / 2, *(ones * (objective.anchor - e) for e in extremes)]
    thetas = jnp.stack([jnp.append(candidate, values) for candidate in candidates])

    def losses(part: tuple[Designs, Rows]) -> Array:
        designs, rows = part
        return jax.vmap(lambda t: jnp.sum(objective.row_loss(predictors(designs, t), rows)))(thetas)

    total = objective.sum(losses)
    if objective.penalty is not None:
        total += jnp.sum(dot(thetas, objective.penalty) * thetas, axis=1) / 2
    best = jnp.argmin(jnp.where(jnp.isfinite(total), total, jnp.inf))
    return thetas[jnp.where(insist & jnp.isfinite(total[2]), 2, best)]
