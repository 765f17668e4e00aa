"""Draw each artefact beside its remedy, both by dtomo itself: python -m docs.draw_artefacts"""

import logging
import warnings

import numpy as np

import dtomo
from docs.draw_pictures import store
from dtomo.plot.style import Window, new_figure, png_of, show_image

COLUMNS = 160
ROWS = 8
PHOTONS = 100_000
PLASTIC = 0.012  # for each pixel of a path
HALF_TURN = np.arange(240) * 0.75
# Each disc is x, y, its radius, and what it adds to the plastic, as a share.
PORES = [(0, 0, 5, -1), (-28, 30, 9, -1), (8, 38, 4, -1), (30, 22, 6, 0.5), (-12, -36, 7, 0.5), (26, -30, 3, -1)]
PART = [(-6, 0, 58, 1), (52, -36, 14, 1), *PORES]
PINS = [(-34, 0, 6, 45), (26, 0, 6, 45)]
RAYS_A_PIXEL = 4


def shadows(
    discs: list[tuple[float, ...]], angles: np.ndarray = HALF_TURN, shifts: np.ndarray | float = 0
) -> np.ndarray:
    """Exact line integrals, as (view, row, column)."""
    theta = np.radians(angles)[:, None]
    across = (np.arange(RAYS_A_PIXEL * COLUMNS) + 0.5) / RAYS_A_PIXEL - COLUMNS / 2 - np.reshape(shifts, (-1, 1))
    chords = sum(
        share * 2 * np.sqrt(np.maximum(radius**2 - (across - x * np.cos(theta) - y * np.sin(theta)) ** 2, 0))
        for x, y, radius, share in discs
    )
    return np.repeat(PLASTIC * chords.reshape(-1, 1, COLUMNS, RAYS_A_PIXEL).mean(axis=3), ROWS, axis=1)


def draw(name: str, line_integrals: np.ndarray, remedy: str, before: dict, after: dict, **both: object) -> None:
    counts = np.random.default_rng(0).poisson(PHOTONS * np.exp(-line_integrals))
    usual = {"flats": PHOTONS, "angles": HALF_TURN, "method": "fbp", "filter": "shepp-logan"} | both
    figure = new_figure(4.8, 2.65)
    for ax, title, options in zip(figure.subplots(1, 2), (name, remedy), (before, after), strict=True):
        image = np.asarray(dtomo.reconstruct(counts, **usual | options).x[ROWS // 2])
        plastic = np.median(image[45:115, 45:115])
        show_image(ax, image, title, Window(0, 1.8 * plastic))
    store(name.replace(" ", "-"), png_of(figure))


def main() -> None:
    random = np.random.default_rng(1)
    stripes = np.zeros(COLUMNS)
    stripes[[46, 56, 69, 86, 97, 108]] = 0.03, -0.025, 0.02, 0.025, -0.03, 0.035
    draw("rings", shadows(PART) + stripes, "--remove-rings", {}, {"remove_rings": True})

    full_turn = np.arange(480) * 0.75
    off_the_middle = shadows(PART, full_turn, shifts=3)
    draw("doubled edges", off_the_middle, "without --center", {"center": 79.5}, {}, angles=full_turn)

    soft_and_hard = -np.log(0.6 * np.exp(-2.6 * shadows(PART)) + 0.4 * np.exp(-0.4 * shadows(PART)))
    draw("cupping", soft_and_hard * 0.75, "--beam-hardening auto", {}, {"beam_hardening": "auto"}, mend=False)

    by_counts = {"method": "tv", "weights": "counts", "filter": None}
    draw("streaks", shadows(PART + PINS), "--method tv --weights counts", {}, by_counts)

    shaken = shadows(PART, shifts=random.normal(0, 2, len(HALF_TURN)))
    draw("blur", shaken, "--align", {}, {"align": True}, center=79.5)

    wide = shadows([(0, 0, 100, 1), *PORES])
    draw("bright rim", wide, "without --no-pad", {"pad": False}, {}, center=79.5)


if __name__ == "__main__":
    logging.disable()
    warnings.simplefilter("ignore")
    main()
