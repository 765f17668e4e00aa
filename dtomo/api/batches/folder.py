"""A batch's folder: which volume belongs to which scan, and the two files that show how all have come out."""

import csv
import io
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain, count
from zipfile import BadZipFile

import numpy as np

from dtomo.api.batches.entries import Entry, judged
from dtomo.api.batches.finding import Found, is_one_scan
from dtomo.api.requests.origins import digest_of_a_scan
from dtomo.errors import DtomoError
from dtomo.legibility import one_line
from dtomo.pipeline.output.writing import preview_level
from dtomo.plot import contact_sheet
from dtomo.plot.images import middle_slices
from dtomo.scans.readers.beside import counting_order
from dtomo.store import files, header, outputs
from dtomo.store.credentials import without_credentials
from dtomo.store.header import Header
from dtomo.store.ranged_files import first_bytes
from dtomo.store.series import volumes_in

OWN = ".dtomo-batch"  # a folder of what spares time, and of the failures, which have no store
ORDER = ("suspect", "failed", "waiting", "ok")
COLUMNS = ("name", "status", "reason", "flag", "scan", "output", "center")
LARGEST_SIDE = 320  # of the level that the pictures are cut from
_FORMULA_SIGNS = ("=", "+", "-", "@")


class Folder:
    def __init__(self, location: str) -> None:
        self.location = location
        self.sheet = f"{location}/index.html"
        self.table = f"{location}/summary.csv"
        self._require_it_to_be_free()
        self.entries: dict[str, Entry] = {}  # by name, also of the scans that other batches were given
        self._scans: dict[str, str | None] = {}  # for each name that is taken, in lower case, the scan that has it
        self._slices: dict[str, list[np.ndarray]] = {}
        for name in files.names_in(location):
            if name.endswith(".zarr"):
                self._take_note_of(name.removesuffix(".zarr"))
        with suppress(files.Damaged):
            for entry in files.read_json(f"{location}/{OWN}/failed.json") or []:
                if files.exists(entry["scan"]):
                    self.entries[entry["name"]] = entry

    def _require_it_to_be_free(self) -> None:
        files.require_folder_can_exist("The folder for the volumes", self.location)
        if files.is_folder(self.location) and (is_one_scan(self.location) or header.peek(self.location)):
            raise DtomoError(f"{self.location} is a scan or a volume. The last argument is a folder for the volumes.")
        for location, mark in (self.sheet, contact_sheet.MARK), (self.table, ",".join(COLUMNS)):
            if files.exists(location) and (
                files.is_folder(location) or mark.encode() not in first_bytes(location, 256)
            ):
                raise DtomoError(f"{location} exists, and dtomo did not write it. Move it, or choose another folder.")

    def _take_note_of(self, name: str) -> None:
        stored = self.header_of(name)
        if stored and "origin" in stored:
            scan = stored["origin"].get("scan")
            self._scans[name.casefold()] = scan
            if scan and stored["complete"] and stored["format"] in ("volume", "series"):
                self.entries[name] = judged(name, scan, self.output(name), stored["summary"])

    def output(self, name: str) -> str:
        return files.with_ending(f"{self.location}/{name}", ".zarr")

    def header_of(self, name: str) -> Header | None:
        with suppress(files.Damaged):
            return header.peek(self.output(name))
        return None

    def names_for(self, scans: list[Found]) -> dict[str, str]:
        """For each location. A scan keeps the name that it has, and never takes that of another scan's volume."""
        had = {entry["scan"]: name for name, entry in self.entries.items()}
        wanted = Counter(name.casefold() for scan in scans for name in scan.names)
        taken = {name.casefold() for scan in scans if (name := had.get(without_credentials(scan.location)))}
        names = {}
        for scan in scans:
            name = had.get(without_credentials(scan.location))
            if name is None:
                own = [name for name in scan.names if wanted[name.casefold()] == 1]
                if not own:  # as for scan.h5 and scan.nxs
                    own = [scan.names[0], f"{scan.names[0]}_{scan.location.rpartition('.')[2][-8:].replace('/', '_')}"]
                numbered = (f"{scan.names[0]}_{number}" for number in count(2))
                name = next(
                    name
                    for name in chain(own, numbered)
                    if name.casefold() not in taken and self._is_free(name, scan.location)
                )
            taken.add(name.casefold())
            names[scan.location] = name
        return names

    def _is_free(self, name: str, location: str) -> bool:
        if self.output(name) == location:
            return False
        if name.casefold() not in self._scans or self._scans[name.casefold()] == without_credentials(location):
            return True
        stored = self.header_of(name)
        earlier = self._scans[name.casefold()]
        is_gone = earlier is not None and not files.exists(earlier)
        with suppress(OSError):  # a scan that was moved is the same scan
            return bool(is_gone and stored and stored["origin"].get("scan_digest") == digest_of_a_scan(location))
        return False

    def enter(self, entry: Entry) -> None:
        self.entries[entry["name"]] = entry
        self._scans[entry["name"].casefold()] = entry["scan"]
        self._slices.pop(entry["name"], None)

    def write(self, *, is_running: bool) -> None:
        # A volume that cannot be read must be known before the order is.
        slices = {name: self._slices_of(entry) for name, entry in self.entries.items()}
        entries = sorted(
            self.entries.values(), key=lambda one: (ORDER.index(one["status"]), counting_order(one["name"]))
        )
        tiles = [self._tile(entry, slices[entry["name"]]) for entry in entries]
        title = without_credentials(self.location).rpartition("/")[2]
        with outputs.attempt_at(self.location, remedy="run the batch again"):
            files.write_bytes(self.sheet, contact_sheet.page(title, tiles, reloads=is_running).encode())
            files.write_bytes(self.table, _table(entries))
            failures = [entry | {"action": "nothing"} for entry in entries if entry["status"] == "failed"]
            files.write_json(f"{self.location}/{OWN}/failed.json", failures)

    def _tile(self, entry: Entry, slices: list[np.ndarray]) -> contact_sheet.Tile:
        stored = self.header_of(entry["name"]) if slices else None
        picture = stored.get("summary", {}).get("picture") if stored else None
        texts = entry["name"], entry["status"], entry["reason"], entry["flag"], entry["scan"]
        return contact_sheet.Tile(*texts, slices, picture)

    def _slices_of(self, entry: Entry) -> list[np.ndarray]:
        name = entry["name"]
        if entry["status"] in ("failed", "waiting"):
            return []
        if name not in self._slices:
            try:
                self._slices[name] = self._cuts_through(name)
            except DtomoError as error:
                entry.update({"status": "failed", "reason": f"{error} Make it again with --overwrite."})
                entry["flag"] = "--overwrite"
                return []
        return self._slices[name]

    def _cuts_through(self, name: str) -> list[np.ndarray]:
        """A cut along z reads all of a level, so the cuts are kept for the next batch."""
        stored = header.read(self.output(name), "volume", "series")
        kept = files.with_ending(f"{self.location}/{OWN}/{name}", ".npz")
        run = stored.get("run", "")
        with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile):
            arrays = dict(np.load(io.BytesIO(files.filesystem(kept).cat_file(kept))))
            if arrays.pop("run") == run:
                return list(arrays.values())
        volumes = volumes_in(preview_level(self.output(name), LARGEST_SIDE))
        cuts = list(middle_slices(volumes[len(volumes) // 2]).values())
        content = io.BytesIO()
        np.savez(content, *cuts, run=run)
        files.write_bytes(kept, content.getvalue())
        return cuts


def _table(entries: Iterable[Entry]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(COLUMNS)
    for entry in entries:
        cells = {**entry, "flag": entry["flag"] and f"try {entry['flag']}"}  # or a spreadsheet would compute it
        writer.writerow(_as_text(cells[column]) for column in COLUMNS)
    # Without the mark, Excel takes UTF-8 for a code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _as_text(cell: object) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    text = "" if cell is None else one_line(cell)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_SIGNS) else text
