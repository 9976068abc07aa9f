import itertools
import random
from collections import Counter

import anyio
import pytest

import asyncdfo
from asyncdfo import CallFailed
from asyncdfo.events import BlockArrived, CallFinished, CallStarted, Iterate, RoundStarted
from tests.support import (
    Log,
    assert_same_run,
    bowls,
    on_virtual_clock,
)


def length(block):
    return 1 + int(block[1:])


async def sleep(call):
    await anyio.sleep(length(call.block))


def rounds(log):
    """The events of each round, the last of which follows its gate."""
    starts = [index for index, event in enumerate(log) if isinstance(event, RoundStarted)]
    return [Log(log[first : last + 1]) for first, last in itertools.pairwise([*starts, len(log) - 1])]


def test_eight_sleeping_blocks_overlap_and_a_round_lasts_as_long_as_the_slowest():
    result, log = on_virtual_clock(bowls(8, sleep))
    assert result.success
    for events in rounds(log):
        work = Counter()
        for call in events.of(CallFinished):
            work[call.block] += length(call.block)
        assert events[-1].time - events[0].time == max(work.values(), default=0)
    assert log.most_at_once() == 8


def test_nothing_moves_before_every_block_is_at_the_gate():
    _, log = on_virtual_clock(bowls(4, sleep))
    waiting = set()
    for event in log:
        if isinstance(event, RoundStarted | Iterate):
            assert not waiting
            waiting = set(getattr(event, "blocks", ()))
        elif isinstance(event, BlockArrived):
            waiting.remove(event.block)


@pytest.mark.parametrize("options", [{}, {"batch": 3, "max_evals": 25}])
def test_the_order_of_answers_changes_neither_calls_nor_result(options):
    def run(seed, workers):
        delays = random.Random(seed)

        async def erratic(call):
            await anyio.sleep(delays.expovariate(1))
            if random.Random(f"{call.block} {call.number}").random() < 0.15:
                raise CallFailed("No luck.")

        return on_virtual_clock(bowls(4, erratic, retries=1), workers=workers, **options)

    (reference, first), *others = [run(0, None), run(1, None), run(2, 2)]
    assert sum(reference.failures.values()) > 0
    for result, log in others:
        assert [call.block for call in log.fresh()] != [call.block for call in first.fresh()]
        assert_same_run(result, reference)


def test_two_seats_serve_five_blocks():
    _, log = on_virtual_clock(bowls(5, sleep, pools={"licence": 2}, pool="licence"), batch=2, max_evals=12)
    assert log.most_at_once() == 2


def test_a_call_that_finds_no_seat_is_retried_and_is_no_bad_point():
    async def outsider(call):
        # Someone else holds the licence for a while, once.
        if call.block == "b1" and call.number >= 4 and anyio.current_time() < 7:
            raise CallFailed("No licence.")
        await sleep(call)

    reference, _ = on_virtual_clock(bowls(2, sleep))
    result, _ = on_virtual_clock(bowls(2, outsider, retries=1))
    assert result.failures == {"b0": 0, "b1": 1}
    assert result.x.tolist() == reference.x.tolist()


def test_waiting_for_a_licence_holds_no_worker():
    problem = bowls(4, sleep, pools={"licence": 1}, pool="licence")
    problem.blocks["b0"] = asyncdfo.Block(problem.blocks["b0"].simulator)
    _, log = on_virtual_clock(problem, workers=2, max_evals=8)
    assert log.most_at_once() == 2
    assert next(call for call in log.of(CallStarted) if call.block == "b0").time == 0


@pytest.mark.parametrize(("limit", "expected"), [(None, 4), (2, 2)])
def test_a_batch_runs_at_once_within_max_parallel(limit, expected):
    _, log = on_virtual_clock(bowls(2, sleep, max_parallel=limit), batch=4, max_evals=12)
    assert log.most_at_once("b1") == expected


def test_scarce_workers_go_to_the_slowest_blocks_first():
    _, log = on_virtual_clock(bowls(6, sleep), workers=2, max_evals=20)
    assert log.most_at_once() == 2
    orders = [[call.block for call in events.of(CallStarted)] for events in rounds(log)[1:]]
    crowded = [order for order in orders if len(set(order)) > 2]
    assert crowded
    for order in crowded:
        assert set(order[:2]) == set(sorted(set(order))[-2:])


@pytest.mark.parametrize("budget", range(8, 14))
@pytest.mark.parametrize("batch", [1, 3])
def test_retries_stay_within_the_budget_and_leave_the_last_call(budget, batch):
    async def fail_late(call):
        if call.number > 6:
            raise CallFailed("Diverged.")

    result, log = on_virtual_clock(bowls(2, fail_late, retries=5), max_evals=budget, batch=batch)
    assert not result.success and result.nfev.max() <= budget
    for events in rounds(log):
        assert all(call.number < budget or events[0].kind == "final" for call in events.of(CallFinished))
    # Six values, a batch that fails and the reserve come before the first retry.
    assert budget <= 6 + batch + 1 or any(call.attempt for call in log.fresh())


def test_fail_above_turns_a_cost_into_a_failure():
    result = asyncdfo.solve(bowls(1, fail_above=3.0))
    assert result.success and result.failures["b0"] > 0
    assert all(call.outputs["cost"] < 3 for call in result.history.calls(failed=False))
