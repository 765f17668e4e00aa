"""A block of a sparse matrix in tiles, for products with many right-hand sides.

Row by row, each entry fetches its unknowns from far away in memory. The unknowns of one tile stay in the second-level
cache. A tile lists its entries by rows, and has an index of the same entries by columns. So either product adds up
a *run*, which is a row or a column of a tile, in registers, and in the order in which CSR rows would.
"""

from typing import NamedTuple

import numpy as np

from dtomo.kernels.compiling import helper, kernel
from dtomo.kernels.lanes import CACHE_LINE, LaneShape, load, multiply_add, prefetch, store

ROW_BITS = 11
COLUMN_BITS = 10
HEIGHT = 1 << ROW_BITS
WIDTH = 1 << COLUMN_BITS
CACHED_BYTES = 1 << 19  # of unknowns, which need no tiles
FEWEST_ENTRIES = 1 << 18  # that repay laying them out
MOST_COLUMNS = 1 << 26  # each of which has a counter meanwhile
SHORTEST_RUNS = 2.5  # entries, on average, that repay loading and storing their sums

# A tile's line in `Tiles.table`: its corner, and where its entries and its runs begin. One more line ends them.
TOP, LEFT, ENTRY, ROW_RUN, COLUMN_RUN = range(5)
LINE, LENGTH = range(2)  # of a run: its row or its column in the tile, and its entries


class Tiles(NamedTuple):
    data: np.ndarray
    columns: np.ndarray  # of each entry, in its tile
    by_columns: np.ndarray  # for each entry in that order: its place in its tile, and in the low bits its row
    row_runs: np.ndarray
    column_runs: np.ndarray
    table: np.ndarray

    @staticmethod
    def may_pay(entries: int, columns: int, values: np.ndarray) -> bool:
        """For a product with `values` of (line, system)."""
        line_bytes = values.shape[1] * values.itemsize
        return (
            entries >= FEWEST_ENTRIES
            and line_bytes >= CACHE_LINE
            and columns * line_bytes > CACHED_BYTES
            and columns < MOST_COLUMNS
        )

    @classmethod
    def of(cls, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, columns: int) -> "Tiles | None":
        """None if the runs would be too short, or if a row's columns are out of order, which would change its sum."""
        counts = np.zeros(4, np.int64)
        _count(counts, indices, indptr, columns)
        tiles, row_runs, column_runs, out_of_order = counts
        if out_of_order or len(data) < SHORTEST_RUNS * max(row_runs, column_runs):
            return None
        empty = cls(
            data=np.empty_like(data),
            columns=np.empty(len(data), np.uint16),
            by_columns=np.empty(len(data), np.uint32),
            row_runs=np.zeros((row_runs, 2), np.uint16),
            column_runs=np.empty((column_runs, 2), np.uint16),
            table=np.empty((tiles + 1, 5), np.int64),
        )
        _lay_out(tuple(empty), data, indices, indptr, columns)
        return empty

    def in_rows(self, indptr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """CSR's data and indices."""
        entries = np.empty_like(self.data), np.empty(len(self.data), np.int32)
        _in_rows(entries, self.data, self.columns, self.row_runs, self.table, indptr)
        return entries

    def add_product(self, result: np.ndarray, values: np.ndarray, lanes: LaneShape, *, transposed: bool) -> None:
        if transposed:
            _add_by_columns(result, values, self.data, self.by_columns, self.column_runs, self.table, lanes)
        else:
            _add_by_rows(result, values, self.data, self.columns, self.row_runs, self.table, lanes)


@kernel
def _add_by_rows(
    y: np.ndarray,
    x: np.ndarray,
    data: np.ndarray,
    columns: np.ndarray,
    runs: np.ndarray,
    table: np.ndarray,
    lanes: LaneShape,
) -> None:
    systems = x.shape[1]
    for first_system in range(0, systems, len(lanes)):
        for tile in range(len(table) - 1):
            first_unknown = table[tile, LEFT] * systems + first_system
            first_sum = table[tile, TOP] * systems + first_system
            start = np.uintp(table[tile, ENTRY])
            for run in range(np.uintp(table[tile, ROW_RUN]), np.uintp(table[tile + 1, ROW_RUN])):
                at = first_sum + np.intp(runs[run, LINE]) * systems
                stop = start + np.uintp(runs[run, LENGTH])
                total = load(y, at, lanes)
                for entry in range(start, stop):
                    unknowns = load(x, first_unknown + np.intp(columns[entry]) * systems, lanes)
                    total = multiply_add(data[entry], unknowns, total)
                store(y, at, total)
                start = stop


@kernel
def _add_by_columns(
    x: np.ndarray,
    y: np.ndarray,
    data: np.ndarray,
    index: np.ndarray,
    runs: np.ndarray,
    table: np.ndarray,
    lanes: LaneShape,
) -> None:
    systems = x.shape[1]
    for first_system in range(0, systems, len(lanes)):
        for tile in range(len(table) - 1):
            first_value = table[tile, TOP] * systems + first_system
            first_sum = table[tile, LEFT] * systems + first_system
            first_entry = table[tile, ENTRY]
            start = np.uintp(first_entry)
            coming = table[tile + 1, ENTRY]  # the next tile's data are read out of order, and so asked for now
            for run in range(np.uintp(table[tile, COLUMN_RUN]), np.uintp(table[tile + 1, COLUMN_RUN])):
                prefetch(data, coming)
                coming += CACHE_LINE // data.itemsize
                at = first_sum + np.intp(runs[run, LINE]) * systems
                stop = start + np.uintp(runs[run, LENGTH])
                total = load(x, at, lanes)
                for entry in range(start, stop):
                    place = np.intp(index[entry])
                    values = load(y, first_value + (place & (HEIGHT - 1)) * systems, lanes)
                    total = multiply_add(data[np.uintp(first_entry + (place >> ROW_BITS))], values, total)
                store(x, at, total)
                start = stop


@kernel
def _count(counts: np.ndarray, indices: np.ndarray, indptr: np.ndarray, columns: int) -> None:
    """The tiles that hold entries, their rows, their columns, and the entries that lie left of the tile before."""
    last_top_of_tile = np.full(columns // WIDTH + 1, -1, np.int32)
    last_top_of_column = np.full(columns, -1, np.int32)
    tiles = row_runs = column_runs = out_of_order = 0
    for row in range(len(indptr) - 1):
        top = row >> ROW_BITS
        previous = -1
        for column in indices[indptr[row] : indptr[row + 1]]:
            tile = column >> COLUMN_BITS
            tiles += last_top_of_tile[tile] != top
            row_runs += tile != previous
            column_runs += last_top_of_column[column] != top
            out_of_order += tile < previous
            last_top_of_tile[tile] = last_top_of_column[column] = top
            previous = tile
    counts[0], counts[1], counts[2], counts[3] = tiles, row_runs, column_runs, out_of_order


@kernel
def _lay_out(
    tiles: tuple[np.ndarray, ...], data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, width: int
) -> None:
    """Each strip of rows is sorted into its tiles by counting, and then each tile by its columns."""
    tiled_data, columns, by_columns, row_runs, column_runs, table = tiles
    rows = len(indptr) - 1
    next_place = np.empty(width // WIDTH + 2, np.int64)
    tile = row_run = column_run = 0
    for top in range(0, rows, HEIGHT):
        bottom = min(rows, top + HEIGHT)
        next_place[:] = 0
        for column in indices[indptr[top] : indptr[bottom]]:
            next_place[(column >> COLUMN_BITS) + 1] += 1
        starts = indptr[top] + np.cumsum(next_place)
        next_place[:] = starts
        for row in range(top, bottom):
            for entry in range(indptr[row], indptr[row + 1]):
                place = next_place[indices[entry] >> COLUMN_BITS]
                next_place[indices[entry] >> COLUMN_BITS] += 1
                tiled_data[place] = data[entry]
                columns[place] = indices[entry] & (WIDTH - 1)
                by_columns[place] = row - top  # for now

        for number in range(len(starts) - 1):
            start = starts[number]
            stop = starts[number + 1]
            if start < stop:
                table[tile, :] = top, number * WIDTH, start, row_run, column_run
                tile += 1
                own_rows = by_columns[start:stop].copy()
                row_run += _list_rows(row_runs[row_run:], own_rows)
                column_run += _list_columns(
                    column_runs[column_run:], by_columns[start:stop], own_rows, columns[start:stop]
                )
    table[tile, :] = rows, width, indptr[rows], row_run, column_run


@helper
def _list_rows(runs: np.ndarray, rows: np.ndarray) -> int:
    """Fill in the runs of one tile, and return their number."""
    count = 0
    for entry in range(len(rows)):
        count += entry == 0 or rows[entry] != rows[entry - 1]
        runs[count - 1, LINE] = rows[entry]
        runs[count - 1, LENGTH] += 1
    return count


@helper
def _list_columns(runs: np.ndarray, index: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> int:
    """The same for its columns, and their `index`."""
    lengths = np.zeros(WIDTH, np.int64)
    for column in columns:
        lengths[column] += 1
    next_place = np.cumsum(lengths) - lengths
    for entry in range(len(columns)):
        index[next_place[columns[entry]]] = entry << ROW_BITS | rows[entry]
        next_place[columns[entry]] += 1
    count = 0
    for column in range(WIDTH):
        if lengths[column]:
            runs[count, LINE] = column
            runs[count, LENGTH] = lengths[column]
            count += 1
    return count


@kernel
def _in_rows(
    entries: tuple[np.ndarray, np.ndarray],
    tiled_data: np.ndarray,
    columns: np.ndarray,
    runs: np.ndarray,
    table: np.ndarray,
    indptr: np.ndarray,
) -> None:
    data, indices = entries
    next_place = indptr.copy()
    entry = 0
    for tile in range(len(table) - 1):
        for run in range(table[tile, ROW_RUN], table[tile + 1, ROW_RUN]):
            row = table[tile, TOP] + runs[run, LINE]
            for _ in range(runs[run, LENGTH]):
                data[next_place[row]] = tiled_data[entry]
                indices[next_place[row]] = table[tile, LEFT] + columns[entry]
                next_place[row] += 1
                entry += 1
