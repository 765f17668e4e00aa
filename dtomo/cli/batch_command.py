"""The command on many scans."""

import signal
import time
from collections import Counter
from math import inf
from typing import TYPE_CHECKING, Annotated, Unpack

import typer

from dtomo.cli import output, running
from dtomo.cli.flags import AsJson
from dtomo.cli.progress import progress_text
from dtomo.options.keywords import BatchKeywords
from dtomo.options.option import Option

if TYPE_CHECKING:
    from distributed import Client

    from dtomo.api.batches.entries import Entry
    from dtomo.service.status import Status

SOME_FAILED = 1  # the exit status
QUIET_SECONDS = 20.0


def batch(
    scans: Annotated[
        list[str], typer.Argument(metavar="SCANS...", help="Scans, folders of scans, and patterns.", show_default=False)
    ],
    outdir: Annotated[str, typer.Argument(metavar="OUTDIR", help="Where NAME.zarr goes.", show_default=False)],
    json: AsJson = False,
    dry_run: Annotated[bool, Option("List what would be done, and run nothing.")] = False,
    **options: Unpack[BatchKeywords],
) -> None:
    """Reconstruct many scans, and write a contact sheet. Run again, it does only what is left or has changed."""
    began = running.begin(options, dry_run)
    from dtomo.api.batches.running import Batch
    from dtomo.store import files

    work = Batch(list(map(files.absolute, scans)), files.absolute(outdir), options, _Lines())
    work.connection = running.with_a_cluster(work.connection)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as a batch system ends it
    entries = work.dry_run() if dry_run else work.run()
    counts = Counter(entry["status"] for entry in entries)
    seconds = time.monotonic() - began
    if json:
        places = {} if dry_run else {"sheet": work.folder.sheet, "summary": work.folder.table}
        totals = {status: counts[status] for status in ("ok", "suspect", "failed", "waiting")}
        output.show_json({"scans": entries, **totals, **places, "seconds": seconds})
    elif dry_run:
        for entry in entries:
            print(
                output.plain(f"{'keep' if entry['action'] == 'kept' else 'make'}  {entry['scan']} → {entry['output']}")
            )
    else:
        actions = Counter(entry["action"] for entry in entries)
        output.show(
            {
                "Scans": ", ".join(f"{count} {status}" for status, count in sorted(counts.items())) or "none",
                "Volumes": f"{actions['made']} made, {actions['kept']} kept",
                "Sheet": work.folder.sheet,
                "Summary": work.folder.table,
                "Time": f"{seconds:.1f} s",
            }
        )
    if counts["failed"] and not dry_run:
        raise SystemExit(SOME_FAILED)


class _Lines:
    """A line for each scan that ends, and now and then one on the oldest that runs."""

    def __init__(self) -> None:
        self.printed_at = -inf
        self.last_progress = ""

    def notice(self, text: str) -> None:
        output.tell(text)
        self.printed_at = time.monotonic()

    def started(self, client: "Client") -> None:
        from dtomo.service.dashboard import page_address

        self.notice(f"Dashboard: {page_address(client)}")

    def ended(self, entry: "Entry") -> None:
        kept = " (kept)" if entry["action"] == "kept" else ""
        self.notice(f"{entry['status']:<8} {entry['name']}{kept}  {entry['reason']}".rstrip())

    def progress(self, name: str, status: "Status", left: int) -> None:
        text = f"{left} left. {name}: {progress_text(status)} …"
        if time.monotonic() - self.printed_at > QUIET_SECONDS and text != self.last_progress:
            self.last_progress = text
            self.notice(text)
