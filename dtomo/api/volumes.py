"""`dtomo.open_volume`."""

from dtomo.array_types import Location
from dtomo.blocks.dask_arrays import ReadHere, lazy_array
from dtomo.errors import whole_number
from dtomo.options.signatures import with_options
from dtomo.store import files
from dtomo.store.finished import Finished
from dtomo.store.records import Origin, Summary


class Volume(ReadHere):
    """A finished store as a lazy Dask array, which `open_volume` returns. Slicing it gives plain Dask arrays.

    Attributes
    ----------
    voxel_size : tuple of float or None
        Along z, y and x, at the level that was opened. The solution of a linear system has none.
    unit : str or None
        That of the voxel size, such as "micrometer". The values are attenuations per this unit.
    record : dict
        All that the run found, as in `Result.record`.
    origin : dict or None
        The scan, the command, the date and the versions, if the store has them.
    location : str
        Where it is.
    level : int
        The level that was opened.

    Examples
    --------
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(range(0, 180, 4), (2, 32))
    >>> sinogram = dtomo.problems.shepp_logan_projections(geometry)
    >>> result = dtomo.reconstruct(sinogram, "head.zarr", geometry=geometry, method="fbp")
    >>> volume = dtomo.open_volume("head.zarr")
    >>> volume.record["method"], volume[1].compute().shape
    ('fbp', (32, 32))
    """

    voxel_size: tuple[float, ...] | None
    unit: str | None
    record: Summary
    origin: Origin | None
    location: str
    level: int


@with_options
def open_volume(path: Location, *, level: int = 0) -> Volume:
    """Open a finished store again. Nothing but its header is read until you ask for values.

    Parameters
    ----------
    path : str or path
        What `reconstruct`, `stitch`, `solve` or a sampler wrote, also at a URL. A posterior gives its mean, and
        "OUT.zarr/std" its standard deviation.
    level : int, default 0
        Each level halves the sides of the one before.

    Returns
    -------
    Volume
        A Dask array of (z, y, x), or (t, z, y, x) for a time series, with its `voxel_size`, `unit` and `record`.

    Examples
    --------
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(range(0, 180, 4), (2, 32), pixel_size=0.5)
    >>> sinogram = dtomo.problems.shepp_logan_projections(geometry)
    >>> result = dtomo.reconstruct(sinogram, "head.zarr", geometry=geometry, unit="um", method="fbp")
    >>> smaller = dtomo.open_volume("head.zarr", level=1)
    >>> smaller.shape, smaller.voxel_size, smaller.unit
    ((1, 16, 16), (1.0, 1.0, 1.0), 'micrometer')
    """
    location = files.absolute(path)
    finished = Finished.at(location)
    level = whole_number("level", level, least=0)
    values = lazy_array(finished.level(level))
    volume = Volume(values.dask, values.name, values.chunks, dtype=values.dtype)
    volume.voxel_size = finished.voxel_size(level)
    volume.unit = finished.record.get("unit")
    volume.record = finished.record
    volume.origin = finished.header.get("origin")
    volume.location = location
    volume.level = level
    return volume
