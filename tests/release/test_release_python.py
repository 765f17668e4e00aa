"""The names, signatures, options, members and keys of each release are all still there."""

from functools import partial

import pytest
from distributed import Client

import dtomo
from tests.release import inputs, interface, runs
from tests.release.snapshots import (
    RELEASES,
    assert_none_lost,
    assert_same_items,
    assert_same_values,
    each,
    each_release,
    typed_keys,
)


def local_kinds(release):
    return sorted(release.recorded("members").keys() - {"job", "status"})


def assert_takes_the_same_calls(function, released):
    today = interface.signature_of(function)
    count = len(released["positional"])
    assert today["positional"][:count] == released["positional"]
    assert_same_items(today["keywords"], released["keywords"])
    for name in today["keywords"].keys() - released["keywords"].keys():
        assert today["keywords"][name] is not interface.NO_DEFAULT, f"{name} is new, and needs a default"


def assert_has_the_members(release, thing, kind):
    for name, signature in release.recorded("members")[kind].items():
        member = getattr(thing, name)
        if signature:
            assert_takes_the_same_calls(member, signature)


def with_defaults(release, function, listed_as):
    """`function` with each of its options given, at the release's default."""
    return partial(function, **release.recorded("options")[listed_as])


@pytest.fixture(scope="module")
def objects():
    return interface.local_objects()


@each("name", lambda release: release.recorded("names"))
def test_a_name_is_public_and_takes_the_same_calls(release, name):
    module_name, _, own_name = name.rpartition(".")
    module = interface.public(module_name) if module_name else dtomo
    assert own_name in module.__all__
    thing = getattr(module, own_name)
    if signature := release.recorded("names")[name]:
        assert_takes_the_same_calls(thing, signature)


@each_release
def test_open_scan_takes_its_options(release):
    open_scan = with_defaults(release, dtomo.open_scan, "open_scan")
    assert open_scan(inputs.write_scan("scan.h5")).shape == (60, 2, 40)


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda release: release.name)  # the first had no preview
def test_preview_takes_its_options(release):
    preview = with_defaults(release, dtomo.preview, "preview")
    seen = preview(inputs.write_scan("scan.h5"), vary="center")
    assert len(seen.images) == 5


@pytest.mark.parametrize("name", ["reconstruct", "sample_scan"])
@each_release
def test_a_run_on_a_scan_takes_its_options(release, name):
    run = with_defaults(release, interface.public(name), name)
    plan = run(inputs.write_scan("scan.h5"), "out.zarr", dry_run=True)
    assert plan.as_dict()["shape"] == [2, 40, 40]


@pytest.mark.parametrize("name", ["solve", "sample"])
@each_release
def test_a_run_on_a_system_takes_its_options(release, name):
    run = with_defaults(release, interface.public(name), name)
    plan = run(inputs.array("tall"), inputs.array("b"), dry_run=True)
    assert plan.as_dict()["unknowns"] == 36


@each_release
def test_sampling_a_function_takes_its_options(release):
    problem = dtomo.problems.banana()
    sample = with_defaults(release, dtomo.sample, "sample of a function")
    assert sample(problem.model, problem.b, samples=4, **problem.options).samples == 4


@each_release
def test_save_matrix_takes_its_options(release):
    save_matrix = with_defaults(release, dtomo.save_matrix, "save_matrix")
    assert save_matrix(inputs.array("tall"), "A.zarr").shape == (64, 36)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("open_scan", ["scan.h5"]),
        ("preview", ["scan.h5"]),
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


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("result", "Result"),
        ("posterior", "Posterior"),
        ("preview", "Preview"),
        ("plan", "Plan"),
        ("event", "Event"),
        ("scan", "Scan"),
        ("matrix", "Operator"),
        ("projector", "Operator"),
        ("blur", "Operator"),
    ],
)
def test_an_object_is_of_its_public_class(kind, name, objects):
    assert isinstance(objects[kind], interface.public(name))


@each("kind", local_kinds)
def test_an_object_has_its_members(release, kind, objects):
    assert_has_the_members(release, objects[kind], kind)


@each_release
def test_plans_records_and_exports_have_their_keys(release, objects):
    documents = interface.local_documents(objects)
    for name, released in release.recorded("keys")["python"].items():
        assert_none_lost(typed_keys(documents[name]), released)


@pytest.mark.slow
@each_release
def test_jobs(release):
    submit = with_defaults(release, dtomo.submit, "submit")
    scan = inputs.write_scan("scan.h5")
    with interface.served() as address, Client(address, set_as_default=False) as client:
        job = submit(scan, "out.zarr", client=client)
        result = job.result(timeout=200)
        assert list(dtomo.jobs(client)) == [job.id]
        assert job.status().state == "done"
        assert_has_the_members(release, job, "job")
        assert_has_the_members(release, job.status(), "status")

        endless = submit(scan, "endless.zarr", client=client, method="sirt", stop=None, max_iterations=10**6)
        endless.cancel()
        assert endless.status().state == "cancelled"

    # The default's picture has improved, so a job is held to today's call, and that to the release elsewhere.
    today = runs.values_of(result)
    assert_none_lost(today, release.values("reconstruct_a_file_without_options"))
    assert_same_values(today, runs.values_of(dtomo.reconstruct(scan, "direct.zarr")), runs.SEARCHED)
