"""`--align`: a first guess from the frames, projection matching on a coarse copy, and the least shifts that will do."""

from dataclasses import replace
from math import ceil

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry, ConeBeam
from dtomo.geometry.coverage import arc
from dtomo.pipeline.axis_search import search
from dtomo.pipeline.projection_matching import FEWEST_ROWS, Match, matched
from dtomo.scans.alignment_search import Movement, find_movement
from dtomo.scans.corrections.alignment import Alignment, without_swing
from dtomo.scans.moments import harmonics, unexplained
from dtomo.scans.scan import Scan, corrected_blocks

MOST_COLUMNS = 256  # of the coarse copy
MOST_VALUES = 1 << 22
FEWEST_TO_MATCH = 8  # views, and columns
HALF_TURN = 175  # degrees. In less, the axis's column can hardly be told from the object's depth.
SLOW_HARMONICS = 8
LEAST_LEAN = 0.2  # pixels, by which it moves the axis in the outermost rows
MOST_PASSES = 3  # over the frames, while the match still finds a lean
BY_CHANCE = 2.5  # standard errors


def aligned(scan: Scan, executor: Executor) -> Scan:
    """The alignment is found on whole frames, before they are filtered, cropped or binned."""
    geometry = scan.file_geometry
    views, height, width = scan.frames.shape
    if not isinstance(geometry, CircularGeometry) or views < 3:
        raise DtomoError("align is for a parallel or cone beam with at least three views.")
    angles = geometry.angles_deg
    whole = replace(scan, rows=range(height), columns=range(width), binning=(1, 1), paganin_pixels=0.0)
    if geometry.shifts is not None:  # they are where the search begins, and the alignment takes them over
        stated = np.stack([np.zeros(views), geometry.shifts], axis=1)
        whole = _moved(replace(whole, file_geometry=geometry.replace(shifts=None)), stated)

    movement = find_movement(whole, angles, executor)
    shifts, axis = _least_shifts(movement, angles, width)
    if height < FEWEST_ROWS:  # a few sinograms cannot show a move along the axis
        shifts[:, 0] = 0
    guessed = _turned(_moved(whole, shifts), movement.lean_deg)
    if min(views, width) < FEWEST_TO_MATCH:
        whole = guessed
    else:
        starts = [guessed]
        if not movement.is_about_the_axis:  # correlation alone may have made things worse
            starts.append(_moved(whole, np.zeros_like(shifts)))
        whole, axis = _matched(_best_of(starts, axis, executor), axis, movement, executor)

    assert whole.alignment is not None
    alignment = Alignment(whole.alignment.shifts)
    if axis is not None and (movement.is_about_the_axis or arc(angles).span >= HALF_TURN):
        alignment = _least_moved(Alignment(alignment.shifts, axis), angles, width)
    scan.notes.append(
        f"Aligned by cross-correlation and projection matching: shifts of up to {abs(alignment.shifts).max():.1f} px, "
        f"and a lean of {whole.lean_deg:.2f}°."
    )
    return replace(scan, file_geometry=whole.file_geometry, alignment=alignment, lean_deg=whole.lean_deg)


def _best_of(starts: list[Scan], axis: float | None, executor: Executor) -> Scan:
    if len(starts) == 1:
        return starts[0]
    return min(starts, key=lambda start: _match_on_a_copy(start, axis, executor, roughly=True)[0].misfit)


def _matched(whole: Scan, axis: float | None, movement: Movement, executor: Executor) -> tuple[Scan, float | None]:
    assert isinstance(whole.geometry, CircularGeometry)
    slow = harmonics(whole.geometry.angles_deg, 2)
    for _ in range(MOST_PASSES):
        match, axis = _match_on_a_copy(whole, axis, executor, roughly=False)
        if movement.is_about_the_axis:  # the rows' masses tell a slow move along the axis better than a match does
            match.shifts[:, 0] = unexplained(match.shifts[:, 0], slow)
        lean_before = whole.lean_deg
        whole = _turned(_moved(whole, match.shifts), np.degrees(match.roll))
        if whole.lean_deg == lean_before:
            break
    return whole, axis


def _least_shifts(movement: Movement, angles: np.ndarray, width: int) -> tuple[np.ndarray, float | None]:
    """Shifts that leave the object where it is, and the axis's column if that is known or has to be assumed."""
    down, across = movement.shifts.T
    down = down - down.mean()
    is_short = arc(angles).span < HALF_TURN
    assumed = None
    if is_short:
        assumed = (width - 1) / 2
    if movement.is_about_the_axis and is_short:
        return np.stack([down, without_swing(across, angles)], axis=1), assumed
    if movement.is_about_the_axis or is_short:
        return np.stack([down, unexplained(across, harmonics(angles, 1))], axis=1), assumed
    # Over a long arc, correlation wanders off with whatever is in view. Its slow part is left to the match.
    slow = harmonics(angles, int(np.clip(len(angles) // 12, 1, SLOW_HARMONICS)))
    return unexplained(np.stack([down, across], axis=1), slow), None


def _least_moved(alignment: Alignment, angles: np.ndarray, width: int) -> Alignment:
    """The axis stays where the stage had it on average. If that may well be the middle, it is taken to be."""
    assert alignment.axis is not None
    middle = (width - 1) / 2
    if arc(angles).span < HALF_TURN:
        return alignment
    basis = harmonics(angles, 1)
    across = alignment.shifts[:, 1]
    average = alignment.axis + np.linalg.lstsq(basis, across, rcond=None)[0][0]
    error = unexplained(across, basis).std() * np.sqrt(np.linalg.pinv(basis.T @ basis)[0, 0])
    if abs(average - middle) < BY_CHANCE * error:
        average = middle
    return alignment.about(float(average), angles)


def _moved(scan: Scan, shifts: np.ndarray) -> Scan:
    """With further `shifts`, as they are seen in its upright frames."""
    cos = np.cos(np.radians(scan.lean_deg))
    sin = np.sin(np.radians(scan.lean_deg))
    in_the_file = shifts @ np.array([[cos, sin], [-sin, cos]])
    if scan.alignment is not None:
        in_the_file += scan.alignment.shifts
    return replace(scan, alignment=Alignment(in_the_file))


def _turned(scan: Scan, degrees: float) -> Scan:
    if scan.roll is not None or abs(np.radians(degrees)) * scan.shape[1] / 2 < LEAST_LEAN:
        return scan
    return replace(scan, lean_deg=round(scan.lean_deg + float(degrees), 3))


def _match_on_a_copy(whole: Scan, axis: float | None, executor: Executor, *, roughly: bool) -> tuple[Match, float]:
    """In pixels of the file."""
    coarse = _coarse(whole)
    piece = coarse.piece()
    blocks = corrected_blocks(coarse, coarse.regions((piece[0], coarse.shape[1])))
    frames = np.concatenate([block[0] for block in executor.fetch(blocks)])
    light = replace(coarse, frames=None, flats=[], darks=[], files=[])  # type: ignore[arg-type]
    match, axis = executor.call(_match, light, frames, axis, roughly, name="match_projections")
    is_tall = 2 * len(coarse.rows) > len(whole.rows)  # a few of the rows cannot speak for the lean of all
    return Match(match.shifts * coarse.binning, match.roll * is_tall, match.misfit), axis


def _coarse(whole: Scan) -> Scan:
    """Binned, and with only as many rows as memory and time allow: where a cone is level, or where most is seen."""
    views, height, width = whole.shape
    factor = ceil(width / MOST_COLUMNS)
    row_factor = min(factor, height)
    rows = row_factor * int(np.clip(MOST_VALUES // (views * (width // factor)), 1, height // row_factor))
    if isinstance(whole.geometry, ConeBeam):
        first = int(np.clip(round(whole.geometry.center_row - rows / 2), 0, height - rows))
    else:
        detail = whole.read(slice(views // 2, views // 2 + 1), slice(0, height))[0].var(axis=1)
        first = int(np.argmax(np.convolve(detail, np.ones(rows), "valid")))
    return replace(
        whole, rows=range(first, first + rows), columns=range(width - width % factor), binning=(row_factor, factor)
    )


def _match(coarse: Scan, frames: np.ndarray, axis: float | None, roughly: bool) -> tuple[Match, float]:
    geometry = coarse.file_geometry
    assert isinstance(geometry, CircularGeometry)
    if axis is not None:
        coarse = replace(coarse, file_geometry=geometry.replace(center=axis), center_is_stated=False)
    found = search(coarse, lambda rows: frames[:, rows]).applied_to(coarse.geometry)
    assert isinstance(found, CircularGeometry)
    assert coarse.alignment is not None
    made = coarse.alignment.shifts / coarse.binning
    made[:, 0] *= len(coarse.rows) > coarse.file_geometry.shape[1] / 2  # a band's neighbours fill its rim
    return matched(frames, found, made, roughly=roughly), float(coarse.file_column(float(np.mean(found.center))))
