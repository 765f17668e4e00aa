"""Iterative tomographic reconstruction on CPUs, from a laptop to a Dask cluster.

Public are the names in `__all__` and the modules `problems`, `analysis` and `plot`. They are imported when first
used, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dtomo.errors import DtomoError
from dtomo.version import __version__

if TYPE_CHECKING:
    from dtomo.api.jobs import jobs
    from dtomo.api.operators import blur, matrix, projector, ray_matrix, save_matrix
    from dtomo.api.sampling import sample, sample_scan
    from dtomo.api.scans import export, open_scan, reconstruct, submit
    from dtomo.api.solving import solve
    from dtomo.geometry import ConeBeam, ParallelBeam, VectorGeometry

__all__ = [
    "ConeBeam",
    "DtomoError",
    "ParallelBeam",
    "VectorGeometry",
    "__version__",
    "blur",
    "export",
    "jobs",
    "matrix",
    "open_scan",
    "projector",
    "ray_matrix",
    "reconstruct",
    "sample",
    "sample_scan",
    "save_matrix",
    "solve",
    "submit",
]

_MODULES = {
    "api.jobs": "jobs",
    "api.operators": "blur matrix projector ray_matrix save_matrix",
    "api.sampling": "sample sample_scan",
    "api.scans": "export open_scan reconstruct submit",
    "api.solving": "solve",
    "geometry": "ConeBeam ParallelBeam VectorGeometry",
}


def __getattr__(name: str) -> Any:
    if name in ("analysis", "plot", "problems"):
        return import_module(f"dtomo.{name}")
    for module, names in _MODULES.items():
        if name in names.split():
            globals()[name] = getattr(import_module(f"dtomo.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'dtomo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "analysis", "plot", "problems"]
