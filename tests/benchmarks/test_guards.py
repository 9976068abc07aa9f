"""Call counts that must not slip. Each limit is a target of the benchmark times a peer's count."""

from functools import cache
from statistics import geometric_mean

import pytest

from benchmarks import problems
from benchmarks.findings import needed
from benchmarks.meter import Limits
from benchmarks.ours import run_minimize, run_on_clock

pytestmark = pytest.mark.slow

TASKS = {
    task.name: task for task in problems.SMOOTH + problems.CONSTRAINED + problems.ROUGH + problems.FLOWSHEETS
}

# The calls of the best peer, and for the flowsheets those of COBYQA.
SMOOTH = {"arwhead50": 55, "shifted": 144, "engval1": 66, "tridia": 64, "broydn3": 57}
CONSTRAINED = {"sharing5": 33, "sharing20": 35, "boxed50": 41}
ROUGH = {"chained_cb3": 137, "engval1_rounded": 127, "engval1_noisy": 61}
FLOWSHEETS = {"sellar": 51, "rosen_suzuki": 41, "recycle": 173}


@cache
def run(name):
    return run_on_clock(TASKS[name], Limits(calls=500, until_solved=name in ROUGH))


def ratios(peers):
    return {name: needed(run(name)) / calls for name, calls in peers.items()}


def test_smooth_problems_take_fewer_calls_than_the_best_peer():
    assert geometric_mean(ratios(SMOOTH).values()) <= 0.8, ratios(SMOOTH)
    assert max(ratios(SMOOTH).values()) <= 1.5, ratios(SMOOTH)


def test_blocks_seldom_take_turns():
    assert geometric_mean(run(name).rounds / run(name).reached for name in SMOOTH) <= 1.3


def test_a_run_stops_by_itself_soon_after_it_arrives():
    for name in SMOOTH | CONSTRAINED:
        assert run(name).success and run(name).ended_solved, name
        assert run(name).spent <= 2 * run(name).reached, name


@pytest.mark.parametrize(("factor", "offset"), [(1e6, 0), (1e-6, 0), (1, 1e4)])
def test_the_units_of_the_objective_hardly_matter(factor, offset):
    converted = run_minimize(TASKS["engval1"].in_units(factor, offset), Limits(calls=500, until_solved=True))
    assert converted.reached == pytest.approx(run("engval1").reached, rel=0.2)


@pytest.mark.parametrize(
    ("peers", "target"),
    [(CONSTRAINED, 1.0), (ROUGH, 1.0), (FLOWSHEETS, 0.5)],
    ids=["constrained", "rough", "flowsheets"],
)
def test_harder_problems_meet_their_target(peers, target):
    assert geometric_mean(ratios(peers).values()) <= target, ratios(peers)


def test_the_default_needs_a_tenth_of_the_papers_calls_on_rosenbrock():
    assert needed(run_minimize(problems.rosenbrock(10), Limits(calls=1000, until_solved=True))) <= 9407 / 10


def test_the_published_preset_stays_within_the_papers_calls():
    limits = Limits(calls=5300, until_solved=True)
    assert needed(run_minimize(problems.arwhead(50), limits, preset="published")) <= 5299
