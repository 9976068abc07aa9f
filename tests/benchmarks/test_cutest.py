"""A dozen problems of CUTEst, which must stay right and cheap, and the race's own judgement."""

from dataclasses import replace

import pytest

from benchmarks.cutest import clock
from benchmarks.cutest import race as racing
from benchmarks.cutest.peers import rerun
from benchmarks.cutest.race import Summary, race
from benchmarks.cutest.table import DIGITS, QUICK, read_table
from benchmarks.findings import geometric_mean

TABLE = read_table()


@pytest.mark.slow
@pytest.mark.parametrize("digits", [None, DIGITS])
def test_a_dozen_problems_are_solved_in_fewer_calls_than_the_best_peer_needs(digits):
    outcomes = [race(TABLE[name], digits) for name in QUICK]
    summary = Summary.of(outcomes)
    assert summary.right == 12, outcomes
    assert not summary.false_successes and not summary.false_alarms, outcomes
    # A change in the last bit can move one problem's calls by a third, so the bounds leave room.
    assert summary.ratio <= 0.72 and summary.overrun <= 1.7, outcomes


@pytest.mark.parametrize("digits", [None, DIGITS])
def test_a_peer_needs_about_its_recorded_calls(digits):
    assert rerun(TABLE["HS12"], digits) == pytest.approx(TABLE["HS12"].calls[digits], rel=0.5)


@pytest.mark.parametrize(
    ("status", "moved", "fault"), [("converged", 0.5, "false_successes"), ("stalled", 0.0, "false_alarms")]
)
def test_a_wrong_verdict_is_noticed(status, moved, fault, monkeypatch):
    sound = racing._solve

    def lie(meter):
        result = sound(meter)
        return replace(result, status=type(result.status)(status), x=result.x + moved)

    monkeypatch.setattr(racing, "_solve", lie)
    assert getattr(Summary.of([race(TABLE["DENSCHNA"], None)]), fault) == ["DENSCHNA"]


@pytest.mark.slow
def test_a_crowd_of_workers_finishes_well_before_finite_differences():
    rows = [clock.compare(TABLE[name], clock.SCENES["crowd"]) for name in ("BT9", "HS12", "HS26", "MADSEN")]
    assert all(row.is_right for row in rows) and geometric_mean(row.ratios[1] for row in rows) < 0.6
