"""Values that a type or a detector cannot have meant: swapped bytes, counts that wrapped around, and markers."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.statistics import thinned
from dtomo.scans.corrections.blanks import named
from dtomo.scans.corrections.outliers import WIDEST_SPOT

SMOOTHER = 4  # times, with the bytes swapped
SURE_WRAP = 0.9  # of the type's range: a step from one pixel to the next that no edge makes
LIKELY_WRAP = 0.55  # such a step too, if the pixels to both sides go the other way
WRAPPED_ROWS = 0.03  # the share of rows that must show one
FAR_OUT = 30  # times the range of the usual values


def check(subscan: FileSubscan) -> Iterator[Finding]:
    dtype = subscan.scan.frames.dtype
    raw = thinned(subscan.raw)
    if raw.shape[2] < 8:
        return
    is_short = dtype.kind in "iu" and dtype.itemsize <= 2
    if is_short and dtype.itemsize == 2 and _is_smoother_swapped(raw):
        yield Finding(
            cause="impossible-values",
            text="The values look like noise, and are smooth with their two bytes swapped.",
            remedy="Write the file again with the right byte order.",
            ends_the_checks=True,
        )
    elif is_short and _wraps_around(raw, 256.0**dtype.itemsize):
        remedy = "Save the scan in a wider type, and take off the darks as floats."
        if dtype.kind == "i":
            remedy = f"If they are unsigned counts, save them as u{dtype.name}."
        yield Finding(
            cause="impossible-values",
            text=f"The values overflow {dtype.name} and wrap around, from one end of its range to the other.",
            remedy=remedy,
            ends_the_checks=True,
        )
    elif subscan.scan.signal == "line-integrals":
        yield from _markers(subscan)
    else:
        yield from _references(subscan)


def _is_smoother_swapped(raw: np.ndarray) -> bool:
    stored = np.nan_to_num(raw).astype(np.int32).astype(np.uint16)
    roughness = np.mean(abs(np.diff(raw, axis=2)))
    swapped = np.mean(abs(np.diff(stored.byteswap().astype(np.float32), axis=2)))
    uses_both_bytes = np.ptp(stored >> 8) > 0 and np.ptp(stored & 255) > 0
    return bool(uses_both_bytes and SMOOTHER * swapped < roughness and roughness > 4096)


def _wraps_around(raw: np.ndarray, full_range: float) -> bool:
    from scipy.ndimage import maximum_filter1d

    steps = np.diff(raw, axis=2) / full_range
    step = steps[..., 1:-1]
    goes_against = (steps[..., :-2] * step <= 0) & (steps[..., 2:] * step <= 0)
    is_sloped = abs(steps[..., :-2] + steps[..., 2:]) > 0.02
    # A stuck pixel steps there and back.
    is_wrap = (abs(step) > SURE_WRAP) | ((abs(step) > LIKELY_WRAP) & goes_against & is_sloped)
    is_wrap &= np.minimum(raw[..., 1:-2], raw[..., 2:-1]) != 0
    is_wrap &= np.maximum(raw[..., 1:-2], raw[..., 2:-1]) != full_range - 1
    is_lone = (abs(steps[..., :-2]) > LIKELY_WRAP) | (abs(steps[..., 2:]) > LIKELY_WRAP)
    is_wrap &= ~is_lone | (abs(step) > SURE_WRAP)
    # So does a spot, within a few pixels.
    rises, falls = (maximum_filter1d(sign * step, 2 * WIDEST_SPOT + 1) > LIKELY_WRAP for sign in (1, -1))
    is_wrap &= ~(rises & falls)
    return bool(is_wrap.any(axis=2).mean() > WRAPPED_ROWS)


def _markers(subscan: FileSubscan) -> Iterator[Finding]:
    """Finds numbers that mark a missing value, such as −9999."""
    low, high = np.percentile(thinned(subscan.values), [2, 98])
    # A few small beads in empty space are far above all else too, but they are so in every view, and by degrees.
    usual_peak = float(np.median(subscan.values.max(axis=(1, 2))))
    reach = FAR_OUT * max(float(high - low), abs(float(high)), abs(float(low)))
    if not reach:
        return
    is_far_out = (subscan.values > high + max(reach, FAR_OUT * min(usual_peak, reach))) | (subscan.values < low - reach)
    is_far_out &= abs(subscan.values) > 100
    if not is_far_out.any():
        return
    views = subscan.views[is_far_out.any(axis=(1, 2))].tolist()
    extreme = subscan.raw.flat[np.argmax(np.nan_to_num(abs(subscan.raw), posinf=0))]
    yield Finding(
        cause="impossible-values",
        text=f"Values such as {extreme:.6g}, in {named('view', views)}, lie far outside all the others.",
        remedy="If they mark what is missing, set them to NaN. If they are single pixels, give --remove-outliers.",
        views=views,
        ends_the_checks=True,
    )


def _references(subscan: FileSubscan) -> Iterator[Finding]:
    dark = np.nanmedian(subscan.dark)
    if subscan.flats is not None and subscan.scan.flat_field.darks and np.nanmedian(subscan.flats) <= dark:
        yield Finding(
            cause="impossible-values",
            text="The flats are no brighter than the darks.",
            remedy="Check that --flats and --darks are not swapped.",
            ends_the_checks=True,
        )
