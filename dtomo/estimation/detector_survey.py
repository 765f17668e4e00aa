"""Which pixels of the whole detector carry no signal, from a few frames. A few bands would miss most of them."""

import numpy as np

from dtomo.blocks.nodes import Node
from dtomo.estimation.statistics import thinned, white_noise_in
from dtomo.geometry.coverage import is_full_turn
from dtomo.scans.corrections.bad_pixels import DeadPixels
from dtomo.scans.corrections.flat_field import mean_dark, mean_flat, usable_gain
from dtomo.scans.corrections.paganin import Paganin
from dtomo.scans.frames import first_few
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
GAIN_STEP = 0.3  # in its logarithm, from a pixel to the next
FEW_COUNTS = 30  # may stay the same by chance
SHADOW = 4  # times darker than the pixel beside it


def with_dead_pixels(scan: Scan) -> Node:
    """The scan with its `DeadPixels` if it has any, as described work."""
    return Node(_with_all, (scan, *_survey_of(scan.without(Paganin))), 0, "survey")


def _with_all(scan: Scan, *strips: DeadPixels) -> Scan:
    if not any(len(strip.rows) for strip in strips):
        return scan
    runs = np.hstack([(strip.rows, strip.starts, strip.stops) for strip in strips])
    return scan.with_corrections(DeadPixels(rows=runs[0], starts=runs[1], stops=runs[2], width=strips[0].width))


def _survey_of(scan: Scan) -> list[Node]:
    """The `DeadPixels` of each strip of rows. There are none if it would read too much."""
    views, rows, _ = scan.shape
    span = scan.rows_to_read(slice(0, rows))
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
    is_noisy = _is_noisy(thinned(highest), thinned(is_constant))
    with np.errstate(all="ignore"):
        if scan.signal == "line-integrals":
            is_dead |= _out_of_place(is_constant, (lowest + highest) / 2 - scan.flat_field.offset, is_dead, is_noisy)
        else:
            is_dead |= _without_light(scan, rows, lowest, highest, is_noisy)
    if is_noisy:
        is_dead[_lone_rows(is_constant.all(axis=1))] = True
    return DeadPixels.of(is_dead, rows.start)


def _is_noisy(image: np.ndarray, is_constant: np.ndarray) -> bool:
    """Whether the scan has noise, so that even the pixels that see only air change and are rough."""
    sides_change = not is_constant[:, 0].all() or not is_constant[:, -1].all()
    is_rough = white_noise_in(np.where(is_constant, np.nan, image)) > 0
    return bool(sides_change and (is_rough or is_constant.mean() < 0.2))


def _without_light(scan: Scan, rows: slice, lowest: np.ndarray, highest: np.ndarray, is_noisy: bool) -> np.ndarray:
    dark = mean_dark(first_few(scan.flat_field.darks, REFERENCES), rows)
    if dark is None:
        dark = np.full((1, 1), scan.flat_field.offset, np.float32)
    gain = np.broadcast_to(scan.flat_field.open_beam - dark, highest.shape)
    if scan.flat_field.flats:
        gain = usable_gain(mean_flat(first_few(scan.flat_field.flats[0][1], REFERENCES), rows), dark)
    usual = np.where(lowest > dark, (lowest + highest) / 2, highest)  # one bad count must not stand for its pixel
    transmission = (usual - dark) / gain
    usual_gain = np.percentile(np.nan_to_num(gain), 75, axis=1, keepdims=True)
    is_dead = np.isnan(transmission) | ((gain < DIM * usual_gain) & (abs(transmission - 1) < 0.3))

    brightest = (highest - dark) / gain
    is_dead |= _in_a_fixed_shadow(brightest, is_dead, is_full_turn(scan.geometry))
    is_constant = (lowest == highest) & (brightest > DARK)
    is_wrong = _out_of_place(is_constant, -np.log(transmission.clip(DARK)), is_dead, is_noisy)
    if is_noisy:
        is_wrong |= _stuck_in_the_flats(is_constant & (highest - dark > FEW_COUNTS), gain)
    return _wide(is_dead) | is_wrong | (is_dead & (brightest > 0))


def _wide(is_dead: np.ndarray) -> np.ndarray:
    """The wide runs of dead pixels. Single ones, which every detector has, are repaired block by block."""
    runs = DeadPixels.of(is_dead)
    return runs.only(runs.stops - runs.starts >= NARROWEST_GAP).mask(slice(0, len(is_dead)))


def _beside(runs: DeadPixels, image: np.ndarray, reach: int = 1) -> np.ndarray:
    """(2, run): `image` to the left and to the right of each run. It is NaN beyond the detector."""
    padded = np.pad(image, ((0, 0), (reach, reach)), constant_values=np.nan)
    return np.array([padded[runs.rows, runs.starts], padded[runs.rows, runs.stops + 2 * reach - 1]])


def _in_a_fixed_shadow(brightest: np.ndarray, is_dead: np.ndarray, may_be_a_half_fan: bool) -> np.ndarray:
    """The pixels that are dark in every view, beside lit ones. The core of a thick object darkens by degrees."""
    runs = DeadPixels.of((brightest < DARK) & ~is_dead)
    next_to_it = _beside(runs, brightest)
    further = _beside(runs, brightest, reach=3)
    is_outside = np.isnan(further)
    is_lit = further > 2 * DARK
    is_hard = is_lit & (next_to_it > 0.7 * further) & (_ends(runs, brightest) < 0.15 * further)
    is_at_a_side = is_outside.any(axis=0) & (further > SHADOW * DARK).any(axis=0)
    if may_be_a_half_fan:  # which has the object's core at one side
        is_at_a_side &= (brightest[runs.rows][:, [0, -1]] < DARK).all(axis=1)
    # What is opaque in every view and is no shadow must stand on the axis, as a wire may.
    width = runs.width
    may_be_on_the_axis = (runs.starts < 0.62 * width) & (runs.stops > 0.38 * width)
    is_even = np.ptp(_ends(runs, brightest), axis=0) < 0.002
    is_a_gap = (is_hard | is_outside).all(axis=0) & is_hard.any(axis=0)
    is_a_gap &= ~may_be_on_the_axis | (is_even & (_ends(runs, brightest) < 0.005).all(axis=0))
    return runs.only(is_at_a_side | is_a_gap).mask(slice(0, len(brightest)))


def _ends(runs: DeadPixels, image: np.ndarray) -> np.ndarray:
    """(2, run): `image` at the first pixel of each run, and at its last."""
    return np.array([image[runs.rows, runs.starts], image[runs.rows, runs.stops - 1]])


def _out_of_place(
    is_constant: np.ndarray, line_integrals: np.ndarray, is_dead: np.ndarray, is_noisy: bool
) -> np.ndarray:
    """The constant pixels that do not fit their neighbours. Without noise, air and what is round are constant too."""
    is_live = ~is_constant & ~is_dead
    if not is_constant.any() or not is_live.any():
        return np.zeros_like(is_constant)
    low, high = np.percentile(thinned(line_integrals[is_live]), [1, 99])
    step = ABRUPT * (high - low)
    runs = DeadPixels.of(is_constant)
    ends = _ends(runs, line_integrals)
    beside = _beside(runs, line_integrals)
    differs = abs(ends - beside) > step
    is_air = (abs(ends) < step).all(axis=0) | (abs(ends - low) < step).all(axis=0)
    is_at_a_side = np.isnan(beside).any(axis=0)
    is_wrong = np.where(is_at_a_side, differs.any(axis=0) & ~is_air, differs.all(axis=0))
    if not is_noisy:
        is_wrong &= ~is_air & (ends[0] == ends[1]) & (runs.stops - runs.starts >= NARROWEST_GAP)
    return runs.only(is_wrong).mask(slice(0, len(is_constant)))


def _stuck_in_the_flats(is_constant: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The pixels that are constant, and whose flat stands out from those beside it."""
    runs = DeadPixels.of(is_constant)
    stands_out = abs(np.log(_ends(runs, gain) / _beside(runs, gain))) > GAIN_STEP
    return runs.only(stands_out.any(axis=0)).mask(slice(0, len(is_constant)))


def _lone_rows(is_marked: np.ndarray) -> np.ndarray:
    """Marked rows between two that are not."""
    is_lone = np.zeros_like(is_marked)
    is_lone[1:-1] = is_marked[1:-1] & ~is_marked[:-2] & ~is_marked[2:]
    return is_lone
