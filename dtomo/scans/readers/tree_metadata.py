"""What a tree of datasets says about its frames, which are at `data`: angles, the pixel size, a flipped detector."""

import re
from posixpath import basename, dirname
from typing import NamedTuple

import numpy as np

from dtomo.scans.raw import Angles
from dtomo.scans.readers.dataset_tree import Dataset, Tree, names_references, nearest_first
from dtomo.store.units import METERS, angle_unit, length_unit

_STANDARD_ANGLES = re.compile(r"^/exchange/theta$|/sample/rotation_angle$")
# Both from the most telling name to the least.
_ANGLE_NAMES = (r"/rotation_angle$", r"/(theta|angles?(_deg|_rad)?)$", r"theta|angle|tilts?\b", r"rot|omega|phi")
_PIXEL_NAMES = (
    r"/sample/x_pixel_size$",
    r"/x_pixel_size$",
    r"/actual_pixel_size_x$",
    r"/objective/resolution$",
    r"/pixel_size$",
)


def find_angles(tree: Tree, data: str, lengths: tuple[int, ...]) -> str | None:
    """The path of the angles, which should have one of these `lengths`."""
    lists = nearest_first((path for path, dataset in tree.datasets.items() if _is_list(dataset)), data)
    fitting = [path for path in lists if tree.datasets[path].size in lengths and not names_references(path)]
    standard = [path for path in lists if _STANDARD_ANGLES.search(path)]
    for path in standard:
        if path in fitting:
            return path

    named = []
    for name in _ANGLE_NAMES:
        named += [path for path in fitting if re.search(name, path, re.IGNORECASE)]
    for path in named:
        if np.ptp(tree.datasets[path].values()) != 0:  # files also list motors that stand still
            return path
    # A standard name is the answer even if its length is wrong, which is then reported.
    faulty = standard + named
    return faulty[0] if faulty else None


def _is_list(dataset: Dataset) -> bool:
    """Numbers along one axis, beside which there may be axes of length one."""
    return dataset.is_numeric and len(dataset.shape) > 0 and dataset.size == max(dataset.shape)


def angles_of_views(tree: Tree, path: str, count: int, views: np.ndarray) -> Angles:
    """`views` are the projections among all `count` frames."""
    dataset = tree.datasets[path]
    values = np.ravel(dataset.values()).astype(np.float64)
    if len(values) == count:  # flats and darks have angles too
        values = values[views]
    unit = angle_unit(dataset.unit) or angle_unit(basename(path))
    return Angles(values, unit, path)


class PixelSize(NamedTuple):
    size: float
    unit: str


def find_pixel_size(tree: Tree, data: str) -> PixelSize | None:
    """Only a number with a known unit counts: files hold dummies and even UUIDs here."""
    for size, spelling in _stated_pixel_sizes(tree, data):
        unit = length_unit(spelling)
        if unit is None or not 0 < size < np.inf:
            continue
        if unit == "meter":  # NeXus's habit, which would give values near 1e-6 or 1e6
            size = size / METERS["micrometer"]
            unit = "micrometer"
        return PixelSize(float(f"{size:.7g}"), unit)  # without the stray digits of a float32
    return None


def _stated_pixel_sizes(tree: Tree, data: str) -> list[PixelSize]:
    """With their units as the file spells them, and the most credible first."""
    paths = nearest_first(tree.datasets, data)
    stated = []
    for name in _PIXEL_NAMES:
        for path in paths:
            dataset = tree.datasets[path]
            if re.search(name, path) and dataset.is_one_number:
                stated.append(PixelSize(np.ravel(dataset.values())[0], dataset.unit))
    hyperspy_axis = tree.groups.get(f"{dirname(data)}/axis-2", {})
    stated.append(PixelSize(hyperspy_axis.get("scale", 0), hyperspy_axis.get("units", "")))
    return stated


def find_flips(tree: Tree, data: str) -> list[str]:
    """The paths that say that the detector is turned over."""
    of_the_detector = [path for path in tree.datasets if path.startswith(f"{dirname(data)}/")]
    return [path for path in of_the_detector if _is_flip(path, tree.datasets[path])]


def _is_flip(path: str, dataset: Dataset) -> bool:
    if not dataset.is_one_number:
        return False
    if basename(path) in ("x_flipped", "y_flipped"):
        return bool(np.all(dataset.values()))
    return basename(dirname(path)) == "transformations" and bool(np.all(dataset.values() == 180))
