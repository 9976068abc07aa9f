"""The invariants under `priority = "time"`, with generated durations and so any order of arrivals."""

from itertools import count

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncdfo.testing import cases, check_limits, check_links, check_success, record_system, systems
from benchmarks.cutest.clock import simulated_clock
from tests.invariants.test_properties import assert_solved, checked
from tests.pacing.support import Timed


@st.composite
def timings(draw):
    """The keywords of a run: how long each block's calls take, how much that scatters, and the workers."""
    seconds = draw(st.permutations([3600.0, 1.0, 600.0, 20.0]))
    scatter, seed = draw(st.sampled_from([1.0, 0.3, 0.0])), draw(st.integers(0, 1000))
    numbers = count()
    return {
        "wrap": lambda term: Timed(term, seconds[next(numbers) % 4], scatter, seed),
        "workers": draw(st.sampled_from([4, 2, 16, 1])),
        "priority": "time",
    }


@pytest.mark.slow
@settings(max_examples=14)
@given(cases(outputs=None, regularized=None), timings())
def test_any_durations(case, timing):
    with simulated_clock():
        run = checked(case, **timing)
    assert_solved(run, 1e-5)
    check_success(run)
    check_limits(run)


@pytest.mark.slow
@settings(max_examples=5)
@given(cases(outputs=None, max_blocks=3), timings())
def test_any_durations_under_the_published_preset(case, timing):
    with simulated_clock():
        checked(case, preset="published", max_evals=50, **timing)


@pytest.mark.slow
@settings(max_examples=4)
@given(cases(smooth=False, outputs=None, max_blocks=2), timings())
def test_any_durations_at_kinks(case, timing):
    with simulated_clock():
        assert_solved(checked(case, **timing), 1e-3)


@pytest.mark.slow
@settings(max_examples=4)
@given(systems(max_blocks=3), timings())
def test_any_durations_along_links(system, timing):
    with simulated_clock():
        check_links(record_system(system, **timing))
