"""What every store of ours carries: its kind, its format version, and whether it is complete."""

from collections.abc import Sequence
from typing import TypedDict, Unpack, cast

from dtomo.errors import DtomoError
from dtomo.store import files
from dtomo.store.credentials import without_credentials
from dtomo.store.records import Choices, Decisions, Json, Origin, Summary
from dtomo.version import __version__

FORMAT_VERSIONS = {"volume": 1, "series": 1, "solution": 1, "matrix": 1, "sinogram": 1, "posterior": 1, "scratch": 1}


class HeaderFields(TypedDict, total=False):
    """What a header holds beside its own four fields. docs/formats.md says which kind of store has which."""

    choices: Choices
    summary: Summary
    origin: Origin
    scratch: str  # where an incomplete run keeps its work
    progress: Decisions
    run: str  # ties an output to the scratch folder of the run that writes it
    arriving: Sequence[str]  # the arrays that are taking the place of an earlier output's

    shape: Sequence[int]
    dtype: str
    row_edges: Sequence[int]
    column_edges: Sequence[int]
    blocks: Sequence[Sequence[int]]
    rays_per_view: int | None
    view_ranks: Sequence[int] | None
    image_shape: Sequence[int] | None


class Header(HeaderFields):
    format: str
    version: int
    complete: bool
    written_by: str


def write(store: str, kind: str, *, complete: bool, ome: Json = None, **fields: Unpack[HeaderFields]) -> None:
    header = {"format": kind, "version": FORMAT_VERSIONS[kind], "complete": complete, "written_by": __version__}
    write_group(store, {"dtomo": header | fields}, ome)


def write_group(location: str, attributes: dict[str, object], ome: Json = None) -> None:
    if ome:
        attributes = attributes | {"ome": ome}
    group = {"zarr_format": 3, "node_type": "group", "attributes": without_credentials(attributes)}
    files.write_json(f"{location}/zarr.json", group)


def peek(store: str) -> Header | None:
    """The header, or None if dtomo did not write `store`."""
    found = files.read_json(f"{store}/zarr.json")
    for key in ("attributes", "dtomo"):
        if not isinstance(found, dict):
            return None
        found = found.get(key)
    if isinstance(found, dict) and "format" in found:
        return cast(Header, found)
    return None


def read(store: str, *kinds: str, complete: bool = True) -> Header:
    """The header of a store that this version can use."""
    if not files.exists(store):
        raise DtomoError(f"{store} does not exist.")
    header = peek(store)
    if header is None:
        raise DtomoError(f"{store} is not a dtomo {kinds[0]}: it was not written by dtomo.")
    if header["format"] not in kinds:
        raise DtomoError(f"{store} is not a dtomo {kinds[0]}: it holds a {header['format']}.")
    if header.get("version") not in range(1, FORMAT_VERSIONS[header["format"]] + 1):
        raise DtomoError(
            f"{store} has format version {header.get('version')}, from dtomo {header.get('written_by')}. "
            f"This is dtomo {__version__}: upgrade it."
        )
    if complete and not header.get("complete"):
        remedy = "Write it again." if header["format"] == "matrix" else "Finish it with --resume."
        raise DtomoError(f"{store} is incomplete: the run that was writing it did not end. {remedy}")
    return header
