"""The pictures that commands leave beside their output."""

from math import ceil
from typing import Any

import numpy as np

from dtomo.plot.curves import draw_residuals
from dtomo.plot.images import middle_slices
from dtomo.plot.style import ORANGE, grey_range, new_figure, show_image


def reconstruction_report(volume: Any, title: str, summary: dict[str, Any]) -> Any:
    cuts, norms = middle_slices(volume), summary["history"]["residual_norm"]
    rows = 1 if len(cuts) == 1 else 2
    figure = new_figure(12, 6 if rows == 1 else 10.5, title)
    axes = figure.subplots(rows, 2, squeeze=False).ravel()
    for ax, (name, image) in zip(axes, cuts.items(), strict=False):
        shown = show_image(ax, image, name, grey_range(*cuts.values()))
    figure.colorbar(shown, ax=axes[0], shrink=0.8, label=f"per {summary.get('unit') or 'unit of pixel size'}")
    if len(norms):
        draw_residuals(axes[-1], {"residual": norms}, summary["noise_norm"])
    else:
        axes[-1].set_axis_off()
    return figure


def axis_sheet(images: dict[float, np.ndarray], best: float, title: str) -> Any:
    """One slice at several axes. The right one has no arcs and no doubled edges."""
    columns = min(3, len(images))
    rows, window = ceil(len(images) / columns), grey_range(*images.values())
    figure = new_figure(5 * columns, 5.1 * rows + 0.3, title)
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for ax in axes:
        ax.set_axis_off()
    for ax, (center, image) in zip(axes, images.items(), strict=False):
        show_image(ax, image, f"--center {center:.2f}", window)
        if center == best:
            ax.title.set(color=ORANGE, fontweight="bold")
    return figure
