"""Requests on a scan: to reconstruct it, and to sample it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

from dtomo.api.array_files import with_arrays_read
from dtomo.api.posteriors import Posterior, posterior_of
from dtomo.api.requests.connection import Connection
from dtomo.api.requests.fitting import fitted_inputs, fixes_the_grid, recorded_regularizer, staged_inputs, stores_behind
from dtomo.api.requests.origins import origin_of
from dtomo.api.requests.request import Request, callback_in, store_at
from dtomo.api.requests.scan_inputs import ScanLike, arrays_among_the_references, centered, opened, slice_matrix
from dtomo.api.requests.staging import Staging
from dtomo.api.results import Result, result_of
from dtomo.api.temporary import Temporary
from dtomo.array_types import Location
from dtomo.blocks.cluster import current_executor
from dtomo.errors import DtomoError
from dtomo.estimation.time_steps import steps_of
from dtomo.operators import Operator
from dtomo.options.beamtime_options import SeriesOption, Windows
from dtomo.options.option import checked
from dtomo.options.sample_options import SCAN_DEFAULTS
from dtomo.options.solve_options import SolveOptions
from dtomo.options.volume_options import RegionOption, VolumeOptions
from dtomo.pipeline.fingerprints import choices_of, digest_of, files_digest
from dtomo.pipeline.jobs.region_job import ReconstructRegion
from dtomo.pipeline.jobs.scan_job import Reconstruct
from dtomo.pipeline.jobs.work import Work
from dtomo.pipeline.preparation import VolumeChoice
from dtomo.pipeline.starved_rays import runs_in_rounds
from dtomo.pipeline.workspace import Destination
from dtomo.pipeline.zoom import Zoom
from dtomo.scans.corrections.alignment import Alignment
from dtomo.solvers.compatibility import checked_for_method, model_for
from dtomo.solvers.registry import method_named
from dtomo.store import files
from dtomo.store.records import Choices


class ScanAndVolume:
    """What both requests share: the opened scan, the volume that is asked for, and where the job runs and writes."""

    def __init__(self, source: ScanLike, given: Mapping[str, object]) -> None:
        self.given = given
        self.connection = Connection.of(given)
        self.options = checked(VolumeOptions, given)
        scan = opened(source, given, needs_angles=self.options["matrix"] is None)
        self.scan = centered(scan, self.options["center"])
        self.name = self.scan.name.partition(":/")[0]  # without the path of its dataset
        self.matrix = slice_matrix(self.options, self.scan)
        self.model = self.options["model"]
        self.other_sources: tuple[str, ...] = ()  # stores that the run reads, and so must not overwrite
        if self.matrix is not None:
            self.fix_the_grid(self.matrix.image_shape)

    def fix_the_grid(self, shape: tuple[int, ...]) -> None:
        self.options["volume_shape"] = shape
        self.options["pad"] = False

    def volume(self, staging: Staging) -> VolumeChoice:
        return VolumeChoice(
            shape=self.options["volume_shape"],
            voxel_size=self.options["voxel_size"],
            block_slices=self.options["block_slices"],
            matrix=self.matrix and staging.operator(self.matrix),
            pads=self.options["pad"],
            model=self.model,
            follows_a_path=self.scan.has_a_path,
        )

    def operator(self) -> Operator:
        """A for the volume that is kept, whose shape is the one that a user's arrays have."""
        volume = replace(self.volume(Staging()), pads=False)
        layout, _ = volume.layout(self.scan.geometry)
        return volume.operator(self.scan.geometry, layout)

    def destination(
        self, function: str, output: Location | None, options: Mapping[str, object], dry_run: bool
    ) -> tuple[Destination, Temporary | None]:
        """Where the job writes and, without an output, the owner of the folder that the result stays in."""
        scratch = self.connection.scratch
        owner = None
        if output is None:
            owner = Temporary(scratch)
            output = f"{owner.location}/volume.zarr"
        stores = [self.matrix.location] if self.matrix and self.matrix.location else []
        choices = choices_of({**options, **self.options, "matrix": self._digest_of_the_matrix(stores)})
        choices |= choices_of(self.scan.fingerprint())
        if not dry_run:  # which should not wait for large arrays to be read
            choices |= self._digests_of_the_scan()
        sources = [*self.scan.files, *stores, *self.other_sources]
        destination = store_at(output, self.given, scratch=scratch, sources=sources, choices=choices, dry_run=dry_run)
        if not dry_run:
            origin = origin_of(function, self.scan, files.absolute(output), self.given)
            destination = replace(destination, origin=origin)
        return destination, owner

    def _digest_of_the_matrix(self, stores: list[str]) -> str | None:
        if self.matrix is None:
            return None
        return digest_of([self.matrix.shape, self.matrix.entries, files_digest(stores)])

    def _digests_of_the_scan(self) -> Choices:
        scan = self.scan
        frames: list[object]
        if scan.files:
            frames = [arrays_among_the_references(scan), scan.name, scan.frames.axes]
        else:
            frames = [scan.frames, scan.flat_field.flats, scan.flat_field.darks]
        geometry = scan.file_geometry
        if scan.center_is_stated and geometry.circular:
            geometry = geometry.circular.replace(center=None)  # release 0.1 did not read it, and its runs must resume
        is_unaligned = scan.correction(Alignment) is None
        return {
            "scan": digest_of([files_digest(scan.files), frames, is_unaligned, scan.flat_field.open_beam]),
            "geometry": digest_of(geometry),
        }


def reconstruct_request(
    source: ScanLike, output: Location | None, given: Mapping[str, object], *, dry_run: bool = False
) -> Request[Result]:
    as_read = with_arrays_read(given)
    weights = as_read.get("weights")
    weighs_tv_by_counts = as_read.get("method") == "tv" and isinstance(weights, str) and weights == "counts"
    options = checked_for_method({**as_read, "weights": None} if weighs_tv_by_counts else as_read)
    if options["preconditioner"] is not None:
        raise DtomoError("A scan's system is not square, so cg and its preconditioner do not apply. Use method='cgls'.")
    asked = ScanAndVolume(source, given)
    fills = weighs_tv_by_counts and asked.matrix is None and runs_in_rounds(options, asked.scan.geometry)
    if weighs_tv_by_counts and not fills:
        options = checked_for_method(as_read)
    asked.model = model_for(options, asked.model)
    A = asked.operator()
    if fixes_the_grid(options):
        asked.fix_the_grid(A.domain.shape)
    inputs = fitted_inputs(options, A)
    asked.other_sources = stores_behind(inputs.regularizer)
    recorded = {**options, **recorded_regularizer(inputs)}
    if fills:
        recorded |= {"weights": "counts", "fills_starved_rays": True}
    if steps := _time_steps(asked):
        recorded["series"] = checked(SeriesOption, given)["series"]
    if zoom := _zoom(asked, options, is_a_series=bool(steps)):
        recorded["region"] = str(zoom.box)
    destination, owner = asked.destination("reconstruct", output, recorded, dry_run)

    def build(staging: Staging) -> Work:
        whole = Reconstruct(
            name=asked.name,
            destination=destination,
            scan=staging.scan(asked.scan),
            volume=replace(asked.volume(staging), pads_the_ends=options["method"] != "fbp"),
            given=staged_inputs(inputs, staging),
            fills_starved_rays=fills,
        )
        if zoom:
            return ReconstructRegion.of(whole, zoom)
        if not steps:
            return whole
        from dtomo.pipeline.jobs.series_job import ReconstructSeries

        return ReconstructSeries(name=asked.name, destination=destination, whole=whole, steps=steps)

    return Request(
        method=options["method"],
        connection=asked.connection,
        build=build,
        returns=result_of,
        call=("reconstruct", {"scan": source, **given}),
        output=destination.output,
        owner=owner,
        callback=callback_in(given),
    )


def _zoom(asked: ScanAndVolume, options: SolveOptions, *, is_a_series: bool) -> Zoom | None:
    region = checked(RegionOption, asked.given)["region"]
    if region is None:
        return None
    for what, is_given in (
        ("series", is_a_series),
        ("matrix", asked.matrix is not None),
        ("an array of the volume's shape", fixes_the_grid(options)),
        ("noise_norm, which is that of all rays", options["noise_norm"] is not None),
    ):
        if is_given:
            raise DtomoError(f"region cannot go with {what}. Reconstruct the whole, and give export the region.")
    iterates = options["method"] != "fbp"
    stops_early = iterates and method_named(options["method"]).semi_converges
    return Zoom.of(region, asked.scan.geometry, has_a_halo=iterates, stops_early=stops_early)


def _time_steps(asked: ScanAndVolume) -> list[range]:
    """The views of each, if a series is asked for."""
    series = checked(SeriesOption, asked.given)["series"]
    if series is None:
        return []
    for name in ("matrix", "callback"):
        if asked.given.get(name) is not None:
            raise DtomoError(
                f"Each time step is a run of its own on some of the views, so series cannot honour {name}."
            )
    return steps_of(asked.scan, cast(Windows | str, series), current_executor())


def sample_scan_request(
    source: ScanLike, output: Location | None, given: Mapping[str, object], *, dry_run: bool = False
) -> Request[Posterior]:
    # Only now, so that `reconstruct` starts sooner.
    from dtomo.pipeline.jobs.sample_jobs import SampleScan
    from dtomo.pipeline.solving.posterior import SampleInputs
    from dtomo.sampling.settings import Settings

    settings = Settings.of({**SCAN_DEFAULTS, **given})
    if settings.options["keep_draws"] or settings.is_poisson:
        raise DtomoError(
            "A scan's line integrals are sampled as Gaussian data, and their draws are not kept. Use dtomo.sample."
        )
    asked = ScanAndVolume(source, given)
    destination, owner = asked.destination("sample_scan", output, settings.options, dry_run)

    def build(staging: Staging) -> SampleScan:
        return SampleScan(
            name=asked.name,
            destination=destination,
            scan=staging.scan(asked.scan),
            volume=asked.volume(staging),
            given=SampleInputs(settings),
        )

    return Request(
        method="sample",
        connection=asked.connection,
        build=build,
        returns=posterior_of,
        call=("sample_scan", {"scan": source, **given}),
        output=destination.output,
        owner=owner,
        callback=callback_in(given),
    )
