"""Which groups of options each public function takes."""

from dtomo.options.cluster_options import ClusterOptions
from dtomo.options.output_options import OutputOptions, OverwriteOption
from dtomo.options.run_options import CallbackOption
from dtomo.options.sample_options import NonlinearOptions, SampleOptions
from dtomo.options.scan_options import ScanOptions
from dtomo.options.solve_options import IterationOptions, SolveOptions
from dtomo.options.volume_options import GridOptions, Model, VolumeOptions


class SolveKeywords(SolveOptions, OutputOptions, ClusterOptions, CallbackOption, total=False):
    pass


class SubmitKeywords(SolveOptions, VolumeOptions, ScanOptions, OutputOptions, ClusterOptions, total=False):
    pass


class ReconstructKeywords(SubmitKeywords, CallbackOption, total=False):
    pass


class SampleKeywords(SampleOptions, NonlinearOptions, OutputOptions, ClusterOptions, CallbackOption, total=False):
    pass


class SampleScanKeywords(
    SampleOptions, VolumeOptions, ScanOptions, OutputOptions, ClusterOptions, CallbackOption, total=False
):
    pass


class ProjectorKeywords(GridOptions, total=False):
    model: Model


class SaveMatrixKeywords(OverwriteOption, ClusterOptions, total=False):
    pass


class IteratesKeywords(IterationOptions, CallbackOption, total=False):
    pass
