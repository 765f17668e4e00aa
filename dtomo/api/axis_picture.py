"""`dtomo center`: the rotation axis of a scan, and a picture of one slice at several axes around it."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from dtomo.api.preview import picture_at, write_picture
from dtomo.array_types import Region
from dtomo.blocks.cluster import current_executor
from dtomo.blocks.executors import Threads
from dtomo.errors import DtomoError
from dtomo.estimation.axis_search import search
from dtomo.estimation.checks.stage import check_scan
from dtomo.estimation.grids import kept_grid
from dtomo.estimation.subscan import WeightedSinogram
from dtomo.estimation.trial import slices_about
from dtomo.estimation.tuning.rows import trial_reader
from dtomo.pipeline.previewing import row_to_show
from dtomo.scans.scan import Scan

STEPS = (-8, -4, -2, -1, 0, 1, 2, 4, 8)  # from the axis that was found or given


class AxisReport(TypedDict):
    center: float
    confidence: float | None
    picture: str
    notices: list[str]


@dataclass(frozen=True)
class _UnstoredSinogram:
    """Reads like the sinogram that a run would store, from the scan's file."""

    scan: Scan

    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scan.shape

    def __getitem__(self, region: Region) -> np.ndarray:
        views, rows, columns = region
        return self.scan.second_pass(self.scan.read(slice(None), rows))[views, :, columns]


def draw_axes(given: Scan, picture: str, file_row: int | None, step: float) -> AxisReport:
    """`step` is in pixels of the file. Without a `file_row`, one is chosen that shows the object."""
    from dtomo.plot.reports import axis_sheet
    from dtomo.plot.style import png_of

    if given.circle is not None:
        raise DtomoError("No row of a helix or of laminography makes a slice. Use dtomo preview --vary center.")
    if given.geometry.center is None or np.ndim(given.geometry.center):
        raise DtomoError("Only a circular scan with one axis has an axis to look for.")
    row = row_to_show(given) if file_row is None else given.row_at(file_row)
    location = picture_at(picture)

    checked = check_scan(given, current_executor())  # so that the axis is that of the frames which a run would solve
    scan = checked.scan
    views, rows, _ = scan.shape
    sinogram = _UnstoredSinogram(scan)
    middle_view = scan.read(slice(views // 2, views // 2 + 1), slice(0, rows))[0]
    axis = search(scan, sinogram, strengths=abs(middle_view).max(axis=1))
    geometry = axis.applied_to(scan.geometry).circular
    assert geometry is not None
    center = scan.file_column(float(geometry.center))

    threads = Threads()
    grid = kept_grid(geometry, None, None)
    trial = trial_reader(WeightedSinogram(sinogram), geometry, grid, [row], threads.interrupt)()
    slices = slices_about(trial, [count * step / scan.binning[1] for count in STEPS], "hann", threads)
    images = {center + count * step: volume[0] for count, volume in zip(STEPS, slices, strict=True)}
    write_picture(location, png_of(axis_sheet(images, center, f"{scan.name}, row {scan.file_row(row)}")))
    return {
        "center": center,
        "confidence": axis.confidence,
        "picture": location,
        "notices": scan.notes + checked.notices + axis.notices,
    }
