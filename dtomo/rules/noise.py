"""What no solver should fit, read off the data: the noise, and the detail that is too fine for the grid."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import region_of
from dtomo.blocks.space import evenly_spread
from dtomo.white_noise import MEDIAN_SIZE, differences, noise_level

MOST_ROWS = 32
MOST_VALUES_A_ROW = 1 << 22
MOST_DIFFERENCES = 1 << 23  # in all rows. Their median is then good to a part in two thousand.
FEWEST_POINTS = 3  # that a second difference needs
VIEWS_FOR_A_SPECTRUM = 256  # more than these are thinned out

LOWER_QUARTILE = 0.3186  # of the size of normal noise, in standard deviations
MORE_THAN_NOISE = 1.25  # the level of second differences over that of fourth ones

# Sharp edges leave a misfit that no grid can remove, and fitting it spoils the image. These were fitted on ellipse
# phantoms of 64 to 192 pixels with 0.5% to 5% noise, where nearly all runs then stop within 1.1 times their best error.
# Frequencies are in cycles a pixel.
FINE_BAND = (0.42, 0.5)
MIDDLE_BAND = (0.18, 0.3)
ALIASED_SHARE = 0.25  # of the fine band's power
SHARP_EDGES = 0.1  # the fine band's power over the middle one's, for edges that nothing has blurred


@dataclass(frozen=True)
class Noise:
    """Norms, each None if it is not known. `unresolved` is the misfit that sharp edges leave on any grid of pixels."""

    norm: PerSystem | None = None
    unresolved: PerSystem | None = None
    is_given: bool = False
    is_checked: bool = False  # against rays that a solve had not seen

    def times(self, factor: float) -> "Noise":
        if self.norm is None:
            return self
        return replace(self, norm=self.norm * factor)


def read_noise(sinogram: Vector, view_ranks: np.ndarray | None, scale: Vector | None = None) -> Scalar | None:
    """The two norms of `Noise` for `scale` · `sinogram`, or None if there are too few views or columns to tell.

    It takes the same detector rows whatever the cut.
    """
    views, rows, columns = sinogram.space.shape
    if min(views, columns) < FEWEST_POINTS:
        return None
    if view_ranks is None:
        # The views are in the order of their angles, so the first ones can stand for all.
        views = min(views, max(FEWEST_POINTS, MOST_VALUES_A_ROW // columns))
        view_order = None
    else:
        view_order = np.argsort(view_ranks)

    rows_read = evenly_spread(MOST_ROWS, rows).tolist()
    thinning = ceil(len(rows_read) * views * columns / MOST_DIFFERENCES)
    variances = []
    for row in rows_read:
        region = (slice(0, views), slice(row, row + 1), slice(0, columns))
        home = _first_block_with(sinogram, row)
        row_values = region_of(sinogram, region, home)
        row_scale = None if scale is None else region_of(scale, region, home)
        task = lazy(_row_variances, row_values, row_scale, view_order, thinning, home=home, name="noise", small=True)
        variances.append(Scalar(task))
    squared_norms = Scalar.of(_mean, *variances) * float(sinogram.space.size)
    return squared_norms.sqrt()


def _first_block_with(sinogram: Vector, row: int) -> int:
    row_ranges = [region[1] for region in sinogram.space.regions]
    return next(block for block, rows in enumerate(row_ranges) if rows.start <= row < rows.stop)


def _mean(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    return sum(others, start=first) / (1 + len(others))


def _row_variances(
    block: np.ndarray, scale: np.ndarray | None, view_order: np.ndarray | None, thinning: int
) -> np.ndarray:
    """The variances of the noise and of the unresolved detail in one detector row, of shape (2,) or (2, systems).

    `block` has the axes (view, column, row[, system]), with that one row.
    """
    views, columns = block.shape[:2]
    sinograms = block.reshape(views, columns, -1)
    if scale is None:
        scales = np.broadcast_to(np.float32(1), sinograms.shape)
    else:
        scales = np.broadcast_to(scale.reshape(views, columns, -1), sinograms.shape)
    is_in_order = view_order is None or (np.diff(view_order) > 0).all()
    by_angle = slice(None) if is_in_order else view_order

    variances = []
    for system in range(sinograms.shape[-1]):
        values = sinograms[by_angle, :, system]
        weights = scales[by_angle, :, system]
        noise = white_variance(values, weights, thinning)
        # Masked rays would put edges of their own into the spectrum.
        unresolved = _unresolved_variance(values, weights, noise) if scale is None or weights.all() else 0.0
        variances.append((noise, unresolved))

    has_system_axis = block.ndim == 4
    if has_system_axis:
        return np.array(variances).T
    return np.array(variances[0])


def white_variance(values: np.ndarray, scale: np.ndarray, thinning: int) -> float:
    """The variance of the noise in `scale` · `values`, a sinogram of (view, column), from one in `thinning` views."""
    noisy_share = np.count_nonzero((scale != 0) & (values != 0)) / values.size
    values = _three_neighbouring_views(values, thinning).astype(np.float64)
    scale = _three_neighbouring_views(scale, thinning)
    noise = differences(values, {0: 2, 2: 2})[0] * scale[1, :, 1:-1]
    # Masked rays have no noise, and neither has padding. Both would drag the median down.
    usable = _all_nine(scale != 0) & ~_all_nine(values == 0)
    if not usable.any():
        return 0.0
    return noise_level(noise[usable]) ** 2 * noisy_share


def _three_neighbouring_views(sinogram: np.ndarray, thinning: int) -> np.ndarray:
    """(3, view, column): one in `thinning` of the inner views, between the view before it and the one after."""
    return np.stack([sinogram[:-2:thinning], sinogram[1:-1:thinning], sinogram[2::thinning]])


def _all_nine(flags: np.ndarray) -> np.ndarray:
    """For each inner point, whether all flags of the 3×3 square around it are set."""
    three = flags[0] & flags[1] & flags[2]
    return three[:, :-2] & three[:, 1:-1] & three[:, 2:]


def _unresolved_variance(values: np.ndarray, scale: np.ndarray, noise_variance: float) -> float:
    """Power above the noise at the detector's finest frequencies means that finer detail has folded into the data."""
    from scipy.fft import rfft  # which takes several rows at once

    views, columns = values.shape
    some_views = slice(None, None, 1 + views // VIEWS_FOR_A_SPECTRUM)

    # The spectrum is taken of the slopes, so that the two ends of a row make no edge. Their gain is then divided out.
    slopes = np.diff(values[some_views].astype(np.float64), axis=1) * scale[some_views, 1:]
    frequency = np.fft.rfftfreq(slopes.shape[1])[1:]
    power_of_slopes = (abs(rfft(slopes)[:, 1:]) ** 2).mean(axis=0)
    gain = (2 * np.sin(np.pi * frequency)) ** 2
    power = power_of_slopes / gain / columns

    def power_above_noise(band: tuple[float, float]) -> float:
        low, high = band
        in_band = power[(low <= frequency) & (frequency <= high)]
        if not len(in_band):
            return 0.0
        return in_band.mean() - noise_variance

    fine = power_above_noise(FINE_BAND)
    middle = power_above_noise(MIDDLE_BAND)
    if min(fine, middle) > 0:
        sharpness = min(1.0, fine / middle / SHARP_EDGES)
        return float(ALIASED_SHARE * fine * sharpness**2)
    return 0.0


def detail_passes_for_noise(block: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    """For each system of a blurred image, whether its second differences hold more than noise.

    Fourth differences cancel more of what is smooth, and give the same level only if that level is white noise.
    """
    images = block.reshape(*sides, -1).astype(np.float64)
    second, fourth = (abs(differences(images, {0: order, 1: order})) for order in (2, 4))
    as_read = np.median(second, axis=(0, 1)) / MEDIAN_SIZE
    # They spread an edge further, so only their smallest quarter is sure to lie clear of the edges.
    finer = np.quantile(fourth, 0.25, axis=(0, 1)) / LOWER_QUARTILE
    return np.asarray(as_read > MORE_THAN_NOISE * finer)
