import csv
import pickle
import tracemalloc
import weakref

import numpy as np
import pytest

import asyncdfo
from asyncdfo._report.charts.timing import Timing
from asyncdfo._report.spreadsheet import write_all


def rows_of(path, **dialect):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, **dialect))


def test_calls_come_back_as_they_went_in(script):
    run = script()
    sent = [
        run.call("b", inputs={"flow": np.arange(6.0)[::2], "T": 0.1}, outputs={"cost": 3, "q": np.ones(1)}),
        run.call("a", 1.0, 2.5, error="exit code 1\nthe log"),
        run.call("a", outputs={"cost": 1.0, "steam": 2.0}),
        run.call("a", outputs={"steam": 4.0, "cost": 3.0}),
    ]
    history = pickle.loads(pickle.dumps(run.history))
    assert list(history.calls("a")) == sent[1:]
    assert list(history.calls(failed=True)) == [sent[1]]
    *_, vector = history.calls()
    assert vector.inputs["flow"].tolist() == [0, 2, 4]
    assert (vector.inputs["T"], vector.outputs["cost"], vector.outputs["q"].shape) == (0.1, 3, (1,))


def test_an_unknown_block_gets_the_nearest_spelling(script):
    with pytest.raises(ValueError, match="Did you mean 'north'"):
        script(["north"]).history.calls("nroth")


def test_recording_goes_on_while_the_history_is_being_read(script):
    run = script()
    run.call("a")
    timeline, calls = run.history.timeline, run.history.calls()
    next(calls)
    run.call("b")
    assert (timeline["block"].tolist(), run.history.timeline["block"].tolist()) == ([0], [0, 1])


def test_an_iterate_keeps_its_own_x_and_no_state(script):
    run, x, state = script(), np.ones(1), np.zeros(3)
    run.iterate(x, 1.0, state=state)
    alive = weakref.ref(state)
    del state
    x[0] = 7
    assert alive() is None
    assert run.history.x.tolist() == [[1]]


def test_calls_take_little_more_memory_than_their_numbers(script):
    run = script()
    tracemalloc.start()
    for number in range(5000):
        error = None if number % 10 else f"crashed\n{number}" + "log " * 500
        run.call("a", inputs={"x": np.full(5, float(number))}, error=error)
    used, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert used < 5000 * 6 * 8 * 3
    first, *_, last = run.history.calls(failed=True)
    assert (len(first.error), last.error) == (2009, "crashed")


def test_the_csv_of_iterates_holds_every_digit(script, tmp_path):
    run = script(labels=["time", "T"])
    run.call("a")
    run.iterate([0.1 + 0.2, -4], -1 / 3)
    run.history.to_csv(tmp_path / "h.csv")
    row = dict(zip(*rows_of(tmp_path / "h.csv"), strict=True))
    assert (float(row["time (variable)"]), float(row["objective"])) == (0.1 + 0.2, -1 / 3)
    assert (row["T"], row["time"], row["calls"]) == ("-4.0", "0.0", "1")


def test_the_csv_of_calls_has_inputs_outputs_and_causes(script, tmp_path):
    run = script()
    run.call("a", inputs={"y": np.array([1.0, 2.0])}, error="it hung\nfor long")
    run.call("a", inputs={"y": np.array([3.0, 4.0])}, outputs={"y": np.array([5.0])})
    run.history.to_csv(tmp_path / "a.csv", block="a")
    assert [row[4:] for row in rows_of(tmp_path / "a.csv")] == [
        ["error", "y[0]", "y[1]", "y[0] (output)"],
        ["it hung", "1.0", "2.0", ""],
        ["", "3.0", "4.0", "5.0"],
    ]


@pytest.mark.parametrize("name", ["=1+1", "+1+1", "-1+1", "@SUM(A1)", " =1+1", "\t=1+1", "a;=1+1", "a\n=1+1"])
@pytest.mark.parametrize("delimiter", ",;")
def test_no_name_or_message_becomes_a_formula(script, tmp_path, name, delimiter):
    run = script([name], [name])
    run.call(name, inputs={name: 1.0}, error=name)
    run.iterate([1], 1.0)
    for path in write_all(run.history, tmp_path).iterdir():
        cells = [cell for row in rows_of(path, delimiter=delimiter) for cell in row]
        assert any(name[-3:] in cell for cell in cells)
        assert not any(cell.strip().startswith(tuple("=+-@")) for cell in cells)


def test_each_block_gets_a_file_of_its_own_inside_the_folder(script, tmp_path):
    names = ["../up", "Pump", "pump", "é" * 300, "/"]
    run = script(names)
    for name in names:
        run.call(name, inputs={"débit": 1.0})
    write_all(run.history, tmp_path / "csv")
    files = list(tmp_path.glob("csv/calls-*.csv"))
    assert len({path.name.lower() for path in files}) == len(names)
    assert all(path.read_bytes().startswith(b"\xef\xbb\xbf") for path in files)


def test_a_real_run_and_its_folder_give_the_same_history(small_run):
    kept, loaded = small_run.history, asyncdfo.load(small_run.folder).history
    assert np.bincount(kept.timeline["block"]).tolist() == small_run.nfev.tolist()
    assert kept.timeline["failed"].sum() == sum(small_run.failures.values()) > 0
    assert [call.outputs for call in loaded.calls()] == [call.outputs for call in kept.calls()]
    np.testing.assert_array_equal(loaded.x, kept.x)
    np.testing.assert_array_equal(loaded.iterates["lagrangian"], kept.iterates["lagrangian"])


def test_a_resumed_run_has_each_call_once_and_in_time(small_problem, tmp_path):
    asyncdfo.solve(small_problem, folder=tmp_path, max_evals=8)
    resumed = asyncdfo.resume(tmp_path, small_problem, max_evals=200)
    for history in (resumed.history, asyncdfo.load(tmp_path).history):
        calls = history.timeline
        assert np.bincount(calls["block"]).tolist() == resumed.nfev.tolist()
        assert (np.diff(history.iterates["calls"]) >= 0).all()
        assert (np.diff(history.iterates["time"]) >= 0).all()
        timing = Timing(history)
        assert len(timing.opened) > 3
        assert (timing.opened[1:] >= timing.closed[:-1]).all()


def test_outputs_may_change_their_lengths_from_call_to_call(script):
    run = script()
    for flow, level in ((2, 3), (3, 2)):
        run.call("a", outputs={"flow": np.zeros(flow), "level": np.ones(level)})
    assert [call.outputs["flow"].tolist() for call in run.history.calls()] == [[0, 0], [0, 0, 0]]
