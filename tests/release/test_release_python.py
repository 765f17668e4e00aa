"""The names, signatures, options, members and keys of release 0.1 are all still there."""

from functools import partial

import pytest
from distributed import Client

import dtomo
from tests.release import inputs, interface, runs
from tests.release.snapshots import (
    assert_none_lost,
    assert_same_items,
    assert_same_values,
    recorded,
    recorded_values,
    typed_keys,
)

LOCAL_KINDS = sorted(recorded("members").keys() - {"job", "status"})


def assert_takes_the_same_calls(function, released):
    today = interface.signature_of(function)
    count = len(released["positional"])
    assert today["positional"][:count] == released["positional"]
    assert_same_items(today["keywords"], released["keywords"])
    for name in today["keywords"].keys() - released["keywords"].keys():
        assert today["keywords"][name] is not interface.NO_DEFAULT, f"{name} is new, and needs a default"


def assert_has_the_members(thing, kind):
    for name, signature in recorded("members")[kind].items():
        member = getattr(thing, name)
        if signature:
            assert_takes_the_same_calls(member, signature)


def with_defaults(function, listed_as):
    """`function` with each of its options given, at the release's default."""
    return partial(function, **recorded("options")[listed_as])


@pytest.fixture(scope="module")
def objects():
    return interface.local_objects()


@pytest.mark.parametrize("name", recorded("names"))
def test_a_name_is_public_and_takes_the_same_calls(name):
    module_name, _, own_name = name.rpartition(".")
    module = interface.public(module_name) if module_name else dtomo
    assert own_name in module.__all__
    thing = getattr(module, own_name)
    if signature := recorded("names")[name]:
        assert_takes_the_same_calls(thing, signature)


def test_open_scan_takes_its_options():
    open_scan = with_defaults(dtomo.open_scan, "open_scan")
    assert open_scan(inputs.write_scan("scan.h5")).shape == (60, 2, 40)


@pytest.mark.parametrize("name", ["reconstruct", "sample_scan"])
def test_a_run_on_a_scan_takes_its_options(name):
    run = with_defaults(interface.public(name), name)
    plan = run(inputs.write_scan("scan.h5"), "out.zarr", dry_run=True)
    assert plan.as_dict()["shape"] == [2, 40, 40]


@pytest.mark.parametrize("name", ["solve", "sample"])
def test_a_run_on_a_system_takes_its_options(name):
    run = with_defaults(interface.public(name), name)
    plan = run(inputs.array("tall"), inputs.array("b"), dry_run=True)
    assert plan.as_dict()["unknowns"] == 36


def test_sampling_a_function_takes_its_options():
    problem = dtomo.problems.banana()
    sample = with_defaults(dtomo.sample, "sample of a function")
    assert sample(problem.model, problem.b, samples=4, **problem.options).samples == 4


def test_save_matrix_takes_its_options():
    save_matrix = with_defaults(dtomo.save_matrix, "save_matrix")
    assert save_matrix(inputs.array("tall"), "A.zarr").shape == (64, 36)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("open_scan", ["scan.h5"]),
        ("reconstruct", ["scan.h5"]),
        ("sample_scan", ["scan.h5"]),
        ("submit", ["scan.h5", "out.zarr"]),
        ("solve", [[[1.0]], [1.0]]),
        ("sample", [[[1.0]], [1.0]]),
        ("export", ["volume.zarr", "out.tif"]),
        ("projector", [inputs.parallel_geometry()]),
        ("matrix", [[[1.0]]]),
        ("ray_matrix", [[[-1, 0]], [[1, 0]], (2, 2)]),
        ("blur", [[1.0], 4]),
        ("save_matrix", [[[1.0]], "A.zarr"]),
    ],
)
def test_an_unknown_option_is_a_dtomo_error(name, arguments):
    with pytest.raises(dtomo.DtomoError, match="no_such_option"):
        interface.public(name)(*arguments, no_such_option=1)


@pytest.mark.parametrize("kind", LOCAL_KINDS)
def test_an_object_has_its_members(kind, objects):
    assert_has_the_members(objects[kind], kind)


def test_plans_records_and_exports_have_their_keys(objects):
    documents = interface.local_documents(objects)
    for name, released in recorded("keys")["python"].items():
        assert_none_lost(typed_keys(documents[name]), released)


@pytest.mark.slow
def test_jobs():
    submit = with_defaults(dtomo.submit, "submit")
    scan = inputs.write_scan("scan.h5")
    with interface.served() as address, Client(address, set_as_default=False) as client:
        job = submit(scan, "out.zarr", client=client)
        result = job.result(timeout=200)
        assert list(dtomo.jobs(client)) == [job.id]
        assert job.status().state == "done"
        assert_has_the_members(job, "job")
        assert_has_the_members(job.status(), "status")

        endless = submit(scan, "endless.zarr", client=client, method="sirt", stop=None, max_iterations=10**6)
        endless.cancel()
        assert endless.status().state == "cancelled"

    # The default's picture has improved, so a job is held to today's call, and that to the release elsewhere.
    today = runs.values_of(result)
    assert_none_lost(today, recorded_values("reconstruct_a_file_without_options"))
    assert_same_values(today, runs.values_of(dtomo.reconstruct(scan, "direct.zarr")), runs.SEARCHED)
