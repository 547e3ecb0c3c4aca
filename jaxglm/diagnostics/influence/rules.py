"""The customary thresholds of the deletion measures."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxglm.diagnostics.influence.measures import Measures


class Rule(NamedTuple):
    """A row breaks the rule where its `measure` is below `lower` or above `upper`."""

    rule: str
    measure: str
    lower: float
    upper: float


def rules(measures: Measures) -> list[Rule]:
    """The rules for a fit, the gravest first. n counts the rows used and p the coefficients."""
    fit, p = measures.fit, measures.rank
    n = len(fit.frame.frequencies)

    def above(measure: str, limit: float, text: str) -> Rule:
        return Rule(f"{measure} > {text}", measure, -np.inf, limit)

    def beyond(measure: str, limit: float, text: str) -> Rule:
        return Rule(f"|{measure}| > {text}", measure, -limit, limit)

    found = [
        above("cooks_distance", 1, "1"),
        beyond("student_resid", -special.stdtrit(fit.df_dispersion - 1, 0.025 / n), "Bonferroni"),
        above("likelihood_distance", special.chdtri(fit.n_parameters, 0.05), "chi2(95%)"),
        beyond("dfbetas", 2, "2"),
        beyond("dffits", 2, "2"),
        above("deviance_drop", 4 * fit.dispersion if fit.glm is not None else 4, "4 phi"),
        beyond("std_resid", 2, "2"),
        above("leverage", 2 * p / n, "2p/n"),
        Rule("|covratio - 1| > 3p/n", "covratio", 1 - 3 * p / n, 1 + 3 * p / n),
        beyond("dffits", 2 * np.sqrt(p / n), "2 sqrt(p/n)"),
        beyond("dfbetas", 2 / np.sqrt(n), "2/sqrt(n)"),
    ]
    return [rule for rule in found if rule.measure in (*measures.scalars, "dfbetas")]
