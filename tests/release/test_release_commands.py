"""The commands of each release take the same arguments and flags, and print the same keys."""

import json
import subprocess

import pytest

from tests.release import interface
from tests.release.snapshots import assert_none_lost, assert_same_items, each, each_release, typed_keys


@pytest.fixture(scope="module")
def commands():
    return interface.commands()


@each("name", lambda release: release.recorded("commands"))
def test_a_command_has_its_arguments_and_flags(release, name, commands):
    released = release.recorded("commands")[name]
    today = commands[name]

    count = len(released["arguments"])
    assert today["arguments"][:count] == released["arguments"]
    assert "required" not in today["arguments"][count:]

    assert_same_items(today["flags"], released["flags"])
    for flag in today["flags"].keys() - released["flags"].keys():
        assert not today["flags"][flag].startswith("required"), f"{flag} is new, and must be optional"


@each("flags", lambda release: release.recorded("flags"))
def test_the_flags_of_solve_mean_the_same(release, flags):
    interface.write_files()
    assert_same_items(interface.choices_from(flags), release.recorded("flags")[flags])


@pytest.mark.parametrize(
    ("flags", "shape"),
    [
        ("--rows 0:1 --columns 4:36 --center auto --x0 fbp", [1, 32, 32]),
        ("--bin 2 --center 20.5 --remove-rings --remove-outliers --pad", [1, 20, 20]),
        ("--volume-shape 2,10,12 --no-pad --voxel-size 1 --angles 0:177 --endpoint --angle-unit deg", [2, 10, 12]),
        ("--volume-shape 2x10x12 --no-pad --center 20,21 --workers 2 --threads 1 --memory-limit 2GiB", [2, 10, 12]),
    ],
)
def test_the_flags_of_a_scan_take_the_same_values(flags, shape):
    interface.write_files()
    plan = json.loads(interface.call(f"reconstruct scan.h5 out.zarr --dry-run --json {flags}"))
    assert plan["shape"] == shape


@each("name", lambda release: sorted(release.recorded("keys")["commands"].keys() - interface.CLUSTER_COMMANDS.keys()))
def test_json_has_its_keys(release, name):
    interface.write_files()
    document = json.loads(interface.call(interface.LOCAL_COMMANDS[name]))
    assert_none_lost(typed_keys(document), release.recorded("keys")["commands"][name])


@pytest.mark.slow
@each("name", lambda release: interface.CLUSTER_COMMANDS)
def test_json_of_a_run_on_a_cluster_has_its_keys(release, name):
    interface.write_files()
    document = json.loads(interface.spawn(interface.CLUSTER_COMMANDS[name]))
    assert_none_lost(typed_keys(document), release.recorded("keys")["commands"][name])


@pytest.mark.slow
@each_release
def test_json_of_jobs_has_its_keys(release):
    interface.write_files()
    with interface.served() as address:
        documents = interface.service_documents(address)
    for name, released in release.recorded("keys")["service"].items():
        assert_none_lost(typed_keys(documents[name]), released)


def test_a_mistake_exits_with_status_2():
    outcome = subprocess.run(interface.command_line("certificates folder --days 0"), capture_output=True, text=True)
    assert outcome.returncode == 2
    assert outcome.stdout == ""
