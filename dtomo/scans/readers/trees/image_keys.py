"""NeXus's image_key, which says of each frame in a stack whether it is a projection, a flat or a dark."""

from posixpath import basename, dirname

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import PlacedFlats, RawScan
from dtomo.scans.readers.trees.dataset_tree import Tree, nearest_first

PROJECTION = 0
FLAT = 1
DARK = 2
ALIGNMENT = -1  # in image_key_control: a frame taken to check the alignment, which image_key calls a projection


def find(tree: Tree, data: str, count: int) -> str | None:
    """The path of the keys for the `count` frames at `data`."""
    paths = [path for path, dataset in tree.datasets.items() if basename(path) == "image_key" and dataset.is_numeric]
    paths = nearest_first(paths, data)
    detector = basename(dirname(data))
    of_this_detector = [path for path in paths if basename(dirname(path)) == detector]
    others = [path for path in paths if path not in of_this_detector]
    for path in of_this_detector + others:
        # Keys of another length beside the frames are a fault to report. Elsewhere they belong to another detector.
        if tree.datasets[path].shape[:1] == (count,) or dirname(path) == dirname(data):
            return path
    return None


def sort_frames(tree: Tree, path: str, scan: RawScan) -> np.ndarray:
    """Split the scan's frames into views, flats and darks by the keys at `path`, and return the views' numbers."""
    frames = scan.frames
    keys = np.rint(np.ravel(tree.datasets[path].values()))
    if len(keys) != frames.shape[0]:
        raise DtomoError(f"{path} has {len(keys)} entries, but {scan.name} has {frames.shape[0]} frames.")
    control = tree.datasets.get(f"{path}_control")
    if control is not None and control.shape == keys.shape:
        keys = np.where(control.values() == ALIGNMENT, ALIGNMENT, keys)

    views = np.flatnonzero(keys == PROJECTION)
    flats = np.flatnonzero(keys == FLAT)
    darks = np.flatnonzero(keys == DARK)
    if not len(views):
        raise DtomoError(f"{path} in {tree.location} marks no frame as a projection.")
    places = np.searchsorted(views, flats) - 0.5  # half a view before the next one
    scan.frames = frames.take(views)
    scan.flats = [PlacedFlats(float(place), frames.take(flats[places == place])) for place in np.unique(places)]
    scan.darks = [frames.take(darks)] if len(darks) else []
    return views
