"""Pictures of volumes, posteriors and operators."""

import os
from collections.abc import Sequence
from math import prod

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from dtomo.array_types import Location
from dtomo.errors import DtomoError, whole_number
from dtomo.plot.style import BLUE, axes_for, drawable, figure_of, new_figure, show_image
from dtomo.plot.subjects import OperatorLike, PosteriorLike, Sliceable
from dtomo.plot.volumes import AskedWindow, VolumeLike, one_volume, opened, store_behind, window_for, without_time

FEWEST_SLICES_TO_CUT_ACROSS = 8
MOST_COUNTED = 1 << 25  # voxels, in a histogram
FEWEST_COUNTED_SLICES = 8


def _draw_images(
    figure: Figure, axes: list[Axes], images: dict[str, np.ndarray], asked: AskedWindow = None, cmap: str = "gray"
) -> None:
    """Images by their titles, with one window and one colour bar for all."""
    images = {title: np.asarray(image, float) for title, image in images.items()}
    window = window_for(asked, *images.values())
    shown = []
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        shown.append(show_image(ax, image, title, window, cmap))
    figure.colorbar(shown[0], ax=axes, shrink=0.8)


def slices(volume: VolumeLike, *, title: str | None = None, window: AskedWindow = None) -> Figure:
    """The middle slices of a volume or of a result, an image, or a vector as a curve.

    Parameters
    ----------
    volume : array, Result or path
        With one, two or three axes. A volume (z, y, x) of at least eight slices is also cut along y and along x. Of
        a Dask or Zarr array, only what is shown gets loaded.
    title : str, optional
        To stand above the picture.
    window : (low, high), optional
        The values shown as black and as white, or percentiles such as "99%". By default all but the most extreme.

    Returns
    -------
    matplotlib.figure.Figure
        Jupyter shows it, and its `savefig` writes it to a file.

    Examples
    --------
    >>> from dtomo import plot, problems
    >>> figure = plot.slices(problems.shepp_logan((16, 16, 16)), title="The head")
    >>> [ax.get_title() for ax in figure.axes[:3]]
    ['middle slice (y, x)', 'middle cut (z, x)', 'middle cut (z, y)']
    """
    array = one_volume(volume)
    if len(array.shape) == 1:
        ax = axes_for(None, "index", "value")
        ax.plot(np.asarray(array), color=BLUE)
        ax.set_title(drawable(title or ""), parse_math=False)
        return figure_of(ax)
    cuts = middle_slices(array)
    figure = new_figure(3.6 * len(cuts) + 1, 3.8, title)
    axes = figure.subplots(1, len(cuts), squeeze=False)
    _draw_images(figure, list(axes.flat), cuts, window)
    return figure


def side_by_side(
    first: VolumeLike,
    second: VolumeLike,
    *,
    labels: Sequence[str] = ("first", "second"),
    index: int | None = None,
    window: AskedWindow = None,
) -> Figure:
    """A slice of each of two volumes, on one grey scale.

    Parameters
    ----------
    first, second : array, Result or path
        Volumes of (z, y, x), or images. Only what is shown gets loaded.
    labels : pair of str, default ("first", "second")
        To stand above them.
    index : int, optional
        The slice along z. By default the middle one of each.
    window : (low, high), optional
        The values shown as black and as white, or percentiles such as "99%". By default all but the most extreme.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure. Of two slices of one shape, zooming into one zooms into both.

    Examples
    --------
    >>> from dtomo import plot, problems
    >>> head = problems.shepp_logan((4, 16, 16))
    >>> figure = plot.side_by_side(head, head / 2, labels=["whole", "half"], window=(0, 1))
    >>> [ax.images[0].get_clim() for ax in figure.axes[:2]]
    [(0.0, 1.0), (0.0, 1.0)]
    """
    if isinstance(labels, str) or len(set(labels)) != 2 or len(labels) != 2:
        raise DtomoError(f"labels must be two different texts, not {labels!r}.")
    left, right = (_slice_of(one_volume(volume), index) for volume in (first, second))
    figure = new_figure(10, 4.6)
    are_alike = left.shape == right.shape
    axes = figure.subplots(1, 2, sharex=are_alike, sharey=are_alike)
    _draw_images(figure, list(axes), dict(zip(labels, (left, right), strict=True)), window)
    return figure


def _slice_of(volume: Sliceable, index: int | None) -> np.ndarray:
    if len(volume.shape) < 2:
        raise DtomoError(f"An array of shape {volume.shape} has no slice to show.")
    if index is None or len(volume.shape) == 2:
        return middle_slice(volume)
    if index not in range(-volume.shape[0], volume.shape[0]):
        raise DtomoError(f"index is {index!r}, but the slices run from 0 to {volume.shape[0] - 1}.")
    return np.asarray(volume[int(index) % volume.shape[0]])


def histogram(volume: VolumeLike, *, window: AskedWindow = None, bins: int = 256, ax: Axes | None = None) -> Figure:
    """How many voxels have each value, on a log scale. Each material makes a peak.

    Parameters
    ----------
    volume : array, Result or path
        Of a large one, evenly spaced slices stand for all, and the axis says how many.
    window : (low, high), optional
        The range of values, or percentiles such as "99%". By default all.
    bins : int, default 256
        Into how many parts that is cut.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> from dtomo import plot, problems
    >>> figure = plot.histogram(problems.shepp_logan((4, 16, 16)))
    >>> int(figure.axes[0].patches[0].get_data().values.sum())
    1024
    """
    shown = opened(volume)
    array = without_time(shown.array)
    counted = "voxels"
    if len(array.shape) == 3 and prod(array.shape) > MOST_COUNTED:
        nz = array.shape[0]
        count = min(nz, max(FEWEST_COUNTED_SLICES, MOST_COUNTED // prod(array.shape[1:])))
        values = np.array([array[nz * (2 * k + 1) // (2 * count)] for k in range(count)])
        counted = f"voxels in {count} of {nz} slices"
    else:
        values = np.asarray(array[...])
    values = values[np.isfinite(values)]
    span = None if window is None else window_for(window, values)
    counts, edges = np.histogram(values, whole_number("bins", bins), span)
    ax = axes_for(ax, f"attenuation per {shown.unit}" if shown.unit else "value", counted)
    ax.stairs(counts, edges, fill=True, color=BLUE)
    if counts.any():
        ax.set_yscale("log")
    return figure_of(ax)


def uncertainty(
    posterior: PosteriorLike | Location,
    *,
    truth: ArrayLike | None = None,
    title: str | None = None,
    window: AskedWindow = None,
) -> Figure:
    """The mean beside the standard deviation, or for a vector the mean inside its 95% credible band.

    Parameters
    ----------
    posterior : Posterior or path
        From `dtomo.sample` or `dtomo.sample_scan`. Of a volume, the middle slice is shown.
    truth : array_like, optional
        The true solution. It is drawn only for a vector.
    title : str, optional
        To stand above the picture.
    window : (low, high), optional
        The grey window of the mean, as for `slices`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.

    Examples
    --------
    >>> import dtomo
    >>> from dtomo import plot, problems
    >>> A, b, x = problems.deblurring(32, dimensions=1).with_noise(0.02)
    >>> figure = plot.uncertainty(dtomo.sample(A, b, samples=16), truth=x)
    >>> [line.get_label() for line in figure.axes[0].lines]
    ['mean', 'truth']
    """
    if isinstance(posterior, str | os.PathLike) or hasattr(posterior, "location"):
        finished = store_behind(posterior, ("posterior",))
        stored_mean, std = (one_volume(f"{finished.store}/{name}") for name in ("mean", "std"))
        if len(stored_mean.shape) == 1:
            raise DtomoError("The credible band of a vector is drawn from the Posterior that sample returns.")
        return mean_and_std(stored_mean, std, title, window)
    if len(posterior.mean.shape) != 1:
        return mean_and_std(posterior.mean, posterior.std, title, window)
    mean = np.asarray(posterior.mean)
    low, high = posterior.interval()
    ax = axes_for(None, "index", "value")
    ax.fill_between(np.arange(len(mean)), low, high, color=BLUE, alpha=0.25, label="95% interval")
    ax.plot(mean, color=BLUE, label="mean")
    if truth is not None:
        ax.plot(truth, "k--", linewidth=1, label="truth")
    ax.legend()
    ax.set_title(drawable(title or ""), parse_math=False)
    return figure_of(ax)


def mean_and_std(mean: Sliceable, std: Sliceable, title: str | None, window: AskedWindow = None) -> Figure:
    """Two images, or the middle slices of two volumes, side by side."""
    figure = new_figure(11, 5, title)
    left, right = figure.subplots(1, 2)
    _draw_images(figure, [left], {"mean": middle_slice(mean)}, window)
    _draw_images(figure, [right], {"standard deviation": middle_slice(std)}, cmap="magma")
    return figure


def blocks(A: OperatorLike, *, ax: Axes | None = None) -> Figure:
    """Which blocks of an operator hold entries. The others get no task.

    Parameters
    ----------
    A : Operator
        From `dtomo.matrix`, `dtomo.projector` or another function that makes one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> from dtomo import plot
    >>> A = dtomo.matrix(np.eye(6), block_rows=2, block_columns=2)
    >>> plot.blocks(A).axes[0].get_title()
    '3 of 9 blocks hold entries'
    """
    if not hasattr(A, "block_pattern"):
        raise DtomoError(f"A {type(A).__name__} has no blocks. Make an operator of it with dtomo.matrix.")
    pattern = A.block_pattern()
    ax = axes_for(ax, "block of x", "block of b")
    ax.grid(False)
    filled = np.where(pattern > 0, pattern, np.nan)  # NaN is left blank
    # The colours begin below zero, so that the emptiest block is still plainly blue.
    ax.imshow(filled, cmap="Blues", vmin=-0.5 * pattern.max(), aspect="auto", interpolation="nearest")
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.set_title(f"{np.count_nonzero(pattern)} of {pattern.size} blocks hold entries", fontsize=10)
    return figure_of(ax)


def middle_slice(volume: Sliceable) -> np.ndarray:
    """The middle slice of a volume along z, or the whole of an image."""
    if len(volume.shape) == 3:
        return np.asarray(volume[volume.shape[0] // 2])
    return np.asarray(volume[...])


def middle_slices(volume: Sliceable) -> dict[str, np.ndarray]:
    """The middle slice along each axis that is worth showing, by its title."""
    if len(volume.shape) == 2:
        return {"": middle_slice(volume)}
    nz, ny, nx = volume.shape
    cuts = {"middle slice (y, x)": middle_slice(volume)}
    if nz >= FEWEST_SLICES_TO_CUT_ACROSS:
        cuts["middle cut (z, x)"] = np.asarray(volume[:, ny // 2])
        cuts["middle cut (z, y)"] = np.asarray(volume[:, :, nx // 2])
    return cuts
