"""`preview`: one slice of a scan in seconds, to choose a method or a value by eye."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Unpack

import numpy as np

from dtomo.api.array_files import with_arrays_read
from dtomo.api.recipes import with_recipe
from dtomo.api.requests.fitting import fitted_inputs
from dtomo.api.requests.scan_inputs import ScanLike, centered, opened
from dtomo.api.temporary import Temporary
from dtomo.array_types import Location
from dtomo.driver.control import Control
from dtomo.driver.loading import Weights
from dtomo.errors import DtomoError, duration
from dtomo.operators import Operator
from dtomo.options.keywords import PreviewKeywords, PreviewOptions
from dtomo.options.option import checked
from dtomo.options.signatures import with_options
from dtomo.options.spelling import command_for, spelt
from dtomo.pipeline import previewing
from dtomo.pipeline.jobs.scan_costs import with_reading_and_writing
from dtomo.pipeline.preparation import VolumeChoice
from dtomo.pipeline.previewing import Panel, PreparedRows
from dtomo.pipeline.previewing_paths import binned_copy
from dtomo.pipeline.session import Session
from dtomo.pipeline.solving.slabs.slab_plans import plan_for_a_scan
from dtomo.scans.scan import Scan
from dtomo.solvers.compatibility import checked_for_method
from dtomo.store import files, outputs
from dtomo.store.credentials import without_credentials
from dtomo.store.records import FindingRecord

USUAL_PAGANIN = 100.0  # δ/β, around which it is varied if none is given
TITLES = {"fbp": "--method fbp --filter {filter}", "cgls": "the default", "tv": "--method tv"}


@dataclass(frozen=True)
class Preview:
    """What `preview` found. Jupyter shows its picture.

    Attributes
    ----------
    images : dict
        The slice, by method ("fbp", "cgls" and "tv"), or by the value that was varied.
    iterations, seconds : dict
        For each image, its iterations, and how long the whole scan would take on this machine. The time is None if
        the scan would not fit.
    command : str
        What reconstructs the whole scan with the same options.
    picture : str or None
        Where the picture was written.
    row : int
        The row of the file that is shown.
    center : float
        The column of the file that the axis falls in, in that row.
    filter : str or None
        That of the FBP among the three methods. Unless one is given, it is the better of ramp and hann.
    notices, findings : list
        What was assumed, and what the checks found in the rows that were read.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(np.arange(0, 180, 4), (1, 32))
    >>> seen = dtomo.preview(dtomo.problems.shepp_logan_projections(geometry), geometry=geometry, vary="center")
    >>> len(seen.images)
    5
    """

    images: dict[str | float, np.ndarray] = field(repr=False)
    iterations: dict[str | float, int]
    seconds: dict[str | float, float | None]
    command: str
    picture: str | None
    row: int
    center: float
    filter: str | None
    notices: list[str]
    findings: list[FindingRecord]
    _png: bytes = field(repr=False)

    def _repr_png_(self) -> bytes:
        return self._png


@with_options
def preview(scan: ScanLike, picture: Location | None = None, **options: Unpack[PreviewKeywords]) -> Preview:
    """Reconstruct one slice by FBP, by the default method and by total variation, side by side.

    It runs in this process, on a few rows. With `vary` it shows five values of one option instead.

    Parameters
    ----------
    scan : str, path, array_like or Scan
        What `open_scan` takes, or what it returns.
    picture : str or path, optional
        Where to write the picture, as PNG.

    Returns
    -------
    Preview
        The slices, the time that each would take on the whole scan, and the command for that.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(angles_deg=np.arange(0, 180, 6), detector_shape=(1, 32))
    >>> seen = dtomo.preview(dtomo.problems.shepp_logan_projections(geometry), geometry=geometry)
    >>> list(seen.images), seen.images["tv"].shape
    (['fbp', 'cgls', 'tv'], (32, 32))
    """
    options = with_recipe(options, PreviewKeywords, scan)
    own = checked(PreviewOptions, with_arrays_read(options))
    vary = own["vary"]
    if vary == "paganin":
        options["paganin"] = _paganin_to_vary(scan, options)
    whole = centered(opened(scan, options), own["center"])
    volume = VolumeChoice(shape=own["volume_shape"], voxel_size=own["voxel_size"], pads=own["pad"])
    location = None
    if picture is not None:
        location = picture_at(picture)

    weights = _weights(whole, volume, own)
    if whole.circle is not None:
        return _preview_of_a_path(scan, whole, volume, weights, options, location)

    session = Session(Control())
    folder = Temporary(None)
    numbers = count()
    row = _row(whole, own["slice"])

    def prepared_rows(version: Scan, session: Session) -> PreparedRows:
        return previewing.prepared_rows(version, volume, row, weights, f"{folder.location}/{next(numbers)}", session)

    try:
        shown = prepared_rows(whole, session)
        axes = shown.axes
        center = round(float(whole.file_column(axes[min(shown.shown_row, len(axes) - 1)])), 2)
        panels: dict[str | float, Panel] = {}
        if vary == "center":
            panels.update(previewing.by_center(shown, own["filter"], session).items())
        elif vary == "smoothing":
            panels.update(previewing.by_smoothing(shown, own["smoothing"], session).items())
        elif vary == "paganin":
            quiet = Session(Control())  # the notices have been given once
            ratio = float(options["paganin"] or USUAL_PAGANIN)
            varied = previewing.by_paganin(
                shown, ratio, own["filter"], lambda other: prepared_rows(other, quiet), centered(whole, center)
            )
            panels.update(varied.items())
        else:
            panels.update(previewing.by_method(shown, own["smoothing"], own["filter"], session).items())
    finally:
        folder.cleaner()

    A = volume.operator(whole.geometry, previewing.whole_layout(whole, volume, shown))
    seconds = {key: _seconds_for(whole, A, panel, session) for key, panel in panels.items()}
    png = _drawn(panels, seconds, vary, f"{whole.name}, row {shown.file_row}")
    if location:
        write_picture(location, png)

    for_the_run: dict[str, object] = dict(options)
    if vary == "center":
        for_the_run["center"] = center
    if vary == "smoothing" or "smoothing" in options:
        for_the_run |= {"method": "tv", "smoothing": own["smoothing"], "filter": None}
    elif own["weights"] is not None:
        for_the_run |= {"method": "tv", "filter": None}
    elif own["filter"] is not None:
        for_the_run["method"] = "fbp"
    hints = [panel.inputs.tuning.hint for panel in panels.values() if panel.inputs.tuning.hint]
    return Preview(
        images={key: panel.image for key, panel in panels.items()},
        iterations={key: panel.iterations for key, panel in panels.items()},
        seconds=seconds,
        command=_command_for(scan, for_the_run),
        picture=location,
        row=shown.file_row,
        center=center,
        filter=panels["fbp"].inputs.options["filter"] if "fbp" in panels else None,
        notices=session.control.notices + hints,
        findings=shown.prepared.summary["findings"],
        _png=png,
    )


def _preview_of_a_path(
    source: ScanLike,
    scan: Scan,
    volume: VolumeChoice,
    weights: tuple[Weights, ...],
    options: PreviewKeywords,
    location: str | None,
) -> Preview:
    volume = replace(volume, follows_a_path=scan.has_a_path)
    vary = options.get("vary")
    for name in ("slice", "filter", "smoothing", "vary"):
        if options.get(name) is not None and (name, vary) != ("vary", "center"):
            raise DtomoError(f"The preview of a helix or of laminography can vary the center, and takes no {name}.")
    session = Session(Control())
    folder = Temporary(None)
    try:
        copy = binned_copy(scan, volume.pads, weights, folder.location, session)
    finally:
        folder.cleaner()
    panels: dict[str | float, Panel] = {}
    if vary:
        panels.update(copy.by_center(previewing.CENTER_STEPS, session).items())
    else:
        panels.update(copy.by_method(session).items())

    A = volume.operator(scan.geometry, volume.layout(scan.geometry)[0])
    seconds = {key: _seconds_for(scan, A, panel, session) for key, panel in panels.items()}
    png = _drawn(panels, seconds, vary, f"{scan.name}, binned by {copy.scan.binning[1]}")
    if location:
        write_picture(location, png)
    return Preview(
        images={key: panel.image for key, panel in panels.items()},
        iterations={key: panel.iterations for key, panel in panels.items()},
        seconds=seconds,
        command=_command_for(source, {**options, "center": copy.center} if vary else options),
        picture=location,
        row=scan.file_row(scan.shape[1] // 2),
        center=copy.center,
        filter=None,
        notices=session.control.notices,
        findings=copy.prepared.summary["findings"],
        _png=png,
    )


def stem_of(scan: ScanLike) -> str:
    """What the files that come of a scan are named after."""
    if not isinstance(scan, str | os.PathLike):
        return "volume"
    stem, _ = os.path.splitext(os.path.basename(without_credentials(files.absolute(scan))))
    return stem.replace("*", "") or "volume"


def picture_at(picture: Location) -> str:
    """Where a picture of this name is written, so that it replaces none but one of dtomo's own."""
    return outputs.picture_beside(files.absolute(picture).removesuffix(".png"))


def write_picture(location: str, png: bytes) -> None:
    try:
        files.write_bytes(location, png)
    except OSError as error:
        raise DtomoError(f"Cannot write {location}: {error.strerror}.") from error


def _paganin_to_vary(scan: ScanLike, options: PreviewKeywords) -> float:
    if isinstance(scan, Scan):
        raise DtomoError("The scan is already open, so it is too late to vary paganin. Give preview its file or array.")
    return options.get("paganin") or USUAL_PAGANIN


def _weights(scan: Scan, volume: VolumeChoice, own: PreviewOptions) -> tuple[Weights, ...]:
    if own["vary"] == "smoothing" and own["filter"] is not None:
        raise DtomoError("filter is for FBP, and vary='smoothing' shows only total variation.")
    if own["weights"] is None:
        return ()
    if own["vary"] in ("center", "paganin"):
        raise DtomoError(f"vary={own['vary']!r} shows only FBP, which cannot honour weights.")
    A = volume.operator(scan.geometry, volume.layout(scan.geometry)[0])
    return fitted_inputs(checked_for_method({"weights": own["weights"]}), A).weights


def _row(scan: Scan, file_row: int | None) -> int:
    if file_row is None:
        return previewing.row_to_show(scan)
    row = scan.row_at(file_row)
    if scan.geometry.is_cone and scan.shape[1] > 1:
        raise DtomoError("Only the rows that are level with a cone's source make a slice, so it takes no --slice.")
    return row


def _seconds_for(scan: Scan, A: Operator, panel: Panel, session: Session) -> float | None:
    try:
        plan = plan_for_a_scan(A, panel.inputs, session.resources(), None)
    except DtomoError:  # it does not fit
        return None
    return replace(with_reading_and_writing(plan, scan), iterations=panel.iterations).seconds


def time_in_words(seconds: float | None) -> str:
    if seconds is None:
        return "too large for this machine"
    return f"about {duration(seconds)} for the whole scan"


def _drawn(
    panels: dict[str | float, Panel], seconds: dict[str | float, float | None], vary: str | None, title: str
) -> bytes:
    from dtomo.plot.reports import side_by_side
    from dtomo.plot.style import png_of

    images = {}
    for key, panel in panels.items():
        if isinstance(key, str):
            title_of_panel = TITLES[key].format(filter=panel.inputs.options["filter"])
            images[f"{title_of_panel}\n{time_in_words(seconds[key])}"] = panel.image
        else:
            images[f"--{vary} {key:g}"] = panel.image
    in_order = list(images.values())
    calmest = in_order[len(in_order) // 2] if vary else in_order[-1]
    return png_of(side_by_side(images, title, calmest))


def _command_for(source: ScanLike, given: Mapping[str, object]) -> str:
    """That of the full run."""
    scan = os.fspath(source) if isinstance(source, str | os.PathLike) else None
    output = f"{stem_of(source)}.zarr"
    if scan and os.path.abspath(output) == os.path.abspath(scan):
        output = f"{stem_of(source)}-volume.zarr"
    return command_for("reconstruct", scan, output, spelt(given))
