"""A slice viewer for Jupyter."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dtomo.errors import DtomoError
from dtomo.plot.cards import image_tag
from dtomo.plot.volumes import AskedWindow, VolumeLike, one_volume, window_for

if TYPE_CHECKING:
    from ipywidgets import VBox
    from traitlets import Bunch


def viewer(volume: VolumeLike, *, side: int = 512, window: AskedWindow = None) -> VBox:
    """A slider through a volume or a result. Only the slice that is shown gets loaded. It needs ipywidgets.

    Parameters
    ----------
    volume : array, Result or path
        With the axes (z, y, x). All slices are shown in the grey window of the middle one.
    side : int, default 512
        The longer side of the picture on the screen, in pixels.
    window : (low, high), optional
        The values shown as black and as white, or percentiles such as "99%". By default all but the most extreme.

    Returns
    -------
    ipywidgets.VBox
        The slider above the picture. Jupyter shows it.

    Examples
    --------
    >>> from dtomo import plot, problems
    >>> slider, picture = plot.viewer(problems.shepp_logan((10, 16, 16))).children
    >>> slider.value
    5
    """
    try:
        import ipywidgets
    except ImportError as error:
        raise DtomoError("The viewer needs ipywidgets. Install dtomo's notebooks extra.") from error

    array = one_volume(volume)
    if len(array.shape) != 3:
        raise DtomoError(f"The viewer shows a volume of (z, y, x), not an array of shape {array.shape}.")
    slice_count = array.shape[0]
    middle = slice_count // 2
    # Without continuous updates, dragging the slider does not load each slice on the way.
    slider = ipywidgets.IntSlider(middle, max=slice_count - 1, description="slice", continuous_update=False)
    first = np.asarray(array[middle])
    greys = window_for(window, first)  # one for all slices, so that they can be compared
    picture = ipywidgets.HTML(image_tag(first, f"slice {middle}", side, greys))

    def show(change: Bunch) -> None:
        picture.value = image_tag(array[change.new], f"slice {change.new}", side, greys)

    slider.observe(show, "value")
    return ipywidgets.VBox([slider, picture])
