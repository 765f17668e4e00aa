"""The commands on scans and volumes."""

from typing import Annotated, Any

import typer

from dtomo.cli import flags, output, running
from dtomo.cli.flags import Flag, with_flags

Scan = Annotated[str, typer.Argument(metavar="SCAN", help="A file, a folder, a pattern or a URL.", show_default=False)]
Out = Annotated[str, typer.Argument(metavar="OUT.zarr", help="Where the result goes.", show_default=False)]


@with_flags(flags.SOLVE, flags.VOLUME, flags.SCAN, flags.RUN, flags.JSON)
def reconstruct(scan: Scan, out: Out, json: bool = False, **options: Any) -> None:
    """Turn a scan into a volume. The axis, the relaxation and the stop are found for you."""
    began = running.begin(options)
    from dtomo.api.scans import reconstruct_request

    running.run_and_report(*reconstruct_request(scan, out, options), began, json)


@with_flags(
    flags.SAMPLE,
    flags.VOLUME,
    flags.SCAN,
    flags.RUN,
    {"detach": Flag(bool, "With --scheduler: print the job's id, and leave it running.")},
    flags.JSON,
)
def sample(scan: Scan, out: Out, json: bool = False, detach: bool = False, **options: Any) -> None:
    """Reconstruct with error bars: the posterior's mean and standard deviation."""
    began = running.begin(options)
    from dtomo.api.sampling import sample_scan_request
    from dtomo.cli.service import detached, with_default_scheduler

    if detach:
        detached(*sample_scan_request(scan, out, with_default_scheduler(options)), json)
    else:
        running.run_and_report(*sample_scan_request(scan, out, options), began, json)


@with_flags(flags.SCAN, flags.VOLUME, {"method": flags.SOLVE["method"]}, flags.LOCAL, flags.JSON)
def info(scan: Scan, json: bool = False, **options: Any) -> None:
    """Show what was found in a scan, what was assumed, and the plan."""
    from dataclasses import replace

    from dtomo.api.inspection import scan_and_request

    opened, request = scan_and_request(scan, options)
    request = replace(request, place=running.on_a_cluster(request.place))
    if json:
        facts = {name.lower().replace(" ", "_"): value for name, value in opened.facts().items()}
        numbers = {
            "shape": opened.shape,
            "views": opened.shape[0],
            "pixel_size": opened.geometry.pixel_size,
            "unit": opened.unit,
        }
        output.show_json(
            facts | numbers | {"signal": opened.signal, "notes": opened.notes, "plan": request.plan().as_dict()}
        )
        return
    output.show(opened.facts())
    print("", *map(output.plain, opened.notes), "", sep="\n")
    running.show_plan(request, False)


_SHEET = {
    "slice": Flag(int, "The detector row to show. By default the middle one."),
    "step": Flag(float, "Columns between the axes that are shown. Default 1."),
}


@with_flags(_SHEET, flags.CENTER, flags.SCAN, flags.JSON)
def center(
    scan: Scan,
    picture: Annotated[
        str | None, typer.Argument(metavar="[SHEET.png]", help="By default SCAN-center.png, here.", show_default=False)
    ] = None,
    json: bool = False,
    **options: Any,
) -> None:
    """Find the rotation axis, and draw one slice at several axes around it."""
    from dtomo.api.inspection import center_sheet

    found = center_sheet(scan, picture, **options)
    for notice in found["notices"]:
        output.note(notice)
    if json:
        output.show_json(found)
    else:
        confidence = None if found["confidence"] is None else f"{found['confidence']:.2f}"
        output.show({"Axis": f"column {found['center']:.2f}", "Confidence": confidence, "Picture": found["picture"]})


_EXPORT = {
    "format": Flag(
        str, "By default from the name: .tif, .mrc, .h5, or a folder for one TIFF a slice.", "tiff|tiffs|mrc|hdf5"
    ),
    "dtype": Flag(str, "float32 (default), uint16, int16, uint8 or int8.", "TYPE"),
    "window": Flag(str, "The values that an integer type spans. By default all.", "LOW:HIGH", flags.pair),
    "overwrite": flags.OUTPUT["overwrite"],
}


@with_flags(_EXPORT, flags.JSON)
def export(
    volume: Annotated[str, typer.Argument(metavar="VOLUME.zarr")],
    target: Annotated[str, typer.Argument(metavar="TARGET")],
    json: bool = False,
    **options: Any,
) -> None:
    """Write a volume as a TIFF stack, MRC or HDF5."""
    from dtomo.api.scans import export

    written = export(volume, target, **options)
    if json:
        output.show_json(written)
    else:
        scale = None if written["dtype"] == "float32" else f"stored × {written['scale']:.9g} + {written['offset']:.9g}"
        output.show({"Output": f"{written['output']} ({written['format']}, {written['dtype']})", "Value": scale})


@with_flags(flags.LOCAL, flags.JSON)
def demo(
    folder: Annotated[str, typer.Argument(metavar="[DIR]")] = "dtomo-demo", json: bool = False, **options: Any
) -> None:
    """Write a noisy scan of a phantom, reconstruct it, and print the error."""
    began = running.begin(options)
    from dtomo.api.demo import AXIS, phantom_error, write_scan
    from dtomo.api.scans import reconstruct_request

    scan = write_scan(folder)
    output.note(f"Wrote {scan}: a noisy scan of a head phantom, with its axis at column {AXIS}.")
    result = running.run(
        reconstruct_request(scan, scan.removesuffix(".h5") + ".zarr", options | {"overwrite": True})[0]
    )
    running.report(result, began, json, error=phantom_error(result.x))
