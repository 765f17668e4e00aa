import numpy as np
import pytest

import dtomo
from tests.scans.examples import B, assert_reads
from tests.support import HALF_TURN, D, disc_sinogram


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": "0:9"}, "0:1"),
        ({"bin": 0}, "bin"),
        ({"paganin": 5}, "--energy"),
        ({"source_to_axis": 9}, "--source-to-detector"),
        ({"flats": np.ones((2, 9))}, r"\(1, 9\)"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.open_scan(disc_sinogram(D), angles="0:180", **options)


@pytest.mark.parametrize(
    ("rows", "wanted"),
    [
        ("1:3", np.s_[1:3]),
        (":-2", np.s_[:4]),
        (range(2, 5), np.s_[2:5]),
        (slice(4, None), np.s_[4:]),
        (np.array([1, 3]), np.s_[1:3]),
        (np.int64(2), np.s_[2:3]),
        (-1, np.s_[5:]),
    ],
)
def test_rows_are_counted_as_in_python(rows, wanted):
    assert_reads(dtomo.open_scan(B, angles=HALF_TURN, rows=rows), B[:, wanted])


@pytest.mark.parametrize("rows", ["", "a:b", "1:2:3", slice(0, 4, 2), 1.5, [None]])
def test_what_is_no_stretch_of_rows_is_refused(rows):
    with pytest.raises(dtomo.DtomoError, match="--rows must be START:STOP"):
        dtomo.open_scan(B, angles=HALF_TURN, rows=rows)
