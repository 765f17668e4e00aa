"""A program written against release 0.1 gives the same results."""

import numpy as np
import pytest

from tests.release.program import CASES
from tests.release.runs import FINISHED
from tests.release.snapshots import assert_none_lost, assert_same_values, recorded, recorded_values

# These give a better volume than the release did: tv takes other steps to the same minimiser, and the default leaves
# the corners outside the view empty. All else of them is as it was.
IMPROVED = ["reconstruct-tv", "reconstruct_a_file_without_options"]
PLAIN = [name for name, case in CASES.items() if not case.needs and name not in [*IMPROVED, "open_scan-cleaned"]]
OPTIONAL = [name for name, case in CASES.items() if case.needs]


@pytest.mark.parametrize("name", PLAIN)
def test_a_case_gives_the_same_values(name):
    case = CASES[name]
    assert_same_values(case.compute(), recorded_values(name), case.tolerance)


@pytest.mark.parametrize("name", IMPROVED)
def test_an_improved_case_gives_values_of_the_same_kind_and_the_same_object(name):
    today = CASES[name].compute()
    released = recorded_values(name)
    assert_none_lost(today, released)
    assert (today["x"].shape, today["x"].dtype) == (released["x"].shape, released["x"].dtype)
    assert np.corrcoef(today["x"].ravel(), released["x"].ravel())[0, 1] > 0.8


def test_removing_rings_harms_a_scan_without_any_no_more_than_it_did():
    today = CASES["open_scan-cleaned"].compute()
    released = recorded_values("open_scan-cleaned")
    plain = recorded_values("open_scan-plain")["some views"]
    harm_today, harm_then = (
        np.linalg.norm(np.asarray(values.pop("some views")) - plain) for values in (today, released)
    )
    assert harm_today <= harm_then
    assert_same_values(today, released, CASES["open_scan-cleaned"].tolerance)


@pytest.mark.slow  # those packages take seconds to load
@pytest.mark.parametrize("name", OPTIONAL)
def test_a_case_with_an_optional_package_gives_the_same_values(name):
    case = CASES[name]
    pytest.importorskip(case.needs)
    assert_same_values(case.compute(), recorded_values(name), case.tolerance)


def test_no_recorded_case_was_dropped():
    stored_runs = {run.__name__ for run in FINISHED}
    assert set(recorded("results")) == set(CASES) | stored_runs
