"""What `observed` takes, the cost that it gives a call, and what a run folder keeps."""

import math
import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Isolated, Options, Problem, ProblemError, Reading, SimulatorError, Variable
from asyncdfo._statement.calibration import misfit
from asyncdfo._statement.compile import compile_problem

AXIS = np.array([0.0, 10, 20])


def model(k):
    return {"flow": k * AXIS, "flow.at": AXIS, "peak": k, "low": -k, "pair": [k, 2 * k]}


def problem(observed, simulator=model, **settings):
    return Problem({"k": Variable(2, 0, 9)}, {"m": Block(simulator, observed=observed, **settings)})


def cost(*arguments, **settings):
    return asyncdfo.evaluate(problem(*arguments, **settings)).fun


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "measured.csv").write_text(text)
        return tmp_path / "measured.csv"

    return write


@pytest.mark.parametrize(
    ("observed", "expected"),
    [
        ({"peak": 5}, 9),
        ({"peak": {"value": 5, "sigma": 2}, "low": {"value": 0, "weight": 3}}, 2.25 + 36),
        ({"pair": 1}, 1 + 9),
        ({"pair": [math.nan, 1]}, 9),
        ({"pair": [None, 1]}, 9),
        ({"pair": {"value": [0, 1], "weight": [0, 2]}}, 36),
        ({"flow": [1, 20, 42]}, 5),
        ({"flow": {"value": [11, 40, 2], "at": [5, 20, 0]}}, 5),
        ({"group": {"names": ["peak", "low", "peak"], "value": [1, 1, 0]}}, 1 + 9 + 4),
    ],
)
def test_the_cost_is_the_sum_of_squares(observed, expected):
    assert cost(observed) == pytest.approx(expected)


def test_hubers_loss_on_the_block_or_beside_the_measurements():
    assert cost({"pair": [1.5, 10]}, loss="huber") == 0.25 + 11
    assert cost({"pair": {"value": [1.5, 10], "loss": "huber", "loss_threshold": 2}}) == 0.25 + 20


async def later(k):
    return [k, k]


def test_a_bare_value_is_the_observed_output():
    assert cost([1, 0], lambda k: [k, k]) == cost({"y": [1, 0]}, later) == 5
    assert cost({"y": [1, 0]}, Isolated(lambda k: [k, k])) == 5
    command = asyncdfo.Command("{python} -S -c 'print({k})'")
    assert asyncdfo.evaluate(problem(5, command)).outputs["m"] == {"raw_cost": 2, "cost": 9}


def test_a_table_with_gaps_and_a_column_of_sigmas(table):
    file = table("Gauge 7\nMinute;Flow (l/s);s\n5;10,5;0,5\n7;;\n9;-9999,0;1\n15;28;2\n")
    stated = problem({"flow": {"file": file, "at": "minute", "sigma": "s", "missing": -9999}})
    (found,) = asyncdfo.evaluate(stated).fit.comparisons
    assert (found.residuals.tolist(), found.left_out) == ([-1, 1], 2)
    assert "2 of 4 in m.flow" in compile_problem(stated, Options()).notices[0]


def test_a_table_of_outputs_by_name(table):
    file = table("name,value,weight\npeak,1,3\nunread,5,0\nlow,0,1\n")
    assert cost({"all": {"file": file, "names": "name", "column": "value", "weight": "weight"}}) == 9 + 4


@pytest.mark.parametrize("kind", ["dates", "dates with a time zone", "numbers"])
def test_axes_must_be_of_one_kind(table, kind):
    observed = {"y": {"file": table("day,y\n1970-01-02 12:00,1\n"), "at": "day"}}

    def dated(k):
        return Reading({"y": np.array([0, 2 * k]), "y.at": np.array([1.0, 2]) * 86400}, units={"y.at": kind})

    if kind == "dates":
        assert cost(observed, dated) == 1
    else:
        with pytest.raises(SimulatorError, match=f"has {kind}, but that of its measurements has dates"):
            cost(observed, dated)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ({"flw": 1}, "no output 'flw', which is observed. Did you mean 'flow'"),
        ({"flow": {"value": [1], "at": [21]}}, "runs from 0 to 20, but a value is needed at 21"),
        ({"flow": [1, 2]}, "has 3 values, but its measurements have 2 rows"),
        ({"peak": [1, 2]}, "has 1 values, but its measurements have 2 rows"),
        ({"pair": {"value": [1], "at": [1]}}, "needs an axis"),
        ({"all": {"value": [1], "names": ["pair"]}}, "'pair' is a vector"),
        ({"peak": 1e200}, "overflows"),
    ],
)
def test_a_call_that_cannot_be_compared_fails(observed, message):
    with pytest.raises(SimulatorError, match=re.escape(message)):
        asyncdfo.solve(problem(observed))


@pytest.mark.parametrize(
    ("observed", "settings", "message"),
    [
        ({"flow": "a.csv"}, {}, "For a column, write"),
        ({"flow": {"file": "absent.csv"}}, {}, "There is no file absent.csv"),
        ({"flow": {"value": 1, "sigm": 1}}, {}, "Did you mean 'sigma'"),
        ({"flow": {"value": 1, "sigma": 0}}, {}, "'sigma' must be above 0"),
        ({"flow": {"value": [1, 2], "sigma": [1]}}, {}, "has 1 entries for 2 measurements"),
        ({"flow": {"value": 1, "sigma": 1, "weight": 1}}, {}, "both 'sigma' and 'weight'"),
        ({"flow": {"sigma": 1}}, {}, "has no measurements"),
        ({"flow": [math.inf]}, {}, "must be finite"),
        ({"flow": [math.nan]}, {}, "every measurement is missing"),
        ({"flow": np.zeros(100_001)}, {}, "100,001 residuals, and the limit is 100,000"),
        ({"peak": 1}, {"loss": "hubert"}, "Did you mean 'huber'"),
        ({"peak": 1}, {"loss_threshold": 2}, 'needs loss = "huber"'),
        ({"peak": {"value": 1, "loss": "huber"}, "low": 1}, {}, "differ in 'loss'"),
        (None, {"loss": "huber"}, "nothing under 'observed'"),
    ],
)
def test_mistakes_are_refused_before_any_call(observed, settings, message):
    with pytest.raises(ProblemError, match=re.escape(message)):
        compile_problem(problem(observed, **settings), Options())


def test_sizes_are_refused(monkeypatch):
    with pytest.raises(ProblemError, match="1,001 free inputs, and the limit is 1,000"):
        asyncdfo.least_squares(lambda x: x, np.ones(1001))
    with pytest.raises(ProblemError, match="100,001 residuals"):
        asyncdfo.least_squares(lambda x: np.ones(100_001), [1])
    monkeypatch.setattr(misfit, "_memory", lambda: 1e9)
    with pytest.raises(ProblemError, match=r"about 6\.4 GB"):
        asyncdfo.least_squares(lambda x: x, np.ones(1000), sigma=np.ones(100_000))


def test_the_worst_fit_is_not_sought():
    with pytest.raises(ProblemError, match="worst fit"):
        asyncdfo.solve(problem({"peak": 1}), maximize=True)


def test_a_case_is_an_experiment():
    cases = {"a": {"load": 1, "observed": {"y": 3}}, "b": {"load": 2, "observed": {"y": {"value": 6}}}}
    stated = problem({"y": {"sigma": 0.5}}, lambda k, load: k * load, cases=cases)
    assert [each["cost"] for each in asyncdfo.evaluate(stated).outputs.values()] == [4, 16]
    assert asyncdfo.solve(stated).x == pytest.approx([3], abs=1e-4)


def test_residuals_from_other_processes_in_batches():
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        result = asyncdfo.least_squares(np.subtract, [0, 0], ([1, 2],), executor=executor, batch=2)
    assert result.x == pytest.approx([1, 2], abs=1e-4)


def test_a_constraint_can_limit_the_misfit():
    stated = Problem({"k": Variable(2)}, problem({"peak": 5}).blocks, {"near": "m.cost <= 1"}, objective="k")
    assert asyncdfo.solve(stated).x == pytest.approx([4], abs=1e-4)


def test_noise_is_carried_to_the_residuals():
    observed = {"flow": {"value": [1], "at": [12.5], "sigma": 2}, "peak": 1}
    found = compile_problem(problem(observed, noise={"peak": 0.3}), Options()).blocks[0].brief.misfit
    assert np.concatenate(found.raw(model(2.0))).tolist() == [20, 40, 2]
    assert found.spread(np.array([4, 8, 0.1]), model(2.0)).tolist() == [2.5, 0.3]


def test_recorded_calls_stay_true_when_the_data_change(tmp_path):
    first = asyncdfo.solve(problem({"pair": [3, 6]}), folder=tmp_path)
    assert next(asyncdfo.load(tmp_path).history.calls()).outputs["cost"] == 5
    assert asyncdfo.resume(tmp_path, problem({"pair": [3.0, 6.0]})).calls == first.calls
    with pytest.raises(asyncdfo.RunFolderError, match="what is observed changed"):
        asyncdfo.resume(tmp_path, problem({"pair": [4, 8]}))
    second = asyncdfo.resume(tmp_path, problem({"pair": [4, 8]}), on_change="keep")
    assert second.success and second.x == pytest.approx([4], abs=1e-4)
    inputs = [call.inputs["k"] for call in second.history.calls()]
    assert len(set(inputs)) == len(inputs)


def test_a_call_that_fell_short_of_the_data_is_not_lost(tmp_path):
    with pytest.raises(SimulatorError):
        asyncdfo.solve(problem({"flow": {"value": [30, 1], "at": [10, 25]}}), folder=tmp_path)
    assert "needed at 25" in next(asyncdfo.load(tmp_path).history.calls()).error
    mended = asyncdfo.resume(tmp_path, problem({"flow": {"value": [30], "at": [10]}}), on_change="keep")
    assert mended.x == pytest.approx([3], abs=1e-4)
    assert [call.inputs["k"] for call in mended.history.calls()].count(2) == 1


def test_long_outputs_are_packed_resumed_and_kept_out_of_the_history(tmp_path):
    t = np.linspace(0, 1, 5000)

    def residuals(x):
        return np.exp(x[0] * t) - np.exp(0.7 * t) + 0.01 * np.sin(99 * t)

    def stop(iterate):
        raise StopIteration

    whole = asyncdfo.least_squares(residuals, [2])
    asyncdfo.least_squares(residuals, [2], folder=tmp_path, callback=stop)
    result = asyncdfo.least_squares(residuals, [2], folder=tmp_path, resume=True)
    loaded = asyncdfo.load(tmp_path)
    assert result.x == pytest.approx(whole.x, abs=1e-5)
    np.testing.assert_array_equal(loaded.residuals, residuals(result.x))
    assert {name for run in (result, loaded) for call in run.history.calls() for name in call.outputs} == {
        "cost"
    }
    assert (
        max(
            map(
                len,
                filter(
                    lambda line: '"call"' in line[:15], (tmp_path / "journal.jsonl").read_text().splitlines()
                ),
            )
        )
        < 11 * 5100
    )
