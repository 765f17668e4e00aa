"""The pilot with its pictures kept: one slice of a scan, by several methods or for several values of an option."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np

from dtomo.driver.loading import Weights
from dtomo.driver.setting_up import SolveInputs
from dtomo.errors import DtomoError
from dtomo.estimation.grids import Layout, kept_grid
from dtomo.estimation.subscan import WeightedSinogram
from dtomo.estimation.trial import Trial, slices_about
from dtomo.estimation.tuning.deciding import decided, first_tuning, for_the_whole_scan
from dtomo.estimation.tuning.held_out import FEWEST_VIEWS, better_window, without_arrays
from dtomo.estimation.tuning.rows import ROWS_OF_LARGE_SLICES, row_count, rows_around, trial_reader
from dtomo.estimation.tuning.survey import surveyed
from dtomo.estimation.tuning.tv_trials import step_length
from dtomo.geometry import CircularGeometry, Geometry
from dtomo.pipeline.preparation import Prepared, VolumeChoice, prepare, suited_to
from dtomo.pipeline.session import Session
from dtomo.pipeline.solving.linear_system import solve_system
from dtomo.pipeline.workspace import Destination, Workspace
from dtomo.scans.corrections.paganin import Paganin
from dtomo.scans.scan import Scan
from dtomo.solvers.compatibility import checked_for_method
from dtomo.solvers.tuning import Tuning
from dtomo.white_noise import differences, noise_level

METHODS = ("fbp", "cgls", "tv")
CENTER_STEPS = (-3.0, -1.0, 0.0, 1.0, 3.0)  # pixels of the sinogram
SMOOTHINGS = (0.25, 0.5, 1.0, 2.0, 4.0)
PAGANIN_FACTORS = (0.1, 0.3, 1.0, 3.0, 10.0)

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


def _narrowed(scan: Scan, rows: list[int]) -> Scan:
    """The scan of some neighbouring rows of the sinogram."""
    if paganin := scan.correction(Paganin):
        scan = scan.with_corrections(replace(paganin, is_cut_off=True))
    return scan.with_rows(slice(rows[0], rows[-1] + 1))


@dataclass(frozen=True)
class PreparedRows:
    """A few rows of a scan, read and made ready as a whole run would."""

    scan: Scan  # cut down to those rows
    prepared: Prepared
    trial: Trial
    tuning: Tuning  # as far as the survey decides it
    shown_row: int  # of those
    whole: CircularGeometry
    is_weighted: bool  # by the user

    @property
    def axes(self) -> np.ndarray:
        """The column of the axis: one for all rows, or one for each."""
        return np.ravel(_circular(self.prepared.geometry).center)

    @property
    def file_row(self) -> int:
        return self.scan.file_row(self.shown_row)

    def without_neighbours(self) -> "PreparedRows":
        """The shown row alone, for a method that needs no neighbours, if slices are so large that it saves a wait."""
        if self.trial.geometry.is_cone or len(self.trial.rows) != ROWS_OF_LARGE_SLICES:
            return self
        return replace(self, trial=self.trial.of_row(self.shown_row), shown_row=0)

    def piloted(self, method: str, **options: object) -> SolveInputs:
        checked = checked_for_method({"method": method, **options})
        given = SolveInputs(options=checked, may_start_from_fbp=not self.is_weighted)
        inputs = without_arrays(suited_to(self.prepared, given))
        if method == "fbp":
            return inputs
        tuning = decided(self.trial, replace(inputs, tuning=self.tuning))
        return replace(inputs, tuning=for_the_whole_scan(tuning, self.whole, checked))

    def piloted_fbp(self, window: str | None) -> SolveInputs:
        """FBP's inputs, by default with the ramp or Hann's window, whichever predicts held-out views better."""
        if window is None and self.trial.geometry.views >= FEWEST_VIEWS:
            window = better_window(self.trial, self.piloted("fbp"))
        return self.piloted("fbp", filter=window or "ramp")

    def solved(self, inputs: SolveInputs) -> Panel:
        trial = self.trial if inputs.takes("weights") else replace(self.trial, weights=None)
        execution = trial.execution()
        x, summary = solve_system(execution, trial.values, trial.inputs(inputs))
        return Panel(self.shown_slice(execution.executor.to_numpy(x)), inputs, summary["iterations"])

    def shown_slice(self, slices: np.ndarray) -> np.ndarray:
        """The slice that faces the shown row, without the padding."""
        shown = self.shown_row + (len(slices) - len(self.trial.rows)) // 2
        _, rows, columns = self.prepared.layout.region
        return slices[np.clip(shown, 0, len(slices) - 1), rows, columns].copy()


def prepared_rows(
    scan: Scan, volume: VolumeChoice, row: int, weights: tuple[Weights, ...], scratch: str, session: Session
) -> PreparedRows:
    """The rows around one `row` of the sinogram. The `weights` are those of the whole scan."""
    whole = _circular(scan.geometry)
    grid = kept_grid(whole, volume.shape, volume.voxel_size)
    rows = rows_around(row, row_count(whole, grid), whole.detector_shape[0])
    few = _narrowed(scan, rows)
    if volume.shape is not None:
        volume = replace(volume, shape=grid.shape[1:])

    workspace = Workspace(Destination(scratch=scratch, output=scratch), "volume", session.control)
    prepared = prepare(few, volume, workspace, session)
    geometry = _circular(prepared.geometry)
    given = SolveInputs(options=checked_for_method({}), weights=weights)
    inputs = suited_to(prepared, given.for_rows(slice(rows[0], rows[-1] + 1)))
    sinogram = WeightedSinogram(prepared.sinogram, inputs.mask, inputs.weights)
    tuning = first_tuning(surveyed(geometry, sinogram, session.executor), geometry, may_confine=True)
    trial = trial_reader(sinogram, geometry, prepared.layout.solved, list(range(len(rows))), session.control.check)()
    trial = replace(trial, all_rows=whole.detector_shape[0])
    return PreparedRows(few, prepared, trial, tuning, row - rows[0], whole, bool(weights))


def row_to_show(scan: Scan) -> int:
    """The row that is level with a cone's source. Or else the middle one, unless it shows no object."""
    geometry = _circular(scan.geometry)
    rows = geometry.detector_shape[0]
    if geometry.is_cone:
        return geometry.level_row
    others = (int(height * rows) for height in OTHER_HEIGHTS)
    return next((row for row in (rows // 2, *others) if _shows_something(scan, row)), rows // 2)


def _shows_something(scan: Scan, row: int) -> bool:
    view = scan.shape[0] // 2
    line = scan.without(Paganin).read(slice(view, view + 1), slice(row, row + 1))[0, 0]
    patches = len(line) // PATCH_COLUMNS
    if patches < 4:
        return True
    contrast = line[: patches * PATCH_COLUMNS].reshape(patches, -1).mean(axis=1).std()
    noise = noise_level(differences(line, {0: 1})) / np.sqrt(PATCH_COLUMNS)
    is_faint = scan.signal != "line-integrals" and contrast < FAINTEST_SHADOW
    return bool(contrast > ABOVE_THE_NOISE * noise and not is_faint)


def _circular(geometry: Geometry) -> CircularGeometry:
    if geometry.circular is None:
        raise DtomoError(
            "A preview needs a circular scan, or one with --pitch or --laminography. Try reconstruct with --bin."
        )
    return geometry.circular


def by_method(shown: PreparedRows, smoothing: float, window: str | None, session: Session) -> dict[str, Panel]:
    def panel(method: str) -> Panel:
        if method == "tv":
            return shown.solved(shown.piloted(method, smoothing=smoothing))
        alone = shown.without_neighbours()
        return alone.solved(alone.piloted_fbp(window) if method == "fbp" else alone.piloted(method))

    return dict(zip(METHODS, _side_by_side([partial(panel, method) for method in METHODS], session), strict=True))


def by_smoothing(shown: PreparedRows, smoothing: float, session: Session) -> dict[float, Panel]:
    inputs = shown.piloted("tv")
    assert inputs.tuning.strength is not None
    values = [smoothing * factor for factor in SMOOTHINGS]
    solves = []
    for value in values:
        strength = value * inputs.tuning.strength
        tuning = replace(inputs.tuning, strength=strength, step_length=step_length(shown.trial, strength))
        solves.append(partial(shown.solved, replace(inputs, tuning=tuning)))
    return dict(zip(values, _side_by_side(solves, session), strict=True))


def by_center(shown: PreparedRows, window: str | None, session: Session) -> dict[float, Panel]:
    """FBP about several axes, by their columns in the file."""
    inputs = shown.piloted("fbp", filter=window or "hann")
    moved = slices_about(shown.trial, CENTER_STEPS, window or "hann", session.executor)
    panels = [Panel(shown.shown_slice(slices), inputs, iterations=0) for slices in moved]
    center = float(np.mean(shown.axes))
    columns = [round(float(shown.scan.file_column(center + step)), 2) for step in CENTER_STEPS]
    return dict(zip(columns, panels, strict=True))


def by_paganin(
    shown: PreparedRows, ratio: float, window: str | None, again: Callable[[Scan], PreparedRows], scan: Scan
) -> dict[float, Panel]:
    """FBP for several values of δ/β. `again` reads another version of the `scan`, as `shown` was read."""
    paganin = scan.correction(Paganin)
    assert paganin is not None
    panels = {}
    for factor in PAGANIN_FACTORS:
        own = shown
        if factor != 1:
            own = again(scan.with_corrections(Paganin(paganin.length * factor**0.5)))
        panels[float(f"{ratio * factor:.6g}")] = own.solved(own.piloted("fbp", filter=window))
    return panels


def _side_by_side(solves: list[partial[Panel]], session: Session) -> list[Panel]:
    return session.executor.map(call, solves, name="preview")


def whole_layout(scan: Scan, volume: VolumeChoice, shown: PreparedRows) -> Layout:
    """The grid of the full run, as far as these rows tell."""
    geometry = _circular(scan.geometry).replace(center=float(np.mean(shown.axes)))
    layout, _ = volume.layout(geometry)
    return replace(layout, margins=(layout.margins[0], shown.prepared.layout.margins[1]))
