"""The measure itself: calls, the judge, the clocks and the ratios."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import findings, problems
from benchmarks import meter as meter_module
from benchmarks.meter import CutOff, Limits, Measurement, Meter
from benchmarks.ours import run_minimize, run_on_clock
from benchmarks.peers import run_peer
from benchmarks.problems import Case

SMALL = problems.arwhead(10)
SOLUTION = np.append(np.ones(9), 0.0)


def counted(case):
    """The same problem, with a count of its own that the judge does not touch."""
    counts = [0] * len(case.terms)

    def counting(number, function):
        def term(u):
            counts[number] += 1
            return function(u)

        return term

    terms = [(counting(number, function), indices) for number, (function, indices) in enumerate(case.terms)]
    return replace(case, terms=terms, exact=case.terms), counts


def test_the_busiest_block_is_counted_at_the_first_solution():
    meter = Meter(SMALL, Limits())
    for block in (0, 1, 1):
        meter.call(block, np.zeros(5))
    meter.judge(SMALL.x0)
    assert meter.reached is None
    meter.call(1, np.zeros(5))
    meter.judge(SOLUTION)
    meter.call(1, np.zeros(5))
    meter.judge(SOLUTION)
    measured = meter.read()
    assert (measured.reached, measured.spent, measured.cut_off) == (3, 4, False)


@pytest.mark.parametrize("limits", [Limits(calls=1), Limits(seconds=0), Limits(until_solved=True)])
def test_each_limit_cuts_a_run_off(limits):
    meter = Meter(SMALL, limits)
    meter.call(0, np.zeros(5))
    with pytest.raises(CutOff):
        meter.judge(SOLUTION)
    assert meter.read().cut_off


def test_cpu_time_leaves_out_the_functions_and_the_judge(monkeypatch):
    now = [0.0]
    clocks = SimpleNamespace(process_time=lambda: now[0], thread_time=lambda: now[0])
    monkeypatch.setattr(meter_module, "time", clocks)

    def slow(_):
        now[0] += 100
        return 1.0

    meter = Meter(Case("slow", [(slow, [0])], np.zeros(1), 0.0), Limits())
    meter.call(0, np.zeros(1))
    now[0] += 3
    meter.judge(np.zeros(1))
    assert (now[0], meter.read().seconds) == (203, 3)


@pytest.mark.parametrize("peer", ["differences", "NEWUOA", "BOBYQA", "COBYQA", "Nelder–Mead"])
def test_a_peer_is_charged_the_calls_that_it_makes(peer):
    case, counts = counted(replace(problems.arwhead(6), tolerance=1e-2))
    measured = run_peer(peer, case, Limits(until_solved=True))
    assert measured.reached == measured.spent == max(counts)


def test_differences_cost_a_block_one_call_for_each_of_its_own_variables():
    # Nine gradients of 5 + 1 calls, and the point that arrives.
    assert run_peer("differences", problems.arwhead(50), Limits(until_solved=True)).reached == 55


@pytest.mark.parametrize("peer", ["differences", "COBYQA"])
@pytest.mark.parametrize(
    "task", [problems.CONSTRAINED[0], problems.FLOWSHEETS[0]], ids=lambda task: task.name
)
def test_the_peers_get_the_constraints(peer, task):
    assert run_peer(peer, task, Limits(calls=300, until_solved=True)).reached is not None


@pytest.mark.slow
@pytest.mark.parametrize("case", [SMALL, problems.CONSTRAINED[0]], ids=lambda case: case.name)
def test_every_way_to_run_asyncdfo_is_charged_the_same_calls(case):
    watched, counts = counted(case)
    runs = [
        run_on_clock(watched, Limits()),
        *(run_minimize(case, Limits(), threads=t) for t in (False, True)),
    ]
    assert {(run.reached, run.spent) for run in runs} == {(runs[0].reached, max(counts))}


def test_rounds_count_calls_in_a_row_and_not_calls_side_by_side():
    def bowl(u):
        return float(np.cosh(u - 0.7).sum())

    twins = Case("twins", [(bowl, [0, 1]), (bowl, [2, 3])], np.zeros(4), 4.0)
    together, in_turn = run_on_clock(twins, Limits()), run_on_clock(twins, Limits(), workers=1)
    assert together.rounds == together.reached
    assert in_turn.rounds == 2 * in_turn.reached


def test_a_ratio_gives_the_peers_the_benefit_of_the_doubt():
    def run(reached, spent, cut_off=False):
        return Measurement(reached=reached, spent=spent, cut_off=cut_off)

    ours, solved, failed, cut = run(20, 30), run(80, 90), run(None, 10), run(None, 40, cut_off=True)
    assert findings.ratio(ours, [solved, failed]) == 0.25
    assert findings.ratio(ours, [solved, cut]) == 0.5
    assert math.isnan(findings.ratio(ours, [failed]))
    assert findings.ratio(cut, [solved]) == findings.ratio(failed, [failed]) == math.inf
    assert [findings.calls(each) for each in (solved, failed, cut, None)] == ["80", "–", "> 40", ""]


@pytest.mark.parametrize(
    ("ratios", "met"),
    [
        ([0.25, 1.0], True),
        ([0.25, 1.1], False),
        ([0.01, math.inf], False),
        ([math.nan], False),
        ([0.4, math.nan], True),
    ],
)
def test_a_target_is_missed_by_an_unsolved_problem_or_an_empty_set(ratios, met):
    assert findings.at_most("mean", findings.geometric_mean(ratios), 0.5).met == met
