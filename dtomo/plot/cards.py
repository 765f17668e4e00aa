"""HTML for Jupyter and the dashboard. Pictures are inline, so it needs no network, and all text is escaped."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape
from math import isfinite, log10
from typing import Any

import numpy as np

from dtomo.plot.images import blocks
from dtomo.plot.style import BLUE, GREY, grey_range, new_figure, png_of

SIDE = 240  # of a picture on a card, in pixels
_CARD = "border:1px solid #8885;border-radius:8px;padding:12px 16px;margin:8px 0;font:14px/1.45 system-ui,sans-serif"
_ROW = "display:flex;flex-wrap:wrap;gap:20px;align-items:flex-start;margin-top:8px"
_CELL = "text-align:left;padding:1px 12px 1px 0;background:none;overflow-wrap:anywhere"


def card(title: str, facts: Mapping[str, Any], pictures: Sequence[str] = (), notes: Sequence[str] = ()) -> str:
    """`pictures` is HTML from this module. Everything else is text."""
    rows = "".join(
        f'<tr><td style="{_CELL};opacity:.65;white-space:nowrap">{escape(name)}</td><td '
        f'style="{_CELL}">{escape(str(value))}</td></tr>'
        for name, value in facts.items()
    )
    below = "".join(
        f'<div style="opacity:.75;font-size:13px;overflow-wrap:anywhere">{escape(note)}</div>' for note in notes
    )
    table = f'<table style="border-collapse:collapse;margin:0;width:330px;font:inherit">{rows}</table>'
    return (
        f'<div class="dtomo-card tex2jax_ignore mathjax_ignore" style="{_CARD}"><b>{escape(title)}</b><div '
        f'style="{_ROW}">{table}{"".join(pictures)}</div>{below}</div>'
    )


def _png_tag(content: bytes, caption: str, style: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(content).decode()}"
    return f'<img src="{source}" alt="{escape(caption)}" title="{escape(caption)}" style="{style}">'


def image_tag(image: Any, caption: str, side: int = SIDE, window: Any = None, cmap: str = "gray") -> str:
    """A 2D array as a picture, or a 1D one as a curve."""
    from matplotlib.image import imsave

    image = np.nan_to_num(np.asarray(image, np.float64))
    if image.ndim == 1:
        figure = new_figure(3.4, side / 100)
        figure.subplots().plot(image[:: 1 + len(image) // 4000], color=BLUE)
        return figure_tag(figure, caption)
    image, buffer = image[(slice(None, None, 1 + max(image.shape) // (3 * side)),) * 2], io.BytesIO()
    low, high = window or grey_range(image)
    imsave(buffer, image, vmin=low, vmax=high, cmap=cmap, format="png")
    height, width = (max(24, round(side * length / max(image.shape))) for length in image.shape)
    return _png_tag(buffer.getvalue(), caption, f"width:{width}px;height:{height}px")


def figure_tag(figure: Any, caption: str) -> str:
    return _png_tag(png_of(figure), caption, f"max-height:{SIDE}px;max-width:100%")


def curve_tag(points: Sequence[tuple[int, float]], level: float | None) -> str:
    """The residual on a log scale against the noise level, as SVG: cheap enough to draw every second."""
    points = [(k, log10(value)) for k, value in points if value and isfinite(value) and value > 0]
    if not points:
        return ""
    marks = [value for _, value in points] + ([log10(level)] if level else [])
    low, span, last = min(marks), (max(marks) - min(marks)) or 1.0, max(points[-1][0], 2)
    left, width, top, height = 52, 280, 10, SIDE - 42

    def y_of(value: float) -> float:
        return top + height * (1 - (value - low) / span)

    def text(x: float, y: float, words: str, anchor: str = "end") -> str:
        return f'<text x="{x}" y="{y:.1f}" text-anchor="{anchor}" font-size="11" fill="currentColor">{words}</text>'

    line = " ".join(f"{left + width * (k - 1) / (last - 1):.1f},{y_of(value):.1f}" for k, value in points)
    parts = [f'<path d="M{left} {top}V{top + height + 6}H{left + width}" fill="none" stroke="{GREY}"/>']
    parts += [text(left - 4, y_of(value) + 4, f"{10**value:.3g}") for value in {low, max(marks)}]
    parts += [
        text(left, SIDE - 12, "1", "middle"),
        text(left + width, SIDE - 12, str(last)),
        text(left + width / 2, SIDE - 12, "residual by iteration", "middle"),
    ]
    if level:
        y = y_of(log10(level))
        parts += [
            f'<path d="M{left} {y:.1f}h{width}" stroke="{GREY}" stroke-dasharray="5 4"/>',
            text(left + 6, y - 4, "noise level", "start"),
        ]
    parts.append(f'<polyline class="dtomo-curve" points="{line}" fill="none" stroke="{BLUE}" stroke-width="2"/>')
    return (
        f'<svg width="{left + width + 6}" height="{SIDE}" role="img" '
        f'aria-label="residual by iteration">{"".join(parts)}</svg>'
    )


def operator_card(A: Any) -> str:
    facts = {"Operator": repr(A).strip("<>"), "Shape": f"{A.shape[0]:,} × {A.shape[1]:,}", "Type": A.dtype.name}
    figure = new_figure(3.2, 2.4)
    return card("Operator", facts, [figure_tag(blocks(A, ax=figure.subplots()), "the blocks that hold entries")])


def job_card(status: Mapping[str, Any]) -> str:
    def number(name: str, unit: str = "") -> str | None:
        return None if status.get(name) is None else f"{status[name]:.4g}{unit}"

    state = status["state"] if status["state"] != "running" else f"running: {status['stage']}"
    facts = {
        "State": f"{state} ({status['stop_reason']})" if status.get("stop_reason") else state,
        "Method": status["method"],
        "Iteration": status["iteration"],
        "Residual": number("residual_norm"),
        "Noise level": number("noise_norm"),
        "Relaxation": number("relaxation"),
        "Speed": number("seconds_per_iteration", " s an iteration"),
        "Output": status["output"],
        "Error": status["error"],
    }
    pictures = [curve_tag(status.get("curve", ()), status["noise_norm"])]
    if status.get("picture") is not None:
        pictures.append(image_tag(status["picture"], "a current slice"))
    shown = {name: value for name, value in facts.items() if value is not None}
    return card(f"Job {status['id']}: {status['name']}", shown, pictures, status["notices"])
