import json
import re
from pathlib import Path

import numpy as np
import pytest

import dtomo
from dtomo.api.requests.scan_inputs import looked_over
from dtomo.estimation.checks import advice
from dtomo.estimation.misfit.suspects import SUSPECTS
from tests.estimation.checks.findings import BEAM, counts, exact
from tests.support import run_command

REAL_SCANS = {
    "aps-tooth/tooth.h5": {},
    "dls-k11-nexus/k11-18014.nxs": {},
    "dls-savu-tiff/tiffs": {"angle_rows": "10:101"},
    "htc2022-fanbeam/htc2022_ta_full.mat": {},
    "htc2022-fanbeam/htc2022_01a_limited.mat": {},
    "neutron-360-sino/sinogram_360_neutron_image.tif": {"angles": "0:360", "endpoint": True},
    "nist-haadf-tilt/HAADF_Aligned.hspy": {},
}
REAL_FAULTS = {"dls-savu-tiff": {"beam-level"}, "neutron-360-sino": {"stripes", "beam-hardening"}}


class Counted:
    """A large scan of air, which counts the values that are read of it."""

    dtype = np.dtype(np.uint16)
    shape = (2001, 2560, 2560)

    def __init__(self, chunks):
        self.chunks = chunks
        self.read = 0

    def __getitem__(self, region):
        values = np.broadcast_to(np.uint16(BEAM), self.shape)[region]
        self.read += int(np.prod(np.maximum(values.shape, self.chunks)))
        return values


@pytest.mark.slow
@pytest.mark.parametrize(("chunks", "share"), [((1, 1, 2560), 0.025), ((1, 2560, 2560), 0.12)])
def test_the_sample_of_a_large_scan_is_bounded(chunks, share):
    source = Counted(chunks)
    scan = dtomo.open_scan(source, angles="0:180", flats=BEAM)
    assert dtomo.reconstruct(scan, dry_run=True)
    assert source.read == 0
    assert not looked_over(
        scan
    ).findings  # so every check has read its part: 32 whole frames, the small copy's 64, and the bands
    assert 0 < source.read < share * np.prod(source.shape)


@pytest.mark.slow
def test_info_shows_the_findings(tmp_path):
    np.save(tmp_path / "scan.npy", counts(exact(angles=np.arange(90) * 4.0)))
    shown = run_command("info", tmp_path / "scan.npy", "--angles", "0:180", "--json")
    assert [finding["cause"] for finding in json.loads(shown.stdout)["findings"]] == ["angle-span"]


def test_the_manual_lists_every_cause():
    package = Path(dtomo.__file__).parent
    manual = (package.parent / "docs/scans.md").read_text()
    sources = [*package.glob("estimation/checks/*.py"), package / "pipeline/ingest.py"]
    causes = {cause for source in sources for cause in re.findall(r'cause="([a-z-]+)"', source.read_text())}
    causes |= {advice.CAUSES.get(suspect.cause, suspect.cause) for suspect in SUSPECTS}
    assert "beam-level" in causes
    assert {cause for cause in causes if f"| `{cause}`" not in manual} == set()


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL_SCANS)
def test_real_scans_have_only_their_known_faults(reference, name):
    scan = dtomo.open_scan(reference / "data" / name, **REAL_SCANS[name])
    assert {finding["cause"] for finding in looked_over(scan).findings} == REAL_FAULTS.get(name.split("/")[0], set())


@pytest.mark.slow
def test_a_spallation_source_flickers(reference):
    folder = reference / "data/imat-neutron-rods"
    scan = dtomo.open_scan(folder / "sino_0_sum.fits", angles=folder / "golden_angles.txt")
    finding, jitter = looked_over(scan).findings
    assert jitter["cause"] == "jitter"  # which is real: the rods' edges are sharper with --align
    assert finding["mended"]
    assert "flickers" in finding["text"]
