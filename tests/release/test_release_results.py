"""A program written against release 0.1 gives the same results."""

import pytest

from tests.release.program import CASES
from tests.release.runs import FINISHED
from tests.release.snapshots import assert_same_values, recorded, recorded_values

PLAIN = [name for name, case in CASES.items() if not case.needs]
OPTIONAL = [name for name, case in CASES.items() if case.needs]


@pytest.mark.parametrize("name", PLAIN)
def test_a_case_gives_the_same_values(name):
    case = CASES[name]
    assert_same_values(case.compute(), recorded_values(name), case.tolerance)


@pytest.mark.slow  # those packages take seconds to load
@pytest.mark.parametrize("name", OPTIONAL)
def test_a_case_with_an_optional_package_gives_the_same_values(name):
    case = CASES[name]
    pytest.importorskip(case.needs)
    assert_same_values(case.compute(), recorded_values(name), case.tolerance)


def test_no_recorded_case_was_dropped():
    stored_runs = {run.__name__ for run in FINISHED}
    assert set(recorded("results")) == set(CASES) | stored_runs
