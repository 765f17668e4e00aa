"""`dtomo.batch`."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Unpack

from dtomo.api.batches.entries import Entry
from dtomo.api.batches.running import Batch, Listener
from dtomo.api.recipes import tell_a_program
from dtomo.api.warning import logger
from dtomo.array_types import Location
from dtomo.options.keywords import BatchKeywords
from dtomo.options.output_options import DryRun
from dtomo.options.signatures import with_options
from dtomo.service.status import Status
from dtomo.store import files

if TYPE_CHECKING:
    from distributed import Client


class _ToTheLog(Listener):
    def started(self, client: "Client") -> None:
        logger.info("The batch runs on %s.", client.scheduler.address)

    def progress(self, name: str, status: Status, left: int) -> None:
        logger.debug("%d left. %s: %s", left, name, status.stage)

    def notice(self, text: str) -> None:
        tell_a_program(text)

    def ended(self, entry: Entry) -> None:
        logger.info("%s: %s. %s", entry["name"], entry["status"], entry["reason"])


@with_options
def batch(
    scans: Location | Iterable[Location], outdir: Location, *, dry_run: DryRun = False, **options: Unpack[BatchKeywords]
) -> list[Entry]:
    """Reconstruct many scans on one cluster, and write a contact sheet of them.

    Only what is missing, failed, interrupted or changed is done. A scan that fails raises nothing: see its `status`.

    Parameters
    ----------
    scans : str, path or a sequence of those
        Scans, folders of scans, and patterns.
    outdir : str or path
        The folder that gets NAME.zarr for each scan, index.html and summary.csv.

    Returns
    -------
    list of dict
        For each scan its `name`, `scan` and `output`; its `status`, which is "ok", "suspect" or "failed", with the
        `reason` and the `flag` that would help; its axis as `center`; the `action`, which is "made", "kept" or
        "nothing"; and the `seconds` that it took. With `dry_run`, those that would be made are "waiting".

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(angles_deg=np.arange(0, 180, 4), detector_shape=(2, 32))
    >>> np.save("head.npy", dtomo.problems.shepp_logan_projections(geometry))
    >>> entries = dtomo.batch(["head.npy", "lost.npy"], "volumes", geometry=geometry, method="fbp")
    >>> [(entry["name"], entry["status"]) for entry in entries]
    [('head', 'ok'), ('lost', 'failed')]
    """
    places = [scans] if isinstance(scans, str | os.PathLike) else scans
    work = Batch(list(map(files.absolute, places)), files.absolute(outdir), options, _ToTheLog())
    return work.dry_run() if dry_run else work.run()
