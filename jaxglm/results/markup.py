"""Tables of text as Markdown and LaTeX. Every cell is escaped."""

import html
import re
import unicodedata
from collections.abc import Sequence

Lines = Sequence[Sequence[str]]

_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\`{}"}
_SIGNS = {"−": "-", "²": "^2", "≤": r"\le", "≥": r"\ge", "√": r"\surd", "∞": r"\infty"}
_LATEX |= {sign: f"${code}$" for sign, code in _SIGNS.items()}
_LATEX |= {c: f"$\\{unicodedata.name(c).split()[-1].lower()}$" for c in "αβγδεζηθκμνπρστφχψω"}
_LATEX["λ"] = r"$\lambda$"


def markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(" ".join(text.split()), quote=False))


def latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in " ".join(text.split()))


def markdown_table(lines: Lines) -> str:
    """The first line is the head. Columns after the first are aligned to the right."""
    head, *body = ([markdown(cell) for cell in line] for line in lines)
    rule = [":---", *["---:"] * (len(head) - 1)]
    return "\n".join(f"| {' | '.join(line)} |" for line in (head, rule, *body))


def latex_table(lines: Lines, side: str = "r") -> str:
    """A `tabular`, whose first line is the head if the columns are aligned to the right."""

    def cell(text: str) -> str:
        return re.sub(r"^-(?=\d)", "$-$", latex(text))

    rows = [" & ".join(map(cell, line)) + r" \\" for line in lines]
    if side == "r":
        rows = [r"\hline", rows[0], r"\hline", *rows[1:], r"\hline"]
    start = rf"\begin{{tabular}}{{l{side * (len(lines[0]) - 1)}}}"
    return "\n".join([start, *rows, r"\end{tabular}"])
