"""Scans with one fault each, and what the checks make of them."""

import numpy as np

import dtomo
from dtomo.api.requests.scan_inputs import looked_over
from dtomo.blocks.cluster import current_executor
from dtomo.estimation.checks.stage import check_scan
from tests.support import HALF_TURN, LUMPY, disc_sinogram

BEAM = 20_000
WIDE = [(0, 0, 60, 0.01), (10, 5, 6, 0.03), (-25, -8, 7, 0.02), (-6, 40, 8, 0.02)]


def exact(discs=LUMPY, angles=HALF_TURN, rows=4, **options):
    return np.repeat(disc_sinogram(discs, angles, **options), rows, axis=1).astype(float)


def counts(line_integrals, beam=BEAM, seed=0):
    return np.random.default_rng(seed).poisson(beam * np.exp(-line_integrals)).clip(0, 65535).astype(np.uint16)


def opened(frames, angles=HALF_TURN, **options):
    if getattr(frames, "dtype", None) == np.uint16:
        options.setdefault("flats", BEAM)
    return dtomo.open_scan(frames, angles=angles, **options)


def findings(frames, angles=HALF_TURN, **options):
    """By their causes."""
    return {finding["cause"]: finding for finding in looked_over(opened(frames, angles, **options)).findings}


def mended(scan):
    """The sinogram as a run stores it."""
    return check_scan(scan, current_executor()).scan.sinogram.compute()
