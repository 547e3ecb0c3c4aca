"""How a censored model's predictions respond to each variable of the data, through the formula."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.engine.design import Design
from jaxglm.engine.rowwise import times
from jaxglm.errors import InputError
from jaxglm.families import links
from jaxglm.formula import ModelFrame
from jaxglm.results.quantity import Quantity, Setting

#: Central differences over this share of a scale balance rounding against curvature.
_STEP = 1e-5


class Change(NamedTuple):
    """Two versions of the data. `step` is their distance in each row, or None between levels."""

    name: str
    before: pd.DataFrame
    after: pd.DataFrame
    step: np.ndarray | None


def changes(frame: ModelFrame, data: pd.DataFrame) -> Iterator[Change]:
    """A small step in each numeric variable, and each level of a factor against its first."""
    for name in frame.variables:
        own = frame.data[name][frame.used]
        factors = [f for f in frame.predictor.factors if name in f.variable.columns]
        coded = [f.levels for f in factors if f.levels is not None]
        numeric = pd.api.types.is_numeric_dtype(own) and not pd.api.types.is_bool_dtype(own)
        if not coded and not pd.api.types.is_bool_dtype(own):
            x, known = (
                pd.to_numeric(v).to_numpy(float, na_value=np.nan) for v in (data[name], own)
            )
            size = np.full(len(x), known.std() or 1.0)
            if (known > 0).all():  # It may stand under a logarithm.
                size = np.where(x > 0, np.minimum(size, x), size)
            step = np.maximum(_STEP * size, 1e3 * np.spacing(np.abs(x)))
            before, after = x - step, x + step
            yield Change(name, _with(data, name, before), _with(data, name, after), after - before)
            continue
        values = own.drop_duplicates().sort_values().tolist()
        if numeric and coded and len(values) > max(map(len, coded)):
            raise InputError(
                f"The formula cuts `{name}` into classes, so it has neither a slope nor levels of "
                "its own. Put the classes into a column of the data, and fit again."
            )
        first, *others = next((v for v in coded if set(v) == set(values)), values)
        for level in others:
            yield Change(
                f"{name}[{level}]", _with(data, name, first), _with(data, name, level), None
            )


class Side(NamedTuple):
    """One version of the rows: its design and linear predictor."""

    design: Design
    eta: np.ndarray


class Model(NamedTuple):
    """A prediction on some rows, and each row's share in an average."""

    frame: ModelFrame
    coef: np.ndarray
    quantity: Quantity
    setting: Setting
    shares: np.ndarray

    def effects(
        self, data: pd.DataFrame, here: Side, offset: np.ndarray, with_gradients: bool
    ) -> tuple[pd.DataFrame, list[np.ndarray]]:
        """Each row's effect of each variable, and the gradients of their averages."""
        # An offset that was passed as an argument does not move with any variable.
        held = 0.0 if "offset" in self.frame.arguments else None
        rows_of = partial(self.frame.new_rows, weights=1.0, offset=held)
        fixed = offset - rows_of(data).offset
        slope = self.quantity.slopes(here.eta, self.setting)[:, 0]
        bend = self._bend(here.eta) if with_gradients else np.zeros(0)

        effects, gradients = {}, []
        for change in changes(self.frame, data):
            before, after = rows_of(change.before), rows_of(change.after)
            if change.step is None:
                first, second = (
                    Side(rows.design, times(rows.design, self.coef) + rows.offset + fixed)
                    for rows in (before, after)
                )
                effects[change.name] = self._values(second) - self._values(first)
                if with_gradients:
                    gradients.append(self._average_gradient(second) - self._average_gradient(first))
                continue
            tangent = (after.design.to_numpy() - before.design.to_numpy()) / change.step[:, None]
            rate = tangent @ self.coef + (after.offset - before.offset) / change.step
            effects[change.name] = slope * rate
            if with_gradients:
                gradient = _gradient(here.design, (self.shares * rate)[:, None] * bend)
                gradient[: len(self.coef)] += (self.shares * slope) @ tangent
                gradients.append(gradient)
        return pd.DataFrame(effects, range(len(data))), gradients

    def _values(self, side: Side) -> np.ndarray:
        return self.quantity.values(side.eta, self.setting)

    def _average_gradient(self, side: Side) -> np.ndarray:
        slopes = self.quantity.slopes(side.eta, self.setting)
        return _gradient(side.design, self.shares[:, None] * slopes)

    def _bend(self, eta: np.ndarray) -> np.ndarray:
        """The slopes' derivatives in η. Differences spare a large compilation, and are enough
        for a standard error."""
        family = self.quantity.family
        if family.link == links.IDENTITY and family.support.lower < 0:
            scale: Any = np.sqrt(family.dispersion / self.setting.weights)
        else:
            scale = np.abs(eta) if isinstance(family.link, links.Power) else 1.0
        up, down = eta + _STEP * scale, eta - _STEP * scale
        rise = self.quantity.slopes(up, self.setting) - self.quantity.slopes(down, self.setting)
        return rise / (up - down)[:, None]


def _gradient(design: Design, slopes: np.ndarray) -> np.ndarray:
    """From each row's derivatives in η and in the other parameters to their total gradient."""
    return np.append(slopes[:, 0] @ design.to_numpy(), slopes[:, 1:].sum(axis=0))


def _with(data: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
    changed = data.copy(deep=False)
    changed[name] = values
    return changed
