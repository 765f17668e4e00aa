import numpy as np
import pytest

import dtomo
from dtomo.driver import loop
from dtomo.estimation.misfit.model import _Weighed
from dtomo.solvers.registry import METHODS
from tests.support import unlike_slices, write_exchange

RANDOM = np.random.default_rng(0)
ROOT = RANDOM.standard_normal((48, 48))
A, B = dtomo.matrix(ROOT @ ROOT.T, block_rows=20, block_columns=30, rays_per_view=4), RANDOM.standard_normal(48)


def interrupted(monkeypatch, after, run):
    """Run until Ctrl-C comes in iteration `after`, and return a list that counts the steps taken from then on."""
    advance, steps = loop._Run.advance, []

    def pausing(self):
        advance(self)
        if isinstance(self.scheme.solver.A, _Weighed):  # a step of the check's trial
            return
        steps.append(self.control.iteration)
        if len(steps) == after + 1:
            self.control.pause.set()

    monkeypatch.setattr(loop._Run, "advance", pausing)
    with pytest.raises(KeyboardInterrupt):
        run()
    return steps


VARIANTS = [{"method": name} for name in METHODS if name not in ("fbp", "sart", "os-sart")] + [
    {"method": "kaczmarz", "order": "random"},
    {"method": "sirt", "relaxation": "psi2", "bounds": (0, None)},
    {"method": "r3gmres", "augment": np.ones(48)},
    {"tikhonov": 2.0, "regularizer": "gradient"},
    {"method": "lsqr", "streaming": True},
]


@pytest.mark.parametrize("variant", VARIANTS, ids=lambda variant: "-".join(map(str, variant.values()))[:24])
@pytest.mark.parametrize("b", [B, np.stack([B, 0 * B], axis=1)], ids=["one", "two"])
def test_ten_and_ten_resumed_equal_twenty(variant, b, tmp_path, monkeypatch):
    options = {"stop": None, "max_iterations": 20, "noise_norm": 1.0, **variant}
    wanted = dtomo.solve(A, b, **options)
    steps = interrupted(monkeypatch, 10, lambda: dtomo.solve(A, b, output=tmp_path / "x.zarr", **options))
    found = dtomo.solve(A, b, output=tmp_path / "x.zarr", resume=True, **options)
    assert steps == list(range(wanted.iterations + 1))
    np.testing.assert_array_equal(found.x, wanted.x)
    np.testing.assert_array_equal(found.history["residual_norm"], wanted.history["residual_norm"])
    assert [path.name for path in tmp_path.iterdir()] == ["x.zarr"]


def test_another_scan_or_other_options_are_refused(tmp_path, monkeypatch, client):
    b, out = unlike_slices(3), tmp_path / "out.zarr"
    scan = write_exchange(tmp_path / "scan.h5", b)
    interrupted(monkeypatch, 3, lambda: dtomo.reconstruct(scan, out))
    monkeypatch.undo()
    with pytest.raises(dtomo.DtomoError, match=r"incomplete.*--resume"):
        dtomo.reconstruct(scan, out)
    with pytest.raises(dtomo.DtomoError, match="method was 'cgls' and is now 'sirt'"):
        dtomo.reconstruct(scan, out, resume=True, method="sirt")
    with pytest.raises(dtomo.DtomoError, match="scan differs"):
        dtomo.reconstruct(write_exchange(tmp_path / "other.h5", 2 * b), out, resume=True)
    resumed = dtomo.reconstruct(scan, out, resume=True, client=client)
    np.testing.assert_array_equal(resumed.x, dtomo.reconstruct(scan).x)
    assert dtomo.reconstruct(scan, out, resume=True).history["seconds"].tolist() == resumed.history["seconds"].tolist()


def test_sampling_resumes(tmp_path, monkeypatch):
    options = {"samples": 200, "noise_precision": 1e-3, "prior_precision": 10.0}
    wanted = dtomo.sample(A, B, **options)
    monkeypatch.setattr("dtomo.driver.checkpoints.WORK_BETWEEN", 0)
    interrupted(
        monkeypatch,
        wanted.record["iterations"],
        lambda: dtomo.sample(A, B, output=tmp_path / "p.zarr", **options),
    )
    assert (tmp_path / "p.zarr.scratch/checkpoint.json").exists()
    np.testing.assert_array_equal(
        dtomo.sample(A, B, output=tmp_path / "p.zarr", resume=True, **options).std, wanted.std
    )
