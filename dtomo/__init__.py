"""Iterative tomographic reconstruction on CPUs, from a laptop to a Dask cluster.

Start with `reconstruct` for a scan, `solve` for any linear system, and `sample` for error bars. Public are the names
in `__all__`. They are imported when first used, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from dtomo.errors import DtomoError
from dtomo.version import __version__

if TYPE_CHECKING:
    from dtomo import analysis, plot, problems
    from dtomo.api.batch import batch
    from dtomo.api.export import export
    from dtomo.api.jobs import Job, jobs
    from dtomo.api.operators import blur, matrix, projector, ray_matrix, save_matrix
    from dtomo.api.posteriors import Posterior
    from dtomo.api.preview import Preview, preview
    from dtomo.api.reconstruct import open_scan, reconstruct, submit
    from dtomo.api.results import Result
    from dtomo.api.sample import sample, sample_scan
    from dtomo.api.solve import solve
    from dtomo.api.stitch import stitch
    from dtomo.api.volumes import Volume, open_volume
    from dtomo.driver.events import Event
    from dtomo.geometry import ConeBeam, ParallelBeam, VectorGeometry
    from dtomo.operators import Operator
    from dtomo.pipeline.planning.plan import Plan
    from dtomo.scans.scan import Scan

__all__ = [
    "ConeBeam",
    "DtomoError",
    "Event",
    "Job",
    "Operator",
    "ParallelBeam",
    "Plan",
    "Posterior",
    "Preview",
    "Result",
    "Scan",
    "VectorGeometry",
    "Volume",
    "__version__",
    "analysis",
    "batch",
    "blur",
    "export",
    "jobs",
    "matrix",
    "open_scan",
    "open_volume",
    "plot",
    "preview",
    "problems",
    "projector",
    "ray_matrix",
    "reconstruct",
    "sample",
    "sample_scan",
    "save_matrix",
    "solve",
    "stitch",
    "submit",
]

_SUBMODULES = ("analysis", "plot", "problems")
_NAMES_BY_MODULE = {
    "api.batch": ("batch",),
    "api.export": ("export",),
    "api.jobs": ("Job", "jobs"),
    "api.operators": ("blur", "matrix", "projector", "ray_matrix", "save_matrix"),
    "api.posteriors": ("Posterior",),
    "api.preview": ("Preview", "preview"),
    "api.reconstruct": ("open_scan", "reconstruct", "submit"),
    "api.results": ("Result",),
    "api.sample": ("sample", "sample_scan"),
    "api.solve": ("solve",),
    "api.stitch": ("stitch",),
    "api.volumes": ("Volume", "open_volume"),
    "driver.events": ("Event",),
    "geometry": ("ConeBeam", "ParallelBeam", "VectorGeometry"),
    "operators": ("Operator",),
    "pipeline.planning.plan": ("Plan",),
    "scans.scan": ("Scan",),
}

if not TYPE_CHECKING:  # a type checker that saw this would let any misspelt name pass

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return import_module(f"dtomo.{name}")
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                globals()[name] = getattr(import_module(f"dtomo.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'dtomo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
