"""A batch's contact sheet: one HTML file with its pictures inside, which runs no script and loads nothing."""

import base64
import os
from collections import Counter
from collections.abc import Sequence
from html import escape
from typing import NamedTuple
from urllib.parse import quote

import numpy as np
from imagecodecs import png_encode

from dtomo.legibility import one_line
from dtomo.plot.style import Window, grey_range

MARK = '<meta name="generator" content="dtomo">'
RELOAD_SECONDS = 30
SIDE = 176  # of a picture, in pixels
THINNEST = 12  # so that a few slices can still be seen from the side
ODD_ONE_OUT = 10  # times the usual range. A scan in another unit must not blacken all the others.

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; margin: 24px; color: #1a1a1a; background: #f6f6f6 }
h1 { font-size: 22px; margin: 0; overflow-wrap: anywhere }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 570px), 1fr)); gap: 16px }
section { background: white; border-radius: 8px; padding: 12px 14px; border-left: 6px solid var(--mark);
  overflow-wrap: anywhere }
h2 { font-size: 16px; margin: 0 0 8px; white-space: pre-wrap }
p { margin: 6px 0 }
header p { margin-bottom: 16px }
.status { color: white; background: var(--mark); border-radius: 4px; padding: 1px 8px; margin-right: 8px }
.ok { --mark: #2b7a3d } .suspect { --mark: #b45f06 } .failed { --mark: #b3261e } .waiting { --mark: #6b6b6b }
.slices { display: flex; flex-wrap: wrap; gap: 4px; align-items: center }
.path { color: #6b6b6b; font-size: 13px }
"""


class Tile(NamedTuple):
    """One scan. `picture` is the name of a larger one, beside the page."""

    name: str
    status: str
    reason: str
    flag: str
    scan: str
    slices: Sequence[np.ndarray] = ()
    picture: str | None = None


def page(title: str, tiles: Sequence[Tile], *, reloads: bool = False) -> str:
    window = _common_window(tiles)
    counts = ", ".join(f"{count} {status}" for status, count in Counter(tile.status for tile in tiles).items())
    about = f"{counts or 'No scans yet'}."
    if any(len(tile.slices) for tile in tiles):
        about += (
            f" The middle slice and two upright cuts, all on one grey scale from {window.low:.3g} to {window.high:.3g}."
        )
    lines = [
        f'<!doctype html><html lang="en"><meta charset="utf-8">{MARK}',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="refresh" content="{RELOAD_SECONDS}">' if reloads else "",
        f"<title>{_text(title)}</title><style>{_STYLE}</style>",
        f"<header><h1>{_text(title)}</h1><p>{about}</p></header><main>",
        *(_section(tile, window) for tile in tiles),
        "</main></html>",
    ]
    return "\n".join(lines)


def _text(text: str) -> str:
    return escape(one_line(text))


def _common_window(tiles: Sequence[Tile]) -> Window:
    """One that spans all sound scans, if there are any."""
    shown = [tile for tile in tiles if len(tile.slices)]
    windows = np.array([grey_range(*tile.slices) for tile in [one for one in shown if one.status == "ok"] or shown])
    if not len(windows):
        return Window(0.0, 1.0)
    widths = windows[:, 1] - windows[:, 0]
    usual = windows[widths <= ODD_ONE_OUT * np.median(widths)]
    return Window(float(np.median(usual[:, 0])), float(usual[:, 1].max()))


def _section(tile: Tile, window: Window) -> str:
    parts = [f'<h2><span class="status">{tile.status}</span> <span class="name">{_text(tile.name)}</span></h2>']
    images = "".join(_image(values, window) for values in tile.slices)
    if images and tile.picture:
        parts.append(f'<a class="slices" href="./{quote(os.fsencode(tile.picture))}">{images}</a>')
    elif images:
        parts.append(f'<div class="slices">{images}</div>')
    if tile.reason:
        parts.append(f'<p class="reason">{_text(tile.reason)}</p>')
    if tile.flag:
        parts.append(f"<p>Try <code>{_text(tile.flag)}</code></p>")
    parts.append(f'<p class="path">{_text(tile.scan)}</p>')
    return f'<section class="{tile.status}">{"".join(parts)}</section>'


def _image(values: np.ndarray, window: Window) -> str:
    greys = np.interp(np.nan_to_num(values), window, (0, 255)).round().astype(np.uint8)
    content = base64.b64encode(png_encode(greys, level=1)).decode()
    height, width = (max(THINNEST, round(SIDE * side / max(values.shape))) for side in values.shape)
    return (
        f'<img src="data:image/png;base64,{content}" width="{width}" height="{height}" alt="a cut through the volume">'
    )
