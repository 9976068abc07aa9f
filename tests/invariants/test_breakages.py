"""The property tests must bite: each deliberate fault in the solver has one that catches it.

pytest -m slow tests/invariants/test_breakages.py
"""

import inspect
from functools import wraps

import pytest

from tests.invariants import breakages
from tests.invariants import test_durations as durations
from tests.invariants import test_one_block as one_block
from tests.invariants import test_promises as promises
from tests.invariants import test_properties as properties

# The test that catches each, and what it then says.
CATCHERS = {
    "a_smooth_block_accepts_worse_steps": (one_block.test_a_block_never_moves_uphill, "moved uphill"),
    "the_geometry_bound_is_a_thousand_times_looser": (
        one_block.test_a_smooth_block_reaches_the_gate_with_a_small_gradient,
        "gradient is large",
    ),
    "the_stationarity_test_always_says_yes": (
        one_block.test_a_smooth_block_reaches_the_gate_with_a_small_gradient,
        "gradient is large",
    ),
    "a_kinked_block_passes_the_gate_at_once": (
        one_block.test_a_kinked_block_reaches_the_gate_near_its_least_value,
        "value is high",
    ),
    "a_smooth_block_passes_the_gate_at_once": (
        properties.test_the_published_preset,
        "with a projected gradient",
    ),
    "a_block_blames_noise_that_it_does_not_have": (
        properties.test_smooth_problems,
        "as 'noise' with no ground",
    ),
    "a_block_blames_a_kink_without_looking": (properties.test_smooth_problems, "as 'misfit' with no ground"),
    "every_joint_step_is_kept_where_outputs_are_coupled": (
        properties.test_coupled_outputs,
        r"joint \d+: the Lagrangian went",
    ),
    "the_audit_tries_nothing": (
        promises.test_a_kink_that_is_not_declared_brings_no_false_success,
        "gains",
    ),
    "a_joint_step_that_raises_the_merit_is_kept": (
        properties.test_smooth_problems,
        r"joint \d+: the Lagrangian went",
    ),
    "a_limit_has_a_thousand_times_the_leeway": (
        promises.test_a_limit_that_is_only_just_out_of_reach_is_reported,
        "does not say so",
    ),
    "the_consensus_overshoots": (properties.test_the_published_preset, r"sweep \d+: the Lagrangian went"),
    "the_multiplier_takes_half_a_step": (
        properties.test_the_published_preset,
        r"λ \+ βz \+ y|the Lagrangian went",
    ),
    "the_multiplier_leaves_its_box": (properties.test_the_published_preset, "left its box"),
    "a_block_stops_short_of_the_gate": (properties.test_smooth_problems, "as 'reached' with no ground"),
    "a_sweep_leaves_a_block_out": (properties.test_smooth_problems, "before block 'term0' was at the gate"),
    "a_call_is_rounded_past_a_bound": (properties.test_smooth_problems, "outside the bounds"),
    "a_block_submits_a_point_twice": (properties.test_smooth_problems, "called twice"),
    "the_blocks_share_a_random_stream": (
        properties.test_timing_and_workers_change_no_call,
        "differs between the runs",
    ),
    "a_move_of_inner_steps_is_kept_on_the_models_word": (
        durations.test_any_durations,
        r"joint \d+: the Lagrangian went",
    ),
    "a_point_that_is_under_way_is_called_again_when_it_is_needed": (
        durations.test_any_durations,
        "called twice",
    ),
}
# These must be caught under any durations too.
HURRIED = {
    "a_sweep_leaves_a_block_out": durations.test_any_durations,
    "a_smooth_block_passes_the_gate_at_once": durations.test_any_durations_under_the_published_preset,
}
NAMES = [
    name for name, each in vars(breakages).items() if inspect.getmodule(each) is breakages and name[0] != "_"
]


class Caught(BaseException):
    """Passes through Hypothesis, which would spend minutes on shrinking a failure."""


@pytest.mark.slow
@pytest.mark.parametrize(("name", "other"), [*((name, None) for name in NAMES), *HURRIED.items()])
def test_a_property_test_catches(name, other, monkeypatch):
    test, message = other or CATCHERS[name][0], CATCHERS[name][1]
    check = test.hypothesis.inner_test

    @wraps(check)
    def until_it_fails(*args, **keywords):
        try:
            check(*args, **keywords)
        except AssertionError as error:
            raise Caught(error) from error

    monkeypatch.setattr(test.hypothesis, "inner_test", until_it_fails)
    getattr(breakages, name)(monkeypatch)
    with pytest.raises(Caught, match=message):
        test()


def test_every_breakage_still_applies(monkeypatch):
    assert sorted(NAMES) == sorted(CATCHERS)
    for name in NAMES:
        with monkeypatch.context() as patch:
            getattr(breakages, name)(patch)
