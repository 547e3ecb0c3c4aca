"""Whether rows that agree in a column outside the model also share their errors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxglm.diagnostics.assumptions.working import Working
from jaxglm.diagnostics.checkup import calls
from jaxglm.diagnostics.checkup.examination import CONFIRMATION, Examination
from jaxglm.errors import InputError
from jaxglm.formula import quote
from jaxglm.inference.result import upper_tail
from jaxglm.results.fitted import Fitted

_MOST_COLUMNS, _FEW_GROUPS = 50, 8
#: The least that matters: the correlation within a group, and the factor on a mean's variance.
_SMALL_CORRELATION, _SMALL_EFFECT = 0.01, 1.2


class Grouping(NamedTuple):
    """An unused column, with the correlation of the errors within its groups."""

    name: str
    codes: np.ndarray
    pvalue: float
    correlation: float
    #: The design effect: the factor on the variance of an average over whole groups.
    effect: float

    @property
    def groups(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def large(self) -> bool:
        return self.correlation >= _SMALL_CORRELATION and self.effect >= _SMALL_EFFECT


def strongest(exam: Examination) -> Grouping | None:
    """The clearest grouping, with a p-value that allows for the choice."""
    tried = (_test(exam.working, *column) for column in _columns(exam.fit))
    found = [grouping for grouping in tried if grouping is not None]
    found = [g._replace(pvalue=min(g.pvalue * len(found), 1)) for g in found]
    clear = [g for g in found if g.pvalue < exam.alpha("clusters") and g.large]
    if clear:
        return max(clear, key=lambda g: g.correlation)
    return min(found, key=lambda g: g.pvalue, default=None)


def check_clusters(exam: Examination) -> None:
    found = exam.grouping if exam.fit is exam.original else strongest(exam)
    if found is None:
        raise InputError("No column outside the model divides the rows into groups.")
    evidence = (
        f"Within each of the {found.groups:,} groups of {found.name}, which the model does not "
        f"use, the residuals have correlation {found.correlation:.2g}"
    )
    if exam.judge("clusters", found.pvalue, evidence, large=found.large):
        exam.report(
            f"rows with the same {found.name} have related errors.",
            "The rows hold less information than their number suggests. The standard error of what "
            f"varies between the groups is up to {found.effect**0.5:.2g} times too small.",
            f"Give each {found.name} a random intercept or a term of its own, or adjust the "
            f"standard errors with cluster={found.name!r}. Ignore this if {found.name} is itself "
            "an outcome.",
            _remedy(exam, found),
        )
        exam.within = exam.working.residuals - _group_means(exam.working, found.codes)


def _columns(fit: Fitted) -> Iterator[tuple[str, np.ndarray]]:
    """Unused columns of labels or whole numbers, as codes. A missing label is a group of one."""
    frame = fit.frame
    used = {name for expression in frame.expressions for name in expression.columns}
    used |= {name for name in frame.arguments.values() if isinstance(name, str)}
    names = [n for n in frame.data.columns.drop_duplicates(keep=False) if isinstance(n, str)]
    left = _MOST_COLUMNS if frame.formula else 0
    for name in (name for name in names if name not in used):
        if not left:
            return
        column = frame.data[name][frame.used]
        if column.dtype.kind == "f" and (column.dropna().iloc[:1000] % 1).any():
            continue
        try:
            codes, levels = pd.factorize(column)
        except TypeError:
            continue
        lone = codes < 0
        if len(levels) < 2 or len(levels) + lone.sum() > 0.8 * frame.frequencies.sum():
            continue
        # Groups whose responses do not overlap were cut from the response.
        known = ~lone & fit.bounds.exact
        ranges = (
            pd.Series(fit.y[known]).groupby(codes[known]).agg(["min", "max"]).sort_values("min")
        )
        if len(ranges) < 2 or (ranges["min"].to_numpy()[1:] <= ranges["max"].to_numpy()[:-1]).any():
            left -= 1
            yield name, np.where(lone, len(levels) + np.cumsum(lone) - 1, codes)


def _group_means(working: Working, codes: np.ndarray) -> np.ndarray:
    """What a mean for each group takes from the residuals."""
    scale, copies = working.span.scale, working.span.copies
    mass = np.bincount(codes, copies * scale**2) + 1e-300
    return scale * (np.bincount(codes, copies * scale * working.residuals) / mass)[codes]


def _test(working: Working, name: str, codes: np.ndarray) -> Grouping | None:
    """The squares between the groups, held against Satterthwaite's F and against their own terms.

    With P the projection on the groups and M that on the residuals, they have the mean σ² tr(PM).
    The second reference needs neither equal variances nor independence within the fit's clusters.
    """
    span, count = working.span, int(codes.max()) + 1
    mass = np.bincount(codes, span.copies * span.scale**2) + 1e-300
    share = span.scale / np.sqrt(mass)[codes]
    inside = span.totals(span.copies * share, codes)
    taken = np.sum(inside**2)
    trace, square = count - taken, count - 2 * taken + np.sum((inside.T @ inside) ** 2)
    if trace < 0.01 or working.df - trace < 2:
        return None
    terms, df = share * working.residuals, trace**2 / square
    between = np.sum(np.bincount(codes, span.copies * terms) ** 2)
    within = max(working.squares - between, 1e-14 * between) / (working.df - trace)
    ratio, size = between / trace / within, span.copies.sum() / count
    pvalue = upper_tail(df * ratio, df, working.df - trace)

    # The units are the rows, or the parts of the fit's own clusters that lie in one group.
    labels = [*working.fit.frame.extra_columns.values()]
    units, copies, group = terms**2, span.copies, codes
    if labels:
        cell = pd.factorize(pd.factorize(labels[0])[0] * count + codes)[0]
        units, group = np.bincount(cell, copies * terms) ** 2, codes[np.unique(cell, True)[1]]
        copies = np.ones(len(units))
    variance = 2 * (np.sum(np.bincount(group, copies * units) ** 2) - copies @ units**2)
    if not variance > 1e-12 * (copies @ units**2):
        return None
    fitted = within * (taken - span.copies @ (share**2 * span.leverage))
    z = (between - copies @ units + fitted) / np.sqrt(variance)
    pvalue = max(pvalue, special.chdtrc(df, max(df + z * np.sqrt(2 * df), 0)))
    correlation = (ratio - 1) / (ratio - 1 + size)
    return Grouping(name, codes, float(pvalue), correlation, 1 + (size - 1) * correlation)


def _remedy(exam: Examination, found: Grouping) -> str:
    fit, column = exam.original, exam.original.frame.data[found.name]
    column, code = column[fit.frame.used], quote(found.name)
    if column.dtype.kind in "iuf" and found.groups > 2 and column.notna().all():
        # Whole numbers may be a measurement, whose slope leaves nothing between the groups.
        wider = exam.working.given(column.to_numpy(float)[:, None])
        left = _test(wider, found.name, found.codes)
        if left is None or (left.pvalue > CONFIRMATION and left.effect < found.effect / 2):
            return calls.refit(fit, terms=f" + {code}")
    if found.groups > _FEW_GROUPS and column.notna().all():
        call = calls.clustered(fit, found.name)
        if call is not None:
            return call
    return calls.refit(fit, terms=f" + C({code})")
