"""What `jaxglm.check` returns."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from jaxglm.results.fitted import Fitted

_WIDTH = 88
_OUTCOMES = {
    "passed": "Passed",
    "negligible": "Too small to matter",
    "explained": "Due to something else",
    "handled": "Allowed for by the fit",
    "skipped": "Not checked (.checks says why)",
}


class Outcome(NamedTuple):
    kind: str
    outcome: str
    pvalue: float
    detail: str


class Finding(NamedTuple):
    kind: str
    symptom: str
    evidence: str
    consequence: str
    advice: str
    remedy: str
    pvalue: float
    rows: tuple[Any, ...]
    positions: tuple[int, ...]


class Checkup:
    """The problems of a fit. Print it, or let a notebook display it."""

    def __init__(
        self, fit: Fitted, outcomes: Sequence[Outcome], findings: Sequence[Finding]
    ) -> None:
        self._model = f"{fit.frame.formula or 'a fit from arrays'} ({fit.family.name})"
        self._outcomes, self._findings = tuple(outcomes), tuple(findings)

    @property
    def findings(self) -> pd.DataFrame:
        """One row for each problem; empty if there is none.

        The columns are `kind`, `symptom`, `evidence`, `consequence`, `advice`, `remedy` (a call in
        terms of ``jg``, ``data`` and ``fit``), `pvalue` (adjusted for all tests; NaN for a rule),
        and the `rows` concerned, as index labels and as `positions` in the data.
        """
        return pd.DataFrame(self._findings, columns=Finding._fields)

    @property
    def checks(self) -> pd.DataFrame:
        """Everything that was tried, by kind, with its `outcome`, adjusted `pvalue` and `detail`.

        The outcome is "finding", "passed", "negligible" (significant, but small), "explained" (by
        something else), "handled" (by the fit) or "skipped", and then `detail` says why.
        """
        return pd.DataFrame(self._outcomes, columns=Outcome._fields).set_index("kind")

    @property
    def verdict(self) -> str:
        """The result in one sentence."""
        if kinds := list(dict.fromkeys(finding.kind for finding in self._findings)):
            count = len(self._findings)
            return f"{count} finding{'s' * (count > 1)}: {', '.join(kinds)}."
        tried = {outcome.kind for outcome in self._outcomes if outcome.outcome != "skipped"}
        if tried <= {"leverage", "collinearity"}:
            return "No findings, but the residuals could not be examined."
        return f"No problems found in {len(tried)} checks."

    def __repr__(self) -> str:
        def fill(text: str, label: str, indent: int) -> str:
            first = label.ljust(indent)
            return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=" " * indent)

        parts = [f"Check-up of {self._model}\n{self.verdict}"]
        for number, finding in enumerate(self._findings, 1):
            lines = [fill(finding.symptom, f"{number}.", 3)]
            lines += [fill(text, f"   {label}", 16) for label, text in _paragraphs(finding)]
            parts.append("\n".join([*lines, "   Try".ljust(16) + finding.remedy]))
        rest = (fill(f"{label}: {kinds}.", "", 0) for label, kinds in self._rest())
        return "\n\n".join(filter(None, [*parts, "\n".join(rest)]))

    def _repr_html_(self) -> str:
        parts = [f"<h4>Check-up of {escape(self._model)}</h4><p>{escape(self.verdict)}</p><ol>"]
        for finding in self._findings:
            parts.append(f"<li><p><strong>{escape(finding.symptom)}</strong></p>")
            parts += [f"<p><em>{k}:</em> {escape(text)}</p>" for k, text in _paragraphs(finding)]
            parts.append(f"<p><em>Try:</em> <code>{escape(finding.remedy)}</code></p></li>")
        parts += ["</ol>", *(f"<p>{label}: {kinds}.</p>" for label, kinds in self._rest())]
        # These classes keep MathJax from reading a name such as $x$ as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _rest(self) -> list[tuple[str, str]]:
        kinds = {
            label: ", ".join(o.kind for o in self._outcomes if o.outcome == outcome)
            for outcome, label in _OUTCOMES.items()
        }
        return [(label, text) for label, text in kinds.items() if text]


def _paragraphs(finding: Finding) -> list[tuple[str, str]]:
    return [
        ("Evidence", finding.evidence),
        ("Consequence", finding.consequence),
        ("Advice", finding.advice),
    ]
