"""Small 2D tomography problems whose matrices hold line lengths.

Points are (x, y), in cells, with the origin in the middle of the image.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dtomo.array_checks import finite_array
from dtomo.errors import DtomoError, positive_number, whole_number
from dtomo.geometry import ParallelBeam
from dtomo.operators import Operator
from dtomo.operators.line_lengths import line_length_matrix
from dtomo.problems.phantoms import shepp_logan
from dtomo.problems.problem import Problem


def _problem_of_rays(
    starts: np.ndarray, ends: np.ndarray, n: int, image: ArrayLike | None, geometry: ParallelBeam | None = None
) -> Problem[Operator]:
    """`starts` and `ends` broadcast to (view, ray, 2). Without an `image`, the solution is the head phantom."""
    starts, ends = np.broadcast_arrays(starts, ends)
    A = line_length_matrix(starts.reshape(-1, 2), ends.reshape(-1, 2), (n, n), rays_per_view=starts.shape[1])
    x = shepp_logan(n) if image is None else finite_array("image", image).copy()
    if x.shape != (n, n):
        raise DtomoError(f"image must have the shape {(n, n)}, not {x.shape}.")
    b = A.to_scipy() @ x.ravel()
    return Problem(replace(A, geometry=geometry), b, x)


def _along_detector(degrees: np.ndarray) -> np.ndarray:
    """A unit vector for each angle, on a new last axis."""
    from scipy.special import cosdg, sindg  # exact at right angles

    return np.stack([cosdg(degrees), sindg(degrees)], axis=-1)


def _along_rays(degrees: np.ndarray) -> np.ndarray:
    """The direction of the detector, turned to the left by a right angle."""
    along = _along_detector(degrees)
    return np.stack([-along[..., 1], along[..., 0]], axis=-1)


def _ray_count(n: int, rays: int | None) -> int:
    """The number of rays, by default as many as the image's diagonal has cells."""
    if rays is None:
        return round(2**0.5 * whole_number("n", n))
    return whole_number("rays", rays)


def parallel_beam(
    n: int = 64, angles_deg: ArrayLike | None = None, rays: int | None = None, *, image: ArrayLike | None = None
) -> Problem[Operator]:
    """Parallel rays, one cell apart, at each angle. The matrix knows them, so `method="fbp"` works on it too.

    Parameters
    ----------
    n : int, default 64
        The side of the image, in cells.
    angles_deg : array_like, optional
        The angles of the views, in degrees. By default 0, 1, … 179.
    rays : int, optional
        How many a view has. By default √2 n, which cover the diagonal.
    image : array_like, optional
        The solution, of shape (n, n). By default the head phantom.

    Returns
    -------
    Problem
        `A` is an operator that holds the length of each ray in each cell. `x` is the image, and `b` the exact data
        as a vector, view after view.

    Examples
    --------
    >>> from dtomo import problems
    >>> A, b, x = problems.parallel_beam(2, [0], rays=2, image=[[1, 2], [3, 4]])
    >>> b.round(6)
    array([4., 6.])
    """
    angles = np.arange(180) if angles_deg is None else finite_array("angles_deg", angles_deg)
    rays = _ray_count(n, rays)
    view_angles = angles[:, None]
    offsets = np.arange(rays) - (rays - 1) / 2
    middles = _along_detector(view_angles) * offsets[:, None]
    half_ray = n * _along_rays(view_angles)  # long enough to leave the image at any angle
    return _problem_of_rays(middles - half_ray, middles + half_ray, n, image, ParallelBeam(angles, (1, rays)))


def fan_beam(
    n: int = 64,
    angles_deg: ArrayLike | None = None,
    rays: int | None = None,
    *,
    distance: float = 2.0,
    image: ArrayLike | None = None,
) -> Problem[Operator]:
    """A fan of rays from a source that circles the image.

    The rays are evenly spread in angle, and the outer ones meet the near corners.

    Parameters
    ----------
    n : int, default 64
        The side of the image, in cells.
    angles_deg : array_like, optional
        The angles of the views, in degrees. By default 0, 2, … 358.
    rays : int, optional
        How many a view has. By default √2 n.
    distance : float, default 2.0
        From the middle of the image to the source, in image widths. It must exceed 1 / √2.
    image : array_like, optional
        The solution, of shape (n, n). By default the head phantom.

    Returns
    -------
    Problem
        `A` is an operator that holds the length of each ray in each cell. `x` is the image, and `b` the exact data
        as a vector, view after view.

    Examples
    --------
    >>> from dtomo import problems
    >>> A, b, x = problems.fan_beam(8, [0, 120, 240], rays=10)
    >>> A.shape, b.shape, x.shape
    ((30, 64), (30,), (8, 8))
    """
    angles = np.arange(0, 360, 2) if angles_deg is None else finite_array("angles_deg", angles_deg)
    rays = _ray_count(n, rays)
    half_diagonal = 0.5**0.5
    if positive_number("distance", distance) <= half_diagonal:
        raise DtomoError(f"A distance of {distance:g} image widths puts the source inside the image.")

    # A near corner lies half a width aside, and distance − ½ widths ahead.
    half_fan_deg = np.degrees(np.arctan(1 / (2 * distance - 1)))
    view_angles = angles[:, None]
    ray_angles = view_angles - half_fan_deg * np.linspace(-1, 1, rays)
    sources = -distance * n * _along_rays(view_angles)
    ray_length = (distance + 1) * n  # which ends beyond the image
    return _problem_of_rays(sources, sources + ray_length * _along_rays(ray_angles), n, image)


def seismic(
    n: int = 64, sources: int | None = None, receivers: int | None = None, *, image: ArrayLike | None = None
) -> Problem[Operator]:
    """Travel times of straight rays through the ground.

    They run from sources in a borehole on the right, to receivers on the surface and in a borehole on the left.

    Parameters
    ----------
    n : int, default 64
        The side of the image, in cells.
    sources : int, optional
        Their number, by default n.
    receivers : int, optional
        Their number, at least 2 and by default 2n. Half of them are on the surface.
    image : array_like, optional
        The solution, of shape (n, n): the slowness in each cell. By default one plate that dives under another.

    Returns
    -------
    Problem
        `A` is an operator that holds the length of each ray in each cell. `x` is the image, and `b` the exact data
        as a vector, source after source.

    Examples
    --------
    >>> from dtomo import problems
    >>> A, b, x = problems.seismic(8, sources=4, receivers=6)
    >>> A.shape
    (24, 64)
    """
    sources = whole_number("sources", sources or n)
    receivers = whole_number("receivers", receivers or 2 * n, least=2)
    in_the_borehole = receivers // 2
    on_the_surface = receivers - in_the_borehole

    def spread_along_a_side(count: int) -> np.ndarray:
        return ((np.arange(count) + 0.5) / count - 0.5) * n

    right = np.column_stack([np.full(sources, n / 2), spread_along_a_side(sources)])
    left = np.column_stack([np.full(in_the_borehole, -n / 2), spread_along_a_side(in_the_borehole)])
    top = np.column_stack([spread_along_a_side(on_the_surface), np.full(on_the_surface, n / 2)])
    ends = np.vstack([left, top])
    if image is None:
        image = _plates(n)
    return _problem_of_rays(right[:, None], ends[None], n, image)


def _plates(n: int) -> np.ndarray:
    """One plate that dives under another."""
    x = (np.arange(n) + 0.5) / n
    depth = x[:, None]
    descent = np.maximum(0, x - 0.3) * 0.8
    in_diving_plate = abs(depth - 0.3 - descent) < 0.09
    in_upper_plate = (abs(depth - 0.27) < 0.07) & (x > 0.5)

    slowness = np.zeros(in_diving_plate.shape)
    slowness[in_upper_plate] = 0.75
    slowness[in_diving_plate] = 1.0
    return slowness


def pet(n: int = 32, *, counts: float = 1e5, background: float = 1.0, seed: int = 0) -> Problem[Operator]:
    """Emission tomography: b is drawn from Poisson(A x + background).

    Parameters
    ----------
    n : int, default 32
        The side of the image, in cells, and the number of parallel views over half a turn.
    counts : float, default 1e5
        How many counts are expected from x in all. The head phantom is scaled to give them.
    background : float, default 1.0
        How many more each ray expects.
    seed : int, default 0
        Of the random counts.

    Returns
    -------
    Problem
        `b` holds the counts, and so is noisy already. `noise_norm` is its distance from what was expected, and
        `background` is as given.

    Examples
    --------
    >>> from dtomo import problems
    >>> problem = problems.pet(8, counts=1000)
    >>> round(float((problem.A @ problem.x.ravel()).sum()))
    1000
    """
    exact = parallel_beam(n, np.linspace(0, 180, n, endpoint=False))
    scale = positive_number("counts", counts) / exact.b.sum()
    emitted = scale * exact.b
    expected = emitted + positive_number("background", background, or_zero=True)
    drawn = np.random.default_rng(seed).poisson(expected)
    noise_norm = float(np.linalg.norm(drawn - emitted - background))
    return Problem(exact.A, drawn.astype(float), scale * exact.x, noise_norm, background=background)
