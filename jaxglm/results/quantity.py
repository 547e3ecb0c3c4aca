"""What can be predicted about a response that is recorded between two limits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxglm._pytree import record, static
from jaxglm.engine.design import Design
from jaxglm.engine.rowwise import by_cell, times
from jaxglm.families import Family
from jaxglm.families.censoring import truncated_mean, truncated_moments

#: Each kind of prediction, and the name of the Series that holds it.
KINDS = {
    "latent": "latent mean",
    "median": "latent median",
    "observed": "observed mean",
    "uncensored": "uncensored mean",
    "censoring": "probability of censoring",
}
#: The kinds that depend on the limits.
LIMITED = ("observed", "uncensored", "censoring")


class Setting(NamedTuple):
    """All that a prediction needs of each row, apart from its linear predictor."""

    weights: Any
    left: Any
    right: Any


@record
class Quantity:
    """One kind of prediction under a fitted family; `estimated` names the family's estimates."""

    family: Family
    kind: str = static()
    estimated: tuple[str, ...] = static()

    def values(self, eta: np.ndarray, setting: Setting) -> np.ndarray:
        return by_cell(value_of, self, eta, *setting)

    def slopes(self, eta: np.ndarray, setting: Setting) -> np.ndarray:
        """Derivatives (n, 1 + k) in the linear predictor and in the `estimated` parameters."""
        return by_cell(_slopes, self, eta, *setting)

    def interval(
        self, estimate: np.ndarray, margin: np.ndarray, setting: Setting
    ) -> tuple[np.ndarray, np.ndarray]:
        """A Wald interval, formed on a scale on which it cannot leave the possible range."""
        support = self.family.support
        top = support.upper if self.family.predicts_mean else np.inf
        lower, upper = np.broadcast_arrays(support.lower, top, estimate)[:2]
        if self.kind == "censoring":
            lower, upper = np.zeros_like(estimate), np.ones_like(estimate)
        elif self.kind in LIMITED:
            lower, upper = np.maximum(lower, setting.left), np.minimum(upper, setting.right)
        # A log for each finite end, which makes a logit if there are two.
        below, above = estimate - lower, upper - estimate
        ends = []
        with np.errstate(all="ignore"):
            for shift in (-margin, margin):
                odds = np.log(below / above) + shift * (1 / below + 1 / above)
                end = np.select(
                    [(below <= 0) | (above <= 0), np.isinf(below) & np.isinf(above)],
                    [estimate, estimate + shift],
                    np.select(
                        [np.isinf(above), np.isinf(below)],
                        [
                            lower + below * np.exp(shift / below),
                            upper - above * np.exp(-shift / above),
                        ],
                        lower + (upper - lower) * special.expit(odds),
                    ),
                )
                ends.append(end)
        return ends[0], ends[1]


def standard_errors(design: Design, slopes: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The delta method, from `Quantity.slopes` and a root of the estimates' covariance."""
    p = design.shape[1]
    return np.linalg.norm(
        slopes[:, :1] * times(design, root[:p]) + slopes[:, 1:] @ root[p:], axis=1
    )


def expected_value(family: Family, eta: Array, weights: Array, lower: Array, upper: Array) -> Array:
    """E(Y | bounds) under the family's own dispersion."""
    return truncated_mean(family, lower, upper, eta, family.dispersion, weights)


def value_of(quantity: Quantity, eta: Array, weights: Array, left: Array, right: Array) -> Array:
    family, kind = quantity.family, quantity.kind
    if kind == "median":
        return family.link.inverse(eta)
    if kind == "latent":
        return family.mean(eta, family.dispersion, weights)

    # A value at a limit is censored, so the counts that are not lie strictly between.
    lower, upper = left, right
    if family.discrete:
        lower, upper = jnp.maximum(jnp.floor(left) + 1, 0), jnp.ceil(right) - 1
    empty = (lower > upper) | ((upper <= family.support.lower) & (not family.discrete))
    parameters = eta, family.dispersion, weights
    inside = jnp.where(empty, -jnp.inf, lower), jnp.where(empty, jnp.inf, upper)
    if kind == "uncensored":
        return jnp.where(empty, jnp.nan, truncated_mean(family, *inside, *parameters))

    limits = jnp.stack([left, upper if family.discrete else right])
    has_left = (left > family.support.lower) | ((left == 0) & family.discrete)
    present = jnp.stack([has_left, right < jnp.inf])
    log_cdf, log_sf = family.log_tails(jnp.where(present, limits, 1), *parameters)
    chances = jnp.where(present, jnp.exp(jnp.stack([log_cdf[0], log_sf[1]])), 0)
    if kind == "censoring":
        return chances[0] + chances[1]
    log_mass, mean = truncated_moments(family, *inside, *parameters)
    at_limits = chances * jnp.where(present, jnp.stack([left, right]), 0)
    return at_limits[0] + at_limits[1] + jnp.where(empty, 0, jnp.exp(log_mass) * mean)


def _slopes(quantity: Quantity, eta: Array, *setting: Array) -> Array:
    family, names = quantity.family, quantity.estimated

    def shifted(shift: Array) -> Array:
        values = {name: family.value_of(name) + shift[k] for k, name in enumerate(names, 1)}
        return value_of(
            Quantity(family.with_values(values), quantity.kind, ()), eta + shift[0], *setting
        )

    return jax.jacfwd(shifted)(jnp.zeros(1 + len(names), eta.dtype))
