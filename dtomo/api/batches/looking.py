"""A quick look at a scan's files, which reads no frames: whether it is one, has changed, or is still being written."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from posixpath import basename, splitext

from dtomo.api.places import PERHAPS_PLACES, PLACES, file_behind
from dtomo.api.requests.origins import RECORDED, digest_of_a_scan, recorded_options
from dtomo.errors import DtomoError
from dtomo.options.option import checked
from dtomo.options.scan_options import ScanOptions
from dtomo.pipeline.fingerprints import digest_of, files_digest
from dtomo.scans.angles import listed_count
from dtomo.scans.raw import OnlyReferences, RawScan
from dtomo.scans.readers.formats import hdf5
from dtomo.scans.readers.images.naming import is_image, is_only_about_references
from dtomo.scans.readers.trees.hdf5_stacks import writer_of
from dtomo.scans.scan_sources import read_source
from dtomo.store import files
from dtomo.store.ranged_files import first_bytes

SETTLING_SECONDS = 3.0  # without a change, for a scan that seems whole
PATIENCE_SECONDS = 30.0  # for one that does not, or cannot tell
PAUSES = 3  # times its last pause, if that is longer


@dataclass(frozen=True)
class Look:
    stamp: str  # a digest of all that its volume would be made from
    other_files: frozenset[str] = frozenset()  # that belong to it, and so are no scans
    seems_whole: bool = False
    is_no_scan: bool = False


def look_at(location: str, given: Mapping[str, object]) -> Look:
    options = recorded_options(given)
    in_python = {name: given[name] for name in RECORDED & options.keys() if options[name] is None}
    places = [text for name, text in options.items() if name in (*PLACES, *PERHAPS_PLACES) and isinstance(text, str)]
    inputs = set(filter(None, map(file_behind, places)))
    is_no_scan = location in inputs
    seems_whole = False
    scan_options = checked(ScanOptions, given)
    try:
        raw = read_source(location, scan_options)
        inputs |= {*raw.files, *filter(None, [raw.angle_file])}
        seems_whole = _has_all_its_views(raw, scan_options)
        is_no_scan |= is_only_about_references(splitext(basename(location))[0]) and raw.angles is None
        own = None
    except DtomoError as error:  # which its run will tell
        is_no_scan |= isinstance(error, OnlyReferences)
        own = _digest_if_it_exists(location)
    stamp = digest_of([own, files_digest(sorted(filter(files.exists, inputs))), sorted(options.items()), in_python])
    return Look(stamp, frozenset(inputs - {location}), seems_whole, is_no_scan)


def _digest_if_it_exists(location: str) -> str | None:
    with suppress(OSError):  # its writer may rename a file just now
        return digest_of_a_scan(location)
    return None


def _has_all_its_views(raw: RawScan, options: ScanOptions) -> bool:
    """A range of angles fits any number of images, and so vouches only for a file that is written in one go."""
    count = listed_count(raw, options)
    if count is None:
        return raw.angles is not None or (options["angles"] is not None and len(raw.files) < raw.frames.shape[0])
    return count == raw.frames.shape[0] and not raw.gap


@dataclass
class Arrival:
    """A scan that is being watched. Time is taken on this machine's clock, since the file server's may differ."""

    location: str
    digest: str | None = None
    changed_at: float = field(default_factory=time.monotonic)
    last_pause: float = 0.0

    def has_changed(self) -> bool:
        digest = _digest_if_it_exists(self.location)
        if digest == self.digest:
            return False
        if self.digest is not None:
            self.last_pause = time.monotonic() - self.changed_at
        self.digest = digest
        self.changed_at = time.monotonic()
        return True

    def is_complete(self, look: Look) -> bool:
        quiet = time.monotonic() - self.changed_at
        if quiet < SETTLING_SECONDS:
            return False
        writers = {writer_of(name) for name in (self.location, *look.other_files) if _is_local_hdf5(name)}
        if "alive" in writers:
            return False
        if look.seems_whole and not any(writers):
            return True
        return quiet > max(PATIENCE_SECONDS, PAUSES * min(self.last_pause, 10 * PATIENCE_SECONDS))


def _is_local_hdf5(location: str) -> bool:
    if files.is_url(location) or is_image(basename(location)):
        return False
    try:
        return hdf5.recognises(first_bytes(location, 1 << 13))
    except OSError:
        return False
