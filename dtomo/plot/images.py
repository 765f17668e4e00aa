"""Pictures of volumes, posteriors and operators."""

from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.plot.style import BLUE, axes_for, grey_range, new_figure, show_image

FEWEST_SLICES_TO_CUT_ACROSS = 8


def middle_slices(volume: Any) -> dict[str, np.ndarray]:
    """Only these are read of a lazy volume."""
    if len(volume.shape) == 2:
        return {"": np.asarray(volume[...])}
    nz, ny, nx = volume.shape
    cuts = {"middle slice (y, x)": volume[nz // 2]}
    if nz >= FEWEST_SLICES_TO_CUT_ACROSS:
        cuts |= {"middle cut (z, x)": volume[:, ny // 2], "middle cut (z, y)": volume[:, :, nx // 2]}
    return {title: np.asarray(cut) for title, cut in cuts.items()}


def draw_slices(figure: Any, axes: Any, cuts: dict[str, np.ndarray], cmap: str = "gray", label: str = "") -> None:
    cuts = {title: np.asarray(image, float) for title, image in cuts.items()}
    window = grey_range(*cuts.values())
    shown = [show_image(ax, image, title, window, cmap) for ax, (title, image) in zip(axes, cuts.items(), strict=True)]
    figure.colorbar(shown[0], ax=list(axes), shrink=0.8, label=label)


def slices(volume: Any, *, title: str | None = None) -> Any:
    """The middle slices of a volume or of a result, an image, or a vector as a curve."""
    volume = getattr(volume, "x", volume)
    if len(volume.shape) == 1:
        ax = axes_for(None, "index", "value")
        ax.plot(np.asarray(volume), color=BLUE)
        ax.set_title(title or "", parse_math=False)
        return ax.figure
    cuts = middle_slices(volume)
    figure = new_figure(3.6 * len(cuts) + 1, 3.8, title)
    draw_slices(figure, figure.subplots(1, len(cuts), squeeze=False)[0], cuts)
    return figure


def uncertainty(posterior: Any, *, truth: Any = None, title: str | None = None) -> Any:
    """The mean beside the standard deviation, or for a vector the mean inside its credible band."""
    mean, std = posterior.mean, posterior.std
    if len(mean.shape) == 1:
        ax = axes_for(None, "index", "value")
        ax.fill_between(np.arange(len(mean)), *posterior.interval(), color=BLUE, alpha=0.25, label="95% interval")
        ax.plot(np.asarray(mean), color=BLUE, label="mean")
        if truth is not None:
            ax.plot(truth, "k--", linewidth=1, label="truth")
        ax.legend()
        ax.set_title(title or "", parse_math=False)
        return ax.figure
    return mean_and_std(mean, std, title)


def mean_and_std(mean: Any, std: Any, title: str | None) -> Any:
    figure = new_figure(11, 5, title)
    for ax, name, values, cmap in zip(
        figure.subplots(1, 2), ("mean", "standard deviation"), (mean, std), ("gray", "magma"), strict=True
    ):
        draw_slices(
            figure,
            [ax],
            {name: np.asarray(values[values.shape[0] // 2] if len(values.shape) == 3 else values[...])},
            cmap,
        )
    return figure


def blocks(A: Any, *, ax: Any = None) -> Any:
    """Which blocks of an operator hold entries. The others get no task."""
    if not hasattr(A, "block_pattern"):
        raise DtomoError(f"A {type(A).__name__} has no blocks. Make an operator of it with dtomo.matrix.")
    pattern = A.block_pattern()
    ax = axes_for(ax, "block of x", "block of b")
    ax.grid(False)
    ax.imshow(
        np.where(pattern > 0, pattern, np.nan),
        cmap="Blues",
        vmin=-0.5 * pattern.max(),
        aspect="auto",
        interpolation="nearest",
    )
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set_title(f"{np.count_nonzero(pattern)} of {pattern.size} blocks hold entries", fontsize=10)
    return ax.figure
