"""Where a run may write. Nothing is overwritten unasked, and nothing that dtomo did not write is deleted."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from dtomo.errors import DtomoError
from dtomo.store import drafts, files, header, locking

# The names that dtomo gives to what it puts in an output, and in a scratch folder.
_MEMBERS = re.compile(r"\d+|block-\d+-\d+|mean|std|map|skewness|draws")
_ARRAY_FILES = re.compile(r"(.*/)?(zarr\.json|c(/\d+)*)(\.\w+\.partial)?")
_PARTIAL_HEADER = re.compile(r"zarr\.json\.\w+\.partial")
_SCRATCH_MEMBERS = re.compile(
    rf"(zarr|checkpoint)\.json(\.\w+\.partial)?|sinogram|striped|constants|blocks|slabs|steps|{re.escape(drafts.FOLDER)}"
)

DISK_IS_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
CANNOT_BE_USED = (errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENAMETOOLONG)

PICTURE_MARK = b"Software\0dtomo"  # the text chunk in a PNG that dtomo drew
_PICTURE_HEAD_BYTES = 256  # the mark lies within these


def check(output: str, *, overwrite: bool, resume: bool = False) -> header.Header | None:
    """The header of what is at `output`, if a run may take its place."""
    if not files.exists(output):
        files.require_folder_can_exist("The output", output)
        return None
    if not files.is_folder(output):
        raise DtomoError(f"{output} exists and is a file that dtomo will not replace. Choose another name.")
    found = header.peek(output)
    if found is None:
        # A run that was killed before it had written its first header leaves only its claim, and a partial file.
        names = [name for name in files.names_in(output) if name != drafts.FOLDER]
        names = [name for name in names if not _PARTIAL_HEADER.fullmatch(name) and not locking.is_claim(name)]
        if files.is_url(output):  # some servers go on listing a folder whose last object is gone
            names = sorted({path.partition("/")[0] for path in files.files_under(output)}.intersection(names))
        if names:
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


def members(output: str) -> list[str]:
    """The names of our arrays in a store, whole or not."""
    return [name for name in files.names_in(output) if _MEMBERS.fullmatch(name) and _is_zarr(f"{output}/{name}")]


def _is_zarr(member: str) -> bool:
    """A user's folder may be called "mean" too. One of ours that is half written or half deleted has no header."""
    if files.exists(f"{member}/zarr.json"):
        return True
    return files.is_folder(member) and all(map(_ARRAY_FILES.fullmatch, files.files_under(member)))


def clear(output: str) -> None:
    """Delete our arrays from a store. Whatever a user has put beside them stays."""
    partial_headers = filter(_PARTIAL_HEADER.fullmatch, files.names_in(output))
    for name in (*members(output), *partial_headers):
        files.remove(f"{output}/{name}")
    files.flush_names(f"{output}/zarr.json")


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
    files.remove(f"{folder}/zarr.json")
    files.flush_names(f"{folder}/zarr.json")
    drafts.clear(folder)
    for name in files.names_in(folder):
        if _SCRATCH_MEMBERS.fullmatch(name):
            files.remove(f"{folder}/{name}")
    files.flush_names(f"{folder}/zarr.json")  # or an old checkpoint could come back under a new header
    files.remove_if_empty(folder)


@contextmanager
def attempt_at(output: str, remedy: str) -> Iterator[None]:
    """Around the writing of `output`. What the storage refuses becomes a clear error, and leaves no empty folder."""
    existed = True
    try:
        existed = files.exists(output)
        yield
    except OSError as error:
        if error.errno in DISK_IS_FULL:
            raise DtomoError(f"The disk is full ({error.strerror}). Make room, and {remedy}.") from error
        if error.errno in CANNOT_BE_USED or isinstance(error, PermissionError):
            raise DtomoError(f"Cannot use {error.filename or output}: {error.strerror or error}.") from error
        raise
    finally:
        if not existed:
            files.remove_if_empty(output)


def picture_beside(output: str) -> str:
    """tooth.png for tooth.zarr, unless that is somebody else's picture."""
    stem = output.removesuffix(".zarr").removesuffix(".ome")
    name = files.with_ending(stem, ".png")
    number = 0
    while files.exists(name) and not _is_our_picture(name):
        number += 1
        name = files.with_ending(stem, f"-{number}.png")
    return name


def _is_our_picture(location: str) -> bool:
    if files.is_folder(location):
        return False
    return PICTURE_MARK in files.filesystem(location).cat_file(location, start=0, end=_PICTURE_HEAD_BYTES)
