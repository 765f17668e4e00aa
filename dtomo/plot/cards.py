"""HTML for Jupyter and the dashboard. Pictures are inline, so it needs no network, and all text is escaped."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape
from math import isfinite, log10
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from dtomo.legibility import encodable
from dtomo.plot.images import blocks
from dtomo.plot.style import BLUE, DOTS_PER_INCH, GREY, ORANGE, Window, grey_range, new_figure, png_of
from dtomo.plot.subjects import OperatorLike

SIDE = 240  # of a picture on a card, in pixels
SHORTEST_SIDE = 24  # so that a thin strip can still be seen

# Larger arrays are thinned out, to keep a notebook small.
MOST_POINTS = 4000  # of a curve
MOST_VALUES_A_PIXEL = 3  # along a side of an image

# Where the residual's curve lies in its picture, in pixels. The rest is room for the numbers.
CURVE_LEFT = 72  # enough for 1.23e+308
CURVE_TOP = 18  # enough for the noise level's label above the highest line
CURVE_WIDTH = 260
CURVE_HEIGHT = SIDE - 50

_CARD = (
    "border:1px solid #8885;border-radius:8px;padding:12px 16px;margin:8px 0;"
    "font:14px/1.45 system-ui,sans-serif;overflow-wrap:anywhere"
)
_ROW = "display:flex;flex-wrap:wrap;gap:20px;align-items:flex-start;margin-top:8px"
_TABLE = "border-collapse:collapse;margin:0;width:330px;max-width:100%;font:inherit"
_CELL = "text-align:left;padding:1px 12px 1px 0;background:none;vertical-align:top"
_NAME_CELL = f"{_CELL};opacity:.65;white-space:nowrap"
_NOTICE = "opacity:.75;font-size:13px"
_FINDING = f"border-left:3px solid {ORANGE};padding-left:8px;margin:6px 0"


def card(
    title: str,
    facts: Mapping[str, Any],
    pictures: Sequence[str] = (),
    notices: Sequence[str] = (),
    findings: Mapping[str, str] | None = None,
) -> str:
    """`pictures` is HTML from this module. Everything else is text, and a fact is shown as `str` gives it.

    `findings` gives the cause of each notice that tells of a scan's fault. Those stand out, above the other notices.
    """
    findings = findings or {}
    rows = []
    for name, value in facts.items():
        name_cell = f'<td style="{_NAME_CELL}">{escape(name)}</td>'
        value_cell = f'<td style="{_CELL}">{escape(str(value))}</td>'
        rows.append(f"<tr>{name_cell}{value_cell}</tr>")
    table = f'<table style="{_TABLE}">{"".join(rows)}</table>'

    heading = f"<b>{escape(title)}</b>"
    body = f'<div style="{_ROW}">{table}{"".join(pictures)}</div>'
    footer = ""
    for notice, cause in findings.items():
        footer += f'<div class="dtomo-finding" style="{_FINDING}"><b>{escape(cause)}</b><br>{escape(notice)}</div>'
    footer += "".join(f'<div style="{_NOTICE}">{escape(notice)}</div>' for notice in notices if notice not in findings)
    # The last two classes keep Jupyter from reading a $ in a name as the start of a formula.
    classes = "dtomo-card tex2jax_ignore mathjax_ignore"
    return encodable(f'<div class="{classes}" style="{_CARD}">{heading}{body}{footer}</div>')


def _png_tag(content: bytes, caption: str, style: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(content).decode()}"
    return f'<img src="{source}" alt="{escape(caption)}" title="{escape(caption)}" style="{style}">'


def image_tag(
    image: ArrayLike, caption: str, side: int = SIDE, window: Window | None = None, cmap: str = "gray"
) -> str:
    """A 2D array as a picture, or a 1D one as a curve."""
    from matplotlib.image import imsave

    values = np.nan_to_num(np.asarray(image, np.float64))
    if values.ndim == 1:
        stride = 1 + len(values) // MOST_POINTS
        figure = new_figure(3.4, side / DOTS_PER_INCH)
        figure.subplots().plot(values[::stride], color=BLUE)
        return figure_tag(figure, caption)

    stride = 1 + max(values.shape) // (MOST_VALUES_A_PIXEL * side)
    values = values[::stride, ::stride]
    low, high = window or grey_range(values)
    buffer = io.BytesIO()
    imsave(buffer, values, vmin=low, vmax=high, cmap=cmap, format="png")

    # The browser scales the picture, so that its longer side is `side`.
    rows, columns = values.shape
    longer = max(rows, columns)
    height = max(SHORTEST_SIDE, round(side * rows / longer))
    width = max(SHORTEST_SIDE, round(side * columns / longer))
    return _png_tag(buffer.getvalue(), caption, f"width:{width}px;height:{height}px")


def figure_tag(figure: Figure, caption: str) -> str:
    return _png_tag(png_of(figure), caption, f"max-height:{SIDE}px;max-width:100%")


def curve_tag(points: Sequence[tuple[int, float]], level: float | None) -> str:
    """The residual on a log scale against the noise level, as SVG: cheap enough to draw every second.

    Each point is an iteration with the norm of its residual.
    """
    log_points = [(iteration, log10(norm)) for iteration, norm in points if _has_logarithm(norm)]
    if not log_points:
        return ""

    logs = [log_norm for _, log_norm in log_points]
    if level:
        logs.append(log10(level))
    lowest = min(logs)
    highest = max(logs)
    decades = (highest - lowest) or 1.0  # a flat curve needs a scale too
    last_drawn, _ = log_points[-1]
    last_iteration = max(last_drawn, 2)  # and so does a single point

    def x_of(iteration: int) -> float:
        return CURVE_LEFT + CURVE_WIDTH * (iteration - 1) / (last_iteration - 1)

    def y_of(log_norm: float) -> float:
        return CURVE_TOP + CURVE_HEIGHT * (1 - (log_norm - lowest) / decades)  # y runs downwards

    # The two axes, with the numbers at their ends.
    right = CURVE_LEFT + CURVE_WIDTH
    bottom = CURVE_TOP + CURVE_HEIGHT + 6
    baseline = SIDE - 12
    parts = [f'<path d="M{CURVE_LEFT} {CURVE_TOP}V{bottom}H{right}" fill="none" stroke="{GREY}"/>']
    for log_norm in {lowest, highest}:
        parts.append(_svg_text(CURVE_LEFT - 4, y_of(log_norm) + 4, f"{10**log_norm:.3g}", "end"))
    parts.append(_svg_text(CURVE_LEFT, baseline, "1", "middle"))
    parts.append(_svg_text(right, baseline, str(last_iteration), "end"))
    parts.append(_svg_text(CURVE_LEFT + CURVE_WIDTH / 2, baseline, "residual by iteration", "middle"))

    if level:
        y = y_of(log10(level))
        parts.append(f'<path d="M{CURVE_LEFT} {y:.1f}h{CURVE_WIDTH}" stroke="{GREY}" stroke-dasharray="5 4"/>')
        parts.append(_svg_text(CURVE_LEFT + 6, y - 4, "noise level", "start"))

    line = " ".join(f"{x_of(iteration):.1f},{y_of(log_norm):.1f}" for iteration, log_norm in log_points)
    parts.append(f'<polyline class="dtomo-curve" points="{line}" fill="none" stroke="{BLUE}" stroke-width="2"/>')
    drawing = "".join(parts)
    width = right + 6
    size = f'width="{width}" height="{SIDE}" viewBox="0 0 {width} {SIDE}" style="max-width:100%"'
    return f'<svg {size} role="img" aria-label="residual by iteration">{drawing}</svg>'


def _has_logarithm(norm: float | None) -> bool:
    return norm is not None and isfinite(norm) and norm > 0


def _svg_text(x: float, y: float, words: str, anchor: str) -> str:
    """`anchor` says which part of the words lies at x: their start, middle or end."""
    return f'<text x="{x}" y="{y:.1f}" text-anchor="{anchor}" font-size="11" fill="currentColor">{words}</text>'


def operator_card(A: OperatorLike) -> str:
    rows, columns = A.shape
    facts = {"Operator": repr(A).strip("<>"), "Shape": f"{rows:,} × {columns:,}", "Type": A.dtype.name}
    figure = new_figure(3.2, 2.4)
    blocks(A, ax=figure.subplots())
    return card("Operator", facts, [figure_tag(figure, "the blocks that hold entries")])
