"""Paths and URLs, treated alike."""

import json
import math
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec

from dtomo.errors import DtomoError


def is_url(location: str) -> bool:
    return "://" in location


def absolute(location: Any) -> str:
    """A name that means the same to a worker with another working directory."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise DtomoError(f"Expected a path or a URL, not {location!r}.")
    name = str(os.fspath(location)).removeprefix("file://")
    return name.rstrip("/") if is_url(name) else os.path.abspath(os.path.expanduser(name))


def filesystem(location: str) -> Any:
    protocol = location.partition("://")[0] if is_url(location) else "file"
    try:
        # Other processes write here too, so a remembered listing would lie.
        return fsspec.filesystem(protocol, **({"use_listings_cache": False} if is_url(location) else {}))
    except (ImportError, ValueError) as error:
        raise DtomoError(f"Cannot open {location}: {error}. For s3://, install dtomo's s3 extra.") from error


def exists(location: str) -> bool:
    return bool(filesystem(location).exists(location))


def is_folder(location: str) -> bool:
    return bool(filesystem(location).isdir(location))


def require_room_for_folder(name: str, location: str) -> None:
    for path in () if is_url(location) else (Path(location), *Path(location).parents):
        if os.path.isfile(path):
            raise DtomoError(f"{name} cannot be {location}, because {path} is a file.")


def names_in(folder: str) -> list[str]:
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


def write_json(location: str, document: Any) -> None:
    write_bytes(location, json.dumps(document, indent=1).encode(), durable=True)


def read_json(location: str) -> Any:
    """The document, or None if there is no such file."""
    try:
        return json.loads(filesystem(location).cat_file(location))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError as error:
        raise DtomoError(f"{location} is damaged: it is not JSON ({error}).") from error


def strict_json(value: Any) -> Any:
    """With null for NaN and the infinities, which other programs' JSON readers refuse."""
    if isinstance(value, dict):
        return {name: strict_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
