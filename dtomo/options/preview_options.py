"""The options of a preview."""

from typing import Annotated

from dtomo.options.option import Flag, Option, among, at_least
from dtomo.options.scan_options import ScanOptions
from dtomo.options.solve_options import Filter, RayWeights, Smoothing
from dtomo.options.volume_options import CenterOption, Pad, VolumeShape, VoxelSize

VARIED = ("center", "smoothing", "paganin")


class PreviewOptions(CenterOption, total=False):
    vary: Annotated[
        str | None,
        Option(
            "Show a row of values of this option, in place of the three methods: center, smoothing or paganin.",
            check=among(VARIED),
            flag=Flag("|".join(VARIED)),
        ),
    ]
    slice: Annotated[
        int | None, Option("The detector row to show. By default the middle one.", check=at_least(0), flag=Flag("ROW"))
    ]
    smoothing: Smoothing
    filter: Filter
    weights: RayWeights
    volume_shape: VolumeShape
    voxel_size: VoxelSize
    pad: Pad


class PreviewKeywords(PreviewOptions, ScanOptions, total=False):
    pass
