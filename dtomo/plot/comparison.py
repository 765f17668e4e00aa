"""Versions of one slice side by side, on one grey scale, each above a magnified detail."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import ndimage

from dtomo.plot.style import ORANGE, grey_range, new_figure, show_image

DETAIL_SHARE = 0.25  # of the slice's side
DETAIL_PIXELS = (16, 200)  # least and most
COARSE_PIXELS = 256  # along a side of the image in which the detail is chosen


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
