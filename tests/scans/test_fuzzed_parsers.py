"""Whatever a table, a header, a range or a size holds, the outcome is a result or a DtomoError, and comes soon."""

import random
import re
import subprocess
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import mrcfile
import numpy as np
import pytest

import dtomo
from dtomo.operators.matrix_files import read_matrix, read_vectors
from dtomo.options import parsers
from dtomo.options.beamtime_options import SeriesOption
from dtomo.options.option import checked
from dtomo.options.output_options import ExportOptions
from dtomo.options.scan_options import ScanOptions
from dtomo.scans.readers.headers.angle_files import read_angles
from dtomo.scans.readers.images.naming import gap_in, series_among
from dtomo.scans.spans import box_of, span_of
from tests.scans import instruments

MOST_BYTES = 3 << 30  # of address space
MOST_CPU_SECONDS = 120
TOKENS = [
    *",;:=[]()\"'#%|\t\n\r .+-e\0−°²٣\xa0",
    *["", "0", "-1", "1e999", "1e-320", "1e308", "nan", "inf", "9" * 30, "1,5", "1.2.3", "n/a", "4294967296", "1e15"],
    *[piece * 4000 for piece in ("1", " ", "1,", "[", '"', "a", "\n", "1.", "\t")],
]
TABLES = [
    "index;angle (deg)\n0;0,00\n1;1,50\n2;3,00\n",
    '# remark\n"a.tif", 1.5°, good\n"b.tif", 2.5°, bad\n',
    "[1 2 3 4\n5 6]",
    "ImgNr\tRotPos\n1\t0.0\n2\t0.4\n",
    "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1.5\n2 2 2e3\n",
    "%%MatrixMarket matrix array integer symmetric\n2 2\n1\n2\n3\n",
    instruments.mdoc_text([0, 3, -3]),
    "10:01 Projection: 0 angle: 0.0 Monitor: 5\n10:02 angle: 137.5\nangle (deg) = 275, ok\nangle: 52.5\n",
]


def mutated(text, dice):
    """With a few of its numbers, words or signs replaced."""
    pieces = re.findall(r"[\d.]+|[A-Za-z]+|.", text, re.DOTALL)
    numbers = [place for place, piece in enumerate(pieces) if piece[0].isdigit()]
    for _ in range(dice.randint(1, 3)):
        place = dice.choice(numbers) if dice.random() < 0.6 else dice.randrange(len(pieces))
        pieces[place] = dice.choice(["", pieces[place]]) + dice.choice(TOKENS)
    return "".join(pieces)


def fuzz_tables(folder, dice, rounds):
    path = folder / "table.txt"
    for _ in range(3 * rounds):
        path.write_text(mutated(dice.choice(TABLES), dice), dice.choice(["utf-8", "utf-8", "utf-16"]))
        for read in (read_angles, read_vectors, read_matrix):
            with suppress(dtomo.DtomoError):
                read(str(path))


def fuzz_headers(folder, dice, rounds):
    views = instruments.cone_views(instruments.TURN[:3])
    mrcfile.write(folder / "ts.mrc", np.float32(views))
    (folder / "ts.mrc.mdoc").write_text(instruments.mdoc_text([0, 9, -9], more="RotationAngle = 175\nExposureTime = 1"))
    headers = [
        instruments.write_skyscan(folder, views, {("Reconstruction", "Postalignment"): 1}),
        instruments.write_phoenix(folder, views, {("Geometry", "CalibValue"): 1}, [0, 5, 10]),
        instruments.write_xtekct(folder, views, ObjectRoll=1, ObjectTilt=2, DetectorOffsetY=1, RegionPixelsX=48),
        folder / "ts.mrc.mdoc",
    ]
    for header in headers:
        text = header.read_text("cp1252")
        for _ in range(rounds):
            header.write_text(mutated(text, dice), "utf-8")
            with suppress(dtomo.DtomoError):
                dtomo.open_scan(header, tilt_axis="vertical")
        header.write_text(text, "cp1252")


def fuzz_binary_headers(folder, dice, rounds):
    views = np.float32(instruments.cone_views(instruments.TURN[:2]))
    mrcfile.write(folder / "a.mrc", views)
    np.save(folder / "a.npy", views)
    instruments.write_txrm(folder / "a.txrm", views, angles=[0, 90])
    for name, places in {"a.mrc": range(224), "a.npy": range(128), "a.txrm": range(-3500, 80)}.items():
        content = (folder / name).read_bytes()
        for _ in range(rounds):
            damaged = bytearray(content)
            for place in dice.sample(places, 3):
                damaged[place] = dice.choice([0, 1, 57, 127, 255])
            (folder / name).write_bytes(damaged)
            with suppress(dtomo.DtomoError):
                dtomo.open_scan(folder / name, angles="0:180", tilt_axis="vertical", signal="transmission").frames.read(
                    [0]
                )


def fuzz_ranges_and_sizes(folder, dice, rounds):
    values = np.ones((4, 2, 8), np.float32)
    for _ in range(3 * rounds):
        text = mutated(
            dice.choice(["0:180", "1:3", "1:3,:,2:4", "64x128x128", "0.5,2", "4GiB", "2,8,uint16,0", "0=-1000,0.02=0"]),
            dice,
        )
        with suppress(dtomo.DtomoError):
            span_of("--rows", text, 10, takes_a_step=True)
        with suppress(dtomo.DtomoError):
            box_of(text, (9, 9, 9))
        with suppress(dtomo.DtomoError):
            dtomo.open_scan(values, angles=text)
        for name, group in (("raw_frames", ScanOptions), ("calibrate", ExportOptions), ("series", SeriesOption)):
            with suppress(dtomo.DtomoError):
                checked(group, {name: text})
        for parse in (parsers.window, parsers.interval, parsers.shape, parsers.numbers):
            with suppress(ValueError):  # which the command line reports as a bad flag
                parse(text)

        names = sorted({mutated(f"s1_{k - 2:03d}.5", dice)[:200] + ".tif" for k in range(6)})
        for series in series_among(names):
            gap_in(series, "here")


FUZZERS = [fuzz_tables, fuzz_headers, fuzz_binary_headers, fuzz_ranges_and_sizes]


@pytest.mark.parametrize("fuzz", FUZZERS)
def test_a_few_mutations(tmp_path, fuzz):
    """Any other exception fails it."""
    with warnings.catch_warnings(action="ignore"):
        fuzz(tmp_path, random.Random(0), rounds=8)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_many_mutations_under_a_cap_on_memory_and_time(tmp_path):
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-m", "tests.scans.test_fuzzed_parsers", tmp_path, "1", "100"], cwd=root)
    assert done.returncode == 0


if __name__ == "__main__":  # with a folder, a seed and the number of rounds
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_CPU_SECONDS, MOST_CPU_SECONDS))
    warnings.simplefilter("ignore")
    for fuzzer in FUZZERS:
        fuzzer(Path(sys.argv[1]), random.Random(int(sys.argv[2])), int(sys.argv[3]))
