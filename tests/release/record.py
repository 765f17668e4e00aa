"""Records the fixtures of the newest release. It works only on that release, whose internals it uses.

To pin more, add to the modules beside this one and record again from the release, never from later code:

    mkdir ../release
    git archive d8c9cc7 | tar -x -C ../release
    cp -r tests/release ../release/tests/
    cd ../release
    python -m tests.release.record

That needs the extras `test` and `peers`. Then copy tests/fixtures/release-d8c9cc7 back. The pin of a later release goes
into a folder of its own, and the earlier ones stay. Their recorders are in this file's history.
"""

import hashlib
import json
import shutil
import tempfile
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
from distributed import Client

import dtomo
from dtomo.driver import loop
from dtomo.options.sample_options import NonlinearOptions
from dtomo.options.signatures import keywords_of
from dtomo.sampling import linear
from dtomo.solvers.registry import METHODS
from tests.release import inputs, interface, program, runs
from tests.release.snapshots import SECOND, store_name, typed_keys

RELEASE = SECOND
CODE_DIGEST = "e888ed7c01882225"  # of the release's package, since an archive knows no commit
ROOT = Path(dtomo.__file__).parents[1]
PAUSE_AFTER = 2  # iterations

# As docs/reference.md lists them.
MODULES = ("problems", "analysis", "plot")
ONLY_FOR_ANNOTATIONS = {"Event", "Job", "Operator", "Plan", "Posterior", "Preview", "Result", "Scan"}
OPERATOR = "T shape dtype to_scipy"
GEOMETRY = "angles_deg detector_shape center pixel_size shifts vectors"
LOCAL_MEMBERS = {
    "result": "x method iterations stop_reason message center noise_norm history notices output record "
    "column_iterations column_stop_reasons",
    "posterior": "mean std map interval samples draws noise_precision prior_precision chains r_hat ess to_arviz "
    "unconverged weights effective_samples model_evaluations notices output record",
    "preview": "images iterations seconds command picture row center notices findings",
    "event": "iteration max_iterations seconds residual_norm noise_norm relaxation samples",
    "plan": "as_dict",
    "scan": "shape geometry sinogram signal unit notes",
    "matrix": OPERATOR,
    "projector": OPERATOR,
    "blur": OPERATOR,
    "parallel beam": f"{GEOMETRY} pixel_height",
    "cone beam": f"{GEOMETRY} source_to_axis source_to_detector center_row",
    "problem": "A b x noise_norm augment background with_noise",
    "nonlinear problem": "model b x options",
}
CLUSTER_MEMBERS = {
    "job": "id status result stop cancel",
    "status": "id name method output state stage iteration max_iterations residual_norm noise_norm relaxation "
    "seconds_per_iteration seconds stop_reason error notices slabs",
}


def main():
    assert code_digest() == CODE_DIGEST, f"{ROOT} is not release {RELEASE.name}"
    shutil.rmtree(RELEASE.folder, ignore_errors=True)
    RELEASE.folder.mkdir()

    results = {}
    keys = {}
    for run in runs.FINISHED[RELEASE]:
        with empty_folder():
            outcome = run(store_name(run))
            results[run.__name__] = as_arrays(runs.values_of(outcome))
            keys[run.__name__] = sorted(typed_keys(outcome.record))
            shutil.copytree(store_name(run), RELEASE.finished(run))
    dtomo.save_matrix(inputs.tall_matrix(), RELEASE.matrix)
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


def code_digest():
    digest = hashlib.sha256()
    for path in sorted(ROOT.glob("dtomo/**/*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@contextmanager
def empty_folder():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield


def write_json(name, document):
    text = json.dumps(document, indent=1, ensure_ascii=False)
    (RELEASE.folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")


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
    np.savez_compressed(RELEASE.folder / "results.npz", **arrays)


def record_interrupted_runs():
    advance = loop._Run.advance
    sweep = linear._gibbs_sweep

    def pausing_advance(run):
        advance(run)
        if run.control.iteration == PAUSE_AFTER:
            run.control.pause.set()

    def pausing_sweep(drawer, now):
        progress = sweep(drawer, now)
        if progress.moments.count:
            drawer.control.pause.set()
        return progress

    with mock.patch.object(loop._Run, "advance", pausing_advance):
        for run in runs.INTERRUPTED_SOLVERS[RELEASE]:
            keep_interrupted(run)
    with mock.patch.object(linear, "_gibbs_sweep", pausing_sweep):
        for run in runs.INTERRUPTED_SAMPLERS[RELEASE]:
            keep_interrupted(run)


def keep_interrupted(run):
    output = RELEASE.interrupted(run)
    with suppress(KeyboardInterrupt):
        run(output)
    assert Path(f"{output}.scratch/checkpoint.json").exists()

    # As if the two had been moved: a run that does not find the scratch in the header looks beside its output.
    header = output / "zarr.json"
    header.write_text(header.read_text().replace(str(output.parent), "moved-from-here"))


def public_names():
    """Each public name, with its signature if it has one."""
    names = list(dtomo.__all__)
    for module in MODULES:
        names += [f"{module}.{name}" for name in interface.public(module).__all__]
    signatures = dict.fromkeys(names)
    for name in names:
        if name not in {"DtomoError", "__version__", *MODULES, *ONLY_FOR_ANNOTATIONS}:
            signatures[name] = interface.signature_of(interface.public(name))
    return signatures


def option_defaults():
    """The keywords that each function takes as `**options`."""
    found = {}
    for name in ("open_scan", "preview", "reconstruct", "submit", "solve", "sample", "sample_scan", "save_matrix"):
        function = interface.public(name)
        defaults = interface.signature_of(function)["keywords"]
        found[name] = {keyword.name: defaults[keyword.name] for keyword in keywords_of(function.__wrapped__)}

    # A linear system refuses those of a nonlinear model, even at their defaults.
    found["sample of a function"] = dict(found["sample"])
    for name in NonlinearOptions.__annotations__:
        del found["sample"][name]
    return found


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
    for path in RELEASE.folder.rglob("*.json"):
        text = path.read_text()
        assert str(ROOT) not in text, path
        assert tempfile.gettempdir() not in text, path


if __name__ == "__main__":
    main()
