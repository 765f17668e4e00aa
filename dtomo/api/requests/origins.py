"""The record of where a result came from."""

import platform
from collections.abc import Iterable, Mapping
from datetime import datetime

import dask
import numba
import numpy as np
import scipy
import zarr

from dtomo.api.places import file_behind, with_absolute_places
from dtomo.options.keywords import ResultOptions
from dtomo.options.option import options_in
from dtomo.options.sample_options import SampleOptions
from dtomo.options.spelling import Spelt, command_for, spelt
from dtomo.pipeline.fingerprints import files_digest
from dtomo.scans.frames import Frames
from dtomo.scans.readers.beside import matching
from dtomo.scans.scan import Scan
from dtomo.store.credentials import without_credentials
from dtomo.store.records import Origin
from dtomo.version import __version__

RECORDED = {*options_in(ResultOptions), *options_in(SampleOptions)}  # the others say only where and how it runs


def recorded_options(given: Mapping[str, object]) -> dict[str, Spelt]:
    return spelt(with_absolute_places({name: value for name, value in given.items() if name in RECORDED}))


def new_origin(command: str) -> Origin:
    versions = {"dtomo": __version__, "python": platform.python_version()}
    versions |= {library.__name__: library.__version__ for library in (np, scipy, numba, dask, zarr)}
    date = datetime.now().astimezone().isoformat(timespec="seconds")
    return Origin(command=without_credentials(command), date=date, versions=versions)


def origin_of(function: str, scan: Scan, output: str, given: Mapping[str, object]) -> Origin:
    """That of a run of this public `function`."""
    options = {**scan.opened_with, **recorded_options(given)}
    origin = new_origin(command_for(function, scan.location, output, options))
    origin["scan"] = scan.location
    if scan.location:
        origin["scan_digest"] = digest_of_a_scan(scan.location)
    flats = [frames for _, series in scan.flat_field.flats for frames in series]
    origin["flats"] = _places_of(flats, options.get("flats") or scan.location)
    origin["darks"] = _places_of(scan.flat_field.darks, options.get("darks") or scan.location)
    origin["options"] = options
    return without_credentials(origin)


def digest_of_a_scan(location: str) -> str:
    """Of its file, its folder, or all that its pattern matches."""
    found = file_behind(location)
    return files_digest([found] if found else matching(location))


def _places_of(references: Iterable[Frames], otherwise: Spelt) -> list[str]:
    """The files of flats or darks, each with its dataset if it has such."""
    places = []
    for frames in references:
        source = getattr(frames.source, "source", frames.source)  # as it was before a flip
        place = getattr(source, "location", None)
        if place and hasattr(source, "path"):
            place += f":{source.path}"
        if place is None and not isinstance(source, np.ndarray):
            place = otherwise
        places.append(place)
    return [place for place in dict.fromkeys(places) if isinstance(place, str)]
