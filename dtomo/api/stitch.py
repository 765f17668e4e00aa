"""`dtomo.stitch`."""

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from posixpath import basename
from typing import Unpack

import numpy as np

from dtomo.api.export import store_of
from dtomo.api.recipes import with_recipe
from dtomo.api.requests.connection import Connection
from dtomo.api.requests.origins import new_origin
from dtomo.api.requests.request import Request, store_at
from dtomo.api.results import Result, result_of
from dtomo.array_types import Location
from dtomo.errors import DtomoError
from dtomo.estimation.overlaps import Part
from dtomo.options.keywords import RunKeywords
from dtomo.options.signatures import with_options
from dtomo.pipeline.fingerprints import files_digest
from dtomo.pipeline.jobs.stitch_job import Stitch
from dtomo.pipeline.output.writing import levels_in
from dtomo.store import files, header, replacing
from dtomo.store.credentials import without_credentials
from dtomo.store.records import Choices, Summary
from dtomo.store.units import METERS

SAME_SIZE = 0.5  # voxels, by which the parts' scales may differ over their longest side


@with_options
def stitch(volumes: Sequence[Location | Result], output: Location, **options: Unpack[RunKeywords]) -> Result:
    """Join the volumes of a tall sample that was scanned at several heights.

    Their order and their offsets along all three axes are found from the overlaps, and the seams are blended.

    Parameters
    ----------
    volumes : sequence of str, path or Result
        Finished volumes with one voxel size, in any order. Each must share several slices with another.
    output : str or path
        Where the whole goes, as OME-Zarr, with a picture beside it.

    Returns
    -------
    Result
        The whole as the lazy array `x`. `record["offsets"]` has each volume's place in it, as (z, y, x) in voxels.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(angles_deg=np.arange(0, 180, 4), detector_shape=(32, 32))
    >>> sinogram = dtomo.problems.shepp_logan_projections(geometry)
    >>> parts = [dtomo.reconstruct(sinogram, geometry=geometry, method="fbp", rows=rows) for rows in ("10:32", "0:20")]
    >>> whole = dtomo.stitch(parts, "whole.zarr")
    >>> whole.x.shape, whole.record["offsets"]
    ((32, 32, 32), [[10.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
    """
    return stitch_request(volumes, output, with_recipe(options, RunKeywords)).run()


def stitch_request(
    volumes: Sequence[Location | Result], output: Location, given: Mapping[str, object]
) -> Request[Result]:
    if isinstance(volumes, str | os.PathLike | Result) or len(volumes) < 2:
        raise DtomoError("Stitching takes two or more volumes, and then the output.")
    stores = list(map(store_of, volumes))
    summaries = [_summary_of(store) for store in stores]
    _require_one_voxel_size(stores, summaries)
    has_twins = len(set(map(basename, stores))) < len(stores)
    names = [without_credentials(store) if has_twins else basename(store) for store in stores]
    parts = list(map(_part, names, stores, summaries))

    connection = Connection.of(given)
    choices: Choices = {"volumes": files_digest([f"{store}/zarr.json" for store in stores])}
    destination = store_at(output, given, scratch=connection.scratch, sources=stores, choices=choices, dry_run=False)
    origin = new_origin(shlex.join(["dtomo", "stitch", *stores, files.absolute(output)]))
    origin["volumes"] = without_credentials(stores)
    work = Stitch(
        name=", ".join(names),
        destination=replace(destination, origin=origin),
        parts=parts,
        voxel=tuple(summaries[0]["voxel_size"]),
        unit=summaries[0]["unit"],
    )
    return Request(
        method="stitch", connection=connection, build=lambda _: work, returns=result_of, output=destination.output
    )


def _summary_of(store: str) -> Summary:
    replacing.settle(store)
    return header.read(store, "volume")["summary"]


def _require_one_voxel_size(stores: list[str], summaries: list[Summary]) -> None:
    def size_of(summary: Summary) -> str:
        return f"{'×'.join(f'{side:.6g}' for side in summary['voxel_size'])} {summary['unit'] or '(no unit)'}"

    first = summaries[0]
    for store, summary in zip(stores, summaries, strict=True):
        drift = abs(np.divide(summary["voxel_size"], first["voxel_size"]) - 1) * summary["shape"]
        if summary["unit"] != first["unit"] or drift.max() > SAME_SIZE:
            raise DtomoError(
                f"The voxels of {store} are {size_of(summary)}, and those of {stores[0]} are {size_of(first)}. "
                "Reconstruct all parts alike, as with one --recipe."
            )


def _part(name: str, store: str, summary: Summary) -> Part:
    voxel_z, _, voxel_x = summary["voxel_size"]
    slope = 0.0
    geometry = summary.get("geometry")
    if isinstance(geometry, dict) and isinstance(distance := geometry.get("source_to_axis"), float | int):
        slope = summary["shape"][0] / 2 * voxel_x / distance
    stage = None
    if summary.get("stage") and summary["unit"]:
        along_y, along_z = (summary["stage"].get(axis, 0.0) / METERS[summary["unit"]] / voxel_z for axis in "yz")
        stage = along_y, along_z
    return Part(name, levels_in(store), slope, stage)
