import pytest

from dtomo.blocks.cgroups import within_own_limit

SLURM_2 = {"slurm/job_7/memory.max": 4000, "slurm/job_7/step_0/memory.max": "max", "slurm/job_8/memory.max": 1}


@pytest.mark.parametrize(
    ("groups", "root", "kind", "limits", "wanted"),
    [
        ("0::/slurm/job_7/step_0", "/", "cgroup2", SLURM_2, 4000),
        ("0::/", "/", "cgroup2", {"memory.max": 4000, "memory.high": 3000}, 3000),
        ("5:cpu:/other\n4:memory:/slurm/job_7", "/", "cgroup", {"slurm/job_7/memory.limit_in_bytes": 2000}, 2000),
        ("4:memory:/docker/abc", "/docker/abc", "cgroup", {"memory.limit_in_bytes": 2000}, 2000),
        ("4:memory:/", "/", "cgroup", {"memory.limit_in_bytes": 2**63 - 4096}, 9000),
        ("0::/user.slice", "/", "cgroup2", {}, 9000),
    ],
    ids=["Slurm", "container", "Slurm, version 1", "container, version 1", "no limit", "no controller"],
)
def test_the_least_limit_above_this_process_counts(tmp_path, groups, root, kind, limits, wanted):
    for name, limit in limits.items():
        file = tmp_path / "c group" / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(groups + "\n")
    mounts = (
        f"22 1 8:1 / / rw - ext4 /dev/sda rw\n30 22 0:26 {root} {tmp_path}/c\\040group rw shared:4 - {kind} none rw\n"
    )
    (tmp_path / "mountinfo").write_text(mounts)
    assert within_own_limit(9000, tmp_path) == wanted


def test_without_proc_there_is_no_limit(tmp_path):
    assert within_own_limit(9000, tmp_path) == 9000
