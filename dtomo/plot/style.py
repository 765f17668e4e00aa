"""What all pictures share. They are drawn without pyplot, so they need no screen and keep no global state."""

import io
import textwrap
import threading
from typing import Literal, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.image import AxesImage

from dtomo.legibility import one_line

BLUE = "#1f6fb2"
ORANGE = "#d9730d"
GREY = "#6b6b6b"

DOTS_PER_INCH = 100
LETTERS_AN_INCH = 9  # of a figure's title
WINDOW_PERCENTILES = (0.2, 99.8)
MOST_OBLONG = 8  # an image that is more times as long as wide is stretched to fill its axes

_drawing = threading.Lock()  # Matplotlib's fonts are not safe between threads


class Window(NamedTuple):
    """The values that are shown as black and as white."""

    low: float
    high: float


class Picture(Figure):
    """A Matplotlib figure that Jupyter shows by itself."""

    def _repr_png_(self) -> bytes:
        return png_of(self)


def new_figure(
    width: float, height: float, title: str | None = None, layout: Literal["constrained"] | None = "constrained"
) -> Picture:
    """The sizes are in inches."""
    figure = Picture(figsize=(width, height), dpi=DOTS_PER_INCH, layout=layout)
    if title:
        # A $ in a file's name begins no formula. Matplotlib's own wrapping would still take it for one.
        lines = drawable(title).split("\n")
        wrapped = [textwrap.fill(line, int(LETTERS_AN_INCH * width)) for line in lines]
        figure.suptitle("\n".join(wrapped), parse_math=False)
    return figure


def drawable(text: str) -> str:
    r"""A letter that the font lacks would be an empty box, so it is spelled out, like \u6b6f."""
    text = "\n".join(map(one_line, text.split("\n")))
    if text.isascii():
        return text
    with _drawing:
        fonts = [get_font(findfont(FontProperties(family=[family]))) for family in FontProperties().get_family()]
        lacking = {letter for letter in text if not any(font.get_char_index(ord(letter)) for font in fonts)}
    return text.translate({ord(letter): letter.encode("ascii", "backslashreplace").decode() for letter in lacking})


def axes_for(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """The given axes, or those of a new figure, with labels and a grid."""
    if ax is None:
        ax = new_figure(5.5, 3.8).subplots()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    return ax


def figure_of(ax: Axes) -> Figure:
    """What a plot returns. It is a subfigure only if the user's own axes lie in one."""
    return cast(Figure, ax.figure)


def grey_range(*images: np.ndarray) -> Window:
    """A window that a few extreme pixels cannot spoil."""
    values = np.concatenate([np.ravel(image) for image in images])
    values = values[np.isfinite(values)]
    if not len(values):
        return Window(0.0, 1.0)
    low, high = np.percentile(values, WINDOW_PERCENTILES)
    if low == high:  # the few extreme pixels are all there is to see
        low = values.min()
        high = values.max()
    if high > low:
        return Window(float(low), float(high))
    return Window(float(low), float(low + 1))


def show_image(ax: Axes, image: np.ndarray, title: str, window: Window | None = None, cmap: str = "gray") -> AxesImage:
    low, high = window or grey_range(image)
    is_strip = max(image.shape) > MOST_OBLONG * min(image.shape)
    shown = ax.imshow(image, cmap=cmap, vmin=low, vmax=high, aspect="auto" if is_strip else "equal")
    ax.set_title(drawable(title), fontsize=10, parse_math=False)
    ax.set_axis_off()
    return shown


def png_of(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with _drawing:
        figure.savefig(buffer, format="png", metadata={"Software": "dtomo"}, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
