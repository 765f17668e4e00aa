"""All that a worker needs for a scan, loaded by the fork server that the command line starts its worker from."""

import gc
from importlib import import_module

gc.disable()  # importing makes no garbage, and looking for it takes a fifth of the time
for name in (
    "distributed.nanny",
    "dtomo.pipeline.jobs.scan_job",
    "dtomo.scans.readers",
    "dtomo.plot.reports",
    "h5py",
    "scipy.ndimage",
):
    import_module(name)
import_module("dtomo.kernels.layout").warm_up()
gc.freeze()
gc.enable()
