"""The commands on scans."""

from typing import Annotated, Unpack

import typer

from dtomo.cli import output, running, volume_commands
from dtomo.cli.flags import AsJson, OutArgument, ScanArgument, with_recipe
from dtomo.cli.running import report
from dtomo.errors import DtomoError, positive_number
from dtomo.options.beamtime_options import SeriesOption
from dtomo.options.cluster_options import LocalClusterOptions
from dtomo.options.keywords import OpenScanKeywords, PreviewKeywords, ReconstructKeywords, SampleScanKeywords
from dtomo.options.option import Option, those_of
from dtomo.options.output_options import DryRun
from dtomo.options.scan_options import ScanOptions
from dtomo.options.solve_options import MethodName
from dtomo.options.volume_options import CenterOption, VolumeOptions

PictureArgument = Annotated[
    str | None, typer.Argument(metavar="[PICTURE.png]", help="By default SCAN-preview.png, here.", show_default=False)
]


class InfoFlags(OpenScanKeywords, VolumeOptions, SeriesOption, LocalClusterOptions, total=False):
    method: MethodName


class CenterFlags(CenterOption, OpenScanKeywords, total=False):
    pass


def reconstruct(
    scan: ScanArgument,
    out: OutArgument,
    json: AsJson = False,
    dry_run: DryRun = False,
    **options: Unpack[ReconstructKeywords],
) -> None:
    """Turn a scan into a volume. The centre of rotation, the relaxation and the stop are found for you."""
    running.reconstruct(scan, out, with_recipe(options, ReconstructKeywords, scan), as_json=json, dry_run=dry_run)


def sample(
    scan: ScanArgument,
    out: OutArgument,
    json: AsJson = False,
    dry_run: DryRun = False,
    detach: Annotated[bool, Option("With --scheduler: print the job's id, and leave it running.")] = False,
    **options: Unpack[SampleScanKeywords],
) -> None:
    """Reconstruct with error bars. They are the posterior's mean and standard deviation."""
    options = with_recipe(options, SampleScanKeywords, scan)
    began = running.begin(options, dry_run)
    from dtomo.api.requests.scan_requests import sample_scan_request

    if not detach:
        request = sample_scan_request(scan, out, options, dry_run=dry_run)
        running.run_and_report(request, began, as_json=json, dry_run=dry_run)
    elif dry_run:
        raise DtomoError("--detach leaves a job on a running scheduler, and takes no --dry-run.")
    else:
        request = sample_scan_request(scan, out, running.with_default_scheduler(options))
        running.leave_on_the_scheduler(request, as_json=json)


def info(scan: ScanArgument, json: AsJson = False, **options: Unpack[InfoFlags]) -> None:
    """Describe a scan or a volume. Of a scan: what was assumed, its faults and the plan. Of a volume: its origin."""
    if volume_commands.is_a_volume(scan):
        volume_commands.describe(scan, options, as_json=json)
        return
    from dtomo.api.requests.scan_inputs import looked_over, opened
    from dtomo.api.requests.scan_requests import reconstruct_request

    options = with_recipe(options, ReconstructKeywords, scan)  # so that the plan is that of the run
    found = opened(scan, options)
    of_the_scan = those_of(ScanOptions, options)
    others = {name: value for name, value in options.items() if name not in of_the_scan}
    request = reconstruct_request(found, None, others, dry_run=True)
    checked = looked_over(found)
    if not json:
        output.show(found.facts())
        print("", *map(output.plain, found.notes), sep="\n")
        print(*map(output.plain, checked.notices or ["The checks found no fault."]), "", sep="\n")
        running.show_plan(request, as_json=False)
        return
    facts = {name.lower().replace(" ", "_"): value for name, value in found.facts().items()}
    output.show_json(
        {
            **facts,
            "shape": found.shape,
            "views": found.shape[0],
            "pixel_size": found.geometry.pixel_size,
            "unit": found.unit,
            "signal": found.signal,
            "notes": found.notes,
            "findings": checked.findings,
            "plan": running.plan_of(request).as_dict(),
        }
    )


def center(
    scan: ScanArgument,
    picture: Annotated[
        str | None, typer.Argument(metavar="[SHEET.png]", help="By default SCAN-center.png, here.", show_default=False)
    ] = None,
    json: AsJson = False,
    slice: Annotated[int | None, Option("The detector row to show. By default the middle one.")] = None,
    step: Annotated[float, Option("Columns between the axes that are shown.")] = 1.0,
    **options: Unpack[CenterFlags],
) -> None:
    """Find the centre of rotation. One slice is drawn at several centres around it."""
    from dtomo.api.axis_picture import draw_axes
    from dtomo.api.preview import stem_of
    from dtomo.api.requests.scan_inputs import centered, opened

    options = with_recipe(options, CenterFlags, scan)
    found = centered(opened(scan, options), options.get("center"))
    axis = draw_axes(found, picture or f"{stem_of(scan)}-center", slice, positive_number("step", step))
    for notice in axis["notices"]:
        output.tell(notice)
    if json:
        output.show_json(axis)
        return
    confidence = None if axis["confidence"] is None else f"{axis['confidence']:.2f}"
    output.show({"Axis": f"column {axis['center']:.2f}", "Confidence": confidence, "Picture": axis["picture"]})


def demo(
    folder: Annotated[str, typer.Argument(metavar="[DIR]")] = "dtomo-demo",
    json: AsJson = False,
    **options: Unpack[LocalClusterOptions],
) -> None:
    """Try dtomo on a phantom. This writes a noisy scan, reconstructs it, and prints the error."""
    began = running.begin(options)
    from dtomo.api.demo import AXIS, phantom_error, write_scan
    from dtomo.api.requests.scan_requests import reconstruct_request

    scan = write_scan(folder)
    output.tell(f"Wrote {scan}: a noisy scan of a head phantom, with its axis at column {AXIS}.")
    volume = scan.removesuffix(".h5") + ".zarr"
    result = running.run(reconstruct_request(scan, volume, {**options, "overwrite": True}))
    report(result, began, json, error=phantom_error(result.x))


def preview(
    scan: ScanArgument, picture: PictureArgument = None, json: AsJson = False, **options: Unpack[PreviewKeywords]
) -> None:
    """Compare FBP, the default and TV on one slice. It takes only a few rows."""
    from dtomo.api import preview as api

    options = with_recipe(options, PreviewKeywords, scan)
    seen = api.preview(scan, picture or f"{api.stem_of(scan)}-preview", **options)
    for notice in seen.notices:
        output.tell(notice)
    if json:
        names = ("picture", "row", "center", "command", "filter", "notices", "findings")
        panels = [
            {options.get("vary") or "method": key, "iterations": seen.iterations[key], "seconds": seen.seconds[key]}
            for key in seen.images
        ]
        output.show_json({name: getattr(seen, name) for name in names} | {"panels": panels})
        return

    facts = {"Picture": f"{seen.picture} (row {seen.row})", "Axis": f"column {seen.center:.2f}"}
    if vary := options.get("vary"):
        facts["Shown"] = f"--{vary} {', '.join(f'{value:g}' for value in seen.images)}"
    else:
        for method, seconds in seen.seconds.items():
            name, flags = {
                "fbp": ("FBP", f", with --method fbp --filter {seen.filter}"),
                "cgls": ("Default", ""),
                "tv": ("TV", ", with --method tv"),
            }[str(method)]
            facts[name] = api.time_in_words(seconds) + flags
    output.show(facts | {"Full run": seen.command})
