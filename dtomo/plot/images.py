"""Pictures of volumes, posteriors and operators."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from dtomo.errors import DtomoError
from dtomo.plot.style import BLUE, axes_for, drawable, figure_of, grey_range, new_figure, show_image
from dtomo.plot.subjects import OperatorLike, PosteriorLike, ResultLike, Sliceable

FEWEST_SLICES_TO_CUT_ACROSS = 8


def _draw_images(figure: Figure, axes: list[Axes], images: dict[str, np.ndarray], cmap: str = "gray") -> None:
    """Images by their titles, with one window and one colour bar for all."""
    images = {title: np.asarray(image, float) for title, image in images.items()}
    window = grey_range(*images.values())
    shown = []
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        shown.append(show_image(ax, image, title, window, cmap))
    figure.colorbar(shown[0], ax=axes, shrink=0.8)


def slices(volume: Sliceable | ResultLike, *, title: str | None = None) -> Figure:
    """The middle slices of a volume or of a result, an image, or a vector as a curve.

    Parameters
    ----------
    volume : array or Result
        With one, two or three axes. A volume (z, y, x) of at least eight slices is also cut along y and along x. Of
        a Dask or Zarr array, only what is shown gets loaded.
    title : str, optional
        To stand above the picture.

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
    array = array_to_show(volume)
    if len(array.shape) == 1:
        ax = axes_for(None, "index", "value")
        ax.plot(np.asarray(array), color=BLUE)
        ax.set_title(drawable(title or ""), parse_math=False)
        return figure_of(ax)
    cuts = middle_slices(array)
    figure = new_figure(3.6 * len(cuts) + 1, 3.8, title)
    axes = figure.subplots(1, len(cuts), squeeze=False)
    _draw_images(figure, list(axes.flat), cuts)
    return figure


def uncertainty(posterior: PosteriorLike, *, truth: ArrayLike | None = None, title: str | None = None) -> Figure:
    """The mean beside the standard deviation, or for a vector the mean inside its 95% credible band.

    Parameters
    ----------
    posterior : Posterior
        From `dtomo.sample` or `dtomo.sample_scan`. Of a volume, the middle slice is shown.
    truth : array_like, optional
        The true solution. It is drawn only for a vector.
    title : str, optional
        To stand above the picture.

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
    if len(posterior.mean.shape) != 1:
        return mean_and_std(posterior.mean, posterior.std, title)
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


def mean_and_std(mean: Sliceable, std: Sliceable, title: str | None) -> Figure:
    """Two images, or the middle slices of two volumes, side by side."""
    figure = new_figure(11, 5, title)
    left, right = figure.subplots(1, 2)
    _draw_images(figure, [left], {"mean": middle_slice(mean)})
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


def array_to_show(volume: Sliceable | ResultLike) -> Sliceable:
    """A result's solution, or the array itself."""
    if hasattr(volume, "x"):
        return volume.x
    return volume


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
