"""`dtomo.export`."""

import os
from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np

from dtomo.api.posteriors import Posterior
from dtomo.api.recipes import with_recipe
from dtomo.api.results import Result
from dtomo.api.warning import warn
from dtomo.array_types import ArraySource, Location
from dtomo.errors import WARNING, DtomoError
from dtomo.options.keywords import ExportKeywords
from dtomo.options.option import checked
from dtomo.options.output_options import ExportOptions
from dtomo.options.signatures import with_options
from dtomo.pipeline.output import exporting
from dtomo.store import files
from dtomo.store.records import ExportRecord

Stored = Location | Result | Posterior
Volume = Stored | ArraySource


@with_options
def export(volume: Volume | Sequence[Volume], target: Location, **options: Unpack[ExportKeywords]) -> ExportRecord:
    """Write a finished volume as TIFF, MRC, HDF5, NRRD, NIfTI, DICOM or raw with a .vgi, a few slices at a time.

    `level` and `region` give a smaller copy or a part, for a viewer that must hold all of a file in memory.

    Parameters
    ----------
    volume : str, path, Result, Posterior, array_like or a sequence of those
        A store that `reconstruct` or `sample_scan` wrote, or what they returned, or an array of (z, y, x) with
        `voxel_size`. Several get one grey window.
    target : str or path
        A name that ends in .tif, .mrc, .h5, .nrrd, .nii, .nii.gz or .raw, or a folder for one TIFF or DICOM file a
        slice. Several volumes get a file each, in that folder or named after that name. So do the steps of a time
        series, but a .tif holds all as a hyperstack.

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


def exported(volume: Volume | Sequence[Volume], target: Location, given: Mapping[str, object]) -> ExportRecord:
    volumes = volume if isinstance(volume, Sequence) and not isinstance(volume, str) else [volume]
    if not volumes:
        raise DtomoError("There is no volume to export.")
    return exporting.export(list(map(_store_or_array, volumes)), files.absolute(target), checked(ExportOptions, given))


def _store_or_array(volume: Volume) -> str | ArraySource:
    if isinstance(volume, ArraySource):
        return _opened_store(volume) or volume
    store = store_of(volume)
    if store.lower().endswith(".npy") and not files.is_url(store) and os.path.isfile(store):
        try:
            return np.load(store, mmap_mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise DtomoError(f"Cannot read {store}: {error}") from error
    return store


def _opened_store(volume: Volume) -> str | None:
    """The store that `open_volume` has opened at its full size. Its class is slow to import."""
    is_one = hasattr(volume, "record") and getattr(volume, "level", None) == 0
    return getattr(volume, "location", None) if is_one else None


def store_of(volume: Stored) -> str:
    if opened := _opened_store(volume):
        return opened
    store = volume.output if isinstance(volume, Result | Posterior) else volume
    if store is None:
        raise DtomoError("This result is not stored, and only a stored volume is exported or stitched.")
    return files.absolute(store)
