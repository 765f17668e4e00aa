"""All that a worker needs for a scan, loaded by the fork server that the command line starts its worker from."""

from importlib import import_module

from dtomo.kernels.layout import warm_up

for name in (
    "distributed.nanny",
    "dtomo.pipeline.reconstruct",
    "dtomo.scans.readers",
    "dtomo.plot.reports",
    "h5py",
    "scipy.ndimage",
):
    import_module(name)
warm_up()
