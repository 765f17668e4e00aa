import h5py
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import dtomo
from dtomo.estimation import overlaps
from tests.beamtime.samples import FLAT, HALF_TURN, counts, grains, moved, projections, write
from tests.support import ball_volume, relative

ROWS, COLUMNS = 32, 40
BALLS = grains(0, 90)
WALL = np.sqrt((18**2 - (np.arange(COLUMNS) - 19.5) ** 2).clip(0)) * 0.02  # a rod, which is alike at every height


def part(folder, height, x=0.0, balls=BALLS, stage=None, **options):
    """The volume around this `height` in the sample."""
    more = {"measurement/instrument/detector/actual_pixel_size_x": (2.0, "um")}
    if stage is not None:
        more["measurement/instrument/sample_motor_stack/setup/y"] = (2e-3 * stage, "mm")
    near = [ball for ball in moved(balls, x, z=-height) if abs(ball[2]) < ROWS / 2 + 4]
    scan = write(folder / f"{height}.h5", WALL + projections(near, (ROWS, COLUMNS)), more=more)
    return dtomo.reconstruct(scan, folder / f"{height}.zarr", method="fbp", center=19.5, **options)


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    return [part(folder, 21.7, x=-0.6), part(folder, -24), part(folder, -1.6, x=1.3)]


def test_the_order_and_the_offsets_are_found_and_the_seams_do_not_show(parts, tmp_path):
    whole = dtomo.stitch(parts, tmp_path / "whole.zarr")
    offsets = np.array(whole.record["offsets"])
    np.testing.assert_allclose(offsets - offsets[1], [[45.7, 0, 0.6], [0, 0, 0], [22.4, 0, -1.3]], atol=0.1)
    assert whole.x.shape == (78, 40, 42)

    in_one_scan = WALL + projections(moved(BALLS, z=1), (78, COLUMNS))
    wanted = np.asarray(dtomo.reconstruct(in_one_scan, angles=HALF_TURN, center=19.5, method="fbp", pixel_size=2).x)
    found = np.asarray(whole.x)[..., 1:41]
    inside = np.s_[:, 9:31, 9:31]
    # Each pixel is one ray, so scans at different heights have different aliases, which a slight blur takes out.
    slices = (gaussian_filter(volume, 1)[inside] for volume in (found, wanted))
    assert max(map(relative, *slices)) < 0.05
    np.testing.assert_allclose(found[:20], parts[1].x[:20], atol=1e-8)
    assert dtomo.export(whole, tmp_path / "whole.mrc")["format"] == "mrc"


def test_large_volumes_are_placed_from_level_to_level(parts, tmp_path, monkeypatch):
    monkeypatch.setattr(overlaps, "MOST_COARSE_VOXELS", 10_000)
    monkeypatch.setattr(overlaps, "BOX", (8, 24, 24))
    first, second = dtomo.stitch(parts[1:], tmp_path / "whole.zarr").record["offsets"]
    np.testing.assert_allclose(np.subtract(second, first), [22.4, 0, -1.3], atol=0.2)


def test_the_unseen_ends_of_a_cone_are_left_out(tmp_path):
    turn = np.arange(0, 360, 4.0)
    balls = [(0, 0, 0, 17, 0.01), *grains(1, 60)]
    geometry = dtomo.ConeBeam(turn, (40, 40), source_to_axis=120, source_to_detector=240, pixel_size=2, center=19.5)
    scans = [projections(moved(balls, z=-height), (40, 40), turn, source=120) for height in (-12, 12)]
    whole = dtomo.stitch(
        [dtomo.reconstruct(scan, geometry=geometry, method="fbp") for scan in scans], tmp_path / "w.zarr"
    )
    assert whole.record["offsets"][1] == pytest.approx([24, 0, 0], abs=0.2)
    assert relative(whole.x[20:44], ball_volume(balls, (24, 40, 40))) < 0.2


@pytest.mark.parametrize(("height", "reason"), [(8, "no slices"), (20, "no slices"), (-23.9, "the same height")])
def test_parts_that_share_nothing_are_refused(parts, tmp_path, height, reason):
    with pytest.raises(dtomo.DtomoError, match=f"no overlap between -24.zarr and {height}.zarr: .*{reason}"):
        dtomo.stitch([parts[1], part(tmp_path, height)], tmp_path / "whole.zarr")
    assert not (tmp_path / "whole.zarr").exists()


@pytest.mark.slow
def test_the_stage_decides_in_a_sample_that_repeats_itself(tmp_path):
    repeating = [ball for z in range(-50, 51, 10) for ball in moved(grains(2, 10), z=z)]
    with pytest.raises(dtomo.DtomoError, match="repeats itself"):
        dtomo.stitch([part(tmp_path / "a", height, balls=repeating) for height in (0, 17)], tmp_path / "whole.zarr")
    stated = [part(tmp_path / "b", height, balls=repeating, stage=100 - height) for height in (0, 17)]
    assert dtomo.stitch(stated, tmp_path / "whole.zarr").record["offsets"][1] == pytest.approx([17, 0, 0], abs=0.1)


def test_other_voxels_are_refused(parts, tmp_path):
    with pytest.raises(dtomo.DtomoError, match=r"are 4×4×4 micrometer, and those of .* are 2×2×2"):
        dtomo.stitch([parts[1], part(tmp_path, -2, bin=2)], tmp_path / "whole.zarr")


def test_a_file_with_two_heights_is_named_and_each_is_whole(tmp_path):
    views = [projections(moved(BALLS, z=-height), (ROWS, COLUMNS)) for height in (-10, 10)]
    with h5py.File(tmp_path / "scan.nx", "w") as file:
        file["entry/definition"] = "NXtomo"
        file["entry/instrument/detector/data"] = counts(np.concatenate(views))
        for name, values, unit in (
            ("sample/rotation_angle", np.tile(HALF_TURN, 2), "degree"),
            ("sample/z_translation", np.repeat([0.0, 20], 60), "um"),
            ("instrument/detector/x_pixel_size", 1.0, "um"),
        ):
            file.create_dataset(f"entry/{name}", data=values).attrs["units"] = unit
    notes = dtomo.open_scan(tmp_path / "scan.nx", flats=FLAT).notes
    assert any("2 heights" in note and "--views 0:60 or --views 60:120" in note for note in notes)

    both = [dtomo.reconstruct(tmp_path / "scan.nx", flats=FLAT, views=own, method="fbp") for own in ("0:60", "60:")]
    assert not [notice for one in both for notice in one.notices if notice.startswith("Warning")]
    assert relative(dtomo.stitch(both, tmp_path / "whole.zarr").x, ball_volume(BALLS, (52, 40, 40))) < 0.35


@pytest.mark.slow
def test_the_command_runs_on_a_cluster(parts, call):
    status, out, _ = call("stitch", *(one.output for one in parts), "whole.zarr", "--workers", "2")
    assert (status, "78×40×42" in out) == (0, True)
    assert "-24.zarr at z 0.00" in call("info", "whole.zarr")[1]
