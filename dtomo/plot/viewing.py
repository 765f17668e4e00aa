"""A slice viewer for Jupyter."""

from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.plot.cards import image_tag
from dtomo.plot.style import grey_range


def viewer(volume: Any, *, side: int = 512) -> Any:
    """A slider through a volume or a result. Only the slice that is shown gets loaded."""
    try:
        import ipywidgets
    except ImportError as error:
        raise DtomoError("The viewer needs ipywidgets. Install dtomo's notebooks extra.") from error

    volume = getattr(volume, "x", volume)
    if len(volume.shape) != 3:
        raise DtomoError(f"The viewer shows a volume of (z, y, x), not an array of shape {volume.shape}.")
    slider = ipywidgets.IntSlider(
        volume.shape[0] // 2, max=volume.shape[0] - 1, description="slice", continuous_update=False
    )
    first = np.asarray(volume[slider.value])
    window = grey_range(first)  # one for all slices, so that they can be compared
    picture = ipywidgets.HTML(image_tag(first, f"slice {slider.value}", side, window))

    def show(change: Any) -> None:
        picture.value = image_tag(volume[change.new], f"slice {change.new}", side, window)

    slider.observe(show, "value")
    return ipywidgets.VBox([slider, picture])
