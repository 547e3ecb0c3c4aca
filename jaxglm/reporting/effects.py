"""A report's section on what the variables do to the response."""

from functools import partial

from jaxglm._checks import listing
from jaxglm.errors import InputError, held_warnings
from jaxglm.formula.changes import Variables
from jaxglm.inference.effects import marginal_effects
from jaxglm.plots._effects import effects
from jaxglm.plots._overview import Panel
from jaxglm.reporting import page
from jaxglm.results.fit import Fit, fitted_of
from jaxglm.results.surface import Surface

_MOST_EFFECTS, _MOST_DRAWN = 40, 12


def effects_section(fit: Fit) -> str:
    fitted = fitted_of(fit)
    known, room, names, left = Variables(fitted.frame), _MOST_EFFECTS, list[str](), list[str]()
    for name in known.of(Surface.on_scale(fitted, "response").roles):
        try:
            count = len(levels) - 1 if (levels := known.levels(name)) else 1
        except InputError:  # A date or a lag.
            count = room + 1
        (names if count <= room else left).append(name)
        room -= count * (count <= room)
    html = ""
    if names or not left:
        with held_warnings():  # The notes repeat them.
            found = marginal_effects(fit, names or None)
        html += page.scrolling(found._repr_html_())
        if len(found.table) <= _MOST_DRAWN:
            html += page.plots([Panel("Average marginal effects", partial(effects, found))])
    text = (
        "How the prediction changes, on average over the rows: per unit of a number, or from a "
        "factor's first level to another. These describe the model, and need not be causal."
    )
    text += f" Not shown: {listing(left)}; see jaxglm.marginal_effects." * bool(left)
    return page.paragraph(text, remark=True) + html
