"""Replacing a finished store, so that at every moment there is a whole one.

The new store is written into a folder inside the old. Its complete header commits it, and all that follows is to
move its arrays up. Those steps can be taken again, so whoever finds them half done finishes them.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from dtomo.errors import DtomoError
from dtomo.store import drafts, files, header, locking, outputs


def folder_in(output: str) -> str:
    return f"{output}/.dtomo-replacement"


@contextmanager
def in_one_go(output: str) -> Iterator[str]:
    """The folder in which to write a store that cannot be resumed. Afterwards it stands at `output`."""
    with outputs.attempt_at(output, remedy="write it again with --overwrite"), locking.claimed(output) as claim:
        drafts.clear(output)
        finish(output)
        discard(output)
        stored = header.peek(output)
        if not stored or not stored.get("complete"):
            yield output
            return
        try:
            yield folder_in(output)
        except Exception:
            claim.require()
            discard(output)
            raise
        claim.require()
        finish(output)


def discard(output: str) -> None:
    """Delete a replacement that is not wanted, or what is left of one that has moved up."""
    replacement = folder_in(output)
    files.remove(f"{replacement}/zarr.json")  # first, since it vouches for the rest
    files.flush_names(f"{replacement}/zarr.json")
    files.remove(replacement)


def finish(output: str) -> None:
    """If a complete replacement is there, move it up. The caller holds the claim on `output`."""
    replacement = folder_in(output)
    new = header.peek(replacement)
    if not new or not new.get("complete"):
        return
    waiting = outputs.members(replacement)
    old_members = outputs.members(output)
    if in_the_way := set(waiting) & set(files.names_in(output)) - set(old_members):
        raise DtomoError(
            f"{output}/{min(in_the_way)} stands where the result belongs, and dtomo did not write it. "
            "Move it, and finish with --resume."
        )

    stored = header.peek(output)
    if stored == new and not waiting:  # a power cut in the last move has left the header in both places
        discard(output)
        return
    arriving = stored.get("arriving") if stored else None
    if arriving is None:
        arriving = waiting
        header.write(output, new["format"], complete=False, choices=new.get("choices", {}), arriving=arriving)
    for name in old_members:
        has_arrived = name in arriving and name not in waiting
        if not has_arrived:
            files.remove(f"{output}/{name}")
    for name in waiting:
        files.carry_over(f"{replacement}/{name}", f"{output}/{name}")
    files.carry_over(f"{replacement}/zarr.json", f"{output}/zarr.json")
    discard(output)


def settle(output: str) -> None:
    """Before `output` is read, finish a replacement that was cut off while it moved up."""
    stored = header.peek(output)
    if stored and "arriving" in stored:
        with locking.claimed(output):
            finish(output)
