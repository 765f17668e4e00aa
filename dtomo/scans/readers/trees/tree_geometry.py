"""What a tree of datasets says about the instrument: its pixels, its distances, and a flipped detector."""

from posixpath import basename, dirname
from typing import NamedTuple

import numpy as np

from dtomo.scans.raw import RawScan
from dtomo.scans.readers.trees.tree_fields import Field, Fields
from dtomo.store.units import METERS, length_unit, text_of

# Both from the most telling name to the least. A pixel's height has y for x.
_PIXEL_AT_SAMPLE = ("sample/x_pixel_size", "x_magnified_pixel_size", "actual_pixel_size_x", "objective/resolution")
_PIXEL_OF_CAMERA = ("x_pixel_size", "pixel_size_x", "pixel_size")

# A source is too near for parallel rays if it magnifies by more than this, or moves the object's rim by a pixel.
SLIGHT_MAGNIFICATION = 1.05
UNSEEN_MAGNIFICATION = 1.01


class _Pixel(NamedTuple):
    width: float
    height: float
    unit: str
    is_at_sample: bool


def set_lengths(scan: RawScan, fields: Fields) -> None:
    pixel = _stated_pixel(scan, fields)
    if pixel is not None:
        scan.pixel_size = pixel.width
        scan.unit = pixel.unit
        if not np.isclose(pixel.height, pixel.width, rtol=1e-3, atol=0):
            scan.pixel_height = pixel.height
    _set_source(scan, fields, pixel)


def _stated_pixel(scan: RawScan, fields: Fields) -> _Pixel | None:
    """The stated pixel size. Only a number with a known unit counts: files hold dummies and even UUIDs here."""
    at_sample = fields.numbers(*_PIXEL_AT_SAMPLE)
    stated = at_sample + fields.numbers(*_PIXEL_OF_CAMERA) + _hyperspys(fields)
    width = next((field for field in stated if field.value > 0 and field.meters), None)
    if width is None:
        for field in [field for field in stated if field.value > 0 and field.value != 1][:1]:
            scan.notices.append(f"{field} has no unit of length, and is not used. See --pixel-size and --unit.")
        return None

    origin = str(width)
    height = _height_of(width, fields)
    if height.meters != width.meters:
        origin += f" and {height}"
    across = down = 1.0
    if width not in at_sample:
        optics = fields.positive("objective/magnification", "camera_objective", "detector/magnification")
        binning_x = fields.positive("detector/(binning_x|x_binning)")
        binning_y = fields.positive("detector/(binning_y|y_binning)") or binning_x
        if binning_x and binning_y and (binning_x.value, binning_y.value) != (1, 1):
            across = binning_x.value
            down = binning_y.value
            origin += f", times {binning_x}"
        if optics and optics.value != 1:
            across /= optics.value
            down /= optics.value
            origin += f", over {optics}"

    unit = length_unit(width.unit)
    assert unit and width.meters and height.meters
    if unit == "meter":  # NeXus's habit, which would give values near 1e-6 or 1e6
        unit = "micrometer"
    # Without the stray digits of a float32.
    sides = [float(f"{meters / METERS[unit]:.7g}") for meters in (width.meters * across, height.meters * down)]
    scan.notices.append(f"Pixel size: {sides[0]:g} {unit}, from {origin}.")
    return _Pixel(sides[0], sides[1], unit, is_at_sample=width in at_sample)


def _hyperspys(fields: Fields, axis: int = 2) -> list[Field]:
    path = f"{dirname(fields.data)}/axis-{axis}"
    attributes = fields.tree.groups.get(path, {})
    if "scale" not in attributes:
        return []
    return [Field(f"{path}/scale", float(attributes["scale"]), text_of(attributes.get("units")))]


def _height_of(width: Field, fields: Fields) -> Field:
    """The field beside it that has y for x, or else the width itself."""
    name = "_".join("y" if word == "x" else word for word in basename(width.path).split("_"))
    heights = [field for field in fields.numbers(name) if dirname(field.path) == dirname(width.path)]
    if name == "scale":
        heights = _hyperspys(fields, axis=1)
    for height in heights:
        height = height._replace(unit=height.unit or width.unit)
        if height.value > 0 and height.meters:
            return height
    return width


def _set_source(scan: RawScan, fields: Fields, pixel: _Pixel | None) -> None:
    """Both distances count from the sample, and the source's is negative."""
    source = fields.number("source/distance")
    detector = fields.number("detector/distance", "sample/detector_distance", "sample_detector_distance")
    if source is None or source.value == 0:
        return
    if pixel is None or source.meters is None or detector is None or detector.meters is None:
        is_far = source.meters is not None and abs(source.meters) > 10  # as at a synchrotron
        sentence = (
            f"The rays are taken as parallel: {source} needs the detector's distance and a pixel size, with units."
        )
        scan.notices.append(
            sentence if is_far else f"Warning: {sentence} For a cone, give --source-to-axis and the rest."
        )
        return

    source_to_axis = abs(source.meters) / METERS[pixel.unit]
    source_to_detector = source_to_axis + abs(detector.meters) / METERS[pixel.unit]
    magnification = source_to_detector / source_to_axis
    at_axis = pixel.width if pixel.is_at_sample else pixel.width / magnification
    rim_shift = (scan.frames.shape[2] / 2) ** 2 * at_axis / source_to_axis  # in pixels
    if magnification > SLIGHT_MAGNIFICATION or rim_shift > 1:
        scan.source_to_axis = source_to_axis
        scan.source_to_detector = source_to_detector
        _scale_pixel(scan, at_axis * magnification / pixel.width)
        scan.notices.append(f"Distances: {source}, and {detector}.")
        return
    sentence = f"The rays are taken as parallel: with {source}, a cone's differ by {rim_shift:.1g} pixels."
    if magnification > UNSEEN_MAGNIFICATION and not pixel.is_at_sample:
        _scale_pixel(scan, 1 / magnification)
        sentence += f" The pixel size is divided by their magnification, {magnification:.4g}."
    scan.notices.append(sentence)


def _scale_pixel(scan: RawScan, factor: float) -> None:
    scan.pixel_size = scan.pixel_size and scan.pixel_size * factor
    scan.pixel_height = scan.pixel_height and scan.pixel_height * factor


def set_flips(scan: RawScan, fields: Fields) -> None:
    """Set the detector's flips, as older files state them, or else as half turns of the detector."""
    identity = fields.tree.datasets[fields.data].identity
    groups = {dirname(path) for path, dataset in fields.tree.datasets.items() if dataset.identity == identity}
    turns = [field for field in fields.numbers(r"transformations/\w+") if dirname(dirname(field.path)) in groups]
    flags = [field for field in fields.numbers("[xy]_flipped") if dirname(field.path) in groups]
    mirrored = [field.path for field in flags if field.value and basename(field.path) == "x_flipped"]
    upside_down = [field.path for field in flags if field.value and basename(field.path) == "y_flipped"]
    if turns:
        mirrored, upside_down = _half_turns(scan, fields, turns)
    if len(mirrored) % 2:
        scan.is_mirrored = True
        scan.notices.append(f"Left and right are swapped on the detector, by {mirrored[0]}, which is undone.")
    if len(upside_down) % 2:
        scan.is_upside_down = True
        scan.notices.append(f"The frames are turned upside down, by {upside_down[0]}. Rows count after that.")


def _half_turns(scan: RawScan, fields: Fields, turns: list[Field]) -> tuple[list[str], list[str]]:
    """The paths of those that swap left and right, and of those that swap top and bottom."""
    # NeXus has the beam along z, and y up. ESRF's older files have the beam along x and z up, and list ry and rz.
    names = {basename(field.path) for field in turns}
    is_declared = any("NeXus_Coordinate_System" in attributes for attributes in fields.tree.groups.values())
    is_esrfs = "rz" in names and "rx" not in names and not is_declared
    horizontal, vertical, beam = (1, 2, 0) if is_esrfs else (0, 1, 2)

    mirrored = []
    upside_down = []
    for field in turns:
        attributes = fields.tree.datasets[field.path].attributes
        if field.value == 0 or text_of(attributes.get("transformation_type", "rotation")) != "rotation":
            continue
        if basename(field.path) == "gravity":
            continue
        degrees = np.degrees(field.value) if field.unit.lower().startswith("rad") else field.value
        by_name = [basename(field.path) == f"r{axis}" for axis in "xyz"]
        about = np.flatnonzero(np.ravel(attributes.get("vector", by_name)))
        if abs(abs(degrees) - 180) > 0.01 or len(about) != 1:
            scan.warn(f"{field} turns the detector, and is not applied. See --roll and --tilt-axis.")
            continue
        if about[0] in (vertical, beam):
            mirrored.append(field.path)
        if about[0] in (horizontal, beam):
            upside_down.append(field.path)
    return mirrored, upside_down


def name_the_rest(scan: RawScan, fields: Fields) -> None:
    axis = fields.number("x_rotation_axis_pixel_position", "estimated_cor_from_motor", "rotation_axis(_location)?")
    if axis and axis.value:
        scan.notices.append(f"{axis} is not used: a run finds the axis from the views.")
    for tilt in fields.numbers(r"sample(_motor_stack)?(/setup)?/(sample_)?(pitch|roll|tilt)", "lamino(graphy)?_angle"):
        if abs(tilt.value) > 1:
            scan.warn(
                f"{tilt} is not applied. If the axis is tilted so, describe the scan with a dtomo.VectorGeometry."
            )
