"""Zeiss Xradia's .txrm: an OLE file with a stream for each image and for each setting."""

from dataclasses import dataclass
from datetime import datetime
from posixpath import basename
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from dtomo.array_types import Region
from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames, check_size
from dtomo.scans.raw import Angles, PlacedFlats, RawScan, positive_or_none
from dtomo.scans.readers.extras import needing_extra
from dtomo.scans.readers.images import lab_images
from dtomo.store.ranged_files import open_binary

if TYPE_CHECKING:
    from olefile.olefile import OleDirectoryEntry, OleFileIO

SIGNATURE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
DATA_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
CONE_BEAM = 1  # as XrayGeometry. Microscopes with a zone plate have other numbers.
IMAGES_A_FOLDER = 100
DATE = "S40"
MICROMETER = 1e-3  # in millimeters


@dataclass(frozen=True)
class Stream:
    """A stream of an OLE file, as `runs` of (offset, length). A tiny one is kept as its `content`."""

    runs: tuple[tuple[int, int], ...] = ()
    content: bytes = b""

    def read(self, file: BinaryIO, start: int, stop: int) -> bytes:
        parts = [self.content[start:stop]]
        for offset, length in self.runs:
            if start < length and stop > 0:
                file.seek(offset + max(start, 0))
                parts.append(file.read(min(stop, length) - max(start, 0)))
            start -= length
            stop -= length
        return b"".join(parts)


class Directory:
    """Opening an OLE file reads its whole table of sectors. So that is done once, and workers get only `Stream`s."""

    def __init__(self, ole: "OleFileIO", location: str) -> None:
        self._ole = ole
        self._location = location
        self._entries: dict[str, OleDirectoryEntry] = {}
        for entry in ole.root.kids:
            self._add(entry, "")
        self._next_sector = np.asarray(ole.fat, np.int64)
        self._run_ends = np.flatnonzero(self._next_sector != np.arange(1, len(self._next_sector) + 1))

    def _add(self, entry: "OleDirectoryEntry", parent: str) -> None:
        path = parent + entry.name.lower()
        self._entries[path] = entry
        for kid in entry.kids:
            self._add(kid, f"{path}/")

    def size(self, path: str) -> int:
        """A stream's size in bytes, and zero if there is no such stream."""
        entry = self._entries.get(path.lower())
        return 0 if entry is None else entry.size

    def values(self, path: str, dtype: str) -> np.ndarray:
        """Empty if there is no such stream."""
        if not self.size(path):
            return np.empty(0, dtype)
        content = self._ole.openstream(path).read()
        return np.frombuffer(content, dtype, len(content) // np.dtype(dtype).itemsize)

    def stream(self, path: str) -> Stream:
        entry = self._entries[path.lower()]
        if entry.size < self._ole.minisectorcutoff:
            return Stream(content=self._ole.openstream(path).read())
        sector_bytes = self._ole.sectorsize
        runs: list[tuple[int, int]] = []
        sector = entry.isectStart
        missing = entry.size
        while missing > 0:
            place = np.searchsorted(self._run_ends, sector)
            if place >= len(self._run_ends) or len(runs) > len(self._run_ends):
                raise DtomoError(f"{self._location} is damaged: its stream {path} breaks off.")
            last = int(self._run_ends[place])
            length = min(missing, (last + 1 - sector) * sector_bytes)
            runs.append(((sector + 1) * sector_bytes, length))  # the header takes up one sector
            missing -= length
            sector = int(self._next_sector[last])
        return Stream(tuple(runs))


def recognises(head: bytes, size: int) -> bool:
    return head.startswith(SIGNATURE)


@dataclass(frozen=True)
class ImageStreams:
    location: str
    streams: tuple[Stream, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        images, rows, columns = region
        _, height, width = self.shape
        wanted = range(height)[rows]
        row_bytes = width * self.dtype.itemsize
        parts = []
        with open_binary(self.location) as file:
            for stream in self.streams[images]:
                content = stream.read(file, wanted.start * row_bytes, wanted.stop * row_bytes)
                if len(content) < len(wanted) * row_bytes:
                    raise DtomoError(f"{self.location} is cut short.")
                parts.append(np.frombuffer(content, self.dtype).reshape(-1, width)[:, columns])
        return np.stack(parts)


class _File:
    """What an open .txrm states."""

    def __init__(self, directory: Directory, location: str) -> None:
        self.directory = directory
        self.location = location
        if not directory.size("ImageInfo/ImageWidth"):
            raise DtomoError(f"{location} is an OLE file, as those of Office are, but not a scan of Zeiss's.")
        self.image_shape = self.integer("ImageInfo/ImageHeight"), self.integer("ImageInfo/ImageWidth")

    def integer(self, path: str, default: int = 0) -> int:
        return int(next(iter(self.directory.values(path, "<u4")), default))

    def floats(self, path: str) -> np.ndarray:
        return self.directory.values(path, "<f4").astype(np.float64)

    def for_each(self, path: str, count: int) -> np.ndarray | None:
        """A list may be longer than the scan, if that was cut short, and one number may stand for all."""
        values = self.floats(path)[:count]
        if len(values) not in (1, count) or not np.isfinite(values).all():
            return None
        return np.resize(values, count)

    def frames(self, paths: list[str], type_path: str) -> Frames:
        code = self.integer(type_path, self.integer("ImageInfo/DataType"))
        if code not in DATA_TYPES:
            raise DtomoError(f"{self.location} has {type_path} {code}, which dtomo does not know.")
        dtype = np.dtype(DATA_TYPES[code])
        shape = (len(paths), *self.image_shape)
        check_size(shape, self.location)
        for path in paths:
            if self.directory.size(path) != shape[1] * shape[2] * dtype.itemsize:
                raise DtomoError(f"{path} in {self.location} is not an image of {self.image_shape}, of {dtype.name}.")
        return Frames(ImageStreams(self.location, tuple(map(self.directory.stream, paths)), shape, dtype))

    def numbered(self, pattern: str) -> list[str]:
        """The streams of a series, as far as it goes."""
        paths: list[str] = []
        while True:
            path = pattern.format(folder=len(paths) // IMAGES_A_FOLDER + 1, image=len(paths) + 1)
            if not self.directory.size(path):
                return paths
            paths.append(path)


def read(location: str) -> RawScan:
    with needing_extra("zeiss", location):
        import olefile

    if location.lower().endswith(".txm"):
        raise DtomoError(f"{location} is a volume that was reconstructed already. The projections are in a .txrm.")
    with open_binary(location) as source, olefile.OleFileIO(source) as ole:
        file = _File(Directory(ole, location), location)
        frames = file.frames(file.numbered("ImageData{folder}/Image{image}"), "ImageInfo/DataType")
        scan = RawScan("Zeiss .txrm", basename(location), frames, files=[location])
        count = frames.shape[0]
        if count < file.integer("ImageInfo/NoOfImages"):
            scan.warn(
                f"{scan.name} holds {count} of the {file.integer('ImageInfo/NoOfImages')} images that were planned."
            )
        angles = file.for_each("ImageInfo/Angles", count)
        if angles is not None:
            scan.angles = Angles(angles, "deg", "ImageInfo/Angles")
        scan.exposures = positive_or_none(file.for_each("ImageInfo/ExpTimes", count))
        _set_geometry(scan, file)
        _set_shifts(scan, file)
        _set_flats(scan, file)
    return scan


def _set_geometry(scan: RawScan, file: _File) -> None:
    """The pixel is that at the axis, in micrometers. The distances are in millimeters, and the source's is negative."""
    count = scan.frames.shape[0]
    pixel = positive_or_none(file.floats("ImageInfo/PixelSize"))
    source = file.for_each("ImageInfo/StoRADistance", count)
    detector = file.for_each("ImageInfo/DtoRADistance", count)
    has_distances = source is not None and detector is not None and bool(source.all())
    is_cone = file.integer("ImageInfo/XrayGeometry", CONE_BEAM if has_distances else 0) == CONE_BEAM
    if pixel is None or (is_cone and not has_distances):
        scan.warn(f"{scan.name} lacks its pixel size or its distances. If it is a cone's, give them.")
        return
    pixel_at_axis = float(f"{pixel[0]:.7g}")  # without the stray digits of a float32
    scan.notices.append(f"Pixel size: {pixel_at_axis:g} micrometer at the axis, from ImageInfo/PixelSize.")
    if not is_cone:
        scan.pixel_size = pixel_at_axis
        scan.unit = "micrometer"
        scan.notices.append("Geometry: parallel, by ImageInfo/XrayGeometry.")
        return

    assert source is not None and detector is not None
    scan.turns_the_other_way = True
    scan.source_to_axis = float(np.median(abs(source)))
    scan.source_to_detector = scan.source_to_axis + float(np.median(abs(detector)))
    scan.pixel_size = pixel_at_axis * MICROMETER * scan.source_to_detector / scan.source_to_axis
    scan.unit = "millimeter"
    scan.notices.append("Distances: ImageInfo/StoRADistance and DtoRADistance.")
    change = (np.ptp(source) + np.ptp(detector)) / scan.source_to_axis
    if change * scan.frames.shape[2] > 1:  # half a pixel at the images' sides
        scan.warn(f"StoRADistance and DtoRADistance change by {change:.2%} during the scan. Their medians are used.")


def _set_shifts(scan: RawScan, file: _File) -> None:
    count, _, columns = scan.frames.shape
    shifts = [file.for_each(f"Alignment/{axis}-Shifts", count) for axis in "YX"]
    # The file says how far to move each image, which is the opposite of where it lies.
    lies = -np.stack([np.zeros(count) if values is None else values for values in shifts], axis=1)
    if lies.any():
        scan.shifts = lies
        scan.notices.append(f"Shifts: up to {abs(lies).max():.2f} pixels a view, from Alignment/X-Shifts and Y-Shifts.")
    for path in ("ReconSettings/CenterShift", "AutoRecon/CenterShift"):
        offset = file.for_each(path, 1)
        if offset is not None and offset.any():  # which is another such move
            lab_images.state_center(scan, (columns - 1) / 2 - float(offset[0]), path)
            return


def _set_flats(scan: RawScan, file: _File) -> None:
    if file.integer("ImageInfo/OriginalDataRefCorrected"):
        scan.notices.append(
            "The images were divided by their reference already, by ImageInfo/OriginalDataRefCorrected."
        )
        return
    several = file.numbered("MultiReferenceData/Image{image}")
    if several:
        group = "MultiReferenceData"
        frames = file.frames(several, f"{group}/DataType")
        places = _places(file, len(several), scan.frames.shape[0])
        scan.flats = [PlacedFlats(float(place), frames.take(places == place)) for place in np.unique(places)]
    elif file.directory.size("ReferenceData/Image"):
        group = "ReferenceData"
        scan.set_references("flats", [file.frames(["ReferenceData/Image"], f"{group}/DataType")])
    else:
        return
    scan.notices.append(f"Flats: {group}.")
    for path in (f"{group}/ImageInfo/ExpTimes", f"{group}/ExpTime"):
        exposures = positive_or_none(file.floats(path))
        if exposures is not None:
            scan.flat_exposure = float(exposures.mean())


def _places(file: _File, references: int, views: int) -> np.ndarray:
    """Where the references lie among the views: by their dates, or else evenly from before the first to the end."""
    try:
        of_views = _seconds(file.directory.values("ImageInfo/Date", DATE)[:views])
        of_references = _seconds(file.directory.values("MultiReferenceData/ImageInfo/Date", DATE)[:references])
        if (len(of_views), len(of_references)) == (views, references):
            return np.searchsorted(of_views, of_references) - 0.5
    except ValueError:  # dates of another form
        pass
    return np.linspace(-0.5, views - 0.5, references)


def _seconds(dates: np.ndarray) -> list[float]:
    texts = [bytes(date).partition(b"\0")[0].decode().partition(".")[0] for date in dates]
    return [(datetime.strptime(text, "%m/%d/%Y %H:%M:%S") - datetime.min).total_seconds() for text in texts]
