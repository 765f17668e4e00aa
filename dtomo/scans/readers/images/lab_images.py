"""What the readers of laboratory scanners share: the numbered images that a header describes."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from posixpath import basename

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames
from dtomo.scans.raw import RawScan
from dtomo.scans.readers.beside import listed
from dtomo.scans.readers.images.image_files import ImageSeries
from dtomo.scans.readers.images.naming import images_among, in_best_format, some_of

Numbered = dict[int, str]  # the locations of images, in the order of their numbers


def numbered_images(folder: str, prefixes: Iterable[str]) -> Numbered:
    """The images named by the first prefix that has any, and a number. Previews and slices have more than that."""
    names = images_among(listed(folder))
    for prefix in filter(None, prefixes):
        pattern = re.compile(rf"{re.escape(prefix)}[_ -]?(\d{{1,18}})\.\w+", re.IGNORECASE)
        matches = [match for match in map(pattern.fullmatch, names) if match]
        best = set(in_best_format([match[0] for match in matches]))
        matches = [match for match in matches if match[0] in best]
        if prefix[-1].isdigit() and matches:  # behind scan1, the images of scan10 have one more digit
            lengths = Counter(len(match[1]) for match in matches)
            if any(match[1].startswith("0") for match in matches):
                matches = [match for match in matches if len(match[1]) == min(lengths)]
        if matches:
            return dict(sorted((int(match[1]), f"{folder}/{match[0]}") for match in matches))
    return {}


def lab_scan(format_name: str, name: str, header: str, images: list[str]) -> RawScan:
    """Counts, with lengths in millimeters."""
    folder = images[0].rpartition("/")[0]
    frames = Frames.of(ImageSeries.of(images), folder)
    scan = RawScan(format_name, name, frames, signal="counts", unit="millimeter", files=[header, *images])
    scan.notices.append(f"Frames: {basename(images[0])} to {basename(images[-1])} in {folder}.")
    others = sorted({f"{folder}/{image}" for image in images_among(listed(folder))} - set(images))
    if others:
        scan.notices.append(f"Images that are no views of {basename(header)}: {some_of(list(map(basename, others)))}.")
    return scan


def require_images(images: Numbered, header: str, example: str) -> None:
    if len(images) < 2:
        raise DtomoError(f"{header} describes projections named like {example}, but they do not lie beside it.")


def warn_of_missing(scan: RawScan, numbers: np.ndarray, expected: int, header: str) -> None:
    """`numbers` count from 0. Each image's number gives its angle, so that a lost one does not move the others."""
    if len(numbers) < expected or numbers[-1] + 1 > len(numbers):
        scan.warn(
            f"{header} lists {expected} images, but {len(numbers)} are there. "
            "Each is placed at the angle that its number stands for."
        )


@dataclass(frozen=True)
class Binning:
    """How many of the pixels that a header counts, along a side, make one of the images."""

    factor: int = 1

    @classmethod
    def of(cls, scan: RawScan, stated_shape: tuple[int, int]) -> "Binning | None":
        """None if the images are neither of the stated shape nor binned from it."""
        _, rows, columns = scan.frames.shape
        factor = round(stated_shape[1] / columns)
        # What does not fill a last bin may have been dropped, or kept.
        if factor < 1 or abs(np.array(stated_shape) / factor - (rows, columns)).max() >= 1:
            return None
        if factor > 1:
            scan.notices.append(
                f"The images are taken as binned by {factor}: the header has {stated_shape[1]} columns."
            )
        return cls(factor)

    def place(self, pixel: float) -> float:
        """Where a row or a column of the header lies in the images."""
        return (pixel - (self.factor - 1) / 2) / self.factor


def warn_of_other_size(scan: RawScan, stated_shape: tuple[int, int], header: str) -> None:
    scan.warn(
        f"{header} describes images of {stated_shape}, but they are of {scan.frames.shape[1:]}. They are taken as "
        "cut from its middle. If they were scaled, give --pixel-size, and if cut elsewhere, --center-row."
    )


def state_center(scan: RawScan, column: float, origin: str) -> None:
    """An axis that is in the middle was not measured, and one outside the images cannot be meant."""
    columns = scan.frames.shape[2]
    if not 0 <= column <= columns - 1:
        scan.warn(f"By {origin} the axis is in column {column:.6g}, outside the images. That is not used.")
    elif abs(column - (columns - 1) / 2) > 1e-6:
        scan.center = column
        scan.other_signs[origin] = {"center": columns - 1 - 2 * column}
        scan.notices.append(f"The axis is stated to be in column {column:.2f}, by {origin}. A run tests that.")


def state_center_row(scan: RawScan, row: float, origin: str, *, otherwise: float) -> None:
    """`otherwise` is the row if the header counts the other way."""
    scan.center_row = row
    if row != (scan.frames.shape[1] - 1) / 2:
        scan.notices.append(f"The source is level with row {row:g}, by {origin}. A run tests that.")
    if otherwise != row:
        scan.other_signs[origin] = {"center-row": otherwise - row}
