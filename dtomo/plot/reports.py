"""The pictures that commands make: beside their output, or of several versions of one slice."""

from math import ceil

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogFormatter

from dtomo.plot.curves import draw_residuals
from dtomo.plot.images import middle_slices
from dtomo.plot.style import ORANGE, grey_range, new_figure, show_image
from dtomo.plot.subjects import Sliceable, SummaryLike

ROOM_FOR_TITLES = 0.9  # inches
MOST_COLUMNS = 3  # of slices on one sheet

DETAIL_SHARE = 0.25  # of the slice's side
DETAIL_PIXELS = (16, 200)  # least and most
COARSE_PIXELS = 256  # along a side of the image in which the detail is chosen


def reconstruction_report(volume: Sliceable, title: str, summary: SummaryLike) -> Figure:
    """The middle slices, one or three, and after them the residual by iteration."""
    cuts = middle_slices(volume)
    if len(cuts) == 1:
        figure = new_figure(12, 6, title, layout=None)
        axes = figure.subplots(1, 2)
    else:
        figure = new_figure(12, 10.5, title, layout=None)
        axes = figure.subplots(2, 2).ravel()
    *image_axes, curve_ax = axes
    # Every run ends with this picture, and an automatic layout would take longer than drawing it.
    top = 1 - ROOM_FOR_TITLES / figure.get_figheight()
    figure.subplots_adjust(left=0.02, right=0.98, bottom=0.5 / figure.get_figheight(), top=top, wspace=0.26, hspace=0.1)

    window = grey_range(*cuts.values())
    for ax, (name, image) in zip(image_axes, cuts.items(), strict=True):
        shown = show_image(ax, image, name, window)
    unit = summary.get("unit") or "unit of pixel size"
    figure.colorbar(shown, ax=image_axes[0], shrink=0.8, label=f"per {unit}")

    norms = np.array(summary["history"]["residual_norm"])
    if len(norms):
        draw_residuals(curve_ax, {"residual": norms}, summary["noise_norm"])
        if curve_ax.get_yscale() == "log":  # as plain numbers, since formulas are slow to set
            curve_ax.yaxis.set_major_formatter(LogFormatter())
            curve_ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    else:
        curve_ax.set_axis_off()
    return figure


def sheet(images: dict[str, np.ndarray], title: str, marked: str | None = None) -> Figure:
    """One slice at several axes or times, by their labels, on one grey scale."""
    columns = min(MOST_COLUMNS, len(images))
    rows = ceil(len(images) / columns)
    figure = new_figure(5 * columns, 5.1 * rows + 0.3, title)
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for ax in axes:  # the last row may have some to spare
        ax.set_axis_off()

    window = grey_range(*images.values())
    for ax, (label, image) in zip(axes, images.items(), strict=False):
        show_image(ax, image, label, window)
        if label == marked:
            ax.title.set(color=ORANGE, fontweight="bold")
    return figure


def axis_sheet(images: dict[float, np.ndarray], best: float, title: str) -> Figure:
    """One slice at several axes. The right one has no arcs and no doubled edges."""
    return sheet({f"--center {center:.2f}": image for center, image in images.items()}, title, f"--center {best:.2f}")


def side_by_side(images: dict[str, np.ndarray], title: str | None, calmest: np.ndarray) -> Figure:
    """The grey scale and the detail are chosen in the `calmest` image, whose noise does not mislead."""
    width = 4.6 if len(images) <= 3 else 3.6
    figure = new_figure(width * len(images), 2 * width + 0.7, title)
    wholes, details = figure.subplots(2, len(images), squeeze=False)
    low, high = grey_range(calmest)
    margin = 0.1 * (high - low)  # so that the others' noise is not cut off
    window = grey_range(calmest)._replace(low=low - margin, high=high + margin)
    rows, columns = busiest_part(calmest)
    for whole, detail, (label, image) in zip(wholes, details, images.items(), strict=True):
        show_image(whole, image, label, window)
        corner = columns.start - 0.5, rows.start - 0.5
        sides = columns.stop - columns.start, rows.stop - rows.start
        whole.add_patch(Rectangle(corner, *sides, fill=False, edgecolor=ORANGE, linewidth=1))
        show_image(detail, image[rows, columns], "", window).set_interpolation("nearest")
    return figure


def busiest_part(image: np.ndarray) -> tuple[slice, slice]:
    """The square with the most edges. The root keeps one strong edge from outweighing many faint ones."""
    from scipy import ndimage

    side = min(int(np.clip(DETAIL_SHARE * max(image.shape), *DETAIL_PIXELS)), *image.shape)
    step = max(1, min(max(image.shape) // COARSE_PIXELS, side))
    coarse = ndimage.uniform_filter(np.nan_to_num(image), step)[::step, ::step]
    edges = np.sqrt(ndimage.gaussian_gradient_magnitude(coarse, 1.0))
    busyness = ndimage.uniform_filter(edges, max(1, side // step), mode="constant")
    middle = np.unravel_index(busyness.argmax(), busyness.shape)
    row, column = (
        int(np.clip(at * step - side // 2, 0, length - side)) for at, length in zip(middle, image.shape, strict=True)
    )
    return slice(row, row + side), slice(column, column + side)
