"""The pictures that commands leave beside their output."""

from math import ceil

import numpy as np
from matplotlib.figure import Figure

from dtomo.plot.curves import draw_residuals
from dtomo.plot.slicing import middle_slices
from dtomo.plot.style import ORANGE, grey_range, new_figure, show_image
from dtomo.plot.subjects import Sliceable, SummaryLike

MOST_COLUMNS = 3  # of slices on one sheet


def reconstruction_report(volume: Sliceable, title: str, summary: SummaryLike) -> Figure:
    """The middle slices, one or three, and after them the residual by iteration."""
    cuts = middle_slices(volume)
    if len(cuts) == 1:
        figure = new_figure(12, 6, title)
        axes = figure.subplots(1, 2)
    else:
        figure = new_figure(12, 10.5, title)
        axes = figure.subplots(2, 2).ravel()
    *image_axes, curve_ax = axes

    window = grey_range(*cuts.values())
    for ax, (name, image) in zip(image_axes, cuts.items(), strict=True):
        shown = show_image(ax, image, name, window)
    unit = summary.get("unit") or "unit of pixel size"
    figure.colorbar(shown, ax=image_axes[0], shrink=0.8, label=f"per {unit}")

    norms = np.array(summary["history"]["residual_norm"])
    if len(norms):
        draw_residuals(curve_ax, {"residual": norms}, summary["noise_norm"])
    else:
        curve_ax.set_axis_off()
    return figure


def axis_sheet(images: dict[float, np.ndarray], best: float, title: str) -> Figure:
    """One slice at several axes. The right one has no arcs and no doubled edges."""
    columns = min(MOST_COLUMNS, len(images))
    rows = ceil(len(images) / columns)
    figure = new_figure(5 * columns, 5.1 * rows + 0.3, title)
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for ax in axes:  # the last row may have some to spare
        ax.set_axis_off()

    window = grey_range(*images.values())
    for ax, (center, image) in zip(axes, images.items(), strict=False):
        show_image(ax, image, f"--center {center:.2f}", window)
        if center == best:
            ax.title.set(color=ORANGE, fontweight="bold")
    return figure
