"""Paths and URLs, treated alike."""

import json
import math
import os
import shutil
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec

from dtomo.array_types import Location
from dtomo.errors import DtomoError
from dtomo.store.records import Json

# What can be written as JSON. To a type checker, the values of a record that is a TypedDict are only objects.
Document = Json | Mapping[str, object] | Sequence["Document"]


def is_url(location: str) -> bool:
    return "://" in location


def absolute(location: Location) -> str:
    """A name that means the same to a worker with another working directory."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise DtomoError(f"Expected a path or a URL, not {location!r}.")
    name = str(os.fspath(location)).removeprefix("file://")
    if is_url(name):
        return name.rstrip("/")
    return os.path.abspath(os.path.expanduser(name))


def filesystem(location: str) -> fsspec.AbstractFileSystem:
    if not is_url(location):
        return fsspec.filesystem("file")
    protocol, _, _ = location.partition("://")
    try:
        # Other processes write here too, so a remembered listing would lie.
        return fsspec.filesystem(protocol, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise DtomoError(f"Cannot open {location}: {error}. For s3://, install dtomo's s3 extra.") from error


def exists(location: str) -> bool:
    return bool(filesystem(location).exists(location))


def is_folder(location: str) -> bool:
    return bool(filesystem(location).isdir(location))


def require_room_for_folder(name: str, location: str) -> None:
    """Refuse a place where a file stands in the way of the folder, or of one above it."""
    if is_url(location):
        return
    for path in (Path(location), *Path(location).parents):
        if os.path.isfile(path):
            raise DtomoError(f"{name} cannot be {location}, because {path} is a file.")


def names_in(folder: str) -> list[str]:
    """The sorted names of what a folder holds. One that does not exist holds nothing."""
    try:
        listed = filesystem(folder).ls(folder, detail=False)
    except FileNotFoundError:
        return []
    return sorted(name.rstrip("/").rpartition("/")[2] for name in listed)


def remove(location: str) -> None:
    """Delete a file or a tree, if it is there. A worker that was cut off may still be writing into it."""
    if is_url(location):
        with suppress(FileNotFoundError):
            filesystem(location).rm(location, recursive=True)
    elif os.path.isdir(location) and not os.path.islink(location):
        shutil.rmtree(location, ignore_errors=True)
    else:
        with suppress(FileNotFoundError):
            os.remove(location)


def write_bytes(location: str, content: bytes | memoryview, *, durable: bool = False) -> None:
    """Replace a file in one step: a reader sees all of the old content or all of the new."""
    if is_url(location):
        filesystem(location).pipe_file(location, bytes(content))
        return
    os.makedirs(os.path.dirname(location), exist_ok=True)
    partial = f"{location}.{uuid.uuid4().hex}.partial"
    try:
        with open(partial, "wb") as file:
            file.write(content)
        if durable:
            flush(partial)
        os.replace(partial, location)
    finally:
        with suppress(FileNotFoundError):
            os.remove(partial)


def flush(location: str) -> None:
    """Make a file outlive a power cut."""
    if not is_url(location):
        with open(location, "rb+") as file:
            os.fsync(file.fileno())


def write_json(location: str, document: Document) -> None:
    write_bytes(location, json.dumps(document, indent=1).encode(), durable=True)


def read_json(location: str) -> Any:
    """The document, or None if there is no such file."""
    try:
        return json.loads(filesystem(location).cat_file(location))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError as error:
        raise DtomoError(f"{location} is damaged: it is not JSON ({error}).") from error


def strict_json(value: Document) -> Any:
    """With null for NaN and the infinities, which other programs' JSON readers refuse."""
    if isinstance(value, dict):
        return {name: strict_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
