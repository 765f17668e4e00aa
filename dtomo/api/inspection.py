"""Looking at a scan before a run: `dtomo info` and `dtomo center`."""

import os
from typing import Any

from dtomo.api.options import split
from dtomo.api.running import Request
from dtomo.api.scans import centered, open_scan, reconstruct_request
from dtomo.errors import DtomoError, positive_number
from dtomo.pipeline.axis_trials import axis_trials
from dtomo.scans.options import ScanOptions
from dtomo.scans.scan import Scan
from dtomo.store import files, outputs


def scan_and_request(source: Any, options: dict[str, Any]) -> tuple[Scan, Request]:
    own = {name: value for name, value in options.items() if hasattr(ScanOptions, name)}
    scan, others = open_scan(source, **own), {name: value for name, value in options.items() if name not in own}
    return scan, reconstruct_request(scan, None, others | {"dry_run": True})[0]


def center_sheet(
    source: str, picture: str | None, *, slice: int | None = None, step: float = 1.0, center: Any = None, **options: Any
) -> dict[str, Any]:
    from dtomo.plot.reports import axis_sheet
    from dtomo.plot.style import png_of

    split(options, ScanOptions)
    scan = centered(open_scan(source, **options), center)
    if slice is not None and slice not in scan.rows:
        raise DtomoError(f"--slice is {slice}, but the rows run from {scan.rows.start} to {scan.rows.stop - 1}.")
    stem = os.path.splitext(os.path.basename(files.absolute(source)))[0].replace("*", "")
    location = outputs.picture_beside(files.absolute(picture or f"{stem}-center").removesuffix(".png"))
    row = None if slice is None else (slice - scan.rows.start) // scan.binning[0]
    finding, row, images = axis_trials(scan, row, positive_number("step", step))
    best = float(scan.file_column(finding.column))
    try:
        files.write_bytes(
            location, png_of(axis_sheet(images, best, f"{scan.name}, row {scan.rows.start + row * scan.binning[0]}"))
        )
    except OSError as error:
        raise DtomoError(f"Cannot write {location}: {error.strerror}.") from error
    return {
        "center": best,
        "confidence": finding.confidence,
        "picture": location,
        "notices": scan.notes + finding.notes,
    }
