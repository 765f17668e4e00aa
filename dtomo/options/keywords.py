"""Which groups of options each public function takes, and those that only a preview has."""

from typing import Annotated

from dtomo.options.beamtime_options import RecipeOption, SeriesOption, WatchOption
from dtomo.options.cluster_options import ClusterOptions
from dtomo.options.option import Flag, Option, among, at_least
from dtomo.options.output_options import ExportOptions, OutputOptions, OverwriteOption
from dtomo.options.run_options import CallbackOption
from dtomo.options.sample_options import NonlinearOptions, SampleOptions
from dtomo.options.scan_options import ScanOptions
from dtomo.options.solve_options import Filter, IterationOptions, RayWeights, Smoothing, SolveOptions
from dtomo.options.volume_options import (
    CenterOption,
    GridOptions,
    Model,
    Pad,
    RegionOption,
    VolumeOptions,
    VolumeShape,
    VoxelSize,
)

VARIED = ("center", "smoothing", "paganin")


class RunKeywords(OutputOptions, ClusterOptions, RecipeOption, total=False):
    """What every run takes."""


class OpenScanKeywords(ScanOptions, RecipeOption, total=False):
    pass


class SolveKeywords(SolveOptions, RunKeywords, CallbackOption, total=False):
    pass


class ResultOptions(SolveOptions, VolumeOptions, RegionOption, ScanOptions, SeriesOption, total=False):
    """Those that say what is made of a scan, wherever that is done."""


class SubmitKeywords(ResultOptions, RunKeywords, total=False):
    pass


class ReconstructKeywords(SubmitKeywords, CallbackOption, total=False):
    pass


class BatchKeywords(WatchOption, SubmitKeywords, total=False):
    pass


class SampleKeywords(SampleOptions, NonlinearOptions, RunKeywords, CallbackOption, total=False):
    pass


class SampleScanKeywords(SampleOptions, VolumeOptions, ScanOptions, RunKeywords, CallbackOption, total=False):
    pass


class ExportKeywords(ExportOptions, RecipeOption, total=False):
    pass


class ProjectorKeywords(GridOptions, total=False):
    model: Model


class SaveMatrixKeywords(OverwriteOption, ClusterOptions, total=False):
    pass


class IteratesKeywords(IterationOptions, CallbackOption, total=False):
    pass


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


class PreviewKeywords(PreviewOptions, OpenScanKeywords, total=False):
    pass
