"""Coefficients as odds, rate or time ratios."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.errors import InputError
from jaxglm.results.estimates import Estimates
from jaxglm.results.summary import Summary

_OF_LOG = {"Weibull": "time ratio", "LogLogistic": "time ratio", "LogNormal": "median ratio"}


def ratio_name(fitted: Estimates, exponentiate: Any) -> str | None:
    """What exp(coefficient) is called; None unless it is asked for."""
    if not isinstance(exponentiate, bool | np.bool_):
        raise InputError(f"exponentiate must be True or False, not {exponentiate!r}.")
    if not exponentiate:
        return None
    fitted.require("response", "These estimates have no link, and so no ratios.")
    family: Any = fitted.family
    while hasattr(family, "family"):  # A wrapper's link is that of the family inside.
        family = family.family
    link, is_share = family.link.name, family.support.upper == 1 and fitted.can("mean")
    if link == "logit":
        return "odds ratio"
    if link == "cloglog" and is_share:
        return "hazard ratio"
    if link == "log" and fitted.can("mean"):
        counts = family.discrete or family.name == "QuasiPoisson"
        usual = "risk ratio" if is_share else "rate ratio" if counts else "mean ratio"
        return _OF_LOG.get(family.name, usual)
    raise InputError(
        f"Under the {link} link, exp(coefficient) is not a ratio of anything. That takes the log "
        "link, the logit, or the cloglog of a proportion. "
        "jaxglm.marginal_effects gives effects on the response's scale."
    )


def with_ratios(summary: Summary, name: str | None) -> Summary:
    """The summary with the main predictor's coefficients exponentiated, if they have a `name`."""
    if name is None:
        return summary
    tables = {
        caption: _ratios(table, name) if _is_main(caption) else table
        for caption, table in summary.tables.items()
    }
    note = (
        f"Each {name} is exp(coefficient), with the delta method's standard error. Tests and "
        "intervals come from the coefficient. An intercept gives the baseline, not a ratio."
    )
    return replace(summary, tables=tables, notes=[*summary.notes, note])


def _is_main(caption: str) -> bool:
    return caption in ("Coefficients", "Shared") or caption.startswith("Component ")


def _ratios(table: pd.DataFrame, name: str) -> pd.DataFrame:
    table = table.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        for column in table.columns.drop(["z", "t", "p"], errors="ignore"):
            is_value = column in ("estimate", "2.5%", "97.5%")
            table[column] = np.exp(table[column]) if is_value else table[column] * table["estimate"]
    return table.rename(columns={"estimate": name})
