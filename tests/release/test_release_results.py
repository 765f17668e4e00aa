"""A program written against a release gives the same results, or better ones."""

from functools import cache

import numpy as np
import pytest

from tests.release import inputs, runs
from tests.release.program import CASES
from tests.release.snapshots import (
    FIRST,
    RELEASES,
    SECOND,
    assert_improved,
    assert_same_values,
    each,
    each_release,
)
from tests.support import relative

# These give a better volume than the release did, of the scan with this detector. Since the first, tv takes other
# steps to the same minimiser, and the default leaves the corners outside the view empty. Since the second, the default
# starts from a smoothed FBP.
IMPROVED = {
    FIRST: {"reconstruct-tv": inputs.SMALL_DETECTOR, "reconstruct_a_file_without_options": inputs.WIDE_DETECTOR},
    SECOND: {"reconstruct_a_file_without_options": inputs.WIDE_DETECTOR},
}
# These have changed too, and each has a test of its own.
JUDGED_APART = {
    FIRST: ["open_scan-cleaned"],
    SECOND: ["reconstruct-tv", "preview-methods"],
}


def unchanged_cases(release):
    changed = [*IMPROVED[release], *JUDGED_APART[release]]
    return [name for name in CASES if name in release.recorded("results") and name not in changed]


def plain_cases(release):
    return [name for name in unchanged_cases(release) if not CASES[name].needs]


def optional_cases(release):
    return [name for name in unchanged_cases(release) if CASES[name].needs]


@cache
def computed(name):
    """Once for all releases."""
    return {key: np.asarray(value) for key, value in CASES[name].compute().items()}


def without(values, name):
    return {key: value for key, value in values.items() if key != name}


@each("name", plain_cases)
def test_a_case_gives_the_same_values(release, name):
    assert_same_values(computed(name), release.values(name), CASES[name].tolerance)


@each("name", lambda release: IMPROVED[release])
def test_an_improved_case_is_nearer_to_the_truth(release, name):
    truth = inputs.true_volume(IMPROVED[release][name])
    assert_improved(computed(name), release.values(name), truth)


def test_a_few_steps_of_tv_end_near_where_they_did():
    """They are no better than they were. The case `minimiser_of_tv` holds their goal to be the same."""
    assert_same_values(computed("reconstruct-tv"), SECOND.values("reconstruct-tv"), runs.SHORTER_TV_STEPS)


def test_a_preview_has_the_same_fbp_and_a_better_default_and_tv():
    name = "preview-methods"
    today = computed(name)
    released = SECOND.values(name)
    assert_same_values(without(today, "x"), without(released, "x"), CASES[name].tolerance)

    truth = inputs.true_volume(inputs.WIDE_DETECTOR)[released["row"]]
    fbp, default, tv = today["x"]
    released_fbp, released_default, released_tv = released["x"]
    assert relative(fbp, released_fbp) < CASES[name].tolerance
    assert relative(default, truth) < relative(released_default, truth)
    assert relative(tv, truth) < relative(released_tv, truth)


def test_removing_rings_harms_a_scan_without_any_no_more_than_it_did():
    name = "open_scan-cleaned"
    today = computed(name)
    released = FIRST.values(name)
    plain = FIRST.values("open_scan-plain")["some views"]
    assert relative(today["some views"], plain) <= relative(released["some views"], plain)
    assert_same_values(today, without(released, "some views"), CASES[name].tolerance)


@pytest.mark.slow  # those packages take seconds to load
@each("name", optional_cases)
def test_a_case_with_an_optional_package_gives_the_same_values(release, name):
    case = CASES[name]
    pytest.importorskip(case.needs)
    assert_same_values(computed(name), release.values(name), case.tolerance)


@each_release
def test_no_recorded_case_was_dropped(release):
    stored_runs = {run.__name__ for run in runs.FINISHED[release]}
    assert set(release.recorded("results")) - set(CASES) == stored_runs


def test_the_newest_release_has_recorded_every_case():
    assert set(CASES) <= set(RELEASES[-1].recorded("results"))
