"""The options that say what becomes of a result."""

from collections.abc import Mapping
from math import isfinite
from typing import TYPE_CHECKING, Annotated, TypedDict

from dtomo.errors import DtomoError, positive_number
from dtomo.options import parsers
from dtomo.options.option import Flag, Option, at_least

if TYPE_CHECKING:
    from collections.abc import Sequence

    from numpy.typing import ArrayLike

    from dtomo.options.scan_options import Span

# It changes what a function returns, so it stands in each signature by name.
DryRun = Annotated[bool, Option("Give the plan, and run nothing.", False)]


def _gain_and_bias(name: str, value: object) -> tuple[float, float]:
    """Of the straight line through the two pairs."""
    pairs = value.items() if isinstance(value, Mapping) else [pair.split("=") for pair in str(value).split(",")]
    try:
        (measured, wanted), (other_measured, other_wanted) = ((float(a), float(b)) for a, b in pairs)
        gain = (other_wanted - wanted) / (other_measured - measured)
    except (TypeError, ValueError, ZeroDivisionError):
        gain = 0.0
    if not gain or not isfinite(gain):
        raise DtomoError(f"{name} must map two different values to two others, as in 0=-1000,0.02=0, not {value!r}.")
    return gain, wanted - gain * measured


def _sides(name: str, value: "ArrayLike") -> list[float]:
    import numpy as np

    if np.shape(value) not in ((), (1,), (3,)):
        raise DtomoError(f"{name} must be one size, or one for each of z, y and x, not {value!r}.")
    return [positive_number(name, side) for side in np.broadcast_to(value, 3).tolist()]


class OverwriteOption(TypedDict, total=False):
    overwrite: Annotated[bool, Option("Replace an earlier output.", False)]


class OutputOptions(OverwriteOption, total=False):
    resume: Annotated[bool, Option("Go on with an interrupted run.", False)]


class ExportOptions(OverwriteOption, total=False):
    format: Annotated[
        str | None,
        Option(
            "tiff, mrc, hdf5, nrrd, nifti, raw, dicom, or tiffs for a TIFF a slice. By default the name tells.",
            flag=Flag("FORMAT"),
        ),
    ]
    dtype: Annotated[
        str,
        Option(
            "float32, uint16, int16, uint8 or int8. DICOM has no floats, and takes uint16.",
            "float32",
            flag=Flag("TYPE"),
        ),
    ]
    window: Annotated[
        "str | Sequence[float | str] | None",
        Option(
            "The values that an integer type spans, or percentiles as in 0.1%:99.9%. By default all.",
            flag=Flag("LOW:HIGH", parsers.window),
        ),
    ]
    level: Annotated[
        int,
        Option("Write this smaller level of the volume. Each one halves the sides.", 0, at_least(0), flag=Flag("N")),
    ]
    region: Annotated[
        "str | Sequence[Span | None] | None",
        Option(
            "Write only this box, such as 100:200,:,300:700. It counts the full volume's voxels, at every level.",
            flag=Flag("Z,Y,X"),
        ),
    ]
    calibrate: Annotated[
        "str | Mapping[float, float] | None",
        Option(
            "Map two measured values to two wanted ones, as air and water to Hounsfield units by 0=-1000,0.02=0.",
            check=_gain_and_bias,
            flag=Flag("A=a,B=b"),
        ),
    ]
    voxel_size: Annotated[
        "ArrayLike | None",
        Option(
            "Of an array, or in the place of a store's own: one size, or one for each of z, y and x.",
            check=_sides,
            flag=Flag("SIZE", parsers.numbers),
        ),
    ]
    unit: Annotated[str | None, Option("Of the voxel size.", flag=Flag("A|nm|um|mm|cm|m"))]
