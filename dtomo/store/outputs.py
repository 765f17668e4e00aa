"""Where a run may write. Nothing is overwritten unasked, and nothing that dtomo did not write is deleted."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dtomo.errors import DtomoError
from dtomo.store import files, header

# The names that dtomo gives to what it puts in an output, and in a scratch folder.
_MEMBERS = re.compile(r"\d+|block-\d+-\d+|mean|std|map|skewness|draws|zarr\.json\.\w+\.partial")
_SCRATCH_MEMBERS = re.compile(r"(zarr|checkpoint)\.json(\.\w+\.partial)?|sinogram|striped|constants|blocks")

PICTURE_MARK = b"Software\0dtomo"  # the text chunk in a PNG that dtomo drew
_PICTURE_HEAD_BYTES = 256  # the mark lies within these


def check(output: str, *, overwrite: bool, resume: bool = False) -> header.Header | None:
    """The header of what is at `output`, if a run may take its place."""
    if not files.exists(output):
        return None
    if not files.is_folder(output):
        raise DtomoError(f"{output} exists and is a file that dtomo will not replace. Choose another name.")
    found = header.peek(output)
    if found is None:
        names = files.names_in(output)
        # A run that was killed while it wrote its first header leaves only a partial file.
        if not all(name.endswith(".partial") for name in names):
            raise DtomoError(
                f"{output} exists and holds files that dtomo did not write, such as {names[0]}. "
                "It will not be replaced, even with --overwrite. Choose another name."
            )
        return None
    if not (overwrite or resume):
        if found.get("complete") or found["format"] == "matrix":  # a matrix cannot be resumed
            raise DtomoError(f"{output} already exists. Replace it with --overwrite, or choose another name.")
        raise DtomoError(
            f"{output} exists and is incomplete. If no run is still writing it, "
            "finish it with --resume, or start again with --overwrite."
        )
    return found


def clear(output: str) -> None:
    """Delete our arrays from a store. Whatever a user has put beside them stays."""
    for name in files.names_in(output):
        if not _MEMBERS.fullmatch(name):
            continue
        # A user's folder may be called "mean" too, but it would not be Zarr.
        if name.endswith(".partial") or files.exists(f"{output}/{name}/zarr.json"):
            files.remove(f"{output}/{name}")


def check_scratch(folder: str) -> None:
    """Refuse a scratch folder that is somebody else's."""
    if files.is_folder(folder):
        has_strangers = not all(_SCRATCH_MEMBERS.fullmatch(name) for name in files.names_in(folder))
        is_taken = has_strangers and not header.peek(folder)
    else:
        is_taken = files.exists(folder)
    if is_taken:
        raise DtomoError(
            f"{folder} is needed as scratch space, and dtomo did not write it. Move it, or give --scratch."
        )


def remove_scratch(folder: str) -> None:
    """Delete what dtomo put in a scratch folder, and the folder too if that was all."""
    # The header goes first, so that a half-deleted folder is never resumed from.
    for name in sorted(files.names_in(folder), key=lambda name: name != "zarr.json"):
        if _SCRATCH_MEMBERS.fullmatch(name):
            files.remove(f"{folder}/{name}")
    remove_if_empty(folder)


def remove_if_empty(folder: str) -> None:
    if not files.is_url(folder):
        with suppress(OSError):
            os.rmdir(folder)


@contextmanager
def locked(output: str) -> Iterator[None]:
    """Keep other processes from the same output. The lock dies with its holder. Object stores have none."""
    if files.is_url(output) or os.name != "posix":
        yield
        return
    import fcntl

    os.makedirs(output, exist_ok=True)
    descriptor = os.open(output, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DtomoError(
                f"Another run is writing {output}. Wait for it, cancel it, or choose another name."
            ) from None
        except OSError:
            pass  # a file system without locks
        yield
    finally:
        os.close(descriptor)


def picture_beside(output: str) -> str:
    """tooth.png for tooth.zarr, unless that is somebody else's picture."""
    stem = output.removesuffix(".zarr").removesuffix(".ome")
    name = f"{stem}.png"
    number = 0
    while files.exists(name) and not _is_our_picture(name):
        number += 1
        name = f"{stem}-{number}.png"
    return name


def _is_our_picture(location: str) -> bool:
    if files.is_folder(location):
        return False
    return PICTURE_MARK in files.filesystem(location).cat_file(location, 0, _PICTURE_HEAD_BYTES)
