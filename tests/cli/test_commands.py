import io
import json
import subprocess
import sys

import h5py
import mrcfile
import numpy as np
import psutil
import pytest
import scipy.io
import tifffile
import zarr

import dtomo
from tests.support import (
    M,
    command_line,
    disc_sinogram,
    relative,
    run_command,
    sparse_system,
    unlike_slices,
    wait_until,
    write_exchange,
)


def test_help_imports_nothing_heavy():
    script = "import sys, dtomo.cli.main; print([m for m in ('numpy', 'dask', 'numba') if m in sys.modules])"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.slow
def test_the_demo(tmp_path):
    done = run_command("demo", tmp_path, "--json")
    summary = json.loads(done.stdout)
    assert (summary["center"], summary["error"] < 0.2) == (pytest.approx(66.7, abs=0.1), True)
    assert {"iterations", "stop_reason", "noise_norm"} <= summary.keys()
    assert "Dashboard: http://127.0.0.1:" in done.stderr


@pytest.mark.parametrize("fault", ["missing", "truncated", "text", "empty", "no scan", "folder"])
def test_a_bad_file_gets_one_line_and_status_2(call, tmp_path, fault):
    path = tmp_path / "bad\x1bc.h5"
    if fault == "truncated":
        path.write_bytes(write_exchange(path, unlike_slices(2)).read_bytes()[:9000])
    elif fault == "no scan":
        with h5py.File(path, "w") as file:
            file["notes"] = [1, 2]
    elif fault == "folder":
        path.mkdir()
    elif fault != "missing":
        path.write_text("hello" * (fault == "text"))
    status, out, errors = call("reconstruct", path, "out.zarr")
    assert (status, out, errors.count("\n"), "bad" in errors, "\x1b" in errors) == (2, "", 1, True, False)
    assert not list(tmp_path.glob("out*"))


def test_info_center_and_dry_run(call, tmp_path):
    np.save("sino.npy", disc_sinogram(M, center=35.25)[:, 0])
    status, out, _ = call("info", "sino.npy", "--angles", "0:3.14159")
    assert (status, "radians" in out, "4,096 voxels" in out) == (0, True, True)
    assert (
        json.loads(call("reconstruct", "sino.npy", "out.zarr", "--angles", "0:180", "--dry-run", "--json")[1])[
            "unknowns"
        ]
        == 4096
    )
    assert json.loads(call("center", "sino.npy", "--angles", "0:180", "--json")[1])["center"] == pytest.approx(
        35.25, abs=0.1
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["sino-center.png", "sino.npy"]


def test_solve(call):
    S, b = sparse_system()
    scipy.io.mmwrite("A.mtx", S)
    scipy.io.savemat("both.mat", {"K": S, "other": S.T, "data": b})
    np.savetxt("b.txt", b, header="travel times")
    assert json.loads(call("solve", "A.mtx", "b.txt", "x.zarr", "--json")[1])["stop_reason"] == "converged"
    assert relative(zarr.open_group("x.zarr")["0"][:], np.linalg.lstsq(S.toarray(), b)[0]) < 1e-9
    assert (
        call(
            "solve",
            "both.mat:K",
            "both.mat",
            "x.npy",
            "--method",
            "sirt",
            "--bounds",
            "0.2:",
            "--x0",
            "x.zarr",
            "--max-iterations",
            3,
        )[0]
        == 0
    )
    assert np.load("x.npy").min() == 0.2
    assert call("solve", "A.mtx", "b.txt", "x.npy")[0] == 2


def test_export(call, tmp_path):
    volume = np.asarray(dtomo.reconstruct(unlike_slices(3), "v.zarr", angles="0:180", pixel_size=2, unit="um").x)
    for name in ("v.tif", "v.mrc", "v.h5", "slices"):
        assert (
            call("export", "v.zarr", name)[0],
            call("export", "v.zarr", name)[0],
            call("export", "v.zarr", name, "--overwrite")[0],
        ) == (0, 2, 0)
    with tifffile.TiffFile("v.tif") as tiff, mrcfile.open("v.mrc") as mrc, h5py.File("v.h5") as hdf:
        for found in (tiff.asarray(), mrc.data, hdf["volume"], tifffile.imread("slices/*.tif")):
            np.testing.assert_array_equal(found, volume)
        assert (tiff.imagej_metadata["spacing"], mrc.voxel_size.x, hdf["volume"].attrs["voxel_size"][0]) == (
            2,
            20_000,
            2,
        )
    assert mrcfile.validate("v.mrc", io.StringIO())
    scale = json.loads(call("export", "v.zarr", "bytes.tif", "--dtype", "uint8", "--json")[1])
    np.testing.assert_allclose(
        tifffile.imread("bytes.tif") * scale["scale"] + scale["offset"], volume, atol=0.51 * scale["scale"]
    )
    assert call("export", "v.zarr", tmp_path, "--overwrite")[0] == 2


def test_serving_beyond_loopback_demands_tls(call):
    status, _, errors = call("serve", "--host", "0.0.0.0")
    assert (status, "--tls" in errors, "--insecure" in errors) == (2, True, True)


@pytest.mark.slow
def test_the_service_over_tls(call, tmp_path):
    scan = write_exchange(tmp_path / "scan.h5", unlike_slices(2))
    assert call("certificates", "tls")[0] == 0
    flags = "--tls", "tls", "--port", 0, "--dashboard-port", 0, "--scheduler-file", "s.json"
    server = subprocess.Popen(command_line("serve", *flags), stdout=subprocess.PIPE, text=True)
    try:
        address = server.stdout.readline().split()[1]
        family = [psutil.Process(server.pid), *psutil.Process(server.pid).children(recursive=True)]
        assert {c.laddr.ip for process in family for c in process.net_connections() if c.status == "LISTEN"} == {
            "127.0.0.1"
        }
        assert "certificate" in call("status", "--scheduler", address)[2]
        remote = "--scheduler", "s.json", "--tls", "tls"
        id = call("submit", scan, "a.zarr", "--method", "sirt", "--stop", "none", *remote)[1].strip()
        wait_until(lambda: json.loads(call("status", id, "--json", *remote)[1])["iteration"])
        assert "cancelled" in call("cancel", id[:4], *remote)[1]
        assert (
            json.loads(
                call(
                    "sample",
                    scan,
                    "b.zarr",
                    "--samples",
                    4,
                    "--prior-precision",
                    1e6,
                    "--tolerance",
                    0.1,
                    "--json",
                    *remote,
                )[1]
            )["samples"]
            == 4
        )
        assert [line.split()[1] for line in call("status", *remote)[1].splitlines()] == ["cancelled", "done"]
    finally:
        server.terminate()
        assert server.wait(60) == 0


def test_running_out_of_memory_is_one_line(call, tmp_path, monkeypatch):
    monkeypatch.setattr("dtomo.scans.opening.open_scan", lambda *_, **__: np.empty(1 << 60, np.uint8))
    status, _, errors = call("info", tmp_path / "scan.h5")
    assert status == 2
    assert errors.startswith("Error: Out of memory (Unable to allocate")
    assert errors.count("\n") == 1


@pytest.mark.slow
def test_a_short_run_starts_no_cluster_and_gives_the_same_volume(tmp_path):
    scan = write_exchange(tmp_path / "scan.h5", unlike_slices(2) / 4)
    short = run_command("reconstruct", scan, tmp_path / "short.zarr")
    on_a_cluster = run_command("reconstruct", scan, tmp_path / "cluster.zarr", "--threads", "2")
    assert "Dashboard" in on_a_cluster.stderr
    assert "Dashboard" not in short.stderr
    assert "Axis: column 31." in short.stderr
    assert b"dtomo" in (tmp_path / "short.png").read_bytes()
    np.testing.assert_array_equal(*(zarr.open_array(tmp_path / f"{name}.zarr/0")[...] for name in ("short", "cluster")))
