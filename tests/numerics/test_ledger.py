"""A block's ledger, stepped through with no event loop."""

import numpy as np
import pytest

from asyncdfo import Options
from asyncdfo._ledger import Ledger
from asyncdfo._messages import Answer, Brief


def ledger_with(known=(), **options):
    return Ledger(Brief(0, np.full(1, -9.0), np.full(1, 9.0), (), True, {}, Options(**options)), known)


def at(value):
    return np.array([float(value)])


def square(entry):
    return Answer(entry.point, {"cost": float(entry.point[0] ** 2)})


def drive(asking, simulator=square):
    """The batches that were asked for, and what the generator returned."""
    batches, answers = [], None
    try:
        while True:
            entries = asking.send(answers)
            batches.append([float(entry.point[0]) for entry in entries])
            answers = {entry.id: simulator(entry) for entry in entries}
    except StopIteration as end:
        return batches, end.value


def test_a_pending_call_counts_against_the_budget():
    ledger = ledger_with(max_evals=3)
    ledger.submit(at(1))
    assert (ledger.calls, ledger.left, ledger.entries[0].answer) == (0, 2, None)


def test_a_wait_ends_with_its_own_ids_and_tells_what_else_has_arrived():
    ledger = ledger_with()
    first, second, third = (ledger.submit(at(value)) for value in (1, 2, 3))
    waiting = ledger.wait([first])
    entries = next(waiting)
    assert waiting.send({third: square(entries[2])}) == []
    with pytest.raises(StopIteration) as end:
        waiting.send({first: square(entries[0])})
    assert end.value.value == [third, first]
    assert [entry.answer and entry.answer.outputs["cost"] for entry in ledger.entries] == [1, None, 9]
    assert ledger.find(at(2)) == second


def test_no_point_runs_twice_and_the_reserve_is_kept():
    ledger = ledger_with([Answer(at(0), {"cost": 0.0}, calls=0)], max_evals=4, batch=2)
    batches, entries = drive(ledger.run([at(value) for value in (-0.0, 1, 1, 2, 3, 4)], reserve=1))
    assert batches == [[1, 2], [3]]
    assert [entry and entry.id for entry in entries] == [0, 1, 1, 2, 3, None]


def test_a_point_that_a_deck_rounded_to_is_known():
    ledger = ledger_with()
    drive(ledger.run([at(1.004)]), lambda entry: Answer(at(1), {"cost": 1.0}))
    assert drive(ledger.run([at(1), at(1.004)]))[0] == []
