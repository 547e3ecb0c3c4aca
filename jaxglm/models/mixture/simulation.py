"""Draw from a mixture with given parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxglm.engine.mixture.layout import spread_of
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.models.mixture.parameters import read_parameters
from jaxglm.models.mixture.problem import Units, check_membership
from jaxglm.models.mixture.rows import MixtureRows


def draw_mixture(
    frame: ModelFrame, family: Family, given: Mapping[str, Any], draws: int, seed: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """(n, draws) responses before any censoring, and their components. An invalid mean gives NaN.

    `given` has the user's values, or None, under the names of `Parameters`. The frame's extra
    formula "membership" and extra column "group" are those of `jaxglm.mixture`.
    """
    predictor, odds = frame.extra_predictors.get("membership"), given.get("membership")
    if not (predictor is None) == (odds is None) != (given.get("proportions") is None):
        raise InputError("Give either proportions=, or membership= together with membership_coef=.")
    if (spread := spread_of(family)) is not None and given.get(spread) is None:
        raise InputError(f"To simulate from {family.name}, give {spread}= for each component.")
    shares = given["proportions"] if odds is None else odds
    lines = (
        shares.values() if isinstance(shares, Mapping) else np.atleast_2d(np.array(shares, object))
    )
    params = read_parameters(given, frame, max(map(np.size, lines), default=1), spread)

    units, membership = Units.of(frame, family), None
    if predictor is not None:
        membership = predictor.design.to_numpy()
        check_membership(frame, membership, units)
    X = frame.predictor.design.to_numpy()
    return MixtureRows(family, params, X, membership, frame.offset, units).draw(draws, seed)
