"""`dtomo.export`."""

from typing import Unpack

from dtomo.api.posteriors import Posterior
from dtomo.api.results import Result
from dtomo.array_types import Location
from dtomo.errors import DtomoError
from dtomo.options.option import checked
from dtomo.options.output_options import ExportOptions
from dtomo.options.signatures import with_options
from dtomo.pipeline.output import exporting
from dtomo.store import files
from dtomo.store.records import ExportRecord


@with_options
def export(volume: Location | Result | Posterior, target: Location, **options: Unpack[ExportOptions]) -> ExportRecord:
    """Write a finished volume as a TIFF stack, MRC or HDF5, a few slices at a time.

    `level` and `region` give a smaller copy or a part, for a viewer that must hold all of a file in memory.

    Parameters
    ----------
    volume : str, path, Result or Posterior
        A store that `reconstruct` or `sample_scan` wrote, or what they returned.
    target : str or path
        A name that ends in .tif, .mrc or .h5, or a folder for one TIFF a slice.

    Returns
    -------
    dict
        The `output`, its `format` and `dtype`, and the `scale` and `offset` with which a value is
        stored · scale + offset.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(angles_deg=np.arange(0, 180, 4), detector_shape=(2, 32))
    >>> result = dtomo.reconstruct(dtomo.problems.shepp_logan_projections(geometry), geometry=geometry, method="fbp")
    >>> dtomo.export(result, "head.tif", dtype="uint16")["format"]
    'tiff'
    >>> dtomo.export(result, "corner.tif", level=1, region=":,0:16,0:16")["format"]
    'tiff'
    """
    store = volume.output if isinstance(volume, Result | Posterior) else volume
    if store is None:
        raise DtomoError("This result is not stored, and only a stored volume is exported.")
    chosen = checked(ExportOptions, options)
    return exporting.export(files.absolute(store), files.absolute(target), chosen)
