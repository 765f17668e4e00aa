import inspect
import subprocess
import sys

import numpy as np
import pytest
from typer.main import get_command

import dtomo
from dtomo.cli.main import app
from dtomo.operators.differences import REGULARIZERS
from dtomo.operators.filtering import FILTERS
from dtomo.options import solve_options
from dtomo.options.keywords import ReconstructKeywords, SampleKeywords
from dtomo.options.option import checked, options_in
from dtomo.pipeline.fingerprints import differences

EYE = np.eye(3)
ONES = np.ones(3)


@pytest.mark.parametrize("group", [ReconstructKeywords, SampleKeywords])
def test_every_default_passes_its_own_check(group):
    assert checked(group, {}) == {name: option.default for name, option in options_in(group).items()}


def test_the_signature_shows_every_keyword_with_its_default():
    parameters = inspect.signature(dtomo.reconstruct).parameters
    assert len(parameters) > 70
    assert not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    assert (parameters["method"].default, parameters["tau"].default, parameters["pad"].default) == ("cgls", 1.02, True)
    assert inspect.signature(dtomo.sample).parameters["samples"].default == 200
    assert inspect.signature(dtomo.sample_scan).parameters["samples"].default == 64


def test_the_flags_are_the_keywords():
    flags = {parameter.name for parameter in get_command(app).commands["reconstruct"].params}
    keywords = set(inspect.signature(dtomo.reconstruct).parameters)
    assert flags - keywords == {"out", "json"}
    assert keywords - flags == {"output", "geometry", "truth", "client", "callback", "denoiser", "denoiser_reach"}


def test_each_choice_is_built():
    assert set(solve_options.FILTERS) == FILTERS.keys()
    assert set(solve_options.REGULARIZERS) == REGULARIZERS.keys()


@pytest.mark.parametrize(
    ("call", "nearest"),
    [
        (lambda: dtomo.solve(EYE, ONES, max_iteration=3), "max_iterations"),
        (lambda: dtomo.solve(EYE, ONES, outpt="x.zarr"), "output"),
        (lambda: dtomo.reconstruct("scan.h5", remove_ring=True), "remove_rings"),
        (lambda: dtomo.sample(EYE, ONES, sample=3), "samples"),
        (lambda: dtomo.matrix(EYE, block_row=3), "block_rows"),
        (lambda: dtomo.blur(ONES, 3, boundry="periodic"), "boundary"),
        (lambda: dtomo.export("a.zarr", "a.tif", dtyp="uint8"), "dtype"),
        (lambda: dtomo.analysis.iterates(EYE, ONES, 2, bound=(0, 1)), "bounds"),
    ],
)
def test_an_unknown_option_suggests_the_nearest(call, nearest):
    with pytest.raises(dtomo.DtomoError, match=f"Unknown option.*Did you mean '{nearest}'"):
        call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iterations": "ten"}, "max_iterations must be a whole number"),
        ({"tau": None}, "tau must be a positive number"),
        ({"stop": "discrepency"}, "Did you mean 'discrepancy'"),
        ({"callback": 3}, "callback must be a function"),
        ({"bounds": (0, 1)}, "'cgls' cannot honour bounds. These can: sirt, landweber"),
        ({"stop": "monotone"}, "These can: sirt, landweber, cimmino, cav, drop\\."),
        ({"method": "kaczmarz", "relaxation": "line"}, "takes a number as its relaxation"),
        ({"method": "sirt", "bounds": (1, 0)}, "low at or below high"),
        ({"tikhonov": "gcv"}, "Unknown tikhonov 'gcv'"),
    ],
)
def test_a_wrong_value_is_named(options, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.solve(EYE, ONES, **options)


def test_a_run_that_is_older_than_an_option_had_its_default():
    assert differences({"method": "cgls"}, {"method": "cgls", "tau": 1.02}) == []
    assert differences({"method": "cgls"}, {"method": "cgls", "tau": 2.0}) == ["tau was 1.02 and is now 2.0"]


def test_the_declarations_import_nothing_heavy():
    script = "import sys, dtomo.options.keywords; print('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
