"""`dtomo.export`."""

from collections.abc import Mapping, Sequence
from typing import Unpack

from dtomo.api.posteriors import Posterior
from dtomo.api.recipes import with_recipe
from dtomo.api.results import Result
from dtomo.api.warning import warn
from dtomo.array_types import Location
from dtomo.errors import WARNING, DtomoError
from dtomo.options.keywords import ExportKeywords
from dtomo.options.option import checked
from dtomo.options.output_options import ExportOptions
from dtomo.options.signatures import with_options
from dtomo.pipeline.output import exporting
from dtomo.store import files
from dtomo.store.records import ExportRecord

Stored = Location | Result | Posterior


@with_options
def export(volume: Stored | Sequence[Stored], target: Location, **options: Unpack[ExportKeywords]) -> ExportRecord:
    """Write a finished volume as a TIFF stack, MRC or HDF5, a few slices at a time.

    `level` and `region` give a smaller copy or a part, for a viewer that must hold all of a file in memory.

    Parameters
    ----------
    volume : str, path, Result, Posterior or a sequence of those
        A store that `reconstruct` or `sample_scan` wrote, or what they returned. Several get one grey window.
    target : str or path
        A name that ends in .tif, .mrc or .h5, or a folder for one TIFF a slice. Several volumes get a file each, in
        that folder or named after that name. So do the steps of a time series, but a .tif holds all as a hyperstack.

    Returns
    -------
    dict
        The `output`, its `format` and `dtype`, and the `scale` and `offset` with which a value is
        stored · scale + offset. `files` lists what was written, and `notices` any warning.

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
    written = exported(volume, target, with_recipe(options, ExportKeywords))
    for notice in written["notices"]:
        warn(notice.removeprefix(WARNING))
    return written


def exported(volume: Stored | Sequence[Stored], target: Location, given: Mapping[str, object]) -> ExportRecord:
    volumes = volume if isinstance(volume, Sequence) and not isinstance(volume, str) else [volume]
    if not volumes:
        raise DtomoError("There is no volume to export.")
    stores = [store_of(one) for one in volumes]
    return exporting.export(stores, files.absolute(target), checked(ExportOptions, given))


def store_of(volume: Stored) -> str:
    store = volume.output if isinstance(volume, Result | Posterior) else volume
    if store is None:
        raise DtomoError("This result is not stored, and only a stored volume is exported or stitched.")
    return files.absolute(store)
