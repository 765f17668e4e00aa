"""How fast this machine is, beside the one on which the costs of the kernels were measured."""

import time
from functools import cache

import numpy as np

REFERENCE_SECONDS = 1.85e-4  # of the trial, on one core of an AMD Zen 3
TRIAL_SHAPE = 64, 1024
TRIALS = 100


@cache
def slowness() -> float:
    """What predicted times are multiplied by. It never bears on a choice, which would then differ from run to run.

    An FFT stands in for the kernels, since a plan should not wait for those to be compiled.
    """
    from scipy import fft

    # In place and in the cache, since the cost of fresh memory varies from call to call.
    values = np.zeros(TRIAL_SHAPE, np.complex64)
    times = []
    for _ in range(TRIALS):
        began = time.perf_counter()
        fft.fft(values, workers=1, overwrite_x=True)
        times.append(time.perf_counter() - began)
    ratio = min(times) / REFERENCE_SECONDS
    # About half of an iteration waits for memory, which a quicker core does not shorten.
    return max(ratio, (1 + ratio) / 2)
