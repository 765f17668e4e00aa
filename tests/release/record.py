"""Records tests/fixtures/release-0.1. It was run once, and works only on the release, whose internals it uses.

To pin more, add to the modules beside this one and record again from the release, never from later code:

    git worktree add ../release d0a7640
    cp -r tests/release ../release/tests/
    cd ../release
    python -m tests.release.record

That needs the extras `test` and `peers`. Then copy the fixtures back. The pin of a later release goes into a folder
of its own, and this one stays.
"""

import json
import re
import shutil
import subprocess
import tempfile
from contextlib import chdir, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from unittest import mock

import numpy as np
from distributed import Client
from dtomo.api.places import Place
from dtomo.api.running import Destination
from dtomo.api.sampling import SCAN_DEFAULTS, NonlinearOptions
from dtomo.api.scans import VolumeOptions
from dtomo.pipeline.options import SolveOptions
from dtomo.sampling.options import SampleOptions
from dtomo.scans.options import ScanOptions
from dtomo.solvers.table import METHODS

import dtomo
from dtomo.driver import loop
from dtomo.sampling import linear
from tests import support
from tests.release import inputs, interface, program, runs
from tests.release.snapshots import FIXTURES, typed_keys

COMMIT = "d0a7640"
ROOT = Path(dtomo.__file__).parents[1]
PAUSE_AFTER = 2  # iterations

# As docs/reference.md lists them.
OPERATOR = "T shape dtype to_scipy"
GEOMETRY = "angles_deg detector_shape center pixel_size shifts vectors"
LOCAL_MEMBERS = {
    "result": "x method iterations stop_reason message center noise_norm history notices output record "
    "column_iterations column_stop_reasons",
    "posterior": "mean std map interval samples draws noise_precision prior_precision chains r_hat ess to_arviz "
    "unconverged weights effective_samples model_evaluations notices output record",
    "plan": "as_dict",
    "scan": "shape geometry sinogram signal unit notes",
    "matrix": OPERATOR,
    "projector": OPERATOR,
    "blur": OPERATOR,
    "parallel beam": GEOMETRY,
    "cone beam": f"{GEOMETRY} source_to_axis source_to_detector center_row",
    "problem": "A b x noise_norm augment background with_noise",
    "nonlinear problem": "model b x options",
}
CLUSTER_MEMBERS = {
    "job": "id status result stop cancel",
    "status": "id name method output state stage iteration max_iterations residual_norm noise_norm relaxation "
    "seconds_per_iteration seconds stop_reason error notices",
}


def main():
    subprocess.run(["git", "diff", "--exit-code", "--stat", COMMIT, "--", "dtomo"], cwd=ROOT, check=True)
    shutil.rmtree(FIXTURES, ignore_errors=True)
    FIXTURES.mkdir()
    np.savez_compressed(FIXTURES / "inputs.npz", **make_inputs())

    results = {}
    keys = {}
    for run in runs.FINISHED:
        with empty_folder():
            outcome = run(runs.store_name(run))
            results[run.__name__] = as_arrays(runs.values_of(outcome))
            keys[run.__name__] = sorted(typed_keys(outcome.record))
            shutil.copytree(runs.store_name(run), runs.finished_store(run))
    dtomo.save_matrix(inputs.tall_matrix(), FIXTURES / "finished" / "matrix.zarr")
    write_json("records", keys)
    record_interrupted_runs()

    for name, case in program.CASES.items():
        with empty_folder():
            results[name] = as_arrays(case.compute())
    assert {values["method"].item() for values in results.values() if "method" in values} == set(METHODS)
    write_results(results)

    write_json("names", public_names())
    write_json("options", option_defaults())
    write_json("commands", interface.commands())
    record_objects_and_documents()
    require_no_paths()


@contextmanager
def empty_folder():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield


def write_json(name, document):
    text = json.dumps(document, indent=1, ensure_ascii=False)
    (FIXTURES / f"{name}.json").write_text(text + "\n", encoding="utf-8")


def make_inputs():
    random = np.random.default_rng(0)
    rays = inputs.VIEWS * inputs.RAYS_PER_VIEW
    x = random.random(inputs.IMAGE_SHAPE)
    is_entry = random.random((rays, x.size)) < 0.25
    tall = is_entry * random.integers(1, 17, is_entry.shape) / 16

    small = sinogram_of_discs(inputs.SMALL_ANGLES, inputs.SMALL_DETECTOR, inputs.SMALL_CENTER)
    wide = sinogram_of_discs(inputs.WIDE_ANGLES, inputs.WIDE_DETECTOR, inputs.WIDE_CENTER)
    vectors = support.cone_vectors(inputs.CONE_ANGLES, inputs.SOURCE_TO_AXIS, inputs.SOURCE_TO_DETECTOR)
    balls = [(0.5, 0, 0, 1.8, 0.1), (-0.5, 0.5, 0.2, 0.7, 0.2)]
    cone = support.ball_projections(balls, vectors, inputs.CONE_DETECTOR).astype(np.float32)

    starts = np.column_stack([np.full(rays, -2.0), random.uniform(-2, 2, rays)])
    ends = np.column_stack([np.full(rays, 2.0), random.uniform(-2, 2, rays)])
    return {
        "tall": tall,
        "x": x,
        "b": support.noisy(tall @ x.ravel(), 0.03),
        "weights": random.uniform(0.5, 2, rays),
        "mask": np.arange(rays) % 7 != 0,
        "starts": starts,
        "ends": ends,
        "travel_times": random.uniform(1, 2, rays),
        "sinogram": small,
        "small_counts": support.counts_of(small, inputs.FLAT, inputs.DARK),
        "wide_counts": support.counts_of(wide, inputs.FLAT, inputs.DARK),
        "cone_vectors": vectors,
        "cone_projections": support.noisy(cone, 0.01),
    }


def sinogram_of_discs(angles, detector_shape, center):
    rows, columns = detector_shape
    slices = []
    for row in range(rows):
        body = (0, 0, 0.35 * columns, 0.04)
        lump = (0.1 * columns, 0.1 * columns * row, 0.12 * columns, 0.06)
        slices.append(support.disc_sinogram([body, lump], angles, columns, center))
    return support.noisy(np.concatenate(slices, axis=1), 0.02)


def as_arrays(values):
    return {name: np.asarray(value) for name, value in values.items()}


def write_results(results):
    single_values = {}
    arrays = {}
    for case, values in results.items():
        single_values[case] = {}
        for name, value in values.items():
            if value.ndim:
                arrays[f"{case}:{name}"] = value
            else:
                single_values[case][name] = value.item()
    write_json("results", single_values)
    np.savez_compressed(FIXTURES / "results.npz", **arrays)


def record_interrupted_runs():
    advance = loop._Run.advance
    batch = linear._batch
    sweep = linear._gibbs_sweep

    def pausing_advance(run):
        advance(run)
        if run.control.iteration == PAUSE_AFTER:
            run.control.pause.set()

    def pausing_batch(drawer, *arguments):
        progress = batch(drawer, *arguments)
        drawer.control.pause.set()
        return progress

    def pausing_sweep(drawer, now):
        progress = sweep(drawer, now)
        if progress.moments.count:
            drawer.control.pause.set()
        return progress

    with mock.patch.object(loop._Run, "advance", pausing_advance):
        for run in runs.INTERRUPTED_SOLVERS:
            keep_interrupted(run)
    with mock.patch.multiple(linear, _batch=pausing_batch, _gibbs_sweep=pausing_sweep):
        for run in runs.INTERRUPTED_SAMPLERS:
            keep_interrupted(run)


def keep_interrupted(run):
    output = FIXTURES / "interrupted" / runs.store_name(run)
    with suppress(KeyboardInterrupt):
        run(output)
    assert Path(f"{output}.scratch/checkpoint.json").exists()

    # As if the two had been moved: a run that does not find the scratch in the header looks beside its output.
    header = output / "zarr.json"
    header.write_text(header.read_text().replace(str(output.parent), "moved-from-here"))


def public_names():
    """Each public name, with its signature if it has one."""
    names = list(dtomo.__all__)
    for module in ("problems", "analysis", "plot"):
        names += [f"{module}.{name}" for name in interface.public(module).__all__]
    signatures = dict.fromkeys(names)
    for name in names:
        if name not in ("DtomoError", "__version__"):
            signatures[name] = interface.signature_of(interface.public(name))
    return signatures


def option_defaults():
    """The keywords that each function takes as `**options`."""
    scan = asdict(ScanOptions())
    volume = asdict(VolumeOptions())
    solver = asdict(SolveOptions())
    sampler = asdict(SampleOptions())
    function = asdict(NonlinearOptions())
    place = asdict(Place())
    output = asdict(Destination())

    reference = (ROOT / "docs/reference.md").read_text()
    table = reference.partition("## Options")[2].partition("`truth` is")[0]
    functions = {"open_scan", "reconstruct", "submit", "solve", "sample", "sample_scan", "save_matrix", "as_dict"}
    documented = set(re.findall(r"`(\w+)", table)) - functions
    assert documented == set(scan | volume | solver | sampler | function | place | output)

    return {
        "open_scan": scan,
        "reconstruct": scan | volume | solver | place | output,
        "submit": scan | volume | solver | place | output,
        "solve": solver | place | output,
        "sample": sampler | place | output,
        "sample of a function": sampler | function | place,
        "sample_scan": scan | volume | sampler | SCAN_DEFAULTS | place | output,
        "save_matrix": place,
    }


def members_of(objects, listed):
    """Each listed member of each object, with its signature if it is a method."""
    found = {}
    for kind, names in listed.items():
        found[kind] = {}
        for name in names.split():
            member = getattr(objects[kind], name)
            is_method = hasattr(member, "__self__")
            found[kind][name] = interface.signature_of(member) if is_method else None
    return found


def record_objects_and_documents():
    with empty_folder():
        objects = interface.local_objects()
        members = members_of(objects, LOCAL_MEMBERS)
        documents = {"python": interface.local_documents(objects), "commands": {}}

    for lines, run in ((interface.LOCAL_COMMANDS, interface.call), (interface.CLUSTER_COMMANDS, interface.spawn)):
        for name, line in lines.items():
            with empty_folder():
                interface.write_files()
                documents["commands"][name] = json.loads(run(line))

    with empty_folder():
        interface.write_files()
        write_json("flags", {flags: interface.choices_from(flags) for flags in interface.SOLVE_FLAGS})
        with interface.served() as address, Client(address, set_as_default=False) as client:
            documents["service"] = interface.service_documents(address)
            job = dtomo.submit("scan.h5", "job.zarr", client=client)
            job.result()
            members |= members_of({"job": job, "status": job.status()}, CLUSTER_MEMBERS)

    write_json("members", members)
    keys = {}
    for group, found in documents.items():
        keys[group] = {name: sorted(typed_keys(document)) for name, document in found.items()}
    write_json("keys", keys)


def require_no_paths():
    for path in FIXTURES.rglob("*.json"):
        text = path.read_text()
        assert str(ROOT) not in text, path
        assert tempfile.gettempdir() not in text, path


if __name__ == "__main__":
    main()
