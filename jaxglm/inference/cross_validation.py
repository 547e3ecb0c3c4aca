"""Judge a model by how it predicts rows that it was not fitted to."""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxglm._checks import check_count
from jaxglm._devices import spread_over
from jaxglm._runtime import double_precision
from jaxglm.engine import elementwise
from jaxglm.engine.blocks import block_size
from jaxglm.engine.deletion.gears import delete_each
from jaxglm.engine.rowwise import rowwise
from jaxglm.engine.seeds import entropy_of, stream
from jaxglm.engine.status import Status, is_converged
from jaxglm.errors import ConvergenceWarning, FitWarning, InputError, warn
from jaxglm.families import Family
from jaxglm.inference.resampling import check_resampling, cluster_codes
from jaxglm.models.base import Fit, without_row
from jaxglm.models.batch.refits import Refits, refit_each
from jaxglm.models.estimability import (
    free_directions,
    not_estimable,
)
from jaxglm.models.glm.result import GLMFit
from jaxglm.models.own.custom import CustomFit
from jaxglm.models.own.mle import MLEFit
from jaxglm.models.summary import Summary

#: A leave-one-out refit is within this many standard errors of its optimum.
_TOLERANCE = 1e-6


@double_precision
def cross_validate(
    fit: Fit, folds: Any = 10, *, group: Any = None, seed: int | None = 0, mesh: Any = None
) -> "CrossValidation":
    """Refit a model without each fold, and score its predictions for that fold.

    Parameters
    ----------
    fit : a fit from `glm`, `robust_lm` or `mle`
    folds : int, "loo", column name or array
        The number of random folds; "loo" to leave out each row, or each group; or each row's fold.
        All copies of a row with a frequency fall into one fold.
    group : column name or array, optional
        Rows with the same value stay in one fold. By default the fit's ``cluster=``.
    seed : int or None
        Fits to the same rows get the same folds from the same seed.
    mesh : jax.sharding.Mesh, optional
        Spreads each chunk of refits over its devices.
    """
    check_resampling(fit, "cross_validate")
    if not isinstance(fit, GLMFit | CustomFit | MLEFit):
        raise InputError(
            f"cross_validate cannot score a {type(fit).__name__}. Compare such fits by `aic`."
        )
    groups, n = cluster_codes(fit, group, "group"), fit._frame.n_used
    fold, labels = _assign(fit, folds, groups, entropy_of(seed))
    with spread_over(mesh):
        if len(labels) == n:
            se, refit = fit._standard_errors().to_numpy(), partial(without_row, fit)
            deletions = delete_each(fit._local_model(), refit, np.argsort(fold), se, _TOLERANCE)
            refits = Refits(deletions.estimates, deletions.status)
        else:
            training = partial(_training_frequencies, fit, fold)
            refits = refit_each(fit, "frequencies", training, len(labels), "Cross-validation")
    result = CrossValidation(fit, fold, labels, groups, refits)
    for message, category in result._notes():
        warn(message, category)
    return result


def _assign(fit: Fit, folds: Any, groups: np.ndarray | None, entropy: Any) -> tuple[Any, pd.Index]:
    """Each used row's fold, from 0, and the folds' labels."""
    units = np.arange(fit._frame.n_used) if groups is None else groups
    count, what = units.max() + 1, "rows" if groups is None else "groups"
    if isinstance(folds, str) and folds == "loo":
        fold, labels = units, pd.RangeIndex(count)
    elif np.ndim(folds) == 0 and not isinstance(folds, str):
        if check_count("folds", folds, least=2) > count:
            raise InputError(f"{count:,} {what} cannot fill {folds:,} folds. Use folds='loo'.")
        fold, labels = (stream(entropy, 0).permutation(count) % folds)[units], pd.RangeIndex(folds)
    else:
        fold, labels = pd.factorize(fit._frame.column(folds, "folds"), sort=True)
        if len(np.unique(units * len(labels) + fold)) > count:
            raise InputError("folds splits a group or cluster. Give all its rows the same fold.")
    if len(labels) < 2:
        raise InputError("Cross-validation needs at least two folds.")
    return fold, pd.Index(labels, name="fold")


def _training_frequencies(fit: Fit, fold: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    return (fold != held_out[:, None]) * fit._frame.frequencies


class CrossValidation:
    """Each row's prediction and losses, from the refit without its fold.

    The losses are `deviance`, under the full fit's variance function; `squared_error` and
    `absolute_error` of the inverse link, without weights; and `log_loss`, minus the log-likelihood
    at the refit's parameters. A model has those that it defines: `log_loss` needs a known
    dispersion.

    Attributes
    ----------
    fit : Fit
    """

    def __init__(
        self, fit: Any, fold: np.ndarray, labels: pd.Index, groups: Any, refits: Refits
    ) -> None:
        self.fit, self._fold, self._labels, self._groups = fit, fold, labels, groups
        self._refits, self._scored = refits, _predictable(fit, fold, refits)
        estimates = np.where(self._scored[:, None], refits.estimates[fold], fit._estimates)
        table = pd.DataFrame(_losses(fit, np.nan_to_num(estimates)))
        # A prediction under which the response is impossible has an infinite loss.
        table = table.fillna({name: np.inf for name in table if name != "prediction"})
        table.loc[~self._scored] = np.nan
        self._rows, self._losses = table, table.drop(columns="prediction", errors="ignore")

    @property
    def scores(self) -> pd.DataFrame:
        """The `mean` of each loss over the observations, and its `se`.

        The standard error treats rows, or groups, as independent, and leaves out that the refits
        share their data.
        """
        losses = self._losses.to_numpy()[self._scored]
        copies = self.fit._frame.frequencies[self._scored]
        with np.errstate(divide="ignore", invalid="ignore"):
            mean, units = copies @ losses / copies.sum(), copies.sum()
            squares = copies @ (losses - mean) ** 2
            if self._groups is not None:
                parts = pd.DataFrame(copies[:, None] * (losses - mean))
                sums = parts.groupby(self._groups[self._scored]).sum().to_numpy()
                squares, units = np.sum(sums**2, axis=0), np.float64(len(sums))
            se = np.sqrt(squares * units / (units - 1)) / copies.sum()
        se = np.where(np.isfinite(mean), se, np.nan)
        return pd.DataFrame({"mean": mean, "se": se}, self._losses.columns)

    @property
    def rows(self) -> pd.DataFrame:
        """Indexed like the data: the `fold`, the `prediction` and one copy's losses."""
        frame = self.fit._frame
        table = frame.expand(self._rows.to_numpy(), columns=self._rows.columns)
        table.insert(0, "fold", frame.expand(self._labels.to_numpy()[self._fold]).to_numpy())
        return table

    @property
    def folds(self) -> pd.DataFrame:
        """By fold: the refit's `status`, the observations scored (`nobs`) and their mean losses."""
        copies = self.fit._frame.frequencies * self._scored
        nobs = np.bincount(self._fold, copies)
        sums = self._losses.mul(copies, axis=0).groupby(self._fold).sum()
        table = sums.div(np.where(nobs > 0, nobs, np.nan), axis=0).set_axis(self._labels)
        table.insert(0, "nobs", nobs)
        table.insert(0, "status", np.array([str(s) for s in Status])[self._refits.status])
        return table

    @property
    def estimates(self) -> pd.DataFrame:
        """By fold: the parameters of the refit without it; NaN where it has no maximum."""
        return pd.DataFrame(self._refits.found, self._labels, self.fit._estimates.index)

    def summary(self) -> Summary:
        """The mean losses, for a terminal or a notebook."""
        facts = {"Folds": f"{len(self._labels):,}", "Rows scored": f"{self._scored.sum():,}"}
        notes = [message for message, _ in self._notes()]
        return Summary("Cross-validation", facts, {"Held-out loss": self.scores}, {}, notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _notes(self) -> list[tuple[str, type[FitWarning]]]:
        notes: list[tuple[str, type[FitWarning]]] = []
        describe = self.fit._frame.describe_rows
        if not self._scored.all():
            message = (
                f"There is no prediction for {describe(~self._scored)}: without their fold, a "
                "level is missing or the likelihood has no maximum (see `folds`). The scores leave "
                "those rows out, so compare models only on rows that all of them predict."
            )
            notes.append((message, ConvergenceWarning))
        if (impossible := np.isinf(self._losses.to_numpy()).any(axis=1)).any():
            message = (
                f"The loss is infinite in {describe(impossible)}, whose response is impossible "
                "under its prediction. A link that cannot leave the range, such as the log, avoids "
                "this."
            )
            notes.append((message, FitWarning))
        return notes


def _predictable(fit: Any, fold: np.ndarray, refits: Refits) -> np.ndarray:
    """The rows that their refit determines. One that lacks a level still predicts the others."""
    scored = is_converged(refits.status)[fold]
    if not isinstance(fit, GLMFit):
        return scored
    for k in np.flatnonzero((refits.status == Status.SINGULAR) & (np.bincount(fold) > 1)):
        training = _training_frequencies(fit, fold, np.array([k]))[0]
        problem: Any = fit._problem.with_rows(frequencies=training)
        if not problem.solve(fit._estimates.to_numpy()).converged:
            continue
        weights = problem.rows.weights * problem.rows.frequencies
        directions, own = free_directions(problem.design, weights), fit._frame.predictor.design
        scored[fold == k] = ~not_estimable(own.take(fold == k), own, directions)
    return scored


def _losses(fit: Any, estimates: np.ndarray) -> dict[str, np.ndarray]:
    """Each used row's prediction and losses, at its own row of `estimates`."""
    if isinstance(fit, MLEFit):
        return {"log_loss": -fit._own_logliks(estimates)}
    frame, family, p = fit._frame, fit._problem.family, fit._n_coef
    y, eta, size = frame.response.values, frame.offset.copy(), block_size(p)
    for rows in (slice(start, start + size) for start in range(0, len(y), size)):
        x = frame.predictor.design.take(rows).to_numpy()
        eta[rows] += np.einsum("ij,ij->i", x, estimates[rows, :p])

    mu = elementwise.mean(fit.family, eta)
    table, weights, multipliers = {"prediction": mu}, fit._weights, 1.0
    if isinstance(fit, GLMFit):
        table["deviance"] = weights * elementwise.unit_deviance(fit.family, y, eta)
        weights, multipliers = fit._distribution_weights, weights / fit._distribution_weights
    table |= {"squared_error": (y - mu) ** 2, "absolute_error": np.abs(y - mu)}
    if family.has_likelihood and family.dispersion is not None:
        values = estimates[:, p : p + len(family.estimated)].T
        table["log_loss"] = -multipliers * rowwise(_log_prob, family, y, eta, weights, *values)
    return table


def _log_prob(
    family: Family, y: jax.Array, eta: jax.Array, weights: jax.Array, *values: jax.Array
) -> jax.Array:
    names = [parameter.name for parameter in family.estimated]
    family = family.with_values(dict(zip(names, values, strict=True)))
    return family.log_prob(y, eta, family.dispersion, weights)
