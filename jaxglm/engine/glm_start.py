"""Start values that give every row a valid mean."""

from jax import Array

from jaxglm._pytree import replace
from jaxglm.engine.basis import Basis
from jaxglm.engine.design import dot
from jaxglm.engine.glm_objective import GLMObjective, Rows
from jaxglm.engine.kernel import on_arrays, on_rows
from jaxglm.engine.namespace import each, stop_gradient, xp
from jaxglm.engine.objective import Designs, predictors, slopes
from jaxglm.families.base import Family
from jaxglm.families.links import IDENTITY, Log


def average_response(rows: Rows) -> Array:
    mass = rows.weights * rows.frequencies
    return xp.sum(mass * xp.where(rows.live, rows.y, 0)) / xp.sum(mass)


def with_valid_responses(rows: Rows) -> Rows:
    """Give the rows that do not count a response that cannot turn a sum into NaN."""
    stand_in = stop_gradient(average_response(rows))
    return replace(rows, y=xp.where(rows.live, rows.y, stand_in))


def typical_predictor(rows: Rows, family: Family) -> Array:
    """The linear predictor of a valid mean near the average response."""
    return predictor_near(average_response(rows), xp.sum(rows.weights * rows.frequencies), family)


def predictor_near(average: Array, total_weight: Array, family: Family) -> Array:
    return linked_start(family, average, xp.minimum(total_weight, 1e4), average)


def linked_start(family: Family, y: Array, weights: Array, average: Array) -> Array:
    """The linear predictor of a valid mean near each response."""
    return on_rows(_linked_start, family, y, weights, average)


def _linked_start(family: Family, y: Array, weights: Array, average: Array) -> Array:
    return family.link(family.initial_mean(y, weights, average))


def initial_parameters(rows: Rows, family: Family, eta: Array | None) -> Array:
    """Start values for the family's estimated parameters, with a rough fit at hand or without."""
    if not family.estimated:
        return xp.zeros(0, rows.y.dtype)
    values = initial_values(rows, family, eta)
    return xp.array([values[parameter.name] for parameter in family.estimated], rows.y.dtype)


def initial_values(rows: Rows, family: Family, eta: Array | None) -> dict[str, Array]:
    return on_arrays(
        type(family).initial_values, family, rows.y, eta, rows.weights, rows.frequencies
    )


def scoring_equations(rows: Rows, family: Family, eta: Array) -> tuple[Array, Array, Array]:
    """w and wz of the reweighted least squares X'WXβ = X'Wz at `eta`, and Pearson's X² there."""
    mass, (information, slope) = (
        rows.weights * rows.frequencies,
        on_rows(_score, family, rows.y, eta),
    )
    pearson = xp.sum(mass * slope**2 / xp.where(information > 0, information, 1))
    return mass * information, mass * (information * (eta - rows.offset) - slope), pearson


def _score(family: Family, y: Array, eta: Array) -> tuple[Array, Array]:
    (slope,) = slopes(lambda eta: family.unit_deviance(y, eta[0]) / 2, (eta,))
    return family.information(eta), slope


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
    linked = linked_start(family, rows.y, rows.weights, average_response(rows))
    targets = xp.stack([linked - rows.offset, xp.ones_like(linked), guess], axis=1)
    weighted = xp.where(rows.live[:, None], basis_weights[:, None] * targets, 0)
    fitted, ones, guessed = basis.least_squares(design.rmatvec(weighted)).T

    mean_offset = xp.sum(basis_weights * rows.offset) / xp.sum(basis_weights)
    flat = ones * (objective.anchor - mean_offset)
    candidates = [fitted, flat, guessed]
    unrestricted = family.link.unit_interval or (
        (family.link == Log() and family.support.upper > 1)
        or (family.link == IDENTITY and family.support.lower < 0)
    )
    if not unrestricted:
        extremes = [
            xp.min(rows.offset, where=rows.live, initial=xp.inf),
            xp.max(rows.offset, where=rows.live, initial=-xp.inf),
        ]
        candidates += [(fitted + flat) / 2, *(ones * (objective.anchor - e) for e in extremes)]
    thetas = xp.stack([xp.append(candidate, values) for candidate in candidates])

    def losses(part: tuple[Designs, Rows]) -> Array:
        designs, rows = part
        return each(lambda t: objective.losses(predictors(designs, t), rows).sum(), thetas)

    total = objective.sum(losses)
    if objective.penalty is not None:
        total += xp.sum(dot(thetas, objective.penalty) * thetas, axis=1) / 2
    best = xp.argmin(xp.where(xp.isfinite(total), total, xp.inf))
    return thetas[xp.where(insist & xp.isfinite(total[2]), 2, best)]
