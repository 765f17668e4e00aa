"""How fast this machine is, beside the one on which the costs of the kernels were measured."""

import time
from functools import cache

import numpy as np

REFERENCE_SECONDS = 1.0e-3  # of the trial, on one core of an AMD Zen 3
TRIAL_SHAPE = 256, 1024
TRIALS = 5


@cache
def slowness() -> float:
    """What predicted times are multiplied by. It never bears on a choice, which would then differ from run to run.

    An FFT stands in for the kernels, since a plan should not wait for those to be compiled.
    """
    from scipy import fft

    values = np.ones(TRIAL_SHAPE, np.complex64)
    times = []
    for _ in range(TRIALS):
        began = time.perf_counter()
        fft.fft(values, workers=1)
        times.append(time.perf_counter() - began)
    return min(times) / REFERENCE_SECONDS
