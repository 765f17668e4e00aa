"""`dtomo preview`."""

from typing import Annotated, Unpack

import typer

from dtomo.cli import output
from dtomo.cli.flags import AsJson, ScanArgument
from dtomo.options.preview_options import PreviewKeywords

PictureArgument = Annotated[
    str | None, typer.Argument(metavar="[PICTURE.png]", help="By default SCAN-preview.png, here.", show_default=False)
]


def preview(
    scan: ScanArgument, picture: PictureArgument = None, json: AsJson = False, **options: Unpack[PreviewKeywords]
) -> None:
    """Draw one slice by FBP, the default and TV side by side, from a few rows."""
    from dtomo.api import preview as api

    seen = api.preview(scan, picture or f"{api.stem_of(scan)}-preview", **options)
    for notice in seen.notices:
        output.note(notice)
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
        for name, method in (("FBP", "fbp"), ("Default", "cgls"), ("TV", "tv")):
            facts[name] = api.time_in_words(seen.seconds[method])
            if method != "cgls":
                facts[name] += f", with --method {method}"
        facts["FBP"] += f" --filter {seen.filter}"
    output.show(facts | {"Full run": seen.command})
