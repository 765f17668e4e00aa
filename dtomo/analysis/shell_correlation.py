"""The resolution of a scan, by the Fourier shell correlation (FSC) of two volumes with independent noise:

    FSC(r) = Re Σ F₁ F₂* / √(Σ |F₁|² Σ |F₂|²),   summed over the frequencies in the shell r.

The half-bit threshold is that of van Heel and Schatz (2005).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dtomo.array_checks import finite_array
from dtomo.array_types import Region
from dtomo.errors import DtomoError, positive_number

if TYPE_CHECKING:
    from dtomo.plot.volumes import VolumeLike

LONGEST_SIDE = 384  # of the box that is taken by default, which then needs about a gigabyte
SHORTEST_SIDE = 8  # that is tapered, and that has shells
TAPERED_SHARE = 0.25  # of a side. A box's cut faces would be a sharp edge that both volumes share.
FEWEST_SHELLS, MOST_SHELLS = 16, 96
NAMELESS = "unit of length"
HALF_BIT_SNR = (np.sqrt(2) - 1) / 2  # in each half, at which a voxel of the whole holds half a bit


@dataclass(frozen=True, repr=False, eq=False)
class Resolution:
    """What `resolution` returns. Jupyter shows its plot.

    Attributes
    ----------
    resolution : float
        The full period, in `unit`, at which the correlation first falls below the threshold. Half of it is the
        "half-period resolution". If it never does, this is the period of two voxels.
    crosses : bool
        Whether it does. If not, the voxels limit the resolution, or the two volumes share their noise.
    frequency, correlation, threshold : ndarray
        A value for each shell. Frequencies are in cycles per `unit`.
    criterion : str
        The threshold's name.
    unit : str
        That of the voxel size, "unit of length" if it has no name, or "voxel" without a size.
    region : tuple of slice
        The box that was compared.
    """

    resolution: float
    crosses: bool
    frequency: np.ndarray
    correlation: np.ndarray
    threshold: np.ndarray
    criterion: str
    unit: str
    region: Region

    @property
    def message(self) -> str:
        units = "units of length" if self.unit == NAMELESS else f"{self.unit}s"
        period = f"{self.resolution:.3g} {units}"
        if self.crosses:
            return f"Resolution: a full period of {period}"
        return f"Above the threshold down to two voxels, {period}"

    def __repr__(self) -> str:
        return f"<{self.message}>"

    def _repr_png_(self) -> bytes:
        from dtomo.plot import curves, style

        return style.png_of(curves.resolution(self))


def resolution(
    first: "VolumeLike",
    second: "VolumeLike",
    *,
    threshold: float | str = "half-bit",
    region: Sequence[slice] | None = None,
    voxel_size: ArrayLike | None = None,
) -> Resolution:
    """The Fourier shell correlation of two half scans, and the resolution that it gives.

    Reconstruct the even and the odd views, with `views="::2"` and `views="1::2"`, about one `center`. Use
    `method="fbp"`: a prior such as total variation draws the same sharp edges into both, which flatters the figure.

    Parameters
    ----------
    first, second : array, Result or path
        Two volumes of one shape. For two images or single slices it is the Fourier ring correlation.
    threshold : "half-bit" or float, default "half-bit"
        The criterion, or a fixed one such as 0.143 or 0.5.
    region : tuple of slice, optional
        The box to compare, as in `numpy.s_[100:300, 50:250, 50:250]`. By default the middle, up to 384 voxels a side.
    voxel_size : float or sequence, optional
        One size, or one for each axis. By default that of `first`, if it knows its own.

    Returns
    -------
    Resolution
        Its `resolution`, and the curve as `frequency`, `correlation` and `threshold`. `plot.resolution` draws it.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(np.arange(0, 180, 0.75), (8, 64), center=31.5)
    >>> sinogram = dtomo.problems.shepp_logan_projections(geometry)
    >>> sinogram = np.random.default_rng(0).normal(sinogram, 4.0)
    >>> even, odd = (dtomo.reconstruct(sinogram, geometry=geometry, views=v, method="fbp") for v in ("::2", "1::2"))
    >>> found = dtomo.analysis.resolution(even, odd)
    >>> found.crosses, 2 < found.resolution < 8
    (True, True)
    """
    from dtomo.plot.volumes import opened  # which brings Matplotlib

    one, other = opened(first), opened(second)
    shape = tuple(one.array.shape)
    if shape != tuple(other.array.shape) or len(shape) not in (2, 3):
        raise DtomoError(f"Two volumes or images of one shape are needed, not {shape} and {tuple(other.array.shape)}.")
    if one.voxel_size and other.voxel_size and not np.allclose(one.voxel_size, other.voxel_size):
        raise DtomoError(f"The two have different voxels, {one.voxel_size} and {other.voxel_size}.")
    sizes = one.voxel_size if voxel_size is None else voxel_size
    unit = "voxel" if sizes is None else one.unit or NAMELESS
    box = _box(shape, region)
    halves = finite_array("first", one.array[box]), finite_array("second", other.array[box])

    frequency, correlation, counts = _shell_correlation(*halves, _voxel(sizes, len(shape)))
    limit = _threshold(threshold, counts)
    crossing = _first_crossing(frequency, correlation - limit)
    return Resolution(
        resolution=float(1 / (crossing or frequency[-1])),
        crosses=crossing is not None,
        frequency=frequency,
        correlation=correlation,
        threshold=limit,
        criterion=str(threshold),
        unit=unit,
        region=box,
    )


def _box(shape: tuple[int, ...], region: Sequence[slice] | None) -> Region:
    if region is None:
        starts = [max(0, length - LONGEST_SIDE) // 2 for length in shape]
        region = [slice(start, start + LONGEST_SIDE) for start in starts]
    spans = list(region) if isinstance(region, tuple | list) else []
    if len(spans) != len(shape) or not all(isinstance(span, slice) and span.step in (None, 1) for span in spans):
        raise DtomoError(f"region must be a slice for each of the {len(shape)} axes, not {region!r}.")
    kept = [range(length)[span] for length, span in zip(shape, spans, strict=True)]
    if not all(kept) or max(map(len, kept)) < SHORTEST_SIDE:
        raise DtomoError(f"A box of {tuple(map(len, kept))} voxels is too small to have shells.")
    return tuple(slice(span.start, span.stop) for span in kept)


def _voxel(sizes: ArrayLike | None, axes: int) -> list[float]:
    given = np.ravel(1.0 if sizes is None else sizes)
    if len(given) not in (1, axes):
        raise DtomoError(f"voxel_size must be one size, or one for each of the {axes} axes, not {sizes!r}.")
    return [positive_number("voxel_size", size) for size in np.broadcast_to(given, axes).tolist()]


def _shell_correlation(first: np.ndarray, second: np.ndarray, voxel: list[float]) -> tuple[np.ndarray, ...]:
    """The shells' frequencies, their correlations, and their numbers of samples. The mean has no shell."""
    shape = first.shape
    nyquist = 0.5 / max(size for size, length in zip(voxel, shape, strict=True) if length > 1)
    # A shell that is thinner than the steps along the shortest side would meet them by turns, and zigzag.
    steps = [int(nyquist * size * length + 1e-9) for size, length in zip(voxel, shape, strict=True) if length > 1]
    shells = min(MOST_SHELLS, max(1, *steps), max(FEWEST_SHELLS, min(steps)))

    along = [np.fft.fftfreq(length, size) for length, size in zip(shape[:-1], voxel[:-1], strict=True)]
    along.append(np.fft.rfftfreq(shape[-1], voxel[-1]))
    radius = np.sqrt(reduce(np.add.outer, [np.square(each, dtype=np.float32) for each in along]))
    shell = np.rint(radius * (shells / nyquist)).astype(np.intp).ravel()
    # The transform of real values leaves out the mirror of each sample, but in its first plane and at Nyquist's.
    copies = np.where(2 * np.arange(len(along[-1])) % shape[-1], 2, 1).astype(np.float32)

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(shell, (values * copies).ravel(), shells + 1)[1 : shells + 1]

    F1, F2 = _spectrum(first), _spectrum(second)
    power = np.sqrt(sums(abs(F1) ** 2) * sums(abs(F2) ** 2))
    if not power.all():
        raise DtomoError("One of the two is even throughout the box. Give a region that holds the object.")
    return np.arange(1, shells + 1) * nyquist / shells, sums((F1 * F2.conj()).real) / power, sums(np.ones_like(radius))


def _spectrum(values: np.ndarray) -> np.ndarray:
    from scipy.fft import rfftn
    from scipy.signal.windows import tukey

    tapered = (values - values.mean()).astype(np.float32)
    tapered /= abs(tapered).max() or 1  # so that the squares stay within float32
    for axis, length in enumerate(values.shape):
        if length >= SHORTEST_SIDE:
            np.moveaxis(tapered, axis, -1)[...] *= tukey(length + 2, TAPERED_SHARE)[1:-1]
    return rfftn(tapered)


def _threshold(criterion: float | str, counts: np.ndarray) -> np.ndarray:
    if criterion == "half-bit":
        by_chance = 1 / np.sqrt(counts)
        mixed = 2 * np.sqrt(HALF_BIT_SNR) * by_chance
        return (HALF_BIT_SNR + mixed + by_chance) / (HALF_BIT_SNR + mixed + 1)
    if isinstance(criterion, str) or not 0 < criterion < 1:
        raise DtomoError(f"threshold must be 'half-bit', or a number between 0 and 1, not {criterion!r}.")
    return np.full(len(counts), criterion)


def _first_crossing(frequency: np.ndarray, excess: np.ndarray) -> float | None:
    below = np.flatnonzero(excess < 0)
    if not len(below):
        return None
    shell = below[0]
    if shell == 0:
        return float(frequency[0])
    share = excess[shell - 1] / (excess[shell - 1] - excess[shell])
    return float(frequency[shell - 1] + share * (frequency[shell] - frequency[shell - 1]))
