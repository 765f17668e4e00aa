"""Reading the interface off the package. `record.py` does so for a release, and the tests for today's code."""

import inspect
import json
import shutil
import subprocess
import sys
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path

import numpy as np
import typer.main
from typer.testing import CliRunner

import dtomo
from dtomo.cli.main import app
from tests.release import inputs, runs
from tests.release.snapshots import FIRST, header_of

NO_DEFAULT = "required"


def public(name):
    """What a name such as 'problems.shaw' stands for."""
    return attrgetter(name)(dtomo)


def signature_of(function):
    """The parameters that may be given by position, in order, and the default of each that may be given by name."""
    positional = []
    keywords = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            positional.append(name)
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            keywords[name] = NO_DEFAULT if parameter.default is parameter.empty else parameter.default
    return as_json({"positional": positional, "keywords": keywords})


def local_objects():
    """One of each public kind that needs no cluster."""
    A = inputs.tall_matrix()
    b = inputs.array("b")
    events = []
    result = dtomo.solve(A, b, max_iterations=2, callback=events.append)
    return {
        "result": result,
        "event": events[0],
        "preview": dtomo.preview(inputs.array("sinogram"), geometry=inputs.parallel_geometry(), vary="center"),
        "posterior": dtomo.sample(A, b, samples=2, noise_precision=1.0, prior_precision=1.0),
        "plan": dtomo.solve(A, b, dry_run=True),
        "scan": dtomo.open_scan(inputs.array("sinogram"), angles="0:180"),
        "matrix": A,
        "projector": dtomo.projector(inputs.parallel_geometry()),
        "blur": inputs.blur(),
        "parallel beam": inputs.parallel_geometry(),
        "cone beam": inputs.cone_geometry(),
        "problem": dtomo.problems.shaw(8),
        "nonlinear problem": dtomo.problems.banana(),
    }


def local_documents(objects):
    """The dictionaries that Python gives, apart from the records of stored runs."""
    banana = objects["nonlinear problem"]
    volume = FIRST.finished(runs.volume_by_cgls)
    return {
        "plan of solve": objects["plan"].as_dict(),
        "plan of reconstruct": dtomo.reconstruct(objects["scan"], dry_run=True).as_dict(),
        "plan of sample": dtomo.sample(objects["matrix"], inputs.array("b"), dry_run=True).as_dict(),
        "plan of sample_scan": dtomo.sample_scan(objects["scan"], dry_run=True).as_dict(),
        "record of solve": objects["result"].record,
        "record of sample": objects["posterior"].record,
        "record of a function": as_json(dtomo.sample(banana.model, banana.b, samples=4, **banana.options).record),
        "export": dtomo.export(volume, "exported.tif"),
    }


def as_json(record):
    """With lists in the place of arrays and tuples, as a snapshot has them."""
    return json.loads(json.dumps(record, default=np.ndarray.tolist))


def commands():
    """The arguments and flags of each command. Those of `dtomo` itself are under that name."""
    group = typer.main.get_command(app)
    found = {"dtomo": _parameters_of(group)}
    for name, command in group.commands.items():
        found[name] = _parameters_of(command)
    return found


def _parameters_of(command):
    arguments = []
    flags = {}
    for parameter in command.params:
        need = "required" if parameter.required else "optional"
        if parameter.param_type_name == "argument":
            arguments.append(need)
            continue
        form = "switch" if parameter.is_flag else "value"
        for spelling in parameter.opts:
            flags[spelling] = f"{need} {form}"
        for spelling in parameter.secondary_opts:
            flags[spelling] = f"opposite of {parameter.opts[0]}"
    return {"arguments": arguments, "flags": flags}


def call(line):
    """The standard output of a command that is run in this process, and so must start no cluster."""
    outcome = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome.stdout


def command_line(line):
    return [sys.executable, "-m", "dtomo", *line.split()]


def spawn(line):
    """The standard output of a command that is run in a process of its own."""
    outcome = subprocess.run(command_line(line), capture_output=True, text=True, timeout=250)
    assert outcome.returncode == 0, outcome.stderr
    return outcome.stdout


def write_files():
    """Put what the commands below read into the working directory."""
    inputs.write_scan("scan.h5")
    for name in ("tall", "b", "weights", "mask", "sinogram"):
        np.save(f"{name}.npy", inputs.array(name))
    np.savetxt("angles.txt", inputs.SMALL_ANGLES)
    shutil.copytree(FIRST.finished(runs.volume_by_cgls), "volume.zarr")


SMALL_SCAN = f"sinogram.npy --angles angles.txt --signal line-integrals --center {inputs.SMALL_CENTER}"

LOCAL_COMMANDS = {
    "info": "info scan.h5 --json",
    "center": "center scan.h5 sheet.png --json",
    "preview": "preview scan.h5 seen.png --json",
    "reconstruct --dry-run": "reconstruct scan.h5 out.zarr --dry-run --json",
    "sample --dry-run": "sample scan.h5 out.zarr --dry-run --json",
    "solve --dry-run": "solve tall.npy b.npy out.zarr --dry-run --json",
    "solve": "solve tall.npy b.npy out.zarr --noise-norm 1 --json",
    "solve to a file": "solve tall.npy b.npy out.npy --noise-norm 1 --json",
    "export": "export volume.zarr out.tif --dtype uint8 --window 0:0.02 --json",
}
# The forms that the values of flags take.
SOLVE_FLAGS = [
    "--method sirt --relaxation 1.5 --bounds 0: --stop none --max-iterations 2",
    "--method sirt --relaxation psi2 --bounds :0.5 --weights counts --max-iterations 2 --seed 4",
    "--method kaczmarz --order symmetric --approximation unit --bounds 0:1 --max-iterations 2",
    "--tikhonov 0.5 --regularizer gradient --boundary neumann --image-shape 6,6 --max-iterations 2",
    "--weights weights.npy --mask mask.npy --rays-per-view 8 --block-rows 32 --no-streaming --max-iterations 2",
    "--stop discrepancy --noise-norm 1 --tau 1.1 --streaming",
]
CLUSTER_COMMANDS = {
    "reconstruct": "reconstruct scan.h5 out.zarr --json",
    "sample": f"sample {SMALL_SCAN} out.zarr --samples 4 --json",
    "demo": "demo folder --json",
}


def choices_from(flags):
    """The options that `dtomo solve` makes of these flags."""
    call(f"solve tall.npy b.npy flags.zarr --overwrite {flags}")
    choices = header_of(Path("flags.zarr"))["choices"]
    del choices["A"]  # a digest, which need not be the same for a file that was written anew
    return choices


@contextmanager
def served():
    """The address of a new `dtomo serve`, on a free port of this machine."""
    line = command_line("serve --port 0 --dashboard-port 0 --workers 1")
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:
        try:
            _label, address = server.stdout.readline().split()
            yield address
        finally:
            server.terminate()


def service_documents(address):
    """What the commands on jobs print. The first two are of jobs that have only just begun."""

    def ask(line):
        return json.loads(spawn(f"{line} --scheduler {address} --json"))

    waited = ask(f"submit {SMALL_SCAN} waited.zarr --method sirt --stop none --max-iterations 3 --wait")
    status = ask(f"status {waited['id']}")
    statuses = ask("status")
    submitted = ask(f"submit {SMALL_SCAN} submitted.zarr --max-iterations 3")
    detached = ask(f"sample {SMALL_SCAN} detached.zarr --samples 4 --detach")
    return {
        "submit": _without_values(submitted),
        "sample --detach": _without_values(detached),
        "submit --wait": waited,
        "status JOB": status,
        "status": statuses,
    }


def _without_values(status):
    """Which of a young job's values are still null depends on the moment, so only its keys and its id count."""
    return dict.fromkeys(status) | {"id": status["id"]}
