"""Cone beam at 256³ on one core, beside RTK's Joseph pair."""

from functools import partial

import dask
import itk
import numpy as np
from itk import RTK
from scipy.spatial.transform import Rotation

import dtomo
from benchmarks.measuring import Rows, fastest_in_turn, iteration_seconds, noise, one_core, workers
from benchmarks.peak import speed
from dtomo.geometry import Geometry

SIDE, VIEWS, PEER_VIEWS = 256, 128, 16


def cone(views: int):
    angles = np.linspace(0, 360, views, endpoint=False) + 5
    return dtomo.ConeBeam(angles, (SIDE, SIDE), source_to_axis=4 * SIDE, source_to_detector=8 * SIDE, pixel_size=2)


def helix(views: int) -> dtomo.VectorGeometry:
    """It rises by a quarter of the volume, and each view has an angle and a shift of its own."""
    random = np.random.default_rng(0)
    vectors = cone(views).replace(angles_deg=cone(views).angles_deg + random.normal(0, 0.3, views)).vectors()
    vectors[:, [2, 5]] += np.linspace(-SIDE / 8, SIDE / 8, views)[:, None]
    vectors[:, 3:6] += random.normal(0, 2, (views, 3))
    return dtomo.VectorGeometry(vectors, (SIDE, SIDE))


def laminography(views: int, tilt_deg: float) -> dtomo.VectorGeometry:
    """The beam rises against the plane of the sample's turn."""
    level = cone(views).replace(angles_deg=np.zeros(views)).vectors().reshape(-1, 3)
    tilted = Rotation.from_rotvec(tilt_deg * level[2] / np.linalg.norm(level[2]), degrees=True).apply(level)
    turns = Rotation.from_euler("z", np.repeat(cone(views).angles_deg, 4)[:, None], degrees=True)
    return dtomo.VectorGeometry(turns.apply(tilted).reshape(-1, 12), (SIDE, SIDE))


def _rtk(scan: Geometry, forward: bool):
    def image(values, spacing):
        made = itk.image_from_array(values)
        made.SetSpacing(spacing)
        made.SetOrigin([-(length - 1) / 2 * step for length, step in zip(values.shape[::-1], spacing, strict=True)])
        return made

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(1)
    geometry, floats = RTK.ThreeDCircularProjectionGeometry.New(), itk.Image[itk.F, 3]
    for vectors in scan.vectors().reshape(-1, 4, 3)[:, :, [1, 2, 0]]:  # RTK turns about its y
        source, middle, across, up = vectors.tolist()
        unit = [itk.Vector[itk.D, 3]((np.array(step) / 2).tolist()) for step in (across, up)]
        assert geometry.AddProjection(itk.Point[itk.D, 3](source), itk.Point[itk.D, 3](middle), *unit)
    projections, volume = image(noise(PEER_VIEWS, SIDE, SIDE), [2, 2, 1]), image(noise(SIDE, SIDE, SIDE), [1, 1, 1])
    kind = RTK.JosephForwardProjectionImageFilter if forward else RTK.JosephBackProjectionImageFilter
    product = kind[floats, floats].New()
    product.SetInPlace(False)  # or a second run would find its input gone
    product.SetInput(0, projections if forward else volume)
    product.SetInput(1, volume if forward else projections)
    product.SetGeometry(geometry)

    def apply() -> None:
        product.Modified()
        product.Update()

    return apply


def _beside_rtk(scan_of, views: int) -> tuple[list[float], list[float]]:
    """For A·x and Aᵀ·y: how many times as fast as RTK on the same rays, and the seconds."""
    x, y = noise(SIDE, SIDE, SIDE), noise(views, SIDE, SIDE)
    A = dtomo.projector(scan_of(views), volume_shape=x.shape, voxel_size=1)
    with one_core():
        forward = fastest_in_turn(_rtk(scan_of(PEER_VIEWS), forward=True), lambda: A @ x, repeats=3)
        back = fastest_in_turn(_rtk(scan_of(PEER_VIEWS), forward=False), lambda: A.T @ y, repeats=3)
    return [views / PEER_VIEWS * their / our for their, our in (forward, back)], [forward[1], back[1]]


def run() -> Rows:
    for name, ratio, seconds in zip(("A·x", "Aᵀ·y"), *_beside_rtk(cone, VIEWS), strict=True):
        yield f"{name}, circular cone, 256³", f"**{ratio:.0f}×** RTK; {speed(VIEWS * SIDE**3, seconds, 4)}", "25×"
    for what, scan_of, views, target in (
        ("A helix, with an angle and a shift for each view", helix, VIEWS, "15×"),
        ("Laminography, with the beam at 30° to the plate", partial(laminography, tilt_deg=30), 32, "4×"),
        ("The same at 60°", partial(laminography, tilt_deg=60), 32, "4×"),
    ):
        (forward, back), _ = _beside_rtk(scan_of, views)
        yield what, f"A·x **{forward:.1f}×** and Aᵀ·y **{back:.1f}×** RTK", target
    A = dtomo.projector(cone(VIEWS))
    y = noise(VIEWS, SIDE, SIDE)
    alone, together = np.min([[_on_threads(A, y, count) for count in (1, 2)] for _ in range(2)], axis=0)
    yield "CGLS at 256³, two threads", f"{alone / together:.2f}× one", "1.7×"
    alone, together = np.min([[_on_workers(A, y, count) for count in (1, 2)] for _ in range(2)], axis=0)
    yield "The same, two workers", f"{alone / together:.2f}× one", "1.7×"


def _on_threads(A, y: np.ndarray, count: int) -> float:
    with dask.config.set(num_workers=count):
        return iteration_seconds(A, y, 7)


def _on_workers(A, y: np.ndarray, count: int) -> float:
    with workers(count) as client:
        return iteration_seconds(A, y, 7, client=client)
