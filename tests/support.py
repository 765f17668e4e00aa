"""Data that owe nothing to the code under test, and the means to run the command."""

import subprocess
import sys
import time
from contextlib import contextmanager

import h5py
import numpy as np
import scipy.sparse

import dtomo
from dtomo.service import clusters

HALF_TURN = np.arange(90) * 2.0
D = [(0, 0, 20, 0.02)]  # x, y, radius, value
M = [*D, (10, 5, 3, 0.05)]
LUMPY = [(0, 0, 24, 0.02), (10, 5, 6, 0.03), (-9, -8, 7, -0.01), (-6, 13, 4, 0.02)]


def relative(found, wanted):
    return np.linalg.norm(np.asarray(found).ravel() - np.asarray(wanted).ravel()) / np.linalg.norm(np.asarray(wanted))


def disc_sinogram(discs, angles=HALF_TURN, columns=64, center=None, pixel_samples=4):
    """(view, 1, column), each pixel the mean of some exact rays. `center` may hold one value a view."""
    center = (columns - 1) / 2 if center is None else np.reshape(center, (-1, 1))
    u = (np.arange(columns * pixel_samples) + 0.5) / pixel_samples - 0.5 - center
    theta = np.radians(angles)[:, None]
    chords = sum(
        2 * v * np.sqrt(np.maximum(r**2 - (u - x * np.cos(theta) - y * np.sin(theta)) ** 2, 0)) for x, y, r, v in discs
    )
    return chords.reshape(len(angles), 1, columns, pixel_samples).mean(axis=3).astype(np.float32)


def disc_image(discs, n=64, fine=4):
    line = (np.arange(n * fine) + 0.5) / fine - n / 2
    image = sum(v * ((line - x) ** 2 + (-line[:, None] - y) ** 2 <= r**2) for x, y, r, v in discs)
    return image.reshape(n, fine, n, fine).mean(axis=(1, 3))


def radii(n):
    line = np.arange(n) - (n - 1) / 2
    return np.hypot(line, line[:, None])


def ball_projections(balls, vectors, detector_shape, cone=True):
    """Exact chords through balls of (x, y, z, radius, value)."""
    rows, columns = detector_shape
    first, middle, along, up = (vectors[:, None, None, k : k + 3] for k in (0, 3, 6, 9))
    pixels = (
        middle
        + (np.arange(columns) - (columns - 1) / 2)[:, None] * along
        + (np.arange(rows) - (rows - 1) / 2)[:, None, None] * up
    )
    rays = pixels - first if cone else first + 0 * pixels
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    misses = [np.linalg.norm(np.cross(np.array(ball[:3]) - pixels, rays), axis=-1) for ball in balls]
    return sum(2 * b[4] * np.sqrt(np.maximum(b[3] ** 2 - miss**2, 0)) for b, miss in zip(balls, misses, strict=True))


def ball_volume(balls, shape, voxel=1.0, fine=3):
    z, y, x = (((np.arange(n * fine) + 0.5) / fine - n / 2) * voxel for n in shape)
    inside = sum(
        v * ((x - a) ** 2 + (-y[:, None] - b) ** 2 + (z[:, None, None] - c) ** 2 <= r**2) for a, b, c, r, v in balls
    )
    return inside.reshape(shape[0], fine, shape[1], fine, shape[2], fine).mean(axis=(1, 3, 5))


def cone_vectors(angles, to_axis, to_detector, pixel=1.0, sideways=0.0, upward=0.0):
    """As the conventions define a circular cone."""
    cos, sin, zero = np.cos(np.radians(angles)), np.sin(np.radians(angles)), np.zeros(len(angles))
    ahead, along, up = (
        np.stack([-sin, cos, zero], 1),
        pixel * np.stack([cos, sin, zero], 1),
        np.stack([zero, zero, zero + pixel], 1),
    )
    return np.hstack([-to_axis * ahead, (to_detector - to_axis) * ahead + sideways * along + upward * up, along, up])


def noisy(exact, level, seed=0):
    noise = np.random.default_rng(seed).standard_normal(exact.shape)
    return (exact + noise * level * np.linalg.norm(exact) / np.linalg.norm(noise)).astype(exact.dtype)


def unlike_slices(count=7, columns=64, angles=HALF_TURN):
    slices = [[(k % 7 - 3, 2, 14 + k % 9, 0.02), (8 - k % 5, k % 6, 4, 0.01 * (k % 4))] for k in range(count)]
    return noisy(np.concatenate([disc_sinogram(discs, angles, columns) for discs in slices], axis=1), 0.01)


def geometry_of(sinogram, angles=HALF_TURN, **options):
    return dtomo.ParallelBeam(angles_deg=angles, detector_shape=sinogram.shape[1:], **options)


def counts_of(line_integrals, flat=20_000.0, dark=100.0):
    return np.round(dark + (flat - dark) * np.exp(-line_integrals)).astype(np.uint16)


def write_exchange(path, line_integrals, angles=HALF_TURN, **dataset_options):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=counts_of(line_integrals), **dataset_options)
        file["exchange/data_white"] = np.full((2, *line_integrals.shape[1:]), 20_000, np.uint16)
        file["exchange/data_dark"] = np.full((2, *line_integrals.shape[1:]), 100, np.uint16)
        file["exchange/theta"] = angles
    return path


def sparse_system(m=60, n=25, seed=0, signed=False):
    random = np.random.default_rng(seed)
    dense = random.random((m, n)) * (random.random((m, n)) < 0.3) * (random.choice([-1, 1], (m, n)) if signed else 1)
    return scipy.sparse.csr_array(dense), noisy(dense @ random.random(n), 0.05, seed)


def two_workers():
    return clusters.local_cluster(clusters.local_resources(2, None), dashboard_port=0)


@contextmanager
def cluster_in_this_process(workers):
    from distributed import Client, LocalCluster

    place = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, **place) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def command_line(*arguments):
    return [sys.executable, "-m", "dtomo", *map(str, arguments)]


def run_command(*arguments, **options):
    return subprocess.run(command_line(*arguments), capture_output=True, text=True, timeout=250, **options)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return found
