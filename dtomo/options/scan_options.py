"""The options of `open_scan`, which every function that takes a scan shares."""

import re
from collections.abc import Iterable, Mapping, Sequence
from math import isfinite
from numbers import Real
from typing import TYPE_CHECKING, Annotated, NamedTuple, SupportsIndex, TypedDict, cast

from dtomo.errors import DtomoError, one_of, positive_number, whole_number
from dtomo.options import parsers
from dtomo.options.option import Flag, Option, among, at_least

if TYPE_CHECKING:
    from dtomo.array_types import ArrayInput, Location
    from dtomo.geometry import Geometry

LARGEST_ROLL = 45  # degrees. Beyond it the axis is nearer to horizontal.

SIGNALS = ("counts", "transmission", "line-integrals")
ANGLE_UNITS = ("deg", "rad")
TILT_AXES = ("vertical", "horizontal")
DIRECTIONS = ("as-given", "reversed")

# "A:B", a slice, a range, a pair or one number, as Python counts: from 0, and without B.
Span = str | slice | range | Sequence[int | None] | SupportsIndex


def _finite(value: object) -> float | None:
    if getattr(value, "shape", None) == () and hasattr(value, "item"):  # a NumPy scalar, or an array without axes
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool) and isfinite(value):
        return float(value)
    return None


def roll_angle(name: str, value: object) -> float:
    degrees = _finite(value)
    if degrees is None or abs(degrees) > LARGEST_ROLL:
        raise DtomoError(
            f"{name} must be an angle from -{LARGEST_ROLL} to {LARGEST_ROLL} degrees, not {value!r}. "
            "For an axis that runs across the images, give --tilt-axis horizontal."
        )
    return degrees


def _pitch(name: str, value: object) -> float:
    if (pitch := _finite(value)) is None:
        raise DtomoError(f"{name} must be a length, not {value!r}.")
    return pitch


def _tip(name: str, value: object) -> float:
    degrees = _finite(value)
    if degrees is None or abs(degrees) >= 90:
        raise DtomoError(f"{name} must be the degrees by which the axis is tipped, between -90 and 90, not {value!r}.")
    return degrees


def polynomial_or_auto(name: str, value: object) -> tuple[float, ...] | str | None:
    """The coefficients of p, p², …, or "auto". True and False switch the search on and off."""
    if value is False:
        return None
    if value is True or (isinstance(value, str) and value == "auto"):
        return "auto"
    given = [value]
    if isinstance(value, Iterable) and not isinstance(value, str) and _finite(value) is None:
        given = list(value)
    coefficients = [number for number in map(_finite, given) if number is not None]
    if not given or len(coefficients) < len(given):
        raise DtomoError(f"{name} must be auto, or the coefficients of p, p², …, such as 1,0.1, not {value!r}.")
    if len(coefficients) == 1:
        return 1.0, coefficients[0]
    if coefficients[0] <= 0:
        raise DtomoError(
            f"{name} begins with the coefficient of p, which must be positive, not {coefficients[0]:g}. "
            "There is no constant term, since air stays zero."
        )
    return tuple(coefficients)


def values_by_name(name: str, value: object) -> dict[str, float]:
    """A mapping, or a text such as "tip=20,center=-1.5"."""
    pairs = value.items() if isinstance(value, Mapping) else [part.split("=") for part in str(value).split(",")]
    try:
        values = {str(key).strip().replace("_", "-"): _finite(float(number)) for key, number in pairs}
    except (TypeError, ValueError):
        values = {"": None}
    if None in values.values():
        raise DtomoError(f"{name} must be names with numbers, such as tip=20,center=-1.5, not {value!r}.")
    return {key: number for key, number in values.items() if number}


class RawFrames(NamedTuple):
    """How the numbers lie in files without a header that dtomo knows."""

    rows: int
    columns: int
    dtype: str = ""  # the files' size tells
    header_bytes: int = 0


def _raw_frames(name: str, value: object) -> RawFrames:
    parts = re.split(r"\s*[,x×]\s*", value.strip()) if isinstance(value, str) else value
    try:
        rows, columns, *more = (int(part) if str(part).isdecimal() else part for part in cast(Iterable[str], parts))
        dtype, header_bytes = *more, *("", 0)[len(more) :]
        sides = whole_number(name, rows), whole_number(name, columns)
        return RawFrames(*sides, getattr(dtype, "__name__", str(dtype)), whole_number(name, header_bytes, least=0))
    except (DtomoError, TypeError, ValueError):
        raise DtomoError(
            f"{name} must be rows and columns, and perhaps a type and a header's bytes, as in 1024,2048,uint16,512, "
            f"not {value!r}."
        ) from None


def _angle_unit(name: str, value: str) -> str:
    """An empty text leaves the choice open, as None does."""
    if not value:
        return value
    return one_of(name, value, ANGLE_UNITS)


def _dataset_of(what: str) -> Option:
    return Option(f"The dataset of the {what}, in HDF5 or Zarr.", flag=Flag("PATH"))


class ScanOptions(TypedDict, total=False):
    """Where the parts of a scan are, how it was taken, and how it is corrected."""

    geometry: Annotated[
        "Geometry | None",
        Option("A ParallelBeam, ConeBeam or VectorGeometry, in place of the angles and distances.", flag=None),
    ]

    # The angles
    angles: Annotated[
        "ArrayInput | Location | None",
        Option("The angle of each view: a file, a range such as 0:180, or an array.", flag=Flag("FILE|START:STOP")),
    ]
    endpoint: Annotated[bool, Option("The last image is at the end of the range of angles.", default=False)]
    angle_unit: Annotated[
        str | None,
        Option(
            "deg or rad, if the file and the span of the angles do not tell.", check=_angle_unit, flag=Flag("deg|rad")
        ),
    ]
    angle_rows: Annotated["Span | None", Option("Use only these of the listed angles.", flag=Flag("A:B"))]
    angle_column: Annotated[int | None, Option("The column of the angle file, from 0.")]

    # What the values are
    flats: Annotated[
        "ArrayInput | Location | None",
        Option("Open-beam images for the flat-field correction: a file, a folder or a pattern.", flag=Flag("F")),
    ]
    darks: Annotated[
        "ArrayInput | Location | None",
        Option("Dark fields, taken without the beam: a file, a folder or a pattern.", flag=Flag("F")),
    ]
    signal: Annotated[
        str | None,
        Option(
            "What the values are: counts, transmission or line-integrals.",
            check=among(SIGNALS),
            flag=Flag("counts|transmission|line-integrals"),
        ),
    ]

    raw_frames: Annotated[
        str | Sequence[int | str] | None,
        Option(
            "The shape of a frame in headerless .raw or .bin files, and perhaps its type and the bytes to skip.",
            check=_raw_frames,
            flag=Flag("ROWS,COLUMNS[,TYPE[,BYTES]]"),
        ),
    ]

    # Where things are in a tree of datasets
    data_path: Annotated[str | None, _dataset_of("frames")]
    flats_path: Annotated[str | None, _dataset_of("flats")]
    darks_path: Annotated[str | None, _dataset_of("darks")]
    angles_path: Annotated[str | None, _dataset_of("angles")]
    image_key_path: Annotated[str | None, _dataset_of("image keys")]

    # The instrument
    tilt_axis: Annotated[
        str | None,
        Option(
            "How the axis runs in the images: vertical or horizontal.",
            check=among(TILT_AXES),
            flag=Flag("vertical|horizontal"),
        ),
    ]
    pixel_size: Annotated[
        float | None,
        Option("The detector's pixel size, in the unit of the distances.", check=positive_number),
    ]
    unit: Annotated[
        str | None,
        Option("The unit of the pixel size: A, nm, um, mm, cm or m.", flag=Flag("A|nm|um|mm|cm|m")),
    ]
    source_to_axis: Annotated[
        float | None,
        Option("The distance from a cone's or fan's source to the axis.", check=positive_number),
    ]
    source_to_detector: Annotated[
        float | None,
        Option("The distance from a cone's or fan's source to the detector.", check=positive_number),
    ]
    center_row: Annotated[float | None, Option("The row that a cone's central ray meets.")]
    pitch: Annotated[
        float | None,
        Option(
            "Of a helical scan: the rise in one turn, in the unit of the pixel size.",
            check=_pitch,
            flag=Flag("P", float),
        ),
    ]
    laminography: Annotated[
        float | None,
        Option(
            "Degrees that the rotation axis is tipped towards the beam. 0 is ordinary tomography.",
            check=_tip,
            flag=Flag("DEGREES", float),
        ),
    ]
    direction: Annotated[
        str | None,
        Option(
            "The direction of rotation: as-given or reversed. Without it, both are tried for a cone.",
            check=among(DIRECTIONS),
            flag=Flag("as-given|reversed"),
        ),
    ]
    refine: Annotated[
        bool, Option("Fit the geometry to the data, and print the flags that give it again.", default=False)
    ]
    adjust: Annotated[
        str | Mapping[str, float] | None,
        Option(
            "Changes to the geometry in pixels and degrees, such as tip=20, as a warning or --refine names them.",
            check=values_by_name,
            flag=Flag("NAME=VALUE,..."),
        ),
    ]

    # The part of the scan that is used
    axes: Annotated[
        str | Sequence[str] | None,
        Option("The order in which the stack's axes are stored, such as row,view,column.", flag=Flag("A,B,C")),
    ]
    views: Annotated["Span | None", Option("Use only these views, and their angles.", flag=Flag("A:B[:STEP]"))]
    rows: Annotated["Span | None", Option("Use only these detector rows.", flag=Flag("A:B"))]
    columns: Annotated["Span | None", Option("Use only these detector columns.", flag=Flag("A:B"))]
    bin: Annotated[
        int, Option("Average squares of this many pixels a side.", default=1, check=at_least(1), flag=Flag("N"))
    ]

    # Corrections
    mend: Annotated[
        bool | None,
        Option(
            "Correct the faults that the checks can prove, such as dead pixels. On, except for line integrals.",
        ),
    ]
    remove_outliers: Annotated[bool, Option("Replace zingers, hot pixels and gamma spots.", default=False)]
    remove_rings: Annotated[bool, Option("Remove ring artefacts, which are stripes in the sinograms.", default=False)]
    paganin: Annotated[
        float | None,
        Option("Retrieve the phase by Paganin's filter, for this δ/β.", check=positive_number, flag=Flag("RATIO")),
    ]
    energy: Annotated[float | None, Option("The photons' energy in keV, for Paganin's filter.", check=positive_number)]
    propagation_distance: Annotated[
        float | None,
        Option("From the object to the detector in meters, for Paganin's filter.", check=positive_number),
    ]
    align: Annotated[
        bool, Option("Undo the stage's movement, by cross-correlation and projection matching.", default=False)
    ]
    roll: Annotated[
        float | None,
        Option(
            "The axis's tilt in the detector's plane, in degrees: positive if its column grows with the row. "
            "By default a run looks for it.",
            check=roll_angle,
            flag=Flag("DEGREES"),
        ),
    ]
    beam_hardening: Annotated[
        str | float | Sequence[float] | None,
        Option(
            "Undo cupping by a polynomial in the line integral p: its coefficients of p, p², …, "
            "or one number c for p + c p², or auto to find it from the views.",
            check=polynomial_or_auto,
            flag=Flag("auto|C1,C2,...", parsers.numbers_or_auto),
        ),
    ]
