"""A scan's blocks as described work, in which all blocks of the same rows share their flats and darks."""

from operator import getitem
from typing import Any

from dtomo.blocks import Space, Vector
from dtomo.blocks.nodes import Node, lazy
from dtomo.blocks.space import Region, edges_by_size
from dtomo.scans.corrections import remove_stripes
from dtomo.scans.scan import PIECE_BYTES, Scan, mean_dark, mean_flat


def corrected_blocks(scan: Scan, regions: list[Region]) -> list[Node]:
    """For each region of (view, row), what `Scan.correct` returns."""
    means: dict[tuple[int, int], Node] = {}

    def mean(series: int, rows: slice) -> Node | None:
        average, frames = (mean_dark, scan.darks) if series < 0 else (mean_flat, scan.flats[series][1])
        if frames and (series, rows.start) not in means:
            home = len(regions) + len(means)
            means[series, rows.start] = Node(average, (frames, scan.file_rows(rows)), home, "average_flats")
        return means.get((series, rows.start))

    return [
        Node(
            scan.correct,
            (views, rows, *(mean(series, rows) for series in (-1, *scan.flats_for(views)))),
            home,
            "correct",
        )
        for home, (views, rows) in enumerate(regions)
    ]


def lazy_sinogram(scan: Scan) -> Any:
    from dtomo.blocks.dask_arrays import array_of

    piece, (views, _, columns) = scan.piece(), scan.shape
    space = Space(scan.shape, (*map(edges_by_size, scan.shape[:2], piece), (0, columns)))
    array = array_of(Vector(space, [lazy(getitem, node, 0) for node in corrected_blocks(scan, scan.regions(piece))]))
    if scan.remove_rings:
        rows = max(1, PIECE_BYTES // (4 * views * columns))
        array = array.rechunk((-1, rows, -1)).map_blocks(remove_stripes, dtype=array.dtype, meta=array._meta)
    return array
