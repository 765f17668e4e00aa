"""The options that say what becomes of a result."""

from typing import TYPE_CHECKING, Annotated, TypedDict

from dtomo.options import parsers
from dtomo.options.option import Flag, Option, at_least

if TYPE_CHECKING:
    from collections.abc import Sequence

    from dtomo.options.scan_options import Span

# It changes what a function returns, so it stands in each signature by name.
DryRun = Annotated[bool, Option("Give the plan, and run nothing.", False)]


class OverwriteOption(TypedDict, total=False):
    overwrite: Annotated[bool, Option("Replace an earlier output.", False)]


class OutputOptions(OverwriteOption, total=False):
    resume: Annotated[bool, Option("Go on with an interrupted run.", False)]


class ExportOptions(OverwriteOption, total=False):
    format: Annotated[
        str | None,
        Option(
            "tiff, mrc, hdf5, or tiffs for a TIFF a slice. By default the target's name tells.", flag=Flag("FORMAT")
        ),
    ]
    dtype: Annotated[str, Option("float32, uint16, int16, uint8 or int8.", "float32", flag=Flag("TYPE"))]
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
