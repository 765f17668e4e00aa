"""A scan whose every frame is a dataset that is named like an image file, as beamline 8.3.2 of the ALS writes it."""

import re
from collections import defaultdict
from posixpath import basename, dirname

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import Concatenated, Frames
from dtomo.scans.raw import Angles, PlacedFlats, RawScan
from dtomo.scans.readers.images.naming import gap_in, in_order, is_image, kind_of
from dtomo.scans.readers.trees.dataset_tree import Attributes, Tree
from dtomo.store.text import number_in
from dtomo.store.units import text_of

FEWEST_IMAGES = 3
_LAST_NUMBER = re.compile(r"(\d+)\.\w+$")


def scan_of_images(tree: Tree, group: str | None) -> RawScan | None:
    """None unless the tree, or the `group` that was named, is of that kind."""
    names_by_group = defaultdict(list)
    for path, dataset in tree.datasets.items():
        if (
            is_image(basename(path))
            and dataset.is_numeric
            and dataset.shape[:-2] in ((), (1,))
            and len(dataset.shape) > 1
        ):
            names_by_group[dirname(path)].append(basename(path))
    groups = [path for path, names in names_by_group.items() if len(names) >= FEWEST_IMAGES]
    if group is not None:
        groups = [path for path in groups if path == "/" + group.strip("/")]
    elif any(len(dataset.shape) == 3 and dataset.shape[0] > 1 for dataset in tree.datasets.values()):
        return None
    if len(groups) > 1:
        raise DtomoError(f"{tree.location} holds several scans: {', '.join(groups[:6])}. Pick one with --data-path.")
    return _scan_in(tree, groups[0], names_by_group[groups[0]]) if groups else None


def _scan_in(tree: Tree, group: str, names: list[str]) -> RawScan:
    paths = {name: f"{group.rstrip('/')}/{name}" for name in names}

    def stack_of(some: list[str]) -> Frames:
        images = {name: Frames.of(tree.datasets[paths[name]].open(), name, image_is="frame") for name in some}
        return Frames(Concatenated.of(images))

    by_kind = defaultdict(list)
    for name in names:
        by_kind[kind_of(name.removeprefix(basename(group)))].append(name)  # the sample may be called flatworm
    views = in_order(by_kind[None])
    if not views:
        raise DtomoError(f"{group} in {tree.location} holds only flats and darks.")
    scan = RawScan("ALS HDF5", f"{basename(tree.location)}:{group}", stack_of(views), files=[tree.location])
    scan.notices.append(f"Frames: {views[0]} to {views[-1]} in {group}.")
    scan.gap = gap_in(views, group)

    flats_by_view = defaultdict(list)
    for name in by_kind["flats"]:  # whose names end with the view at which they were taken
        found = _LAST_NUMBER.search(name)
        flats_by_view[int(found[1]) if found else 0].append(name)
    if len(flats_by_view) == len(by_kind["flats"]) > 2:  # or else that number only counts them
        flats_by_view = defaultdict(list, {0: by_kind["flats"]})
    scan.flats = [PlacedFlats(view, stack_of(own)) for view, own in sorted(flats_by_view.items())]
    scan.darks = [stack_of(by_kind["darks"])] if by_kind["darks"] else []

    settings = tree.groups[group]
    each = [_number(tree.datasets[paths[name]].attributes, "rot_angle") for name in views]
    if None not in each and len(set(each)) > 1:
        scan.angles = Angles(np.array(each, float), "deg", "each frame's rot_angle")
    elif span := _number(settings, "arange"):
        planned = int(np.clip(_number(settings, "nangles") or 0, len(views), 2 * len(views)))
        angles = np.linspace(0, span, planned)
        scan.angles = Angles(angles if scan.gap else angles[: len(views)], "deg", f"arange and nangles of {group}")
    if (pixel := _number(settings, "pxsize") or 0) > 0:
        scan.pixel_size = pixel
        scan.unit = "millimeter"
        scan.notices.append(f"Pixel size: {pixel:g} millimeter, from pxsize.")
    return scan


def _number(attributes: Attributes, name: str) -> float | None:
    value = number_in(text_of(attributes.get(name)))
    return value if value is not None and np.isfinite(value) else None
