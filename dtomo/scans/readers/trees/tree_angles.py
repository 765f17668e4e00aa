"""The angles and the times of the frames in a tree of datasets."""

import re
from datetime import datetime
from posixpath import basename

import numpy as np

from dtomo.scans.raw import Angles
from dtomo.scans.readers.trees.dataset_tree import Dataset, Tree, names_references, nearest_first
from dtomo.scans.readers.trees.tree_fields import Fields
from dtomo.store.units import angle_unit, seconds_in, text_of

_STANDARD_ANGLES = re.compile(r"^/exchange[_\d]*/theta$|/sample/rotation_angle$")
# From the most telling name to the least.
_ANGLE_NAMES = (r"/rotation_angle$", r"/(theta|angles?(_deg|_rad)?)$", r"theta|angle|tilts?\b", r"rot|omega|phi")
_TIME_NAMES = (
    "(frame_|image_)?(start_time|time_?stamps?|times?)",
    "(elapsed|acquisition)_times?|image_date|NDArrayTimeStamp",
)


def find_angles(tree: Tree, data: str, lengths: tuple[int, ...]) -> str | None:
    """The path of the angles of the frames at `data`, which should have one of these `lengths`."""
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


def stated_angles(fields: Fields, path: str | None) -> Angles | None:
    """The angles at `path`, or from the start, the step and the frame numbers that APS's tomoscan states."""
    angles = None if path is None else angles_of_views(fields.tree, path, fields.count, fields.views)
    numbers = _frame_numbers(fields)
    if angles is not None and len(angles.values) and np.ptp(angles.values) != 0:
        if numbers is not None and len(numbers) < len(angles.values) and numbers[-1] < len(angles.values):
            return Angles(angles.values[numbers], angles.unit, f"{path} for the frames in NDArrayUniqueId")
        return angles

    start = fields.number("rotation_start(_angle)?", "rotation/start", "start_angle")
    step = fields.number("rotation_step", "rotation/step", "angular_step")
    end = fields.number("rotation_(end|stop)(_angle)?", "rotation/(end|stop)")
    count = len(fields.views)
    if step and step.value:
        values = (start.value if start else 0) + step.value * (np.arange(count) if numbers is None else numbers)
        origin = f"{start.path} and {step.path}" if start else step.path
        return Angles(values, angle_unit(step.unit), origin)
    if angles is None and start and end and start.value != end.value:
        fields.tree.notices.append(
            f"Warning: {start} and {end} do not say whether the last view is at the end. It is taken to be a step "
            "short of it. If not, give --angles START:STOP and --endpoint."
        )
        values = np.linspace(start.value, end.value, count, endpoint=False)
        return Angles(values, angle_unit(end.unit), f"{start.path} and {end.path}")
    return angles


def _frame_numbers(fields: Fields) -> np.ndarray | None:
    """Each view's number among those that were triggered, from 0."""
    numbers = _of_the_views(fields, "NDArrayUniqueId")
    if numbers is None or (np.diff(numbers) <= 0).any():
        return None
    return (numbers - numbers[0]).astype(np.int64)


def _of_the_views(fields: Fields, name: str) -> np.ndarray | None:
    """From one of areaDetector's lists, which have an entry for every frame, whichever dataset it went to."""
    values = fields.tree.datasets.get(f"/defaults/{name}")
    places = fields.tree.datasets.get("/defaults/HDF5FrameLocation")
    if values is None or places is None or values.size != places.size or not values.is_numeric:
        return None
    is_view = [text_of(place).strip("\0 ") == fields.data for place in np.ravel(places.values())]
    if sum(is_view) != len(fields.views):
        return None
    return np.ravel(values.values()).astype(np.float64)[is_view]


def stated_times(fields: Fields) -> np.ndarray | None:
    """When each view was taken, in seconds from the first."""
    candidates = [_of_the_views(fields, "NDArrayTimeStamp")]
    for path in fields.paths(*_TIME_NAMES):
        dataset = fields.tree.datasets[path]
        if dataset.size in (fields.count, len(fields.views)) and (seconds := _seconds_in(dataset)) is not None:
            candidates.append(fields.of_views(seconds))
    for times in candidates:
        if times is not None and np.isfinite(times).all() and np.ptp(times) > 0 and (np.diff(times) >= 0).all():
            return times - times[0]
    return None


def _seconds_in(dataset: Dataset) -> np.ndarray | None:
    """Of numbers with a unit of time or with none, or of dates by ISO 8601."""
    values = np.ravel(dataset.values())
    if dataset.is_numeric:
        unit = seconds_in(dataset.unit or "s")
        return None if unit is None else (values - values[0]).astype(np.float64) * unit
    try:
        return np.array([datetime.fromisoformat(text_of(date).strip("\0 ")).timestamp() for date in values])
    except (ValueError, OverflowError, OSError):
        return None
