"""Check that a response suits its family."""

import numpy as np

from jaxglm.engine.model import Weights
from jaxglm.errors import DataWarning, InputError
from jaxglm.families import Family, Poisson
from jaxglm.families.categories import Categorical
from jaxglm.formula import ModelFrame
from jaxglm.results.notes import Note


def weights_of(frame: ModelFrame, family: Family) -> Weights:
    return Weights.of(family, frame.weights, frame.response.trials)


def levels_for(family: Family) -> str | None:
    """How a frame must read the response of this family."""
    if not isinstance(family, Categorical):
        return None
    return "ordered" if family.ordered else "nominal"


def with_levels(frame: ModelFrame, family: Family) -> Family:
    """The family, knowing the response's levels if it needs them."""
    if isinstance(family, Categorical):
        (family := family.with_levels(frame.response.levels))._require_support()
    return family


def check_response(frame: ModelFrame, family: Family) -> list[Note]:
    """Refuse a response that the family cannot have; return notes on one that is doubtful."""
    family = with_levels(frame, family)
    response, support = frame.response, family.support
    y, name = response.values, response.name
    if response.is_censored:  # its bounds are checked where they are made
        return [Note(doubt, DataWarning) for doubt in response.doubts]
    if response.trials is not None and support.upper != 1 and family.weights_are != "trials":
        raise InputError(
            f"`{name}` gives successes and failures, which {family.name} cannot model. "
            "Use Binomial or QuasiBinomial; or, to fit several responses on the same terms, "
            "glm_many('~ x', data, responses=['y1', 'y2'])."
        )
    if (outside := support.excludes(y)).any():
        raise InputError(
            f"{family.name} needs `{name}` to be {support.description}, but it is "
            f"{y[outside][0]:g} in {frame.describe_rows(outside)}. {_way_out(family, y)}"
        )
    if not family.discrete:
        return []
    binomial = family.weights_are == "trials"
    weights = weights_of(frame, family)
    trials = weights.shape
    counted = binomial and (response.trials is not None or "weights" in frame.arguments)
    fractional = is_fractional(y * trials) | is_fractional(trials) if counted else is_fractional(y)
    # A Poisson rate with its exposure as the weight is the model of the count with an offset.
    is_rate = isinstance(family, Poisson) and not is_fractional(y * weights.prior).any()
    if is_rate or not fractional.any():
        return []
    what, remedy = (f"`{name}`", "QuasiPoisson, or model counts with offset(log(exposure))")
    if binomial:
        what, remedy = ("The number of successes", "QuasiBinomial, or give the trials as weights=")
    message = (
        f"{what} is not a whole number in {frame.describe_rows(fractional)}, so the "
        f"log-likelihood, AIC and standard errors are not those of real counts. Use {remedy}."
    )
    return [Note(message, DataWarning)]


def is_fractional(values: np.ndarray) -> np.ndarray:
    whole = np.rint(values)
    differs = whole != values
    return np.abs(values - whole) > 1e-7 + 1e-14 * np.abs(values) if differs.any() else differs


def _way_out(family: Family, y: np.ndarray) -> str:
    if family.name == "Beta":
        return (
            "For exact zeros use Hurdle(Beta()), and for counts of successes BetaBinomial. For "
            "proportions that reach 0 and 1, QuasiBinomial models the mean."
        )
    if family.predicts_mean:
        return "Correct or drop those rows, or change the family or its limits."
    if family.support.upper == 1:
        return (
            "For counts of successes write cbind(successes, failures) as the response, or give "
            "proportions with the number of trials as weights=."
        )
    if y.min() == 0:
        return (
            "For exact zeros use Tweedie or Hurdle; for values below a detection limit use "
            "jaxglm.censored_glm."
        )
    return "Correct those rows, or use a family that allows them, such as Gaussian."
