"""The options that say which volume a scan is solved for."""

from typing import TYPE_CHECKING, Annotated, TypedDict

from dtomo.options import parsers
from dtomo.options.option import Flag, Option, among, at_least

if TYPE_CHECKING:
    from collections.abc import Sequence

    from numpy.typing import ArrayLike

    from dtomo.array_types import ShapeLike
    from dtomo.operators.matrix_sources import OperatorLike
    from dtomo.options.scan_options import Span


VolumeShape = Annotated[
    "ShapeLike | None",
    Option("Voxels along z, y and x. By default what the detector sees.", flag=Flag("Z,Y,X", parsers.shape)),
]
VoxelSize = Annotated[
    "ArrayLike | None",
    Option("One size, or one for each axis. By default a pixel at the axis.", flag=Flag("SIZE", parsers.numbers)),
]
Pad = Annotated[bool, Option("Solve an object that is wider than the view on a larger grid.", True)]


class GridOptions(TypedDict, total=False):
    volume_shape: VolumeShape
    voxel_size: VoxelSize
    block_slices: Annotated[int | None, Option("Slices in a block. The plan decides by default.", check=at_least(1))]


Model = Annotated[
    str,
    Option(
        "The projector: joseph, fourier for parallel beam, or auto for the quicker of the two.",
        "auto",
        among(("auto", "joseph", "fourier")),
        Flag("auto|joseph|fourier"),
    ),
]


class CenterOption(TypedDict, total=False):
    center: Annotated[
        "ArrayLike | None",
        Option(
            "The centre of rotation, as a column of the file from 0. It is found by default.",
            flag=Flag("C", parsers.numbers_or_auto),
        ),
    ]


class VolumeOptions(CenterOption, GridOptions, total=False):
    model: Model
    pad: Pad
    matrix: Annotated[
        "OperatorLike | None", Option("The matrix of one slice, in place of the projector.", flag=Flag("A.zarr"))
    ]


class RegionOption(TypedDict, total=False):
    region: Annotated[
        "str | Sequence[Span | None] | None",
        Option(
            "Reconstruct only this region of interest, such as 100:200,:,300:700, in voxels of the whole volume.",
            flag=Flag("Z,Y,X"),
        ),
    ]
