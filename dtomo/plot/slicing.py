"""The slices that a picture shows of an array. Only these are read of a lazy one."""

import numpy as np

from dtomo.plot.subjects import ResultLike, Sliceable

FEWEST_SLICES_TO_CUT_ACROSS = 8


def array_to_show(volume: Sliceable | ResultLike) -> Sliceable:
    """A result's solution, or the array itself."""
    if hasattr(volume, "x"):
        return volume.x
    return volume


def middle_slice(volume: Sliceable) -> np.ndarray:
    """That of a volume along z, or the whole of an image."""
    if len(volume.shape) == 3:
        return np.asarray(volume[volume.shape[0] // 2])
    return np.asarray(volume[...])


def middle_slices(volume: Sliceable) -> dict[str, np.ndarray]:
    """The middle slice along each axis that is worth showing, by its title."""
    if len(volume.shape) == 2:
        return {"": middle_slice(volume)}
    nz, ny, nx = volume.shape
    cuts = {"middle slice (y, x)": middle_slice(volume)}
    if nz >= FEWEST_SLICES_TO_CUT_ACROSS:
        cuts["middle cut (z, x)"] = np.asarray(volume[:, ny // 2])
        cuts["middle cut (z, y)"] = np.asarray(volume[:, :, nx // 2])
    return cuts
