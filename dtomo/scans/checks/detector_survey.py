"""Which pixels of the whole detector carry no signal, from a few frames. The sample's bands would miss most of them."""

import numpy as np

from dtomo.blocks.nodes import Node
from dtomo.scans.checks.measures import thinned, white_noise_in
from dtomo.scans.corrections.bad_pixels import DeadPixels
from dtomo.scans.corrections.flat_field import mean_dark, mean_flat, usable_gain
from dtomo.scans.frames import Frames
from dtomo.scans.left_out import NARROWEST_GAP
from dtomo.scans.scan import Scan

FRAMES = 12
FEWEST_FRAMES = 6
REFERENCES = 4  # of the flats, and of the darks
PIXELS_A_TASK = 1 << 21
READ_VALUES = 1 << 29

DIM = 0.12  # of its row's usual gain. A pixel that is as dim, and shows no object, reads only the detector's offset.
DARK = 0.05  # a transmission
ABRUPT = 0.25  # of the object's height: a step from a pixel to the next that an object would not make in all views
SHADOW = 4  # times darker than the pixel beside it


def survey_of(scan: Scan) -> list[Node]:
    """The `DeadPixels` of each strip of rows, as described work. There are none if it would read too much."""
    views, rows, _ = scan.shape
    span = scan.file_rows(slice(0, rows))
    width = scan.frames.shape[2]
    values_a_frame = min(views, scan.frames.chunks[0]) * (span.stop - span.start) * width
    count = min(FRAMES, views, READ_VALUES // values_a_frame)
    if count < FEWEST_FRAMES:
        return []
    chosen = np.linspace(0, views - 1, count).round().astype(int)
    step = max(1, PIXELS_A_TASK // width)
    strips = [slice(first, min(first + step, span.stop)) for first in range(span.start, span.stop, step)]
    return [Node(_dead_in, (scan, chosen, strip), home, "survey") for home, strip in enumerate(strips)]


def _dead_in(scan: Scan, views: np.ndarray, rows: slice) -> DeadPixels:
    frame = scan.frames.read(views[:1], rows)[0]
    lowest = frame.copy()
    highest = frame.copy()
    for view in views[1:]:
        frame = scan.frames.read([view], rows)[0]
        np.fmin(lowest, frame, out=lowest)
        np.fmax(highest, frame, out=highest)

    is_dead = _wide(~np.isfinite(highest))
    is_constant = lowest == highest
    # Without noise, air and all that is round read the same in every view.
    is_noisy = white_noise_in(thinned(np.where(is_constant, np.nan, highest - lowest))) > 0
    is_stuck = is_constant & is_noisy
    with np.errstate(all="ignore"):
        if scan.signal == "line-integrals":
            is_dead |= _out_of_place(is_stuck, (lowest + highest) / 2 - scan.offset, is_dead)
        else:
            is_dead |= _without_light(scan, rows, lowest, highest, is_stuck)
    is_dead[_lone_rows(is_stuck.all(axis=1))] = True
    return DeadPixels.of(is_dead, rows.start)


def _without_light(
    scan: Scan, rows: slice, lowest: np.ndarray, highest: np.ndarray, is_stuck: np.ndarray
) -> np.ndarray:
    dark = mean_dark(_first_few(scan.darks), rows)
    if dark is None:
        dark = np.full((1, 1), scan.offset, np.float32)
    gain = np.broadcast_to(scan.open_beam - dark, highest.shape)
    if scan.flats:
        gain = usable_gain(mean_flat(_first_few(scan.flats[0][1]), rows), dark)
    transmission = ((lowest + highest) / 2 - dark) / gain
    usual_gain = np.percentile(np.nan_to_num(gain), 75, axis=1, keepdims=True)
    is_dead = np.isnan(transmission) | ((gain < DIM * usual_gain) & (abs(transmission - 1) < 0.3))

    brightest = (highest - dark) / gain
    is_dead |= _in_a_fixed_shadow(brightest, is_dead)
    is_wrong = _out_of_place(is_stuck & (brightest > DARK), -np.log(transmission.clip(DARK)), is_dead)
    return _wide(is_dead) | is_wrong | (is_dead & (brightest > 0))


def _wide(is_dead: np.ndarray) -> np.ndarray:
    """Every detector has single pixels without a value. Each block repairs those by itself, and they are counted."""
    runs = DeadPixels.of(is_dead)
    return runs.only(runs.stops - runs.starts >= NARROWEST_GAP).mask(slice(0, len(is_dead)))


def _first_few(series: list[Frames]) -> list[Frames]:
    per_stack = max(1, REFERENCES // max(1, len(series)))
    return [frames.take(slice(per_stack)) for frames in series[:REFERENCES]]


def _beside(runs: DeadPixels, image: np.ndarray, reach: int = 1) -> np.ndarray:
    """(2, run): `image` to the left and to the right of each run. It is NaN beyond the detector."""
    padded = np.pad(image, ((0, 0), (reach, reach)), constant_values=np.nan)
    return np.array([padded[runs.rows, runs.starts], padded[runs.rows, runs.stops + 2 * reach - 1]])


def _in_a_fixed_shadow(brightest: np.ndarray, is_dead: np.ndarray) -> np.ndarray:
    """Dark in every view, with sharp edges. The core of a thick object darkens gradually."""
    runs = DeadPixels.of((brightest < DARK) & ~is_dead)
    inside = brightest[runs.rows, (runs.starts + runs.stops) // 2]
    beside = _beside(runs, brightest, reach=2)
    is_lit = beside > np.maximum(SHADOW * DARK, 2 * SHADOW * inside)
    # The core's floor is not as even, either.
    ends = np.array([brightest[runs.rows, runs.starts], brightest[runs.rows, runs.stops - 1]])
    is_sharp = is_lit & (_beside(runs, brightest) > SHADOW * ends)
    is_shadow = (is_lit | np.isnan(beside)).all(axis=0) & (is_sharp.any(axis=0) | np.isnan(beside).any(axis=0))
    return runs.only(is_shadow & is_lit.any(axis=0)).mask(slice(0, len(brightest)))


def _out_of_place(is_stuck: np.ndarray, line_integrals: np.ndarray, is_dead: np.ndarray) -> np.ndarray:
    """Those stuck pixels that do not fit their neighbours. At a side, air that was set to zero does fit."""
    is_live = ~is_stuck & ~is_dead
    if not is_stuck.any() or not is_live.any():
        return np.zeros_like(is_stuck)
    low, high = np.percentile(thinned(line_integrals[is_live]), [1, 99])
    step = ABRUPT * (high - low)
    runs = DeadPixels.of(is_stuck)
    ends = np.array([line_integrals[runs.rows, runs.starts], line_integrals[runs.rows, runs.stops - 1]])
    beside = _beside(runs, line_integrals)
    differs = abs(ends - beside) > step
    is_at_a_side = np.isnan(beside).any(axis=0)
    is_air = (abs(ends) < step).all(axis=0) | (abs(ends - low) < step).all(axis=0)
    is_wrong = np.where(is_at_a_side, differs.any(axis=0) & ~is_air, differs.all(axis=0))
    return runs.only(is_wrong).mask(slice(0, len(is_stuck)))


def _lone_rows(is_marked: np.ndarray) -> np.ndarray:
    """Marked rows between two that are not."""
    is_lone = np.zeros_like(is_marked)
    is_lone[1:-1] = is_marked[1:-1] & ~is_marked[:-2] & ~is_marked[2:]
    return is_lone
