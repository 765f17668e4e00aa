"""`dtomo center`: the rotation axis of a scan, and a picture of one slice at several axes around it."""

import os
from typing import TypedDict

from dtomo.blocks.cluster import current_executor
from dtomo.errors import DtomoError
from dtomo.pipeline.axis_trials import axis_trials
from dtomo.scans.checks.stage import check_scan
from dtomo.scans.scan import Scan
from dtomo.store import files, outputs


class AxisReport(TypedDict):
    center: float
    confidence: float | None
    picture: str
    notices: list[str]


def default_picture(source: str) -> str:
    stem, _ = os.path.splitext(os.path.basename(files.absolute(source)))
    return f"{stem.replace('*', '')}-center"


def draw_axes(scan: Scan, picture: str, file_row: int | None, step: float) -> AxisReport:
    from dtomo.plot.reports import axis_sheet
    from dtomo.plot.style import png_of

    wanted_row = None
    if file_row is not None:
        if file_row not in scan.rows:
            raise DtomoError(f"--slice is {file_row}, but the rows run from {scan.rows.start} to {scan.rows.stop - 1}.")
        wanted_row = (file_row - scan.rows.start) // scan.binning[0]
    location = outputs.picture_beside(files.absolute(picture).removesuffix(".png"))

    checked = check_scan(scan, current_executor())  # so that the axis is that of the frames which a run would solve
    finding, row, images = axis_trials(checked.scan, wanted_row, step)
    assert isinstance(finding.column, float | int)
    center = float(scan.file_column(finding.column))
    title = f"{scan.name}, row {scan.rows.start + row * scan.binning[0]}"
    try:
        files.write_bytes(location, png_of(axis_sheet(images, center, title)))
    except OSError as error:
        raise DtomoError(f"Cannot write {location}: {error.strerror}.") from error
    return {
        "center": center,
        "confidence": finding.confidence,
        "picture": location,
        "notices": scan.notes + checked.notices + finding.notes,
    }
