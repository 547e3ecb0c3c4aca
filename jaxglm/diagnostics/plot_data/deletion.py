"""One deletion measure as a vector, with its thresholds."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglm._checks import check_choice
from jaxglm.diagnostics.influence import Influence, influence
from jaxglm.errors import InputError
from jaxglm.results.fit import fitted_of

TITLES = {
    "cooks_distance": "Cook's distance",
    "leverage": "Leverage",
    "std_resid": "Standardized residual",
    "student_resid": "Studentized residual",
    "dffits": "DFFITS",
    "covratio": "COVRATIO",
    "deviance_drop": "Drop in deviance",
    "likelihood_distance": "Likelihood distance",
    "dfbetas": "DFBETAS",
    "coef": "Coefficient",
    "family_params": "Parameter",
}


class IndexValues(NamedTuple):
    """A measure on the used rows of an `Influence`.

    Attributes
    ----------
    base : float
        The value of a row without any influence.
    thresholds : dict
        The finite limits of each rule, the gravest rule first.
    flagged : bool array
        The rows that break the gravest rule.
    columns : array or None
        The coefficient that each value belongs to, where that differs between rows.
    """

    title: str
    name: str
    index: pd.Index
    positions: np.ndarray
    values: np.ndarray
    base: float
    thresholds: dict[str, np.ndarray]
    flagged: np.ndarray
    columns: np.ndarray | None

    @property
    def missing(self) -> np.ndarray:
        return ~np.isfinite(self.values)

    @property
    def extremity(self) -> np.ndarray:
        distance = np.abs(self.values - self.base)
        return distance + self.flagged * np.max(distance[~self.missing], initial=0)

    @property
    def limits_in_view(self) -> np.ndarray:
        """The limits near enough to the values to be drawn without squashing them."""
        limits = np.concatenate([[], *self.thresholds.values()])
        reach = np.max(np.abs(self.values - self.base)[~self.missing], initial=0)
        return limits[np.abs(limits - self.base) <= 1.5 * reach]


def index_values(found: Influence, measure: str, column: str | None) -> IndexValues:
    if not isinstance(found, Influence):
        raise InputError("This plot takes the result of jaxglm.influence(fit).")
    check_choice("measure", measure, list(TITLES))
    table, used, columns = getattr(found, measure), found._used, None
    title, base = TITLES[measure], float(measure == "covratio")
    name = "value" if measure in ("leverage", "std_resid") else f"{found.method} value"
    if table.ndim == 1 and column is not None:
        raise InputError(f"{measure} has only one column: leave out column=.")
    if table.ndim == 2 and table.empty:
        raise InputError("This fit estimates no parameter of its family.")
    if table.ndim == 1:
        values = table.to_numpy()[used]
    elif measure == "dfbetas" and column is None:
        wide, title = table.to_numpy()[used], "DFBETAS, each row's largest"
        largest = np.nan_to_num(np.abs(wide)).argmax(axis=1)
        values, columns = wide[np.arange(len(wide)), largest], table.columns.to_numpy()[largest]
    else:
        column = table.columns[0] if column is None and table.shape[1] == 1 else column
        check_choice("column", column, list(table.columns))
        values, title = table[column].to_numpy()[used], f"{title} {column}"
        if measure != "dfbetas":
            base, name = fitted_of(found.fit).estimates[column], "without the row"

    rules = found.thresholds.loc[lambda rules: rules["measure"] == measure, ["lower", "upper"]]
    limits = rules.to_numpy()
    flagged = (values < limits[:1, :1]).any(axis=0) | (values > limits[:1, 1:]).any(axis=0)
    thresholds = {
        _rule_name(rule, ends[1] - base): ends[np.isfinite(ends)]
        for rule, ends in zip(rules.index, limits, strict=True)
    }
    return IndexValues(
        title,
        name,
        table.index[used],
        found._positions[used].astype(float),
        values,
        base,
        thresholds,
        flagged,
        columns,
    )


def both_methods(
    found: Influence, measure: str, column: str | None
) -> tuple[IndexValues, IndexValues, np.ndarray]:
    """The exact and the one-step values, and their gap where it is over 5% of the exact effect."""
    own = index_values(found, measure, column)
    other = influence(
        found.fit, "one-step" if found.method == "exact" else "exact", found._positions
    )
    exact, one_step = own, index_values(other, measure, column)
    if found.method != "exact":
        exact, one_step = one_step, exact
    gap = np.abs(exact.values - one_step.values)
    return exact, one_step, np.where(gap > 0.05 * np.abs(exact.values - exact.base) + 1e-9, gap, 0)


def _rule_name(rule: str, reach: float) -> str:
    """Such as 'limit 2p/n = 0.114', from 'leverage > 2p/n'."""
    limit, value = rule.split("> ")[-1], f"{reach:.3g}"
    if "covratio" in rule:
        return f"limits 1 ± {limit}"
    return f"limit {value}" if limit == value else f"limit {limit} = {value}"
