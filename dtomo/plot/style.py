"""What all pictures share. They are drawn without pyplot, so they need no screen and keep no global state."""

import io
import threading
from typing import Any

import numpy as np
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#6b6b6b"
_drawing = threading.Lock()  # Matplotlib's fonts are not safe between threads


class Picture(Figure):
    """A Matplotlib figure that Jupyter shows by itself."""

    def _repr_png_(self) -> bytes:
        return png_of(self)


def new_figure(width: float, height: float, title: str | None = None) -> Picture:
    figure = Picture(figsize=(width, height), dpi=100, layout="constrained")
    if title:
        figure.suptitle(title, parse_math=False, wrap=True)
    return figure


def axes_for(ax: Any, xlabel: str, ylabel: str) -> Any:
    """The given axes, or those of a new figure."""
    ax = ax or new_figure(5.5, 3.8).subplots()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    return ax


def grey_range(*images: np.ndarray) -> tuple[float, float]:
    """A window that a few extreme pixels cannot spoil."""
    values = np.concatenate([np.ravel(image) for image in images])
    values = values[np.isfinite(values)]
    low, high = np.percentile(values, [0.2, 99.8]) if len(values) else (0.0, 1.0)
    if low == high and len(values):
        low, high = values.min(), values.max()
    return float(low), float(high if high > low else low + 1)


def show_image(
    ax: Any, image: np.ndarray, title: str, window: tuple[float, float] | None = None, cmap: str = "gray"
) -> Any:
    low, high = window or grey_range(image)
    aspect = "equal" if max(image.shape) <= 8 * min(image.shape) else "auto"
    shown = ax.imshow(image, cmap=cmap, vmin=low, vmax=high, aspect=aspect)
    ax.set_title(title, fontsize=10, parse_math=False)
    ax.set_axis_off()
    return shown


def png_of(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with _drawing:
        figure.savefig(buffer, format="png", metadata={"Software": "dtomo"}, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
