"""HTML from plain text, tables and plots. Whatever comes in as text is escaped here."""

import base64
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import pandas as pd

import jaxglm
from jaxglm.plots import _style
from jaxglm.plots._overview import Panel

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; margin: 0 auto;
  max-width: 84rem; padding: 1rem 1.5rem 3rem }
h1 { font-size: 1.5rem; margin: .6rem 0 0 }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .6rem; border-bottom: 1px solid #ccc }
h3, h4 { font-size: 1rem; margin: .5rem 0 }
section > h3 { margin-top: 1.6rem }
h1, p, dd, h3 { overflow-wrap: anywhere }
p, article { max-width: 56rem }
header p, figcaption, footer, .remark { color: #555 }
header p { margin: .2rem 0 .6rem }
nav a { margin-right: 1.1rem; white-space: nowrap; display: inline-block }
a { color: #0072B2 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e4e4e4;
  vertical-align: top }
thead th { border-bottom: 1px solid #888 }
tr > :first-child, .words { text-align: left }
.dataframe td { white-space: nowrap }
td.long { min-width: 22rem }
.plots { display: grid; gap: 1.2rem;
  grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid }
img { width: 100%; height: auto }
figcaption { font-size: .85rem; padding: 0 .5rem }
article { border-left: 4px solid #D55E00; background: #faf6f2; padding: .2rem 1rem .6rem;
  margin: .8rem 0; break-inside: avoid }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: .2rem 1rem; margin: 0 }
dt { color: #555 }
dd { margin: 0 }
code { font-size: .9em; background: #eee; padding: .1rem .3rem; white-space: pre-wrap }
summary { cursor: pointer; color: #0072B2 }
footer { margin-top: 3rem; font-size: .85rem }
@media (max-width: 36rem) { body { padding: .6rem } dl { display: block } }
@media print { nav { display: none } .plots { grid-template-columns: 1fr 1fr } }
"""


class Section(NamedTuple):
    title: str
    html: str


def document(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    anchors = [section.title.lower().replace(" ", "-") for section in sections]
    pairs = list(zip(anchors, sections, strict=True))
    links = " ".join(f'<a href="#{a}">{escape(s.title)}</a>' for a, s in pairs)
    body = "\n".join(
        f'<section id="{a}"><h2>{escape(s.title)}</h2>\n{s.html}</section>' for a, s in pairs
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<header><h1>{escape(title)}</h1>{paragraph(subtitle)}<nav>{links}</nav></header>
<main>
{body}
</main>
<footer>Written by jaxglm {jaxglm.__version__}.</footer>
</body>
</html>
"""


def paragraph(text: str, *, remark: bool = False) -> str:
    opening = '<p class="remark">' if remark else "<p>"
    return f"{opening}{escape(text)}</p>"


def card(title: str, entries: dict[str, str], code: str) -> str:
    """A finding: labelled texts, and a call to try."""
    items = "".join(f"<dt>{escape(k)}</dt><dd>{escape(v)}</dd>" for k, v in entries.items() if v)
    call = f"<dt>Try</dt><dd><code>{escape(code)}</code></dd>" if code else ""
    return f"<article><h3>{escape(title)}</h3><dl>{items}{call}</dl></article>"


def folded(caption: str, html: str) -> str:
    return f"<details><summary>{escape(caption)}</summary>{html}</details>"


def scrolling(html: str) -> str:
    return f'<div class="scroll">{html}</div>'


def table(data: pd.DataFrame, corner: str) -> str:
    """Numbers to the right, words to the left, missing values blank."""
    head, columns = [f"<th>{escape(corner)}</th>"], []
    for name, column in data.items():
        texts = [_cell(value) for value in column]
        classes = "" if column.dtype.kind in "iuf" else "words"
        classes += " long" * (max(map(len, texts), default=0) > 40)
        head.append(f'<th class="{classes}">{escape(str(name))}</th>')
        columns.append([f'<td class="{classes}">{escape(text)}</td>' for text in texts])
    rows = "".join(
        f"<tr><th>{escape(_style.row_label(label))}</th>{''.join(cells)}</tr>"
        for label, *cells in zip(data.index, *columns, strict=True)
    )
    return scrolling(f"<table><thead><tr>{''.join(head)}</tr></thead><tbody>{rows}</tbody></table>")


def plots(panels: Sequence[Panel]) -> str:
    from jaxglm.reporting.svg import svg

    figures = []
    for panel in panels:
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg(panel)).decode()}"
        caption = f"<figcaption>{escape(panel.reading)}</figcaption>" if panel.reading else ""
        figures.append(
            f'<figure><img alt="{escape(panel.title)}" src="{source}">{caption}</figure>'
        )
    return '<div class="plots">' + "\n".join(figures) + "</div>"


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    return f"{value:.6g}" if isinstance(value, float) else _style.row_label(value)
