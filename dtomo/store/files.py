"""Paths and URLs, treated alike. Names are literal: `run[1]` is a name, and no pattern."""

import hashlib
import json
import math
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, TypeVarTuple

import fsspec

from dtomo.array_types import Location
from dtomo.errors import DtomoError
from dtomo.store import syncing
from dtomo.store.records import Json

# What can be written as JSON. To a type checker, the values of a record that is a TypedDict are only objects.
Document = Json | Mapping[str, object] | Sequence["Document"]
Arguments = TypeVarTuple("Arguments")
Done = TypeVar("Done")

LONGEST_NAME_BYTES = 255
COPIES_AT_ONCE = 16
PAUSES_FOR_AN_OPEN_FILE = [0.005 * 2**attempt for attempt in range(10)] if os.name == "nt" else []  # 5 s in all
S3_PROTOCOLS = ("s3", "s3a")
_URL = re.compile(r"[A-Za-z][\w+.:-]+://")
_PATTERN = re.compile(r"[*?\[]")  # what makes fsspec's `rm`, `copy` and `cat` take a name for a pattern
_URL_SYNTAX = re.compile(r"::|\?versionId=")  # fsspec reads a chain of URLs into one, and s3fs a version


class Damaged(DtomoError):
    """A file of ours is missing, or is not as it was written."""

    def __init__(self, message: str, location: str = "") -> None:
        super().__init__(message)
        self.location = location


def patiently(change: Callable[[*Arguments], Done], *arguments: *Arguments) -> Done:
    """Windows refuses to replace or delete a file while anybody has it open, and to open it during that.

    So another thread that reads a header, or a virus scanner, is waited for.
    """
    for pause in PAUSES_FOR_AN_OPEN_FILE:
        with suppress(PermissionError):
            return change(*arguments)
        time.sleep(pause)
    return change(*arguments)


def is_url(location: str) -> bool:
    return bool(_URL.match(location))


def absolute(location: Location) -> str:
    """A name that means the same to a worker with another working directory. Its parts are joined by / everywhere."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise DtomoError(f"Expected a path or a URL, not {location!r}.")
    name = str(os.fspath(location)).removeprefix("file://")
    if not is_url(name):
        return os.path.abspath(os.path.expanduser(name)).replace(os.sep, "/")
    _, _, path = name.partition("/")[2].lstrip("/").partition("/")
    if syntax := _URL_SYNTAX.search(path):
        raise DtomoError(f"Cannot use {name}: in a URL, {syntax[0]} is not part of a name. Choose another name.")
    return name.rstrip("/")


def with_ending(location: str, ending: str) -> str:
    """`location` + `ending`. If that is too long a name, a digest takes the place of the part that does not fit."""
    folder, slash, name = location.rpartition("/")
    if len(os.fsencode(name + ending)) > LONGEST_NAME_BYTES:
        ending = f"-{hashlib.sha256(os.fsencode(name)).hexdigest()[:8]}{ending}"
    while len(os.fsencode(name + ending)) > LONGEST_NAME_BYTES:
        name = name[:-1]
    return folder + slash + name + ending


def filesystem(location: str) -> fsspec.AbstractFileSystem:
    if not is_url(location):
        return fsspec.filesystem("file")
    protocol, _, _ = location.partition("://")
    try:
        kind = fsspec.get_filesystem_class(protocol)
        if protocol in S3_PROTOCOLS:
            from dtomo.store.patient_s3 import PatientS3

            kind = PatientS3
        # Other processes write here too, so a remembered listing would lie.
        return kind(use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise DtomoError(f"Cannot open {location}: {error}. For s3://, install dtomo's s3 extra.") from error


def exists(location: str) -> bool:
    return bool(filesystem(location).exists(location))


def is_folder(location: str) -> bool:
    return bool(filesystem(location).isdir(location))


def require_folder_can_exist(name: str, location: str) -> None:
    """Refuse a place where a file stands in the way of the folder, or of one above it."""
    if is_url(location):
        _require_bucket(name, location)
        return
    if max(len(os.fsencode(part)) for part in Path(location).parts) > LONGEST_NAME_BYTES and os.name == "posix":
        raise DtomoError(f"{name} cannot be {location}, because a name may have at most {LONGEST_NAME_BYTES} bytes.")
    for path in (Path(location), *Path(location).parents):
        if os.path.isfile(path):
            raise DtomoError(f"{name} cannot be {location}, because {path} is a file.")


def _require_bucket(name: str, location: str) -> None:
    protocol, _, path = location.partition("://")
    if protocol not in S3_PROTOCOLS:
        return
    bucket = f"{protocol}://{path.partition('/')[0]}"
    try:
        filesystem(location).info(bucket)
    except FileNotFoundError:
        raise DtomoError(f"{name} cannot be {location}, because there is no bucket {bucket}.") from None
    except PermissionError:
        pass  # one may be allowed to write under a prefix, and not to ask about the bucket


def names_in(folder: str) -> list[str]:
    """The sorted names of what a folder holds. One that does not exist holds nothing."""
    try:
        listed = filesystem(folder).ls(folder, detail=False)
    except FileNotFoundError:
        return []
    if is_url(folder):  # a web console makes a "folder" as an empty object of the folder's own name
        own_path = filesystem(folder)._strip_protocol(folder)
        listed = [path for path in listed if path.rstrip("/") != own_path]
    return sorted({path.rstrip("/").rpartition("/")[2] for path in listed})


def files_under(folder: str) -> list[str]:
    """The paths from `folder` to all files below it."""
    system = filesystem(folder)
    prefix = f"{system._strip_protocol(folder)}/"
    found = system.find(folder)
    return [path.removeprefix(prefix) for path in found if path.startswith(prefix) and not path.endswith("/")]


def remove(location: str) -> None:
    """Delete a file or a tree, if it is there. A worker that was cut off may still be writing into it."""
    if is_url(location):
        system = filesystem(location)
        with suppress(FileNotFoundError):
            _remove_objects(system, system.find(location))
    elif os.path.isdir(location) and not os.path.islink(location):
        shutil.rmtree(location, ignore_errors=True)
    else:
        with suppress(FileNotFoundError):
            patiently(os.remove, location)


def _remove_objects(system: fsspec.AbstractFileSystem, paths: list[str]) -> None:
    for path in filter(_PATTERN.search, paths):
        system.rm_file(path)
    if plain := [path for path in paths if not _PATTERN.search(path) and not path.endswith("/")]:
        system.rm(plain)  # many in each request


def remove_if_empty(folder: str) -> None:
    if not is_url(folder):
        with suppress(OSError):
            os.rmdir(folder)


def make_folder(location: str) -> None:
    """A folder that outlives a power cut. An object store needs none."""
    if not is_url(location):
        old_folder = syncing.nearest_folder(location)
        os.makedirs(location, exist_ok=True)
        syncing.sync_names(location, within=old_folder)


def write_bytes(location: str, *parts: bytes | memoryview, durable: bool = False) -> None:
    """Replace a file in one step: a reader sees all of the old content or all of the new.

    Once a `durable` one is written, it outlives a power cut.
    """
    if is_url(location):
        write_into_folder(location, *parts)
        return
    old_folder = syncing.nearest_folder(location)
    os.makedirs(os.path.dirname(location), exist_ok=True)
    write_into_folder(location, *parts, synced=durable)
    if durable:
        syncing.sync_names(location, within=old_folder)


def write_into_folder(location: str, *parts: bytes | memoryview, synced: bool = False) -> None:
    """Replace a file in one step, in a folder that exists. With `synced`, its content is on the disk first."""
    if is_url(location):
        filesystem(location).pipe_file(location, b"".join(parts))
        return
    partial = with_ending(location, f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            if synced and len(parts) == 1:
                parts = (syncing.write_past_the_cache(file.fileno(), memoryview(parts[0])),)
            for part in parts:
                file.write(part)
        if synced:
            syncing.sync_file(partial)
        patiently(os.replace, partial, location)
    except BaseException:
        with suppress(OSError):
            os.remove(partial)
        raise


def flush(location: str) -> None:
    """Make a file's content outlive a power cut."""
    if not is_url(location):
        syncing.sync_file(location)


def flush_names(location: str, within: str | None = None) -> None:
    """Make it outlive a power cut that `location` is there, or is gone, and so the folders from `within` down to it."""
    if not is_url(location):
        with suppress(FileNotFoundError):
            syncing.sync_names(location, within or os.path.dirname(location))


def carry_over(source: str, target: str) -> None:
    """Give a file or a tree the name `target`, durably. An object store can only copy, so there `source` stays."""
    if not is_url(source):
        patiently(os.replace, source, target)
        flush_names(target)
        flush_names(source)
        return
    endings = [f"/{path}" for path in files_under(source)] or [""]
    _copy_objects(filesystem(source), {source + ending: target + ending for ending in endings})


def are_on_one_mount(location: str, other: str) -> bool:
    """Whether a file can be moved from the one folder to the other without passing through this process."""
    if is_url(location) or is_url(other):
        return location.partition("://")[0] == other.partition("://")[0]
    probe = f"{location}/{uuid.uuid4().hex}.partial"
    moved = f"{other}/zarr.json.{uuid.uuid4().hex}.partial"
    Path(probe).touch()
    try:
        os.replace(probe, moved)  # two mounts of one device refuse this too
    except OSError:
        return False
    finally:
        remove(probe)
        remove(moved)
    return True


def move_files(places: Mapping[str, str], within: str) -> None:
    """Move each file to its place, durably. Folders below `within` are made as they are needed."""
    if is_url(within):
        _copy_objects(filesystem(within), places)
        _remove_objects(filesystem(within), list(places))
        return
    for source, target in places.items():
        os.makedirs(os.path.dirname(target), exist_ok=True)
        patiently(os.replace, source, target)
    folders = {folder for target in places.values() for folder in Path(target).parents if folder.is_relative_to(within)}
    for folder in folders:
        syncing.sync_folder(str(folder))


def _copy_objects(system: fsspec.AbstractFileSystem, places: Mapping[str, str]) -> None:
    """The store copies them itself, so no data pass through here."""
    with ThreadPoolExecutor(COPIES_AT_ONCE) as pool:
        copies = [pool.submit(system.cp_file, source, target) for source, target in places.items()]
    for copy in copies:
        copy.result()


def write_json(location: str, document: Document) -> None:
    write_bytes(location, json.dumps(document, indent=1).encode(), durable=True)


def read_json(location: str) -> Any:
    """The document, or None if there is no such file."""
    try:
        return json.loads(patiently(filesystem(location).cat_file, location))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError as error:
        raise Damaged(f"{location} is damaged: it is not JSON ({error}).", location) from error


def strict_json(value: Document) -> Any:
    """The document with null for NaN and the infinities, which other programs' JSON readers refuse."""
    if isinstance(value, dict):
        return {name: strict_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
