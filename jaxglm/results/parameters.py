"""The parameters of a family beside μ: where a fit keeps each, and its value in any row."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglm.engine.kernel import on_rows
from jaxglm.engine.rowwise import times
from jaxglm.families.base import Parameter
from jaxglm.families.links import Link
from jaxglm.formula import ModelFrame
from jaxglm.results.fitted import Fitted
from jaxglm.results.rows import Rows


class Part(NamedTuple):
    """A parameter and its `places` among the estimates. `role` names its formula, if it has one."""

    parameter: Parameter
    places: slice
    role: str | None

    def predictor(self, rows: Rows, values: np.ndarray) -> np.ndarray:
        """Its linear predictor, from (P,) estimates or from each row's own, (n, P)."""
        assert self.role is not None
        design, coef = rows.predictors[self.role], np.nan_to_num(values[..., self.places])
        eta = times(design, coef) if coef.ndim == 1 else np.sum(design.to_numpy() * coef, axis=1)
        return eta + rows.source.extra_offsets.get(self.role, 0.0)

    def inverse(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameter at this linear predictor, and its slope."""
        return on_rows(_inverse, None, eta, link=self.parameter.link)

    def value(self, rows: Rows, values: np.ndarray) -> Any:
        """A number, or an (n, 1) array where it differs from row to row."""
        if self.role is not None:
            return self.inverse(self.predictor(rows, values))[0][:, None]
        return values[:, self.places] if values.ndim == 2 else float(values[self.places.start])

    def gradient(self, rows: Rows, values: np.ndarray) -> np.ndarray:
        """The derivatives of each row's value in the estimates at `places`."""
        if self.role is None:
            return np.ones((len(rows.offset), 1))
        slope = self.inverse(self.predictor(rows, values))[1]
        return slope[:, None] * rows.predictors[self.role].to_numpy()


def role_of(name: str) -> str:
    """The key of a parameter's formula in a frame."""
    return f"{name}_formula"


def names_of(frame: ModelFrame, parameter: Parameter) -> list[str]:
    """The names of a parameter's estimates."""
    if (own := frame.extra_predictors.get(role_of(parameter.name))) is None:
        return [parameter.name]
    return [f"{parameter.label}: {column}" for column in own.columns]


def parts_of(fitted: Fitted) -> dict[str, Part]:
    """The family's parameters that are among the estimates."""
    others, parts = list(fitted.estimates.index[fitted.n_coef :]), {}
    for parameter in fitted.requested.unknown:
        names, role = names_of(fitted.frame, parameter), role_of(parameter.name)
        if names[0] in others:
            first = fitted.n_coef + others.index(names[0])
            own = role if role in fitted.frame.extra_predictors else None
            parts[parameter.name] = Part(parameter, slice(first, first + len(names)), own)
    return parts


def _inverse(_: None, eta: Any, link: Link) -> Any:
    return jax.jvp(link.inverse, (eta,), (jax.numpy.ones_like(eta),))
