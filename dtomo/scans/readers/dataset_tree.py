"""Finding a scan in a tree of datasets, be it HDF5 or Zarr: Data Exchange, NXtomo, looser NeXus, or named paths."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from posixpath import basename, commonpath, dirname
from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Angles, Frames, RawScan
from dtomo.store.units import METERS, angle_unit, length_unit, text_of

PROJECTION, FLAT, DARK = 0, 1, 2  # values of image_key
_ANGLE_NAMES = (r"/rotation_angle$", r"/(theta|angles?(_deg|_rad)?)$", r"theta|angle|tilts?\b", r"rot|omega|phi")
_FLAT_NAME, _DARK_NAME = re.compile(r"white|flat|bright", re.IGNORECASE), re.compile(r"dark", re.IGNORECASE)
_PIXEL_NAMES = (
    r"/sample/x_pixel_size$",
    r"/x_pixel_size$",
    r"/actual_pixel_size_x$",
    r"/objective/resolution$",
    r"/pixel_size$",
)


@dataclass(frozen=True)
class Paths:
    """Datasets that the user named."""

    data: str | None = None
    flats: str | None = None
    darks: str | None = None
    angles: str | None = None
    image_key: str | None = None


@dataclass(frozen=True)
class Dataset:
    """`identity` is the same for all links to one dataset. `open` gives an array-like that can travel to a worker."""

    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Any
    identity: Any
    values: Callable[[], Any]
    open: Callable[[], Any]

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    @property
    def unit(self) -> Any:
        return self.attributes.get("units", self.attributes.get("unit"))


@dataclass
class Tree:
    """`dangling` gives, for each link that leads nowhere, what it points at."""

    location: str
    datasets: dict[str, Dataset] = field(default_factory=dict)
    groups: dict[str, Any] = field(default_factory=dict)
    dangling: dict[str, str] = field(default_factory=dict)

    def named(self, path: str) -> str:
        path = "/" + path.strip("/")
        self.refuse_if_dangling(path)
        if path not in self.datasets:
            raise DtomoError(f"{self.location} has no dataset {path}. {self.inventory()}")
        return path

    def refuse_if_dangling(self, path: str) -> None:
        for link, target in self.dangling.items():
            if f"{path}/".startswith(f"{link}/"):
                raise DtomoError(
                    f"In {self.location}, {link} is a link to {target}, which is missing. Put it in place."
                )

    def inventory(self) -> str:
        largest = sorted(self.unique(self.datasets), key=lambda path: -np.prod(self.datasets[path].shape, dtype=float))
        listed = ", ".join(f"{path} {self.datasets[path].shape}" for path in largest[:5])
        return f"Its largest datasets are {listed}." if listed else "It holds no datasets."

    def unique(self, paths: Any) -> list[str]:
        return list({self.datasets[path].identity: path for path in reversed(list(paths))}.values())[::-1]

    def nearest_first(self, paths: Any, to: str) -> list[str]:
        return sorted(paths, key=lambda path: -len(commonpath([path, to])))


def find_scan(tree: Tree, paths: Paths, container: str) -> RawScan:
    data, kind = (tree.named(paths.data), "") if paths.data else _find_frames(tree)
    dataset = tree.datasets[data]
    frames = Frames.of(dataset.open(), f"{data} in {tree.location}")
    if _has_rows_first(dataset):
        frames = Frames(frames.source, (1, 0, 2))
    scan = RawScan(f"{kind} {container}".strip(), f"{basename(tree.location)}:{data}", frames, files=[tree.location])
    scan.notes.append(f"Frames: {data}.")
    count, views = frames.shape[0], np.arange(frames.shape[0])
    if key_path := tree.named(paths.image_key) if paths.image_key else _find_keys(tree, data, count):
        views = _sort_by_key(tree, key_path, scan)
    for given, pattern, kind in ((paths.flats, _FLAT_NAME, "flats"), (paths.darks, _DARK_NAME, "darks")):
        if found := [tree.named(given)] if given else [] if getattr(scan, kind) else _beside(tree, data, pattern):
            series = [_reference(tree.datasets[path], path, frames) for path in found]
            setattr(scan, kind, [(0.0, one) for one in series] if kind == "flats" else series)
    if angle_path := tree.named(paths.angles) if paths.angles else _find_angles(tree, data, (count, len(views))):
        values = np.ravel(tree.datasets[angle_path].values()).astype(np.float64)
        unit = angle_unit(tree.datasets[angle_path].unit) or angle_unit(basename(angle_path))
        scan.angles = Angles(values[views] if len(values) == count else values, unit, angle_path)
        scan.is_tilt_series = "tilt" in angle_path.lower()
    _find_pixel_size(tree, data, scan)
    if flips := [path for path in tree.datasets if path.startswith(f"{dirname(data)}/") and _is_flip(tree, path)]:
        scan.notes.append(f"The frames are used as stored, although {flips[0]} says that the detector is turned over.")
    return scan


def _has_rows_first(dataset: Dataset) -> bool:
    return len(dataset.shape) == 3 and text_of(dataset.attributes.get("axes")).startswith("y:theta")


def _reference(dataset: Dataset, path: str, projections: Frames) -> Frames:
    """Flats or darks, which may follow the projections' order of axes without saying so."""
    frames = Frames.of(dataset.open(), path, image_is="frame")
    follows = projections.axes == (1, 0, 2) and len(dataset.shape) == 3 and frames.shape[1:] != projections.shape[1:]
    return Frames(frames.source, (1, 0, 2)) if follows or _has_rows_first(dataset) else frames


def _is_flip(tree: Tree, path: str) -> bool:
    dataset = tree.datasets[path]
    if not dataset.is_numeric or np.prod(dataset.shape) != 1:
        return False
    if basename(path) in ("x_flipped", "y_flipped"):
        return bool(np.all(dataset.values()))
    return basename(dirname(path)) == "transformations" and bool(np.all(dataset.values() == 180))


def _find_frames(tree: Tree) -> tuple[str, str]:
    entries = [
        dirname(path)
        for path, dataset in tree.datasets.items()
        if basename(path) == "definition" and text_of(dataset.values()).lower() == "nxtomo"
    ]
    usual = [("/exchange/data", "Data Exchange")]
    usual += [
        (f"{entry}/{inner}", "NXtomo") for entry in entries for inner in ("instrument/detector/data", "data/data")
    ]
    found = dict(pair for pair in usual if pair[0] in tree.datasets)
    if len({tree.datasets[path].identity for path in found if path.endswith("/detector/data")}) > 1:
        raise DtomoError(
            f"{tree.location} holds several scans: {', '.join(list(found)[:6])}. Pick one with --data-path."
        )
    if found:
        return next(iter(found.items()))
    for path, _ in usual:
        tree.refuse_if_dangling(path)

    def of_rank(rank: int) -> list[str]:
        fitting = (
            p for p, d in tree.datasets.items() if d.is_numeric and len(d.shape) == rank and min(d.shape[::2]) > 1
        )
        return tree.unique(
            p for p in fitting if not _FLAT_NAME.search(basename(p)) and not _DARK_NAME.search(basename(p))
        )

    stacks = of_rank(3)
    if not stacks:
        for link in tree.dangling:
            if basename(link) == "data":
                tree.refuse_if_dangling(link)
        stacks = [path for path in of_rank(2) if min(tree.datasets[path].shape) > 4]
    sizes = {path: np.prod(tree.datasets[path].shape, dtype=float) for path in stacks}
    large = [path for path in stacks if sizes[path] * 3 > max(sizes.values())]
    if len(large) != 1:
        what = "several stacks of images" if large else "no stack of projections"
        raise DtomoError(f"{tree.location} holds {what}. {tree.inventory()} Name the frames with --data-path.")
    return large[0], "NeXus" if any("NX_class" in attributes for attributes in tree.groups.values()) else ""


def _find_keys(tree: Tree, data: str, count: int) -> str | None:
    keys = [path for path, dataset in tree.datasets.items() if basename(path) == "image_key" and dataset.is_numeric]
    detector = basename(dirname(data))
    keys = sorted(tree.nearest_first(keys, data), key=lambda path: basename(dirname(path)) != detector)
    # Keys of another length beside the frames are a fault to report. Elsewhere they belong to another detector.
    return next(
        (path for path in keys if tree.datasets[path].shape[:1] == (count,) or dirname(path) == dirname(data)), None
    )


def _sort_by_key(tree: Tree, path: str, scan: RawScan) -> np.ndarray:
    """Split the frames into views, flats and darks, and return the views' numbers."""
    keys, frames = np.rint(np.ravel(tree.datasets[path].values())), scan.frames
    if len(keys) != frames.shape[0]:
        raise DtomoError(f"{path} has {len(keys)} entries, but {scan.name} has {frames.shape[0]} frames.")
    control = tree.datasets.get(f"{path}_control")
    if control is not None and control.shape == keys.shape:
        keys = np.where(control.values() == -1, -1, keys)  # frames taken to check the alignment
    views, flats, darks = (np.flatnonzero(keys == kind) for kind in (PROJECTION, FLAT, DARK))
    if not len(views):
        raise DtomoError(f"{path} in {tree.location} marks no frame as a projection.")
    places = np.searchsorted(views, flats) - 0.5
    scan.frames = frames.take(views)
    scan.flats = [(float(place), frames.take(flats[places == place])) for place in np.unique(places)]
    scan.darks = [frames.take(darks)] if len(darks) else []
    return views


def _beside(tree: Tree, data: str, pattern: re.Pattern[str]) -> list[str]:
    def is_sibling(path: str) -> bool:
        return dirname(path) == dirname(data) and path != data and bool(pattern.search(basename(path)))

    for link in filter(is_sibling, tree.dangling):
        tree.refuse_if_dangling(link)
    images = (p for p, d in tree.datasets.items() if d.is_numeric and len(d.shape) >= 2 and 0 not in d.shape)
    return tree.unique(filter(is_sibling, images))


def _find_angles(tree: Tree, data: str, counts: tuple[int, int]) -> str | None:
    lists = [p for p, d in tree.datasets.items() if d.is_numeric and d.shape and np.prod(d.shape) == max(d.shape)]
    lists = tree.nearest_first(lists, data)
    # A standard name is the answer even if its length is wrong, which is then reported.
    standard = [p for p in lists if re.search(r"^/exchange/theta$|/sample/rotation_angle$", p)]
    fitting = [
        p
        for p in lists
        if max(tree.datasets[p].shape) in counts and not _FLAT_NAME.search(p) and not _DARK_NAME.search(p)
    ]
    named = [p for pattern in _ANGLE_NAMES for p in fitting if re.search(pattern, p, re.IGNORECASE)]
    moving = (p for p in named if np.ptp(tree.datasets[p].values()) != 0)
    return next((p for p in standard if p in fitting), None) or next(moving, None) or next(iter(standard + named), None)


def _find_pixel_size(tree: Tree, data: str, scan: RawScan) -> None:
    """Only a number with a known unit counts: files hold dummies and even UUIDs here."""
    paths = tree.nearest_first(tree.datasets, data)
    sized = (tree.datasets[path] for pattern in _PIXEL_NAMES for path in paths if re.search(pattern, path))
    found = [(np.ravel(d.values())[0], d.unit) for d in sized if d.is_numeric and np.prod(d.shape) == 1]
    axis = tree.groups.get(f"{dirname(data)}/axis-2", {})  # HyperSpy's calibration
    for size, spelling in (*found, (axis.get("scale", 0), axis.get("units"))):
        if (unit := length_unit(spelling)) and 0 < size < np.inf:
            if unit == "meter":  # NeXus's habit, which would give values near 1e-6 or 1e6
                size, unit = size / METERS["micrometer"], "micrometer"
            scan.geometry["pixel_size"], scan.unit = float(f"{size:.7g}"), unit
            return
