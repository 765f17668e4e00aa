"""GE's and Waygate's phoenix scanners: a .pca, tables of positions, and numbered TIFFs that are already corrected."""

from posixpath import basename, dirname, splitext

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames
from dtomo.scans.raw import Angles, RawScan
from dtomo.scans.readers.beside import listed
from dtomo.scans.readers.headers.angle_files import ANGLE_TITLES, column_by_image
from dtomo.scans.readers.headers.header_text import HeaderText, plain_head, text_at
from dtomo.scans.readers.images import lab_images
from dtomo.scans.readers.images.image_files import ImageSeries
from dtomo.scans.readers.images.lab_images import Binning, Numbered
from dtomo.scans.readers.images.naming import kind_of, series_in

SUFFIX = ".pca"
SLIGHT_TILT = 0.002  # whether in degrees or in radians, which the file does not say


def recognises(head: bytes, size: int) -> bool:
    words = plain_head(head)
    return b"[geometry]" in words and b"fdd=" in words and b"fod=" in words


def images_of(pca: HeaderText) -> Numbered:
    """The images that are named like the .pca or, if that was renamed, the series of the right length."""
    folder = dirname(pca.location)
    images = lab_images.numbered_images(folder, [splitext(pca.name)[0]])
    if images:
        return images
    count = pca["CT"].number("NumberImages", 0)
    fitting = [names for names in series_in(folder) if len(names) in (count, count + 1) and not kind_of(names[0])]
    if len(fitting) != 1:
        return {}
    return {number: f"{folder}/{name}" for number, name in enumerate(fitting[0], 1)}


def read(location: str) -> RawScan:
    pca = HeaderText(location)
    stem = splitext(pca.name)[0]
    count = pca["CT"].count("NumberImages")
    images = images_of(pca)
    lab_images.require_images(images, location, f"{stem}00001.tif")
    if 0 in images:  # the scanner counts from 1, and other programs may not
        images = {number + 1: image for number, image in images.items()}
    views = {number: image for number, image in images.items() if number <= count}
    if len(images) > len(views) + 1 or len(views) < 2:
        raise DtomoError(f"{location} lists {count} images, but those beside it are numbered up to {max(images)}.")

    scan = lab_images.lab_scan("GE phoenix .pca", f"{stem}*.tif", location, list(views.values()))
    if len(images) > len(views):  # the scanner takes one more at the end of the sector
        scan.with_closing_view = Frames(ImageSeries.of(list(images.values())))
    numbers = np.array(list(views))
    lab_images.warn_of_missing(scan, numbers - 1, count, pca.name)
    scan.angles = _angles(scan, pca, numbers)
    _set_geometry(scan, pca)
    if pca["Image"].number("FreeRay", 0) > 0:
        scan.open_beam = pca["Image"].number("FreeRay")
        scan.notices.append(f"The open beam is {scan.open_beam:g}, by FreeRay.")
    _read_the_path(scan, pca)
    return scan


def _table_beside(pca: HeaderText, suffix: str) -> str | None:
    folder = dirname(pca.location)
    wanted = f"{splitext(pca.name)[0]}{suffix}".lower()
    return next((f"{folder}/{name}" for name in listed(folder) if name.lower() == wanted), None)


def _angles(scan: RawScan, pca: HeaderText, numbers: np.ndarray) -> Angles:
    """The angles that were measured, or else those that were planned, or else even steps."""
    for suffix, title in ANGLE_TITLES.items():
        table = _table_beside(pca, suffix)
        if table is None:
            continue
        listed_angles = column_by_image(text_at(table), title, table)
        angles = np.array([listed_angles.get(number, np.nan) for number in numbers])
        if np.isfinite(angles).all() and np.ptp(angles) > 0:
            return Angles(angles, "deg", f"{title} in {basename(table)}")
        scan.warn(f"{basename(table)} is not used, since it does not give an angle of its own to each image.")
    step = pca["CT"].number("RotationSector", 360) / pca["CT"].count("NumberImages")
    return Angles(step * (numbers - 1), "deg", f"RotationSector and NumberImages in {pca.name}")


def _set_geometry(scan: RawScan, pca: HeaderText) -> None:
    geometry = pca["Geometry"]
    _, rows, columns = scan.frames.shape
    stated_shape = pca["Image"].count("DimY", rows), pca["Image"].count("DimX", columns)
    binning = Binning.of(scan, stated_shape)
    if binning is None:
        lab_images.warn_of_other_size(scan, stated_shape, pca.name)

    scan.source_to_axis = geometry.positive("FOD")
    scan.source_to_detector = geometry.positive("FDD")
    scan.notices.append(f"Distances: FOD and FDD in {pca.name}.")
    # The voxel takes in the binning of the detector and that of the software, and the detector's own size does not.
    if geometry.text("VoxelSizeX"):
        voxel = geometry.positive("VoxelSizeX")
        if not np.isclose(geometry.positive("VoxelSizeY", voxel), voxel, rtol=1e-3):
            raise DtomoError(f"{pca.location} has pixels that are not square. Describe it with a dtomo.VectorGeometry.")
        pixel = voxel * scan.source_to_detector / scan.source_to_axis
        origin = "VoxelSizeX times FDD / FOD"
    else:
        pixel = pca["Detector"].positive("PixelsizeX") * 2 ** min(pca["Detector"].number("Binning", 0), 8)
        origin = "PixelsizeX and Binning"
    scan.pixel_size = pixel * (binning.factor if binning else 1)
    scan.notices.append(f"Pixel size: {scan.pixel_size:.6g} millimeter, from {origin}.")
    if binning is None:
        return

    column = geometry.number("cx", (stated_shape[1] - 1) / 2) + geometry.number("CalibValue", 0)
    lab_images.state_center(scan, binning.place(column), f"cx and CalibValue in {pca.name}")
    row = binning.place(geometry.number("cy", (stated_shape[0] - 1) / 2))
    if 0 <= row <= rows - 1:
        lab_images.state_center_row(scan, row, "cy", otherwise=rows - 1 - row)
    else:
        scan.warn(f"{geometry.quoted('cy')} in {pca.name} lies outside the images, and is not used. See --center-row.")


def _read_the_path(scan: RawScan, pca: HeaderText) -> None:
    """Read a helix, and name the tilts, whose unit and sign no source gives."""
    plan = _table_beside(pca, ".pcj")
    heights = list(column_by_image(text_at(plan), "YS", plan).values()) if plan else []
    assert scan.pixel_size and scan.source_to_axis and scan.source_to_detector
    voxel = scan.pixel_size * scan.source_to_axis / scan.source_to_detector
    if heights and np.ptp(heights) > voxel:
        scan.leaves_the_circle = f"By YS in {plan} the sample rose by {np.ptp(heights):g} mm."
        steady = np.linspace(heights[0], heights[-1], len(heights))
        if abs(steady - heights).max() < voxel / 2:
            scan.rise = float(steady[1] - steady[0])
    if pca["Trajectory"].number("Active", 0) and not heights:
        scan.warn(f"{pca.name} has Active=1 under [Trajectory], but the scan is taken as a circle.")
    for name in ("DetectorRot", "Tilt"):
        tilt = abs(pca["Geometry"].number(name, 0))
        sentence = f"{pca['Geometry'].quoted(name)} in {pca.name} is not applied."
        if tilt > SLIGHT_TILT:
            scan.warn(f"{sentence} A run measures the axis's roll in the detector's plane, and no other.")
        elif tilt:
            scan.notices.append(sentence)
