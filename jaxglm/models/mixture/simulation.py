"""Draw from a mixture with given parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.engine.mixture.layout import spread_of
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.models.mixture.parameters import read_parameters
from jaxglm.models.mixture.rows import law_of
from jaxglm.models.mixture.sample import check_membership
from jaxglm.results.response import weights_of
from jaxglm.results.rows import Rows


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

    groups = (
        pd.factorize(frame.extra_columns["group"])[0] if "group" in frame.extra_columns else None
    )
    if predictor is not None:
        check_membership(frame, predictor.design.to_numpy(), groups)
    law = law_of(family, params, Rows.own(frame, weights_of(frame, family)))
    means, support = law.node_means(), family.support
    valid = ((means >= support.lower) & (means <= support.upper)).all(axis=1)
    return (
        law.draw(draws, seed, groups) if valid.all() else (np.where(valid, 0, np.nan)[:, None],) * 2
    )
