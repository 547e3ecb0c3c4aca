"""Draw responses from given parameters, for simulation studies."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxglm._runtime import double_precision
from jaxglm.errors import InputError
from jaxglm.families import Family, as_family
from jaxglm.formula import build_frame, quote
from jaxglm.formula.padding import pad
from jaxglm.formula.table import snapshot
from jaxglm.models.base import check_count, listing
from jaxglm.models.censoring import censor, check_limits, limit_argument
from jaxglm.models.intercept_problem import Groups
from jaxglm.models.response import is_fractional
from jaxglm.models.rowwise import as_arrays, times
from jaxglm.models.simulation import check_draws, random_key


@double_precision
def simulate(
    formula: str,
    data: Any,
    family: Family | str,
    *,
    coef: Any,
    n: int = 1,
    seed: int | None = None,
    left: Any = -np.inf,
    right: Any = np.inf,
    intercept_sd: float = 0.0,
    group: Any = None,
    weights: Any = None,
    offset: Any = None,
) -> pd.DataFrame:
    """Draw `n` responses for each row of `data`, as columns, from a model that you specify.

    Parameters
    ----------
    formula : str
        Without a response, such as ``"~ x + C(site)"``.
    family : Family or str
        With all its parameters set, such as ``Gamma(link="log", dispersion=0.3)``.
    coef : sequence, dict or Series
        In the order of the design's columns, or by their names.
    left, right : number, column name or array
        Values beyond a limit are recorded at it, as ``censored(y, left=, right=)`` reads them.
    intercept_sd : float
        Of a normal random intercept for each `group`, or else for each row.
    weights, offset : column name or array, optional
        As in `jaxglm.glm`. Binomial draws are proportions of `weights` trials.
    """
    family, table = as_family(family), snapshot(data)
    if not (isinstance(formula, str) and formula.strip().startswith("~")):
        raise InputError(f"The formula must have no response, as in '~ x', not {formula!r}.")
    unset = [p.name for p in family.estimated] + ["dispersion"] * (family.dispersion is None)
    if unset:
        raise InputError(f"To simulate, give {family.name} a value for {unset[0]}=.")
    if not (isinstance(intercept_sd, int | float | np.number) and 0 <= intercept_sd < np.inf):
        raise InputError(f"intercept_sd must be zero or a positive number, not {intercept_sd!r}.")
    blank = "y" + "_" * max(map(len, table.columns), default=0)
    frame = build_frame(
        f"{quote(blank)} {formula}",
        table.assign(**{blank: 0.0}),
        weights=weights,
        offset=offset,
        extra_columns={"group": group},
    )
    if family.weights_are == "trials" and (rows := is_fractional(frame.weights)).any():
        raise InputError(f"The number of trials is not whole in {frame.describe_rows(rows)}.")
    limits = [
        limit_argument(*side, table)[frame.used] for side in (("left", left), ("right", right))
    ]
    check_limits(limits[0], limits[1], frame)
    eta = times(frame.predictor.design, _ordered(coef, frame.predictor.columns)) + frame.offset

    def intercepts(rng: np.random.Generator, size: int) -> np.ndarray:
        return intercept_sd * rng.standard_normal(size)

    draws = draw_around(family, eta, frame.weights, Groups.of(frame).codes, intercepts, n, seed)
    if (invalid := np.isnan(draws).any(axis=1)).any():
        raise InputError(
            f"The {family.link.name} link gives a mean that is not {family.support.description} "
            f"in {frame.describe_rows(invalid)}. Change the coefficients or the link."
        )
    return frame.expand(censor(draws, *limits), columns=range(draws.shape[1]))


def generator(seed: int | None) -> np.random.Generator:
    """A stream that is independent of the one that NumPy or JAX starts from the same seed."""
    seed = None if seed is None else check_count("seed", seed, least=0)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))


def draw_around(
    family: Family,
    eta: np.ndarray,
    weights: np.ndarray,
    codes: np.ndarray,
    intercepts: Callable[[np.random.Generator, int], np.ndarray],
    draws: int,
    seed: int | None,
) -> np.ndarray:
    """(n, draws) responses, with new `intercepts` of the groups `codes` in each column."""
    result = np.empty((len(eta), check_draws(draws, len(eta))))
    rng, key, count = generator(seed), random_key(seed), int(codes.max()) + 1
    family, weights = as_arrays(family), pad(weights)
    for j in range(draws):
        shifted = pad(eta + intercepts(rng, count)[codes])
        result[:, j] = np.asarray(_draw(family, key, j, shifted, weights))[: len(eta)]
    return result


@jax.jit
def _draw(family: Family, key: jax.Array, index: int, eta: jax.Array, weights: jax.Array) -> Any:
    mean, support = family.link.inverse(eta), family.support
    draw = family.sample(jax.random.fold_in(key, index), eta, family.dispersion, weights)
    return jax.numpy.where((mean >= support.lower) & (mean <= support.upper), draw, np.nan)


def _ordered(coef: Any, columns: tuple[str, ...]) -> np.ndarray:
    need = f"coef must hold a finite number for each of the columns {listing(columns, 30)}."
    if isinstance(coef, Mapping | pd.Series):
        if set(coef.keys()) != set(columns):
            raise InputError(f"{need} It names {listing(list(coef.keys()), 30)}.")
        coef = [coef[name] for name in columns]
    values = np.atleast_1d(coef)
    if (
        values.shape != (len(columns),)
        or values.dtype.kind not in "fiu"
        or not np.isfinite(values).all()
    ):
        raise InputError(need)
    return values.astype(float)
