"""Draw the pictures of the tutorial and the explanations: python docs/draw_pictures.py [NAME ...]"""

import sys
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from PIL import Image

import dtomo
from dtomo import problems
from dtomo.api.demo import write_scan
from dtomo.plot.style import BLUE, GREY, ORANGE, Window, new_figure, png_of, show_image

FOLDER = Path(__file__).with_name("pictures")
WIDTH = 9.0  # inches, of 100 pixels
GREY_LEVELS = 64  # in a stored picture, which keeps it small
TINTS = 12
COLUMNS = 96
GREYS = Window(-0.1, 0.6)  # the skull is white, so that the faint parts inside it show


class Head:
    """A noisy scan of one slice of the head phantom. Its data come from the ellipses, and not from `A`."""

    def __init__(self, views: int = 90, noise: float = 0.04) -> None:
        geometry = dtomo.ParallelBeam(np.arange(views) * 180 / views, (1, COLUMNS))
        exact = problems.shepp_logan_projections(geometry)
        errors = np.random.default_rng(0).normal(0, noise * exact.mean(), exact.shape)
        self.A = dtomo.projector(geometry)
        self.b = (exact + errors).astype(np.float32)
        self.noise_norm = float(np.linalg.norm(errors))
        self.truth = problems.shepp_logan(COLUMNS, supersampling=4)[None]

    def solve(self, **options: object) -> dtomo.Result:
        return dtomo.solve(self.A, self.b, **options)

    def after(self, iterations: int, **options: object) -> dtomo.Result:
        return self.solve(stop=None, max_iterations=iterations, truth=self.truth, **options)


def panels(*widths: float, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    figure = new_figure(WIDTH, height)
    figure.set_layout_engine("constrained", h_pad=0.1)
    return figure, list(figure.subplots(1, len(widths), width_ratios=widths))


def show(axes: list[Axes], results: dict[str, dtomo.Result]) -> None:
    for ax, (title, result) in zip(axes, results.items(), strict=True):
        show_image(ax, np.squeeze(result.x), title, GREYS)


def draw_errors(ax: Axes, results: dict[str, dtomo.Result]) -> None:
    for (label, result), colour in zip(results.items(), (BLUE, ORANGE), strict=False):
        errors = result.history["error"]
        ax.semilogx(np.arange(1, len(errors) + 1), errors, color=colour, label=label)
    ax.set(xlabel="iteration", ylabel="relative error", ylim=(0, 1.3))
    ax.legend(frameon=False, loc="upper left", fontsize=9)


def semi_convergence() -> Figure:
    head = Head()
    figure, (curves, *images) = panels(1.4, 1, 1, 1)
    late = head.after(100)
    stopped = head.solve(stop="discrepancy", noise_norm=head.noise_norm)
    steps = np.arange(1, late.iterations + 1)
    size = np.linalg.norm(head.b)
    curves.loglog(steps, late.history["error"], color=ORANGE, label="error")
    curves.loglog(steps, late.history["residual_norm"] / size, color=BLUE, label="residual")
    curves.axhline(head.noise_norm / size, color=GREY, linestyle="--", label="noise")
    curves.set(xlabel="iteration", ylabel="relative size")
    curves.legend(frameon=False, loc=(0.52, 0.25), fontsize=9, handlelength=1.2)
    show(images, {"2 iterations": head.after(2), f"{stopped.iterations}: at the noise": stopped, "100": late})
    return figure


def fbp() -> Figure:
    head = Head(views=150)
    figure, (first, *others) = panels(1, 1, 1, 1)
    show_image(first, np.squeeze(head.A.T @ head.b), "back-projection")
    results = {
        "with the ramp filter": head.solve(method="fbp", filter="ramp"),
        "and Hann's window": head.solve(method="fbp", filter="hann"),
        "the same from 16 views": Head(views=16).solve(method="fbp", filter="hann"),
    }
    show(others, results)
    return figure


def simultaneous() -> Figure:
    head = Head()
    figure, axes = panels(1, 1, 1, 1)
    results = {f"SIRT, {count} iterations": head.after(count, method="sirt") for count in (4, 20, 100)}
    show(axes, results | {"100, with x ≥ 0": head.after(100, method="sirt", bounds=(0, None))})
    return figure


def row_action() -> Figure:
    figure, (plane, curves) = panels(1, 1, height=3)
    A = np.array([[-0.1, 1.0], [-0.75, 1.0]])
    b = A @ [4.0, 2.0]
    across = np.array([-0.3, 5.0])
    for number, (row, value) in enumerate(zip(A, b, strict=True), 1):
        heights = (value - row[0] * across) / row[1]
        plane.plot(across, heights, color=GREY)
        plane.text(across[-1] + 0.1, heights[-1], f"equation {number}", va="center")
    path = [np.zeros(2)]
    for row, value in list(zip(A, b, strict=True)) * 6:
        path.append(path[-1] + row * (value - row @ path[-1]) / (row @ row))
    plane.plot(*np.transpose(path), "o-", color=BLUE, markersize=3)
    plane.text(0, -0.35, "start", ha="center")
    plane.set(aspect="equal", xlim=(-0.5, 6.5))
    plane.set_axis_off()

    head = Head()
    methods = {"block-Kaczmarz": "block-kaczmarz", "SIRT": "sirt"}
    draw_errors(curves, {label: head.after(100, method=name, bounds=(0, None)) for label, name in methods.items()})
    return figure


def krylov() -> Figure:
    head = Head()
    figure, (curves, *images) = panels(1.4, 1, 1, 1)
    draw_errors(curves, {"CGLS": head.after(200), "Landweber": head.after(200, method="landweber")})
    show(images, {f"CGLS, iterate {count}": head.after(count) for count in (1, 3, 10)})
    return figure


def augmented() -> Figure:
    problem = problems.gravity(step=True).with_noise(0.001)
    figure, axes = panels(1, 1)
    choices = {"CGLS": {}, "LBAS, given the step": {"method": "lbas", "augment": problem.augment}}
    for ax, (title, options) in zip(axes, choices.items(), strict=True):
        result = dtomo.solve(problem.A, problem.b, noise_norm=problem.noise_norm, **options)
        ax.plot(problem.x, "--", color=GREY, label="truth")
        ax.plot(result.x, color=BLUE, label=title)
        ax.set(xlabel="position", ylabel="density")
        ax.legend(frameon=False)
    return figure


def tikhonov() -> Figure:
    head = Head()
    figure, axes = panels(1, 1, 1, height=3.2)
    chosen = head.solve(tikhonov="discrepancy", regularizer="gradient", noise_norm=head.noise_norm)
    alpha = float(chosen.history["tikhonov"][-1])
    small, large = (head.solve(tikhonov=factor * alpha, regularizer="gradient", stop=None) for factor in (0.1, 10))
    show(axes, {"a tenth of that α": small, "α by the discrepancy principle": chosen, "ten times that α": large})
    return figure


def total_variation() -> Figure:
    head = Head(views=24, noise=0.02)
    figure, axes = panels(1, 1, 1, height=3.2)
    results = {
        "FBP from 24 views": head.solve(method="fbp", filter="hann"),
        "CGLS": head.solve(noise_norm=head.noise_norm),
        "total variation": head.solve(method="tv"),
    }
    show(axes, results)
    return figure


def sampling() -> Figure:
    A, b, truth = problems.deblurring(128, dimensions=1).with_noise(0.02)
    posterior = dtomo.sample(A, b, samples=256, hierarchical=False, keep_draws=True)
    figure, (draws, band) = panels(1, 1, height=2.8)
    draws.plot(np.transpose(posterior.draws[:5]), color=BLUE, linewidth=0.6, alpha=0.7)
    draws.set_title("five samples", fontsize=10)
    band.fill_between(np.arange(len(truth)), *posterior.interval(0.95), color=BLUE, alpha=0.25, linewidth=0)
    band.plot(posterior.mean, color=BLUE)
    band.set_title("the mean, and the 95% interval", fontsize=10)
    band.sharey(draws)
    for ax in draws, band:
        ax.plot(truth, color=ORANGE, linewidth=1, label="truth")
        ax.set(xlabel="position")
        ax.legend(frameon=False, loc="upper left")
    return figure


def tutorial() -> None:
    """The demo's scan, and the pictures that the tutorial's commands leave."""
    with TemporaryDirectory() as folder:
        scan = write_scan(folder)
        figure, axes = panels(1, 1, 0.5)
        with h5py.File(scan) as file:
            views = file["exchange/data"][:]
            flat = file["exchange/data_white"][0]
        counts = Window(0, flat.max())
        images = {"a view": views[0], "a flat": flat, "row 24 of all views": views[:, 24]}
        for ax, (title, image) in zip(axes, images.items(), strict=True):
            show_image(ax, image, title, counts)
        store("tutorial-scan", png_of(figure))

        dtomo.preview(scan, f"{folder}/preview.png")
        store("tutorial-preview", Path(folder, "preview.png").read_bytes())
        dtomo.reconstruct(scan, f"{folder}/head.zarr", method="tv")
        store("tutorial-volume", Path(folder, "head.png").read_bytes())


def store(name: str, png: bytes) -> None:
    image = Image.open(BytesIO(png)).convert("RGB")
    image.thumbnail((900, 720))
    palette = Image.new("P", (1, 1))
    palette.putpalette(_palette().tobytes())
    image.quantize(palette=palette, dither=Image.Dither.NONE).save(FOLDER / f"{name}.png", optimize=True)


def _palette() -> np.ndarray:
    """Greys, and the two colours as they fade to white. One that is fitted to a picture would tint its greys."""
    greys = np.linspace((0, 0, 0), (1, 1, 1), GREY_LEVELS)
    greys = np.delete(greys, -2, axis=0)  # Pillow's coarse search would take it for white
    tints = [np.linspace(to_rgb(colour), (1, 1, 1), TINTS, endpoint=False) for colour in (BLUE, ORANGE)]
    return np.round(255 * np.vstack([greys, *tints])).astype(np.uint8)


FIGURES: dict[str, Callable[[], Figure]] = {
    draw.__name__.replace("_", "-"): draw
    for draw in (
        semi_convergence,
        fbp,
        simultaneous,
        row_action,
        krylov,
        augmented,
        tikhonov,
        total_variation,
        sampling,
    )
}

if __name__ == "__main__":
    for name in sys.argv[1:] or ["tutorial", *FIGURES]:
        if name == "tutorial":
            tutorial()
        else:
            store(name, png_of(FIGURES[name]()))
