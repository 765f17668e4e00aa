"""`--align`: a first guess from the frames, projection matching on a coarse copy, and the least shifts that will do."""

from dataclasses import replace
from math import ceil

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import lazy
from dtomo.errors import DtomoError
from dtomo.estimation.alignment.correlation import Movement, find_movement
from dtomo.estimation.alignment.projection_matching import FEWEST_ROWS, Matched, matched
from dtomo.estimation.axis_search import search
from dtomo.estimation.statistics import harmonics, unexplained
from dtomo.estimation.subscan import RawRows, Selection, Subscan, read_from_file
from dtomo.geometry.coverage import arc
from dtomo.scans.corrections.alignment import Alignment, without_swing
from dtomo.scans.corrections.paganin import Paganin
from dtomo.scans.corrections.roll import Roll
from dtomo.scans.scan import Scan

MOST_COLUMNS = 256  # of the coarse copy
MOST_VALUES = 1 << 22
FEWEST_TO_MATCH = 8  # views, and columns
HALF_TURN = 175  # degrees. In less, the axis's column can hardly be told from the object's depth.
SLOW_HARMONICS = 8
LEAST_ROLL = 0.2  # pixels, by which it moves the axis in the outermost rows
MOST_PASSES = 3  # over the frames, while the match still finds a roll
BY_CHANCE = 2.5  # standard errors


def aligned(scan: Scan, executor: Executor) -> Scan:
    """The scan with its alignment, which is found on whole frames before they are filtered, cropped or binned."""
    geometry = scan.file_geometry.circular
    views, height, width = scan.frames.shape
    if geometry is None or views < 3:
        raise DtomoError("align is for a parallel or cone beam with at least three views.")
    angles = geometry.angles_deg
    whole = replace(scan.without(Paganin), rows=range(height), columns=range(width), binning=(1, 1))
    if geometry.shifts is not None:  # they are where the search begins, and the alignment takes them over
        stated = np.stack([np.zeros(views), geometry.shifts], axis=1)
        whole = _moved(replace(whole, file_geometry=geometry.replace(shifts=None)), stated)

    movement = find_movement(whole, angles, executor)
    shifts, axis = _least_shifts(movement, angles, width)
    if height < FEWEST_ROWS:  # a few sinograms cannot show a move along the axis
        shifts[:, 0] = 0
    guessed = _turned(_moved(whole, shifts), movement.roll_deg)
    if min(views, width) < FEWEST_TO_MATCH:
        whole = guessed
    else:
        starts = [guessed]
        if not movement.is_about_the_axis:  # correlation alone may have made things worse
            starts.append(_moved(whole, np.zeros_like(shifts)))
        whole, axis = _matched(_best_of(starts, axis, executor), axis, movement, executor)

    alignment = Alignment(_shifts_of(whole))
    if axis is not None and (movement.is_about_the_axis or arc(angles).span >= HALF_TURN):
        alignment = _least_moved(Alignment(alignment.shifts, axis), angles, width)
    scan.notes.append(
        f"Aligned by cross-correlation and projection matching: shifts of up to {abs(alignment.shifts).max():.1f} px, "
        f"and a roll of {whole.roll.degrees:.2f}°."
    )
    return replace(scan, file_geometry=whole.file_geometry).with_corrections(alignment, whole.correction(Roll))


def _best_of(starts: list[Scan], axis: float | None, executor: Executor) -> Scan:
    if len(starts) == 1:
        return starts[0]
    return min(starts, key=lambda start: _match_on_a_copy(start, axis, executor, roughly=True)[0].misfit)


def _matched(whole: Scan, axis: float | None, movement: Movement, executor: Executor) -> tuple[Scan, float | None]:
    assert whole.geometry.angles_deg is not None
    slow = harmonics(whole.geometry.angles_deg, 2)
    for _ in range(MOST_PASSES):
        match, axis = _match_on_a_copy(whole, axis, executor, roughly=False)
        if movement.is_about_the_axis:  # the rows' masses tell a slow move along the axis better than a match does
            match.shifts[:, 0] = unexplained(match.shifts[:, 0], slow)
        roll_before = whole.roll.degrees
        whole = _turned(_moved(whole, match.shifts), np.degrees(match.roll))
        if whole.roll.degrees == roll_before:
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
    """The alignment with the axis where the stage had it on average, or in the middle if it may well be there."""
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
    """The scan with further `shifts`, as they are seen in its upright frames."""
    cos = np.cos(np.radians(scan.roll.degrees))
    sin = np.sin(np.radians(scan.roll.degrees))
    return scan.with_corrections(Alignment(_shifts_of(scan) + shifts @ np.array([[cos, sin], [-sin, cos]])))


def _shifts_of(scan: Scan) -> np.ndarray:
    alignment = scan.correction(Alignment)
    return np.zeros((scan.shape[0], 2)) if alignment is None else alignment.shifts


def _turned(scan: Scan, degrees: float) -> Scan:
    if scan.roll.is_given or abs(np.radians(degrees)) * scan.shape[1] / 2 < LEAST_ROLL:
        return scan
    return scan.with_corrections(Roll.of(round(scan.roll.degrees + float(degrees), 3), scan.file_geometry))


def _match_on_a_copy(whole: Scan, axis: float | None, executor: Executor, *, roughly: bool) -> tuple[Matched, float]:
    """The match on a coarse copy, and the axis that it assumed, both in pixels of the file."""
    coarse = _coarse(whole)
    read = read_from_file(whole, Selection.even(np.arange(whole.shape[0]), coarse.rows, coarse.binning))
    matching = lazy(_match, read, coarse.without_frames(), axis, roughly, name="match_projections")
    ((match, axis),) = executor.fetch([matching])
    is_tall = 2 * len(coarse.rows) > len(whole.rows)  # a few of the rows cannot speak for the roll of all
    return Matched(match.shifts * coarse.binning, match.roll * is_tall, match.misfit), axis


def _coarse(whole: Scan) -> Scan:
    """The scan binned, with only as many rows as memory and time allow: a cone's level ones, or the busiest."""
    views, height, width = whole.shape
    factor = ceil(width / MOST_COLUMNS)
    row_factor = min(factor, height)
    rows = row_factor * int(np.clip(MOST_VALUES // (views * (width // factor)), 1, height // row_factor))
    if whole.geometry.is_cone:
        first = int(np.clip(round(whole.geometry.center_row - rows / 2), 0, height - rows))
    else:
        detail = whole.read(slice(views // 2, views // 2 + 1), slice(0, height))[0].var(axis=1)
        first = int(np.argmax(np.convolve(detail, np.ones(rows), "valid")))
    return replace(
        whole, rows=range(first, first + rows), columns=range(width - width % factor), binning=(row_factor, factor)
    )


def _match(read: tuple[Subscan, RawRows], coarse: Scan, axis: float | None, roughly: bool) -> tuple[Matched, float]:
    frames = read[0].values
    if axis is not None:
        coarse = coarse.centered(np.array(axis))
    found = search(coarse, frames).applied_to(coarse.geometry).circular
    assert found is not None

    made = _shifts_of(coarse) / coarse.binning
    made[:, 0] *= len(coarse.rows) > coarse.file_geometry.shape[1] / 2  # a band's neighbours fill its rim
    return matched(frames, found, made, roughly=roughly), float(coarse.file_column(float(np.mean(found.center))))
