"""What every store of ours carries: its kind, its format version, and whether it is complete."""

from typing import Any

from dtomo.errors import DtomoError
from dtomo.store import files
from dtomo.version import __version__

FORMAT_VERSIONS = {"volume": 1, "solution": 1, "matrix": 1, "sinogram": 1, "posterior": 1, "scratch": 1}


def write(store: str, kind: str, *, complete: bool, ome: Any = None, **fields: Any) -> None:
    header = {"format": kind, "version": FORMAT_VERSIONS[kind], "complete": complete, "written_by": __version__}
    attributes = {"dtomo": header | fields} | ({"ome": ome} if ome else {})
    files.write_json(f"{store}/zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": attributes})


def peek(store: str) -> dict[str, Any] | None:
    """The header, or None if dtomo did not write `store`."""
    document = files.read_json(f"{store}/zarr.json")
    attributes = document.get("attributes") if isinstance(document, dict) else None
    header = attributes.get("dtomo") if isinstance(attributes, dict) else None
    return header if isinstance(header, dict) and "format" in header else None


def read(store: str, *kinds: str, complete: bool = True) -> dict[str, Any]:
    """The header of a store that this version can use."""
    if not files.exists(store):
        raise DtomoError(f"{store} does not exist.")
    header = peek(store)
    if header is None or header["format"] not in kinds:
        found = f"holds a {header['format']}" if header else "was not written by dtomo"
        raise DtomoError(f"{store} is not a dtomo {kinds[0]}: it {found}.")
    if header.get("version") not in range(1, FORMAT_VERSIONS[header["format"]] + 1):
        raise DtomoError(
            f"{store} has format version {header.get('version')}, from dtomo {header.get('written_by')}. "
            f"This is dtomo {__version__}: upgrade it."
        )
    if complete and not header.get("complete"):
        remedy = "Write it again." if header["format"] == "matrix" else "Finish it with --resume."
        raise DtomoError(f"{store} is incomplete: the run that was writing it did not end. {remedy}")
    return header
