"""Stripes in sinograms, which become rings. Their removal needs all views of a row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dtomo.options.scan_options import ScanOptions
from dtomo.scans.corrections.bad_pixels import repair
from dtomo.scans.corrections.broad_stripes import Rotation, smooth_offsets, standing_profile, stepped_offsets
from dtomo.scans.corrections.correction import Block, Correction

STRIPE_REACH = 7  # columns to either side; wider stripes are broad ones
ENOUGH_VIEWS = 128
STEEP_ENOUGH = 0.5  # of the object's steepest step nearby, for a stripe to be certain
MIRROR_LEEWAY = 2  # columns
PARTS = 4  # of the turn
NEAR = 3  # the columns to either side that count as the nearest
UNRESTFUL = 2.5  # times its neighbours, for a column to be replaced
CLEARLY_UNRESTFUL = 6
LAYERS_WINDOW = 61  # columns. In fewer, stripes mirror each other by chance.
ALIKE_SIDES = 0.5  # the correlation of their bends with those of their mirror images
LARGE_OFFSET = 5  # times the usual one, from where on an offset may be the object's edge


@dataclass(frozen=True)
class Stripes(Correction):
    rotation: Rotation | None = None

    needs_all_views = True
    fingerprint_if_absent = {"remove_rings": False}

    @classmethod
    def asked_for(cls, options: ScanOptions) -> Self | None:
        return cls() if options["remove_rings"] else None

    def apply(self, block: Block) -> None:
        block.values = remove_stripes(block.values, self.of_views(block.views).rotation)

    def of_views(self, views: slice | np.ndarray) -> Self:
        rotation = self.rotation and self.rotation._replace(angles_deg=self.rotation.angles_deg[views])
        return replace(self, rotation=rotation)

    def fingerprint(self) -> Mapping[str, object]:
        return {"remove_rings": True}


def remove_stripes(sinograms: np.ndarray, rotation: Rotation | None) -> np.ndarray:
    """The sinograms without their stripes. The object moves from column to column, and a stripe stays.

    So a narrow stripe is what sets a column apart from its neighbours in most views. A column that still differs
    after that answers wrongly, and is replaced. Broad stripes are looked for only if the `rotation` is known.
    """
    result = sinograms.copy()
    for sinogram in result.swapaxes(0, 1):
        has_a_signal = np.ptp(sinogram, axis=1) > 0  # a view that was lost has no stripes either
        if has_a_signal.any():
            own = rotation and rotation._replace(angles_deg=rotation.angles_deg[has_a_signal])
            sinogram[has_a_signal] = _without_stripes(sinogram[has_a_signal], own)
    return result


def _without_stripes(sinogram: np.ndarray, rotation: Rotation | None) -> np.ndarray:
    if rotation is None:
        _remove_narrow(sinogram, axis=None)
        return sinogram
    layers = own_layers(standing_profile(sinogram), rotation.axis)
    sinogram -= layers
    # Steps are looked for twice: narrow stripes may hide them, and the removal of those may blunt them.
    sinogram -= stepped_offsets(sinogram, rotation)
    _remove_narrow(sinogram, rotation.axis)
    sinogram -= stepped_offsets(sinogram, rotation)
    sinogram -= smooth_offsets(sinogram, rotation)
    return sinogram + layers


def own_layers(profile: np.ndarray, axis: float) -> np.ndarray:
    """The fine detail that stands still, where it is alike at both sides of the axis: a round object's layers.

    A detector's stripes know nothing of the axis, so over many columns they do not follow their own mirror image.
    """
    from scipy.ndimage import gaussian_filter1d, map_coordinates, median_filter, uniform_filter1d

    def mirrored(values: np.ndarray) -> np.ndarray:
        return map_coordinates(values, [2 * axis - np.arange(len(values))], mode="constant")

    detail = profile - gaussian_filter1d(profile, STRIPE_REACH / 2, mode="nearest")
    # Only their signs count, so that neither the object's rim nor one strong stripe decides.
    bends = np.sign(np.convolve(gaussian_filter1d(profile, 0.7, mode="nearest"), [1, -2, 1], "same"))
    bends -= uniform_filter1d(bends, 2 * STRIPE_REACH + 1)  # a plain rod bends one way throughout
    is_layered = uniform_filter1d(bends * mirrored(bends), LAYERS_WINDOW, mode="constant") > ALIKE_SIDES
    if not is_layered.any():
        return np.zeros_like(profile)
    is_layered = uniform_filter1d(is_layered.astype(float), LAYERS_WINDOW) > 1e-6
    one_sided = detail - mirrored(detail)
    is_a_stripe = abs(one_sided) > LARGE_OFFSET * median_filter(abs(one_sided), LAYERS_WINDOW)
    is_a_stripe &= abs(detail) > abs(mirrored(detail))
    return np.where(is_a_stripe, mirrored(detail), detail) * gaussian_filter1d(is_layered.astype(float), 1)


def _remove_narrow(sinogram: np.ndarray, axis: float | None) -> None:
    reach = _reach(sinogram.shape[1])
    values = sinogram - _offsets(sinogram, reach, axis).astype(sinogram.dtype)
    answers_wrongly = _unrestful_columns(values, reach, axis)
    repair(values, np.broadcast_to(answers_wrongly, values.shape), otherwise=0.0)
    sinogram[:] = values


def narrow_offsets(sinograms: np.ndarray) -> np.ndarray:
    """What narrow stripes add to each (row, column), as told from some of the views."""
    views, _, columns = sinograms.shape
    some_views = sinograms[:: max(1, views // ENOUGH_VIEWS)]
    return np.array([_offsets(sinogram, _reach(columns), None) for sinogram in some_views.swapaxes(0, 1)])


def certain_offsets(sinogram: np.ndarray, rotation: Rotation) -> np.ndarray:
    """The part of each column's stripe that every part of the turn shows. It errs towards zero."""
    broad = stepped_offsets(sinogram, rotation)
    parts = np.array_split(sinogram[np.argsort(rotation.angles_deg)] - broad, PARTS)
    narrow = np.array([_offsets(part, _reach(len(broad)), rotation.axis) for part in parts])
    offsets = np.where(np.ptp(narrow, axis=0) < abs(narrow.mean(axis=0)), narrow.mean(axis=0), _smallest(*narrow))
    offsets[abs(np.arange(len(offsets)) - rotation.axis) <= NEAR] = 0  # where the object hardly moves

    # The rim of a round object stands still too, and its corner is not quite told from a stripe.
    steps = abs(np.diff(sinogram.mean(axis=0) - broad - narrow.mean(axis=0)))
    steepest = sliding_window_view(np.pad(steps, NEAR), 2 * NEAR).max(axis=1)
    offsets[abs(offsets) < STEEP_ENOUGH * steepest] = 0
    # The two sides of a wall fall differently on the pixels, so any corner near the mirrored column counts.
    bends = np.pad(abs(np.diff(standing_profile(sinogram - broad), 2)), 1 + MIRROR_LEEWAY)
    sharpest = sliding_window_view(bends, 2 * MIRROR_LEEWAY + 1).max(axis=1)
    sharpest[sharpest < LARGE_OFFSET * np.quantile(bends, 0.75)] = 0  # amid many stripes, it is just another
    columns = np.arange(len(offsets))
    mirrored = np.interp(2 * rotation.axis - columns, columns, narrow.mean(axis=0), left=0, right=0)
    offsets[mirrored * offsets > 0.5 * offsets**2] = 0
    offsets[np.interp(2 * rotation.axis - columns, columns, sharpest, left=0, right=0) > abs(offsets)] = 0
    return broad + offsets + smooth_offsets(sinogram - broad - narrow.mean(axis=0), rotation)


def wrong_answers(sinogram: np.ndarray, axis: float) -> np.ndarray:
    """How far the columns that stray from their neighbours in another way in each view lie from them."""
    changes = sinogram - sinogram.mean(axis=0)  # without what stands still, which a wall does too
    off = _above_neighbours(changes, 2)
    strays = _unrestful_columns(changes, _reach(sinogram.shape[1]), axis, CLEARLY_UNRESTFUL)
    strays &= np.median(abs(off), axis=0) > 0.3 * off.std(axis=0)  # in most views, and a grain does only in some
    strays[:, :NEAR] = strays[:, -NEAR:] = False  # which have neighbours at one side only
    return off * strays


def _reach(columns: int) -> int:
    return max(2, min(STRIPE_REACH, columns // 24))


def _unrestful_columns(sinogram: np.ndarray, reach: int, axis: float | None, times: float = UNRESTFUL) -> np.ndarray:
    """The columns that stray from their neighbours, over all views, much further than those about them do."""
    unrest = np.sqrt((_above_neighbours(sinogram, 2) ** 2).mean(axis=0, keepdims=True))
    usual = unrest - _above_neighbours(unrest, reach)
    strays = (unrest > times * usual) & (usual > 0)
    if axis is not None:
        strays &= ~_is_mirrored((unrest - usual)[0], axis)
    return strays


def _offsets(sinogram: np.ndarray, reach: int, axis: float | None) -> np.ndarray:
    """How far each column of the part that stands still lies from the straight lines through its neighbours."""
    profile = standing_profile(sinogram)
    padded = np.pad(profile, 2 * reach, "reflect")
    places = np.arange(len(profile)) + 2 * reach  # of the columns in `padded`
    distances = np.arange(1, reach + 1)[:, None]

    midpoints = (padded[places - distances] + padded[places + distances]) / 2
    from_all_pairs = profile - np.median(midpoints, axis=0)
    from_near_pairs = profile - np.median(midpoints[:NEAR], axis=0)
    between = _smallest(from_all_pairs, from_near_pairs)

    def from_one_side(steps: np.ndarray) -> np.ndarray:
        continued = 2 * padded[places + steps] - padded[places + 2 * steps]
        return profile - np.median(continued, axis=0)

    # A centred object's edge stands still too, but it continues the line of one side, and a stripe does not.
    from_left = from_one_side(-distances[:NEAR])
    from_right = from_one_side(distances[:NEAR])
    is_small = abs(between) < LARGE_OFFSET * np.median(abs(between))
    large = _smallest(from_left, from_right, between)
    if axis is not None:
        large[_is_mirrored(from_all_pairs, axis)] = 0
    return np.where(is_small, between, large)


def _is_mirrored(offsets: np.ndarray, axis: float) -> np.ndarray:
    """Whether each has its like on the other side of the axis, as a tube's wall has."""
    columns = np.arange(len(offsets))
    mirrored = round(2 * axis) - columns + np.array([[-1], [0], [1]])
    there = np.where((mirrored >= 0) & (mirrored < len(offsets)), offsets.take(mirrored, mode="clip"), 0)
    return (there * offsets > 0.3 * offsets**2).any(axis=0) & (abs(columns - axis) > 2)


def _smallest(*estimates: np.ndarray) -> np.ndarray:
    """The estimate nearest to zero, or zero if they disagree in sign."""
    return np.clip(0, np.minimum.reduce(estimates), np.maximum.reduce(estimates))


def _above_neighbours(values: np.ndarray, reach: int) -> np.ndarray:
    """Each value less the median of its neighbours along the row, which follows edges and not stripes."""
    from scipy.ndimage import median_filter

    padded = np.pad(values, ((0, 0), (reach, reach)), "reflect")
    medians = median_filter(padded.ravel(), 2 * reach + 1)  # SciPy is far quicker in 1D
    return values - medians.reshape(padded.shape)[:, reach:-reach]
