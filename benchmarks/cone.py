"""Cone beam at 256³ on one core, beside RTK's Joseph pair."""

import itk
import numpy as np
from itk import RTK

import dtomo
from benchmarks.measuring import Rows, fastest_in_turn, iteration_seconds, noise, one_core, workers
from benchmarks.peak import speed

SIDE, VIEWS, PEER_VIEWS = 256, 128, 16


def cone(views: int):
    angles = np.linspace(0, 360, views, endpoint=False) + 5
    return dtomo.ConeBeam(angles, (SIDE, SIDE), source_to_axis=4 * SIDE, source_to_detector=8 * SIDE, pixel_size=2)


def _rtk(forward: bool):
    def image(values, spacing):
        made = itk.image_from_array(values)
        made.SetSpacing(spacing)
        made.SetOrigin([-(length - 1) / 2 * step for length, step in zip(values.shape[::-1], spacing, strict=True)])
        return made

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(1)
    geometry, floats = RTK.ThreeDCircularProjectionGeometry.New(), itk.Image[itk.F, 3]
    for angle in cone(PEER_VIEWS).angles_deg:
        geometry.AddProjection(4 * SIDE, 8 * SIDE, angle)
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


def run() -> Rows:
    x, y = noise(SIDE, SIDE, SIDE), noise(VIEWS, SIDE, SIDE)
    A = dtomo.projector(cone(VIEWS))
    general = dtomo.projector(dtomo.VectorGeometry(cone(PEER_VIEWS).vectors(), (SIDE, SIDE)))
    with one_core():
        forward = fastest_in_turn(_rtk(forward=True), lambda: A @ x, lambda: general @ x)
        back = fastest_in_turn(_rtk(forward=False), lambda: A.T @ y, lambda: general.T @ y[:PEER_VIEWS])
    for name, (their, our, any_geometry) in {"A·x": forward, "Aᵀ·y": back}.items():
        figure = f"**{VIEWS / PEER_VIEWS * their / our:.0f}×** RTK; {speed(VIEWS * SIDE**3, our, 4)}"
        yield f"{name}, circular cone, 256³", figure, "25×"
        yield f"{name}, per-view geometry", f"{their / any_geometry:.1f}× RTK", "1×"
    seconds = []
    for count in (1, 2):
        with workers(count) as client:
            seconds.append(iteration_seconds(A, y, 5, client=client))
    yield "CGLS at 256³, two workers", f"{seconds[0] / seconds[1]:.2f}× one", "1.6×"
