"""A panel as SVG, drawn without reading or changing those of matplotlib's settings that matter.

The settings are shared by all threads. Text stays text, so that the browser's fonts show any
script. This has its own module because it needs matplotlib at import.
"""

import base64
import io
import re
from html import escape
from typing import Any

from matplotlib.backends.backend_mixed import MixedModeRenderer
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.text import Text

from jaxglm.plots import _style
from jaxglm.plots._overview import Panel

_DPI, _IMAGE_DPI = 72, 150
_ANCHORS = {"left": "start", "center": "middle", "right": "end"}


class _Renderer(RendererSVG):
    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> Any:
        """An estimate will do: the browser aligns the text, in a font that is not known here."""
        size = prop.get_size_in_points()
        return 0.57 * size * len(s), 0.97 * size, 0.21 * size

    def draw_text(
        self,
        gc: Any,
        x: float,
        y: float,
        s: str,
        prop: Any,
        angle: float,
        ismath: Any = False,
        mtext: Any = None,
    ) -> None:
        side = "left" if mtext is None else mtext.get_horizontalalignment()
        along = self.get_text_width_height_descent(s, prop, False)[0]
        along *= {"left": 0, "center": 0.5, "right": 1}[side]
        look = {
            "x": f"{along:.1f}",
            "transform": f"translate({x:.1f} {y:.1f}) rotate({-angle:g})",
            "text-anchor": _ANCHORS[side],
            "fill": to_hex(gc.get_rgb()),
            "style": f"font: {escape(str(prop.get_weight()))} {prop.get_size_in_points():g}px "
            "'DejaVu Sans', Verdana, sans-serif",
        }
        self.writer.element("text", s, attrib=look)

    def draw_image(self, gc: Any, x: float, y: float, im: Any, transform: Any = None) -> None:
        if im.size:
            imsave(
                file := io.BytesIO(),
                im[::-1],
                format="png",
                origin="upper",
                metadata={"Software": "jaxglm"},
            )
            height, width = (size * _DPI / _IMAGE_DPI for size in im.shape[:2])
            place = {"x": x, "y": self.height - y - height, "width": width, "height": height}
            look = {name: f"{value:.2f}" for name, value in place.items()}
            source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
            self.writer.element("image", attrib=look | {"xlink:href": source})


def svg(panel: Panel) -> bytes:
    figure, file = Figure(_style.PANEL, _DPI, facecolor="white"), io.StringIO()
    figure.set_layout_engine("none")
    ax = figure.add_subplot(facecolor="white")
    # The page is white, whatever style the caller has chosen.
    ax.tick_params(colors="black", which="both")
    ax.spines[:].set_color("black")
    panel.draw(ax)
    ax.grid(False)
    for text in figure.findobj(Text):
        text.set_usetex(False)
        text.set_parse_math(True)
        text.set_color("black")
    _style.arrange(figure, [ax], 1)
    width, height = _style.PANEL
    undated: Any = {"Date": None}
    vector = _Renderer(width * _DPI, height * _DPI, file, image_dpi=_IMAGE_DPI, metadata=undated)
    renderer: Any = MixedModeRenderer(figure, width, height, _IMAGE_DPI, vector)
    figure.draw(renderer)
    renderer.finalize()
    # The names of markers and clipping paths are random, and the same seed must give the same file.
    names: dict[str, str] = {}
    numbered = re.sub(
        r'(?:(?<=id=")|(?<=href="#)|(?<=url\(#))\w+',
        lambda name: names.setdefault(name[0], f"n{len(names)}"),
        file.getvalue(),
    )
    return numbered.encode(errors="replace")
