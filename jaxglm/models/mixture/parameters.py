"""Read a mixture's parameters from users, and name them for users."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxglm._checks import listing
from jaxglm._pytree import replace
from jaxglm.engine.mixture.layout import Layout, Parameters, spread_of
from jaxglm.engine.mixture.layout import flatten as flatten
from jaxglm.errors import InputError
from jaxglm.families import Family
from jaxglm.formula import ModelFrame
from jaxglm.results.form import Cells, Form, Input


class Catalogue:
    """Names for the entries of flattened `Parameters`, and which of them are distinct.

    Attributes
    ----------
    names : object array
        Such as "x[1]" for component 1's coefficient, or "x" for a shared one.
    places : Parameters
        Each entry's position in the flat vector; for a shared one, that of its first copy.
    free, others : int arrays
        The positions of the free parameters, coefficients first; and of all but the coefficients.
    """

    def __init__(
        self, layout: Layout, columns: Sequence[str], membership: Sequence[str] | None
    ) -> None:
        count = layout.components
        names: list[str] = []

        def add(name: str, varies: bool = True) -> np.ndarray:
            names.extend(f"{name}[{k}]" if varies else name for k in range(count))
            return len(names) - count + varies * np.arange(count)

        coef = np.array([add(*pair) for pair in zip(columns, layout.varying, strict=True)])
        spread = (
            {}
            if layout.spread is None
            else {layout.spread: add(layout.spread, not layout.shared_spread)}
        )
        proportions = add("proportion")
        odds = np.array([add(f"membership {name}") for name in membership or ["Intercept"]])
        self.names = np.array(names, np.object_)
        self.places = Parameters(coef, proportions=proportions, membership=odds, **spread)
        self._constant = membership is None

        own = np.unique(np.concatenate([coef.ravel(), *spread.values()]))
        self.n_coef = len(np.unique(coef))
        self.free = np.append(own, proportions[:-1] if self._constant else odds[:, 1:])
        self.others = np.concatenate(
            [own[self.n_coef :], proportions, odds[: 0 if self._constant else None, 1:].ravel()]
        )

    def parameters(self, estimates: np.ndarray) -> Parameters:
        """From the free parameters. Of `proportions` and `membership`, the unused one is None."""
        flat = np.zeros(len(self.names))
        flat[self.free] = estimates
        params = jax.tree.map(lambda places: flat[places], self.places)
        if not self._constant:
            return params._replace(proportions=None)
        params.proportions[-1] = max(1 - params.proportions.sum(), 0)
        return params._replace(membership=None)

    def form(self, family: Family) -> Form:
        """The inputs are each component's predictor, then its spread, then the free shares."""
        among = np.zeros(len(self.names), int)
        among[self.free] = np.arange(len(self.free))
        places, spread = jax.tree.map(lambda own: among[own], self.places), spread_of(family)
        inputs, count = [Input("", own) for own in places.coef.T], len(places.proportions)
        inputs += [Input(None, [k]) for k in (getattr(places, spread) if spread else ())]
        if self._constant:
            inputs += [Input(None, [k]) for k in places.proportions[:-1]]
        else:
            inputs += [Input("membership", own) for own in places.membership.T[1:]]
        picks = np.eye(len(inputs))
        shares, none = picks[len(inputs) - count + 1 :], np.zeros(len(inputs))
        cells = Cells(family, picks[:count], {spread: picks[count : 2 * count]} if spread else {})
        if not self._constant:
            return Form(inputs, replace(cells, odds=np.vstack([none, shares])))
        masses = np.vstack([shares, -shares.sum(axis=0)])
        return Form(inputs, replace(cells, base=np.eye(count)[-1], masses=masses))


def read_parameters(
    given: Mapping[str, Any], frame: ModelFrame, components: int, spread: str | None
) -> Parameters:
    """Check the values under the names of `Parameters`. `coef` is required."""
    membership = frame.extra_predictors.get("membership")
    allowed = [
        "coef",
        *[spread] * (spread is not None),
        "proportions",
        *["membership"] * (membership is not None),
    ]
    given = {name: value for name, value in given.items() if value is not None}
    if "coef" not in given or given.keys() - set(allowed):
        raise InputError(
            f"This mixture takes values for {listing(allowed)}, of which coef is required, but "
            f"was given {listing(list(given)) or 'none'}."
        )
    values = {"coef": _table("coef", given["coef"], frame.predictor.columns, components)}
    if membership is not None and "membership" in given:
        values["membership"] = _table(
            "membership", given["membership"], membership.columns, components
        )
    for name in {spread, "proportions"} & given.keys():
        assert name is not None
        vector = _numbers(given[name])
        least = "zero or positive" if name == "alpha" else "positive"
        sound = np.isfinite(vector) & (vector >= 0 if name == "alpha" else vector > 0)
        if vector.shape not in ((components,), ()) or not sound.all():
            raise InputError(
                f"{name} must hold a {least} number for each of the {components} components."
            )
        values[name] = vector * np.ones(components)
    if "proportions" in values:
        if abs((total := values["proportions"].sum()) - 1) > 0.01:
            raise InputError(f"The proportions must add up to 1, not to {total:g}.")
        values["proportions"] /= total
    return Parameters(**values)


def read_posterior(given: Any, frame: ModelFrame, components: int) -> np.ndarray:
    """(n, K) probabilities on the used rows, from labels or probabilities on all rows."""
    if isinstance(given, str) or np.ndim(given) == 1:
        codes, labels = pd.factorize(frame.column(given, "posterior"), sort=True)
        if len(labels) != components:
            raise InputError(
                f"posterior has {len(labels)} distinct labels for {components} components."
            )
        chances = np.eye(components)[codes]
    else:
        chances, shape = _numbers(given), (len(frame.used), components)
        if chances.shape != shape:
            raise InputError(f"posterior must be a label for each row, or have shape {shape}.")
        chances = chances[frame.used]
        if (wrong := ~((chances >= 0).all(axis=1) & (abs(chances.sum(axis=1) - 1) < 0.01))).any():
            raise InputError(
                f"posterior is not a set of probabilities in {frame.describe_rows(wrong)}."
            )
    if "group" in frame.extra_columns:
        chances = (
            pd.DataFrame(chances)
            .groupby(pd.factorize(frame.extra_columns["group"])[0])
            .transform("mean")
            .to_numpy()
        )
    return chances / chances.sum(axis=1, keepdims=True)


def _table(name: str, given: Any, columns: Sequence[str], components: int) -> np.ndarray:
    need = (
        f"{name} must have a row for each of {listing(columns, 30)}, with a finite number for each "
        f"of the {components} components."
    )
    if isinstance(given, pd.DataFrame):
        # A fit marks aliased columns by NaN, and takes them as 0.
        given = dict(
            zip(
                given.index,
                np.nan_to_num(_numbers(given), posinf=np.inf, neginf=np.inf),
                strict=True,
            )
        )
    if isinstance(given, Mapping):
        if set(given) != set(columns):
            raise InputError(f"{need} It names {listing(list(given), 30)}.")
        rows = (_numbers(given[column]) for column in columns)
        given = [np.full(components, row) if row.ndim == 0 else row for row in rows]
    values = np.atleast_2d(_numbers(given))
    if values.shape != (len(columns), components) or not np.isfinite(values).all():
        raise InputError(need)
    return values


def _numbers(given: Any) -> np.ndarray:
    """A float array; NaN for what is none, which the callers refuse in their own words."""
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        return np.array(np.nan)
