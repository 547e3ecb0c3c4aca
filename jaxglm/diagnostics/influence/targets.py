"""What a search for fragility follows as rows go: a coefficient, or an average marginal effect."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxglm._checks import listing
from jaxglm.diagnostics.influence.reweighting import standard_errors
from jaxglm.errors import InputError
from jaxglm.formula.changes import Variables
from jaxglm.results.fitted import Fitted
from jaxglm.results.marginal_effects import Effects
from jaxglm.results.refit import determined
from jaxglm.results.surface import Surface


class Reading(NamedTuple):
    """A target in one fit. Its `estimate` is NaN where the fit does not determine it.

    `gradient` is in the estimates. `direct()` is each row's pull while those stay as they are.
    """

    estimate: float
    se: float
    gradient: np.ndarray
    direct: Callable[[], Any] = lambda: 0.0


Target = Callable[[Fitted], Reading]


def position_of(fit: Fitted, term: Any) -> int:
    """That of a coefficient with an estimate."""
    names = list(fit.estimates.index[: fit.n_coef])
    if not isinstance(term, str) or term not in names:
        raise InputError(f"There is no coefficient {term!r}. Choose one of {listing(names)}.")
    if np.isnan(fit.estimate.values[names.index(term)]):
        raise InputError(f"{term} has no estimate, because the other columns explain it.")
    return names.index(term)


def coefficient(fit: Fitted, term: Any) -> Target:
    j = position_of(fit, term)
    gradient = 1.0 * (np.arange(len(fit.estimates)) == j)

    def read(rest: Fitted) -> Reading:
        estimate = determined(fit, rest.model, rest.estimate)[j]
        return Reading(estimate, standard_errors(rest)[j], gradient)

    return read


def effect(fit: Fitted, term: Any) -> Target:
    """A row of `jaxglm.marginal_effects`, averaged over the rows that are left."""
    fit.require("response")
    known = Variables(fit.frame)
    names = [n for n in known.names if isinstance(term, str) and term.startswith(n)]
    names = [n for n in names if term == n or term.startswith(f"{n}[")][-1:]
    whole = Effects(Surface.on_scale(fit, "response"), fit.rows())
    found = whole.averages(names, {})
    whole.announce()
    if not isinstance(term, str) or term not in found:
        raise InputError(
            f"There is no effect {term!r}. Name a row of jaxglm.marginal_effects(fit): a number "
            f"such as 'x', or a level such as 'g[b]'. The variables are {listing(known.names)}."
        )
    if len(found[term]) > 1:
        raise InputError("Each level of the response has its own effect. Take a coefficient.")
    if np.isnan(found[term][0, 0]):
        raise InputError(f"The effect {term} is not estimable.")

    def read(rest: Fitted) -> Reading:
        effects = Effects(surface := Surface.on_scale(rest, "response"), rest.rows())
        effects.variables = known  # Levels keep their order, even if one has gone.
        estimate, *gradient = effects.averages(names, {})[term][0]

        def direct() -> np.ndarray:
            gaps = np.nan_to_num(effects.by_row(names)[term][0] - estimate)
            return gaps * effects.shares / rest.nobs

        has_errors = not np.isnan(standard_errors(rest)).all()
        se = float(np.linalg.norm(gradient @ surface.root)) if has_errors else np.nan
        return Reading(estimate, se, np.array(gradient[: len(rest.estimates)]), direct)

    return read
