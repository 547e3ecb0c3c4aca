"""One table for fits of different families."""

import hashlib
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.errors import InputError
from jaxglm.results.fit import Fit, fitted_of
from jaxglm.results.fitted import Fitted


def compare(*fits: Fit, **named: Fit) -> pd.DataFrame:
    """Set fits side by side, one to a column. Fits given by keyword take that name.

    The rows hold each estimate and its standard error, then the dispersion, the deviance over the
    dispersion, the residual degrees of freedom, and the AIC or EQL.

    Values of AIC or EQL share a row only if they can be compared: they must describe the same
    responses, and both be probabilities or both densities, or EQL with the same kind of dispersion.
    A fit that did not converge has neither. Coefficients are on the scale of each fit's link.
    """
    everything: list[Any] = [*fits, *named.values()]
    if not everything or not all(isinstance(fit, Fit) for fit in everything):
        raise InputError("Pass fitted models, as in compare(first, second) or compare(old=first).")
    everything = [fitted_of(fit, "response") for fit in everything]
    labels = [f"{fit.family.name}, {fit.family.link.name}" for fit in fits]
    repeats = Counter(labels)
    labels = [f"{k}: {label}" if repeats[label] > 1 else label for k, label in enumerate(labels, 1)]
    data = [_fingerprint(fit) for fit in everything]
    distinct = list(dict.fromkeys(data))

    # Coefficients, other parameters, measures of fit and criteria, each in order of appearance.
    sections: list[dict[tuple[str, str], np.ndarray]] = [{}, {}, {}, {}]
    for column, fit in enumerate(everything):
        which = f", data {distinct.index(data[column]) + 1}" if len(distinct) > 1 else ""
        for section, key, value in _entries(fit, which):
            row = sections[section].setdefault(key, np.full(len(everything), np.nan))
            row[column] = value
    keys = [key for section in sections for key in section]
    rows = [row for section in sections for row in section.values()]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(keys), [*labels, *named])


def _entries(fit: Fitted, which: str) -> list[tuple[int, tuple[str, str], Any]]:
    entries: list[tuple[int, tuple[str, str], Any]] = []
    errors = fit.se.to_numpy()
    for position, (name, estimate) in enumerate(fit.estimates.items()):
        section = int(position >= fit.n_coef)
        entries += [
            (section, (name, "estimate"), estimate),
            (section, (name, "se"), errors[position]),
        ]
    if fit.glm is not None:
        scaled = fit.deviance / fit.dispersion if fit.dispersion > 0 else np.nan
        measures = {
            "dispersion": fit.dispersion,
            "scaled deviance": scaled,
            "df_resid": fit.df_resid,
        }
        entries += [(2, ("fit", name), value) for name, value in measures.items()]
    if fit.converged and not np.isnan(fit.aic):
        entries.append((3, ("AIC", _measure(fit) + which), fit.aic))
    elif fit.converged and not np.isnan(fit.eql):
        entries.append((3, ("EQL", _convention(fit) + which), fit.eql))
    return entries


def _measure(fit: Fitted) -> str:
    """What the likelihood is made of. A density changes with the units of y; a probability not."""
    if fit.method.is_restricted:
        return f"REML for {' + '.join(sorted(fit.frame.predictor.columns))}"
    if fit.family.discrete:
        return "probabilities"
    atoms = (
        not fit.frame.response.is_censored
        and fit.family.support.on_edge(fit.frame.response.values).any()
    )
    return "densities and zeros" if atoms else "densities"


def _convention(fit: Fitted) -> str:
    if fit.frame.extra_predictors or fit.family.dispersion is not None:
        return "ml"
    return getattr(fit.family, "dispersion_method", "pearson")


def _fingerprint(fit: Fitted) -> str:
    """The responses, and whatever makes one of them count more than once."""
    model, response = fit.model, fit.frame.response
    columns: list[Any] = [response.values, model.copies]
    if response.is_censored:
        columns += [response.lower, response.upper]
    if fit.family.discrete and (model.weights.shape != 1).any():
        columns.append(model.weights.shape)
    table = np.array(columns, float) + 0.0
    return hashlib.sha256(table[:, np.lexsort(table)].tobytes()).hexdigest()
