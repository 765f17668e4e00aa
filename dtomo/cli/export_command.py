"""The command that hands a volume on to other programs."""

from typing import Annotated, Unpack

import typer

from dtomo.cli import output
from dtomo.cli.flags import AsJson
from dtomo.options.output_options import ExportOptions


def export(
    volume: Annotated[str, typer.Argument(metavar="VOLUME.zarr")],
    target: Annotated[str, typer.Argument(metavar="TARGET")],
    json: AsJson = False,
    **options: Unpack[ExportOptions],
) -> None:
    """Write a volume as a TIFF stack, MRC or HDF5."""
    from dtomo.api.export import export

    written = export(volume, target, **options)
    if json:
        output.show_json(written)
        return
    facts = {"Output": f"{written['output']} ({written['format']}, {written['dtype']})"}
    if written["dtype"] != "float32":
        sign = "-" if written["offset"] < 0 else "+"
        facts["Value"] = f"stored × {written['scale']:.9g} {sign} {abs(written['offset']):.9g}"
    output.show(facts)
