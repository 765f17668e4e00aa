"""The pilot with its pictures kept: one slice of a scan, by several methods or for several values of an option."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from math import ceil
from operator import call
from typing import NamedTuple

import numpy as np

from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry, ConeBeam
from dtomo.pipeline.grids import Layout, kept_grid
from dtomo.pipeline.linear_system import SolveInputs, solve_system
from dtomo.pipeline.loading import Weights
from dtomo.pipeline.pilot.deciding import decided, first_tuning, for_the_whole_scan, suited_to
from dtomo.pipeline.pilot.excerpt import ROWS_OF_LARGE_SLICES, Excerpt, Selection, row_count, rows_around
from dtomo.pipeline.pilot.held_out import FEWEST_VIEWS, better_window, execution_for, inputs_for, without_arrays
from dtomo.pipeline.pilot.rays import Rays
from dtomo.pipeline.pilot.survey import surveyed
from dtomo.pipeline.pilot.tv_trials import step_length
from dtomo.pipeline.preparation import Prepared, VolumeChoice, prepare
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Destination, Workspace
from dtomo.scans.scan import Scan
from dtomo.solvers.compatibility import checked_for_method
from dtomo.solvers.tuning import Tuning

METHODS = ("fbp", "cgls", "tv")
CENTER_STEPS = (-3.0, -1.0, 0.0, 1.0, 3.0)  # pixels of the sinogram
SMOOTHINGS = (0.25, 0.5, 1.0, 2.0, 4.0)
PAGANIN_FACTORS = (0.1, 0.3, 1.0, 3.0, 10.0)
PAGANIN_REACH = 6  # times its length, over which the filter fades by a factor of e

# Where to look for the object if the middle row shows none.
OTHER_HEIGHTS = (0.35, 0.65, 0.2, 0.8, 0.1, 0.9, 0.03, 0.97)
PATCH_COLUMNS = 8
ABOVE_THE_NOISE = 3.0  # times what noise alone would make a row's patches vary
FAINTEST_SHADOW = 0.01  # that a drift of the flats does not cast, as a line integral


class Panel(NamedTuple):
    """One picture, and what made it."""

    image: np.ndarray
    inputs: SolveInputs
    iterations: int


class _FewRows(Scan):
    """A whole run gives Paganin's filter whole frames. For a few rows, those within its reach will do."""

    def file_rows(self, rows: slice) -> slice:
        if not self.paganin_pixels:
            return super().file_rows(rows)
        unfiltered = replace(self, paganin_pixels=0.0).file_rows(rows)
        reach = ceil(PAGANIN_REACH * (self.paganin_pixels + 1))
        return slice(max(0, unfiltered.start - reach), min(self.frames.shape[1], unfiltered.stop + reach))


def _narrowed(scan: Scan, rows: list[int]) -> Scan:
    """To some neighbouring rows of its sinogram."""
    binning = scan.binning[0]
    own = {field.name: getattr(scan, field.name) for field in fields(scan)}
    return replace(_FewRows(**own), rows=scan.rows[rows[0] * binning : (rows[-1] + 1) * binning])


@dataclass(frozen=True)
class Glimpse:
    """A few rows of a scan, read and made ready as a whole run would."""

    scan: Scan  # cut down to those rows
    prepared: Prepared
    excerpt: Excerpt
    tuning: Tuning  # as far as the survey decides it
    shown_row: int  # of those
    whole: CircularGeometry
    is_weighted: bool  # by the user

    @property
    def axes(self) -> np.ndarray:
        """The column of the axis: one for all rows, or one for each."""
        assert isinstance(self.prepared.geometry, CircularGeometry)
        return np.ravel(self.prepared.geometry.center)

    @property
    def file_row(self) -> int:
        return self.scan.rows.start + self.shown_row * self.scan.binning[0]

    def without_neighbours(self) -> "Glimpse":
        """For a method that needs none, and only where slices are so large that it saves a wait."""
        if isinstance(self.excerpt.geometry, ConeBeam) or len(self.excerpt.rows) != ROWS_OF_LARGE_SLICES:
            return self
        return replace(self, excerpt=self.excerpt.of_row(self.shown_row), shown_row=0)

    def piloted(self, method: str, **options: object) -> SolveInputs:
        checked = checked_for_method({"method": method, **options})
        given = SolveInputs(options=checked, may_start_from_fbp=not self.is_weighted)
        inputs = without_arrays(suited_to(self.prepared, given))
        if method == "fbp":
            return inputs
        tuning = decided(self.excerpt, replace(inputs, tuning=self.tuning))
        return replace(inputs, tuning=for_the_whole_scan(tuning, self.whole, checked))

    def piloted_fbp(self, window: str | None) -> SolveInputs:
        """By default with the ramp or Hann's window, whichever predicts held-out views better."""
        if window is None and self.excerpt.geometry.views >= FEWEST_VIEWS:
            window = better_window(self.excerpt, self.piloted("fbp"))
        return self.piloted("fbp", filter=window or "ramp")

    def solved(self, inputs: SolveInputs, excerpt: Excerpt | None = None) -> Panel:
        excerpt = excerpt or self.excerpt
        if not inputs.takes("weights"):
            excerpt = replace(excerpt, weights=None)
        execution = execution_for(excerpt)
        x, summary = solve_system(execution, excerpt.sinogram, inputs_for(excerpt, inputs))
        slices = execution.executor.to_numpy(x)
        shown = self.shown_row + (len(slices) - len(excerpt.rows)) // 2
        _, rows, columns = self.prepared.layout.region
        return Panel(slices[np.clip(shown, 0, len(slices) - 1), rows, columns].copy(), inputs, summary["iterations"])


def glimpse_of(
    scan: Scan, volume: VolumeChoice, row: int, weights: tuple[Weights, ...], scratch: str, session: Session
) -> Glimpse:
    """Around one `row` of the sinogram. The `weights` are those of the whole scan."""
    whole = _circular(scan)
    grid = kept_grid(whole, volume.shape, volume.voxel_size)
    rows = rows_around(row, row_count(whole, grid), whole.detector_shape[0])
    few = _narrowed(scan, rows)
    if volume.shape is not None:
        volume = replace(volume, shape=grid.shape[1:])

    workspace = Workspace(Destination(scratch=scratch, output=scratch), "volume", session.control)
    prepared = prepare(few, volume, workspace, session)
    geometry = prepared.geometry
    assert isinstance(geometry, CircularGeometry)
    given = SolveInputs(options=checked_for_method({}), weights=weights)
    inputs = suited_to(prepared, given.for_rows(slice(rows[0], rows[-1] + 1)))
    rays = Rays(prepared.sinogram, inputs.mask, inputs.weights)
    tuning = first_tuning(surveyed(geometry, rays, session.executor), geometry, may_confine=True)
    excerpt = Selection.of(
        list(range(len(rows))), whole.detector_shape[0], geometry, prepared.layout.solved, rays
    ).read()
    return Glimpse(few, prepared, excerpt, tuning, row - rows[0], whole, bool(weights))


def row_to_show(scan: Scan) -> int:
    """The one that is level with a cone's source. Or else the middle one, unless a glance at it shows no object."""
    geometry = _circular(scan)
    rows = geometry.detector_shape[0]
    if isinstance(geometry, ConeBeam):
        return int(np.clip(round(geometry.center_row), 0, rows - 1))
    others = (int(height * rows) for height in OTHER_HEIGHTS)
    return next((row for row in (rows // 2, *others) if _shows_something(scan, row)), rows // 2)


def _shows_something(scan: Scan, row: int) -> bool:
    view = scan.shape[0] // 2
    line = replace(scan, paganin_pixels=0.0).read(slice(view, view + 1), slice(row, row + 1))[0, 0]
    patches = len(line) // PATCH_COLUMNS
    if patches < 4:
        return True
    contrast = line[: patches * PATCH_COLUMNS].reshape(patches, -1).mean(axis=1).std()
    noise = np.median(abs(np.diff(line))) / np.sqrt(PATCH_COLUMNS)
    is_faint = scan.signal != "line-integrals" and contrast < FAINTEST_SHADOW
    return bool(contrast > ABOVE_THE_NOISE * noise and not is_faint)


def _circular(scan: Scan) -> CircularGeometry:
    if not isinstance(scan.geometry, CircularGeometry):
        raise DtomoError(
            "A preview needs a parallel-beam or circular cone-beam scan, since no few rows of another make a slice. "
            "Try reconstruct with --bin."
        )
    return scan.geometry


def by_method(glimpse: Glimpse, smoothing: float, window: str | None, session: Session) -> dict[str, Panel]:
    def panel(method: str) -> Panel:
        if method == "tv":
            return glimpse.solved(glimpse.piloted(method, smoothing=smoothing))
        alone = glimpse.without_neighbours()
        return alone.solved(alone.piloted_fbp(window) if method == "fbp" else alone.piloted(method))

    return dict(zip(METHODS, _side_by_side([partial(panel, method) for method in METHODS], session), strict=True))


def by_smoothing(glimpse: Glimpse, smoothing: float, session: Session) -> dict[float, Panel]:
    inputs = glimpse.piloted("tv")
    assert inputs.tuning.strength is not None
    values = [smoothing * factor for factor in SMOOTHINGS]
    solves = []
    for value in values:
        strength = value * inputs.tuning.strength
        tuning = replace(inputs.tuning, strength=strength, step_length=step_length(glimpse.excerpt, strength))
        solves.append(partial(glimpse.solved, replace(inputs, tuning=tuning)))
    return dict(zip(values, _side_by_side(solves, session), strict=True))


def by_center(glimpse: Glimpse, window: str | None, session: Session) -> dict[float, Panel]:
    """By the column of the file."""
    inputs = glimpse.piloted("fbp", filter=window or "hann")
    excerpt = glimpse.excerpt
    solves = []
    for step in CENTER_STEPS:
        moved = replace(excerpt, geometry=excerpt.geometry.replace(center=excerpt.geometry.center + step))
        solves.append(partial(glimpse.solved, inputs, moved))
    center = float(np.mean(glimpse.axes))
    columns = [round(float(glimpse.scan.file_column(center + step)), 2) for step in CENTER_STEPS]
    return dict(zip(columns, _side_by_side(solves, session), strict=True))


def by_paganin(
    glimpse: Glimpse, ratio: float, window: str | None, again: Callable[[Scan], Glimpse], scan: Scan
) -> dict[float, Panel]:
    """`again` reads another version of the `scan`, as `glimpse` was read."""
    panels = {}
    for factor in PAGANIN_FACTORS:
        own = glimpse
        if factor != 1:
            own = again(replace(scan, paganin_pixels=scan.paganin_pixels * factor**0.5))  # the filter's length
        panels[float(f"{ratio * factor:.6g}")] = own.solved(own.piloted("fbp", filter=window))
    return panels


def _side_by_side(solves: list[partial[Panel]], session: Session) -> list[Panel]:
    return session.executor.map(call, solves, name="preview")


def whole_layout(scan: Scan, volume: VolumeChoice, glimpse: Glimpse) -> Layout:
    """The grid of the full run, as far as these rows tell."""
    geometry = _circular(scan).replace(center=float(np.mean(glimpse.axes)))
    layout, _ = volume.layout(geometry)
    return replace(layout, margins=(layout.margins[0], glimpse.prepared.layout.margins[1]))
