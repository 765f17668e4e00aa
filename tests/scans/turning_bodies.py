"""Exact scans of a few balls and rods, with the faults of an axis and a stage."""

import numpy as np

import dtomo
from dtomo.blocks.executors import Immediate
from dtomo.estimation.checks.stage import check_scan

HALF = np.arange(60) * 3.0
FULL = np.arange(72) * 5.0

# x, y, z, radius, half height and value of ellipsoids
BODY = [(1, -1, 0, 18, 1e3, 0.02), (9, 5, -7, 4, 5, 0.06), (-10, 3, 6, 3, 1e3, 0.05), (2, -11, 9, 3, 4, 0.08)]
WIDE = [(0, 0, 0, 45, 1e3, 0.01), *BODY[1:], (25, 14, 0, 5, 9, 0.04), (-17, -26, -4, 4, 1e3, 0.04)]
TUBE = [(0, 0, 0, 24, 1e3, 0.06), (0, 0, 0, 20, 1e3, -0.06), (0, 0, 0, 4, 1e3, 0.05)]


def views_of(body=BODY, angles=HALF, shape=(32, 56), *, off=0.0, roll=0.0, shifts=None, source=1e7):
    """`off` is the axis's distance from the middle, and `source` its distance from a cone's source, in pixels."""
    rows, columns = shape
    if shifts is None:
        shifts = np.zeros((len(angles), 2))
    down = np.arange(rows)[:, None] - (rows - 1) / 2 - shifts[:, 0, None, None]
    across = np.arange(columns) - (columns - 1) / 2 - shifts[:, 1, None, None]
    cos, sin = np.cos(np.radians(roll)), np.sin(np.radians(roll))
    u, v = across * cos - down * sin - off, down * cos + across * sin
    theta = np.radians(angles)[:, None, None]
    total = 0
    for x, y, z, radius, height, value in body:
        squeeze = radius / height
        side, depth = x * np.cos(theta) + y * np.sin(theta), y * np.cos(theta) - x * np.sin(theta)
        along_the_ray = ((u - side) * u - depth * source + (v - z) * v * squeeze**2) ** 2
        along_the_ray /= u**2 + source**2 + (v * squeeze) ** 2
        miss = (u - side) ** 2 + depth**2 + ((v - z) * squeeze) ** 2 - along_the_ray
        total = total + 2 * value * np.sqrt((radius**2 - miss).clip(0)) * np.sqrt(1 + (u**2 + v**2) / source**2)
    return total


def measured(line_integrals, angles=HALF, dose=20_000, **options):
    counts = np.random.default_rng(0).poisson(dose * np.exp(-line_integrals)).astype(np.float32)
    return dtomo.open_scan(counts, angles=angles, flats=np.full((20, *counts.shape[1:]), dose), **options)


def checked_scan(scan):
    return check_scan(scan, Immediate())


def findings_in(scan):
    return {finding["cause"]: finding for finding in checked_scan(scan).findings}
