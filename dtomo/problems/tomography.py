"""Small 2D tomography problems whose matrices hold line lengths. `image` replaces the default solution."""

from typing import Any

import numpy as np

from dtomo.array_checks import finite_array
from dtomo.errors import DtomoError, positive_number, whole_number
from dtomo.operators.line_lengths import line_length_matrix
from dtomo.problems.phantoms import shepp_logan
from dtomo.problems.problem import Problem


def _problem(starts: np.ndarray, ends: np.ndarray, n: int, image: Any) -> Problem:
    """`starts` and `ends` broadcast to (view, ray, 2)."""
    starts, ends = np.broadcast_arrays(starts, ends)
    A = line_length_matrix(starts.reshape(-1, 2), ends.reshape(-1, 2), (n, n), rays_per_view=starts.shape[1])
    x = shepp_logan(n) if image is None else finite_array("image", image).copy()
    if x.shape != (n, n):
        raise DtomoError(f"image must have the shape {(n, n)}, not {x.shape}.")
    return Problem(A, A.to_scipy() @ x.ravel(), x)


def _directions(degrees: Any) -> tuple[np.ndarray, np.ndarray]:
    """Along the detector, and along the rays."""
    from scipy.special import cosdg, sindg

    cos, sin = cosdg(degrees), sindg(degrees)
    return np.stack([cos, sin], axis=-1), np.stack([-sin, cos], axis=-1)


def parallel_beam(n: int = 64, angles_deg: Any = None, rays: int | None = None, *, image: Any = None) -> Problem:
    """`rays` parallel rays, one cell apart, at each angle. By default they cover the diagonal, at every degree."""
    angles = np.arange(180) if angles_deg is None else finite_array("angles_deg", angles_deg)
    rays = round(2**0.5 * whole_number("n", n)) if rays is None else whole_number("rays", rays)
    along, ahead = _directions(angles[:, None])
    middles = along * (np.arange(rays) - (rays - 1) / 2)[:, None]
    return _problem(middles - n * ahead, middles + n * ahead, n, image)


def fan_beam(
    n: int = 64, angles_deg: Any = None, rays: int | None = None, *, distance: float = 2.0, image: Any = None
) -> Problem:
    """A source `distance` image widths from the middle.

    Its rays are evenly spread, and the outer ones meet the near corners.
    """
    angles = np.arange(0, 360, 2) if angles_deg is None else finite_array("angles_deg", angles_deg)
    rays = round(2**0.5 * whole_number("n", n)) if rays is None else whole_number("rays", rays)
    if positive_number("distance", distance) <= 0.5**0.5:
        raise DtomoError(f"A distance of {distance:g} image widths puts the source inside the image.")
    fan = np.degrees(np.arctan(1 / (2 * distance - 1))) * np.linspace(-1, 1, rays)
    sources = -distance * n * _directions(angles[:, None])[1]
    return _problem(sources, sources + (distance + 1) * n * _directions(angles[:, None] - fan)[1], n, image)


def seismic(n: int = 64, sources: int | None = None, receivers: int | None = None, *, image: Any = None) -> Problem:
    """Travel times from sources in a borehole on the right, to receivers on the surface and in a borehole on the
    left.
    """
    sources, receivers = whole_number("sources", sources or n), whole_number("receivers", receivers or 2 * n, least=2)

    def spaced(count: int) -> np.ndarray:
        return ((np.arange(count) + 0.5) / count - 0.5) * n

    starts = np.stack([np.full(sources, n / 2), spaced(sources)], axis=1)
    left, top = receivers // 2, receivers - receivers // 2
    ends = np.vstack(
        [np.stack([np.full(left, -n / 2), spaced(left)], axis=1), np.stack([spaced(top), np.full(top, n / 2)], axis=1)]
    )
    return _problem(starts[:, None], ends[None], n, _plates(n) if image is None else image)


def _plates(n: int) -> np.ndarray:
    """One plate that dives under another."""
    x = (np.arange(n) + 0.5) / n
    depth = x[:, None]
    diving = abs(depth - 0.3 - np.maximum(0, x - 0.3) * 0.8) < 0.09
    return np.where(diving, 1.0, 0.75 * ((abs(depth - 0.27) < 0.07) & (x > 0.5)))


def pet(n: int = 32, *, counts: float = 1e5, background: float = 1.0, seed: int = 0) -> Problem:
    """Emission tomography: b is drawn from Poisson(A x + background), with `counts` expected from x in all."""
    A, b, x = parallel_beam(n, np.linspace(0, 180, n, endpoint=False))
    scale = positive_number("counts", counts) / b.sum()
    drawn = np.random.default_rng(seed).poisson(scale * b + positive_number("background", background, or_zero=True))
    return Problem(
        A, drawn.astype(float), scale * x, float(np.linalg.norm(drawn - scale * b - background)), background=background
    )
