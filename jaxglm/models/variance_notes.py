"""Check the input of a fit with a variance function of its own, and word what is doubtful."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm._compile import staged
from jaxglm._pytree import replace
from jaxglm.engine import elementwise
from jaxglm.engine.glm import Solution
from jaxglm.engine.glm_objective import Rows
from jaxglm.engine.glm_start import initial_parameters
from jaxglm.engine.model import Model
from jaxglm.engine.namespace import xp
from jaxglm.engine.rowwise import as_arrays, rowwise
from jaxglm.engine.status import Status, is_converged
from jaxglm.engine.variance_search import VarianceSolution, has_eql
from jaxglm.errors import BoundaryWarning, ConvergenceWarning, InputError, PrecisionWarning
from jaxglm.families import Family
from jaxglm.families.base import PROPORTION
from jaxglm.families.custom_variance import VarianceFunction
from jaxglm.families.quasi import Quasi, needs_correction
from jaxglm.families.tweedie import Tweedie
from jaxglm.formula import ModelFrame
from jaxglm.results.notes import Note
from jaxglm.results.response import weights_of

_has_eql = staged(has_eql)


def check_variance(frame: ModelFrame, model: Model) -> list[Note]:
    """Refuse responses that the variance function cannot serve; note a correction of V(y)."""
    family, y, name = model.family, frame.response.values, frame.response.name
    edge = family.support.on_edge(y)
    own = isinstance(family.variance, VarianceFunction)
    if not isinstance(family, Quasi | Tweedie) or not (edge.any() or own):
        return []
    try:
        variance, deviance, corrected = rowwise(_at_start, _started(family, y[:1]), y, y.mean())
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "The variance function cannot be traced by JAX. Write it with jax.numpy, and with "
            "jnp.where in place of `if`."
        ) from error
    if own and (bad := ~edge & ~((variance > 0) & np.isfinite(variance))).any():
        raise InputError(
            f"The variance function must be positive and finite at every response, but it is "
            f"{variance[bad][0]:g} in {frame.describe_rows(bad)}. Check its support= and start=."
        )
    if (bad := edge & ~np.isfinite(deviance)).any():
        raise InputError(
            f"`{name}` is {y[bad][0]:g} in {frame.describe_rows(bad)}, where the deviance of "
            f"{family!r} is infinite. Such responses need a variance that vanishes there more "
            "slowly than a square: use an exponent below 2, or leave it None."
        )
    if not (isinstance(family, Quasi) and family.estimated and corrected.any()):
        return []
    where = f"V(y) = 0 in {frame.describe_rows(corrected)}"
    proportions = family.support == PROPORTION
    if not _has_eql(model.rows, _started(as_arrays(family), y[:1])):
        choices = (
            "`{}` is not a count. Use Tweedie, which has a likelihood for exact zeros; for rates, "
            "model the counts with offset(log(exposure))"
        )
        if proportions:
            choices = (
                "`{}` is not a share of several known trials. Write it as cbind(successes, "
                "failures) or give the trials as weights=; for 0/1 data use Binomial"
            )
        raise InputError(
            f"{where}, which makes the extended quasi-likelihood infinite, and no correction is "
            f"sound because {choices.format(name)}. Or give the variance parameters' values."
        )
    moved = "a sixth of a success further in" if proportions else "y = 1/6"
    message = (
        f"{where}. These rows are kept, with V taken at {moved} (Nelder and Pregibon's "
        "correction). They hold the exponent of V at that end below 2."
    )
    return [Note(message)]


@staged
def _started(family: Family, y: Any) -> Family:
    ones = xp.ones_like(y)
    values = initial_parameters(Rows(ones, ones, ones, 0 * ones), family, None)
    return family.with_values({p.name: v for p, v in zip(family.estimated, values, strict=True)})


def _at_start(family: Family, y: Array, average: Array) -> tuple[Array, Array, Array]:
    eta = family.link(family.initial_mean(y, jnp.ones_like(y), average))
    return family.variance(y), family.unit_deviance(y, eta), needs_correction(family, y)


def check_dispersion_model(frame: ModelFrame, family: Family) -> None:
    if family.dispersion is not None:
        raise InputError(
            f"dispersion_formula needs a family with a free dispersion, but {family!r} fixes it at "
            f"{family.dispersion:g}. For counts or proportions use QuasiPoisson, QuasiBinomial or "
            "Quasi."
        )
    if frame.extra_offsets:
        raise InputError(
            "dispersion_formula takes terms only, such as '~ x + g': no offset. Give known "
            "precisions as weights=."
        )
    trials = weights_of(frame, family).shape
    binary = family.support.on_edge(frame.response.values).all() and (trials == 1).all()
    if family.support == PROPORTION and binary:
        raise InputError(
            f"`{frame.response.name}` is 0 or 1, so its mean settles its variance and there is no "
            "dispersion to model. Drop dispersion_formula, or pool rows into proportions."
        )


def failure_reason(solution: Solution) -> str:
    """Why a fit could not even start."""
    mean_fitted = isinstance(solution, VarianceSolution) and np.isfinite(solution.deviance)
    if mean_fitted and not solution.dispersion > 0:
        return (
            "The mean fits every row exactly, so nothing is left from which to estimate the "
            "variance. Use fewer terms, or give the family's parameters."
        )
    return Status(int(solution.status)).message


def quadrature_notes(frame: ModelFrame, family: Family, eta: np.ndarray) -> list[Note]:
    """Whether a finer rule changes the deviance of a user's variance function."""
    if not isinstance(family.variance, VarianceFunction):
        return []
    nodes = family.variance.nodes
    finer = replace(family, variance=replace(family.variance, nodes=2 * nodes + 1))
    coarse, fine = rowwise(_both_deviances, (family, finer), frame.response.values, eta)
    error = np.abs(coarse - fine).sum() / max(fine.sum(), np.finfo(float).tiny)
    if error < 1e-6:
        return []
    message = (
        f"The deviance is accurate only to a relative {error:.0e}, because the variance function "
        f"is not smooth enough for {nodes} nodes. Raise nodes= in VarianceFunction."
    )
    return [Note(message, PrecisionWarning)]


def _both_deviances(families: tuple[Family, Family], y: Array, eta: Array) -> list[Array]:
    return [family.unit_deviance(y, eta) for family in families]


def search_notes(family: Family, solution: VarianceSolution) -> list[Note]:
    """What is doubtful about the search itself; `family` is as it was given."""
    search = solution._search
    if not is_converged(search.status):
        cause = "The data may say too little about the variance: give its parameters' values."
        if solution._dispersion_basis is not None:
            cause = (
                "If the mean can fit a group of rows exactly, their dispersion falls to 0 and no "
                "maximum exists: merge rare levels, or simplify dispersion_formula."
            )
        message = f"The search for the variance ended early ({Status(int(search.status))}). {cause}"
        return [Note(message, ConvergenceWarning)]
    notes = []
    for parameter, inside, value in zip(
        family.estimated, search.interior, search.theta, strict=False
    ):
        if inside:
            continue
        message = (
            f"The estimate {parameter.name} = {value:g} lies on the boundary of its range, so it "
            "has no standard error."
        )
        if isinstance(family, Tweedie) and value < 2:
            message += (
                " The likelihood has no maximum inside: on rounded data it rises without bound as "
                "the power falls to 1, so its value and AIC mean little. Use "
                "Quasi(PowerVariance()), whose power may be below 1, or a family for counts."
            )
        notes.append(Note(message, BoundaryWarning))
    return notes


def bias_note(family: Any, mu: np.ndarray, spread: np.ndarray) -> Note:
    """How far the EQL's small-dispersion assumption holds. `spread` is each row's φ / w."""
    room = np.minimum(mu - family.support.lower, family.support.upper - mu)
    message = (
        "EQL estimates keep a bias that does not vanish with more rows, unless the dispersion is "
        "small."
    )
    if np.isfinite(room).all():
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.nanmedian(spread * elementwise.variance(family, mu) / room**2)
        message += (
            f" Here the typical squared coefficient of variation is {ratio:.2g}. In simulations, a "
            "power came out too high by about a quarter of that figure, and k and l by far more."
        )
    return Note(message)
