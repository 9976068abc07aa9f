import json
import shutil
from pathlib import Path

import anyio
import pytest

import asyncdfo
from asyncdfo import (
    Block,
    CallFailed,
    Command,
    Problem,
    ProblemError,
    RunFolderError,
    SimulatorError,
    Status,
    Variable,
)
from asyncdfo._dfo.block import BlockSearch
from asyncdfo._journal.description import Source
from asyncdfo._session import resuming
from tests.support import (
    Bowl,
    Log,
    assert_no_point_twice,
    assert_same_run,
    bowls,
    commands,
    cost,
    functions,
    problem_of,
    records,
)


@pytest.fixture(scope="module")
def unbroken():
    return asyncdfo.solve(bowls())


def stop_after(count):
    def stop(iterate):
        if iterate.nfev.max() >= count:
            raise StopIteration

    return stop


def assert_resumable(folder, result, problem):
    """Cut the journal in the middle of its last sitting: it must lead to the same run again."""
    lines = (folder / "journal.jsonl").read_text().splitlines(keepends=True)
    begin = max(index for index, line in enumerate(lines) if line.startswith('{"type":"begin"'))
    (folder / "journal.jsonl").write_text("".join(lines[: (begin + len(lines)) // 2 + 1]))
    assert_same_run(asyncdfo.resume(folder, problem), result)


@pytest.mark.slow
@pytest.mark.parametrize("budgets", [[1], [4], [9], [14], [8, 9, 10, 13, 16]])
def test_a_raised_budget_goes_on_where_the_old_one_bound(unbroken, tmp_path, budgets):
    assert asyncdfo.solve(bowls(), folder=tmp_path, max_evals=budgets[0]).status is Status.MAX_EVALS
    for budget in budgets[1:]:
        assert asyncdfo.resume(tmp_path, bowls(), max_evals=budget).nfev.max() <= budget
    result = asyncdfo.resume(tmp_path, bowls(), max_evals=500)
    assert result.success and result.fun == pytest.approx(unbroken.fun, abs=1e-8)
    assert result.nfev.max() <= unbroken.nfev.max() + 4 * len(budgets)
    assert_no_point_twice(result)
    assert_resumable(tmp_path, result, bowls())


def test_the_budget_counts_both_parts(tmp_path):
    asyncdfo.solve(bowls(), folder=tmp_path, max_evals=12, callback=stop_after(8))
    result = asyncdfo.resume(tmp_path, bowls())
    assert result.status is Status.MAX_EVALS and 10 <= result.nfev.max() <= 12
    asyncdfo.resume(tmp_path, bowls(), on_event=(log := Log()))
    assert not log.fresh()
    with pytest.raises(ProblemError, match="calls already"):
        asyncdfo.resume(tmp_path, bowls(), max_evals=5)


def test_a_stopped_run_goes_on_to_the_same_answer(unbroken, tmp_path):
    asyncdfo.solve(bowls(), folder=tmp_path, callback=stop_after(10))
    seen = []
    result = asyncdfo.resume(tmp_path, bowls(), callback=seen.append)
    assert result.x.tolist() == unbroken.x.tolist() and result.nfev.max() <= unbroken.nfev.max() + 1
    assert min(iterate.nfev.max() for iterate in seen) >= 10


def test_a_solver_that_takes_other_steps_goes_on_from_the_recorded_progress(unbroken, tmp_path):
    first = asyncdfo.solve(bowls(), folder=tmp_path, callback=stop_after(14))
    result = asyncdfo.resume(tmp_path, bowls(), radius=0.05, on_event=(log := Log()))
    assert result.success and result.fun == pytest.approx(unbroken.fun, abs=1e-8)
    assert any("other points" in text for text in result.history.notices)
    assert result.history.iterates["objective"][len(first.history.x)] <= first.fun + 0.05
    assert len(log.fresh()) < asyncdfo.solve(bowls(), radius=0.05).nfev.sum()
    assert_no_point_twice(result)
    assert_resumable(tmp_path, result, bowls())


@pytest.mark.parametrize("off_path", [1, 4, 30])
def test_however_late_the_path_is_left_every_recorded_call_reaches_the_models(
    unbroken, tmp_path, monkeypatch, off_path
):
    """The last calls of a killed run are moved a little, as if another release had made them."""
    asyncdfo.solve(bowls(), folder=tmp_path)
    lines = records(tmp_path)
    places = [place for place, line in enumerate(lines) if line["type"] == "call"][:-6]
    for place in places[-off_path:]:
        call = lines[place]
        call["inputs"] = [value * (1 - 1e-5) for value in call["inputs"]]
        call["outputs"]["cost"] = cost(*call["inputs"], Bowl(call["block"]).centre)
    text = "".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines[: places[-1] + 1])
    (tmp_path / "journal.jsonl").write_text(text)
    given = {}

    def begin(self, brief, known=(), begin=BlockSearch.__init__):
        given[brief.number] = len(known)
        begin(self, brief, known)

    monkeypatch.setattr(BlockSearch, "__init__", begin)
    result = asyncdfo.resume(tmp_path, bowls())
    assert sum(given.values()) == len(places)
    assert result.success and result.fun == pytest.approx(unbroken.fun, abs=1e-8)
    assert_no_point_twice(result)


@pytest.mark.parametrize("count", range(5, 15))
def test_a_fresh_start_repeats_no_point_whose_coordinates_round(tmp_path, count):
    def problem():
        variables = {
            "u0": Variable(0.1, -3.3, 7.1),
            "u1": Variable(0.7, -1.9, 4.4),
            "s": Variable(0.3, -2.3, 3.7),
        }
        return Problem(variables, {f"b{number}": Block(Bowl(number)) for number in range(2)})

    asyncdfo.solve(problem(), folder=tmp_path, callback=stop_after(count))
    result = asyncdfo.resume(tmp_path, problem(), radius=0.05)
    assert result.success
    assert_no_point_twice(result)


def test_a_folder_of_the_first_release_still_loads_and_resumes(unbroken, tmp_path):
    shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "run")
    loaded = asyncdfo.load(tmp_path / "run")
    assert loaded.status is Status.UNFINISHED
    assert (loaded.calls, loaded.failures) == ({"b0": 12, "b1": 15, "b2": 15}, {"b0": 0, "b1": 1, "b2": 0})
    result = asyncdfo.resume(tmp_path / "run", bowls(retries=1), on_event=(log := Log()))
    assert result.success and result.fun == pytest.approx(unbroken.fun, abs=1e-8)
    assert result.nfev.sum() == loaded.nfev.sum() + len(log.fresh())
    assert len(log.fresh()) < unbroken.nfev.sum()
    assert_no_point_twice(result)


def test_a_changed_simulator_is_named_and_its_calls_are_not_mixed_in(tmp_path):
    run, program = tmp_path / "run", tmp_path / "bowl.py"
    first = asyncdfo.solve(commands(tmp_path, 1), folder=run, max_evals=7)
    before = (run / "journal.jsonl").read_bytes()
    program.write_text(program.read_text().replace("print(repr(", "print(repr(100 + "))
    with pytest.raises(RunFolderError, match=r"(?s)block 'b0': file bowl\.py changed.*discard"):
        asyncdfo.resume(run, commands(tmp_path, 1), max_evals=20)
    assert (run / "journal.jsonl").read_bytes() == before
    result = asyncdfo.resume(run, commands(tmp_path, 1), max_evals=20, on_change="discard")
    assert 100 < result.fun <= 100 + first.fun and result.nfev.max() <= 20
    assert_resumable(run, result, commands(tmp_path, 1))


def test_an_answer_stands_if_its_calls_are_kept_though_the_solver_would_take_other_steps(
    tmp_path, monkeypatch
):
    first, problem = asyncdfo.solve(bowls(), folder=tmp_path), bowls()
    problem.blocks["b1"].simulator.signature = lambda: {"edited": True}
    monkeypatch.setattr(resuming.Resumption, "_follow", lambda *_: anyio.sleep(0))
    result = asyncdfo.resume(tmp_path, problem, on_change="keep")
    assert any("The recorded calls are kept" in text for text in result.history.notices)
    for each in (result, asyncdfo.load(tmp_path), asyncdfo.resume(tmp_path, problem)):
        assert_same_run(each, first)
        assert each.nit == first.nit


def test_discard_keeps_the_calls_of_the_other_blocks(tmp_path):
    asyncdfo.solve(bowls(), folder=tmp_path, callback=stop_after(12))
    problem = bowls()
    problem.blocks["b1"].simulator.centre = -1.0
    result = asyncdfo.resume(tmp_path, problem, on_change="discard")
    assert result.success and result.fun == pytest.approx(asyncdfo.solve(problem).fun, abs=1e-8)
    assert [record["restart"]["discard"] for record in records(tmp_path) if "restart" in record] == [[1]]


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (bowls(upper=1.25), {}, "the upper bound of 'u0' changed from 5.0 to 1.25"),
        (bowls(constraints={"cap": "u0 + s <= 1"}), {}, "the constraint 'cap' is new"),
        (bowls(noise=1e-12), {}, "block 'b2': noise changed"),
        (bowls(), {"maximize": True}, "maximize changed"),
    ],
)
def test_a_changed_problem_is_named_and_can_be_accepted(tmp_path, problem, options, words):
    asyncdfo.solve(bowls(), folder=tmp_path, callback=stop_after(12))
    with pytest.raises(RunFolderError, match=words):
        asyncdfo.resume(tmp_path, problem, **options)
    result = asyncdfo.resume(tmp_path, problem, on_change="keep", **options)
    assert any(words in text for text in result.history.notices)
    assert result.success
    assert options or result.fun == pytest.approx(asyncdfo.solve(problem).fun, abs=1e-5)
    assert_resumable(tmp_path, result, problem)


def test_another_problem_is_refused_whatever_is_said(tmp_path):
    asyncdfo.solve(bowls(), folder=tmp_path, max_evals=3)
    with pytest.raises(RunFolderError, match="the block 'b2' is gone"):
        asyncdfo.resume(tmp_path, bowls(2), on_change="keep")
    with pytest.raises(ProblemError, match="Did you mean 'keep'"):
        asyncdfo.resume(tmp_path, bowls(), on_change="kep")


def test_what_a_simulator_itself_writes_is_no_change(tmp_path):
    (tmp_path / "calls.log").touch()
    (tmp_path / "marks").mkdir()
    (tmp_path / "sim.sh").write_text('echo $3 >> "$1"; touch "$2/$3"; echo 1')
    problem = problem_of([Command("sh sim.sh calls.log ./marks {u0} {s}", folder=tmp_path)])
    asyncdfo.solve(problem, folder=tmp_path / "a", max_evals=3)
    result = asyncdfo.resume(tmp_path / "a", problem, max_evals=5)
    assert result.nfev.max() > 3 and any("calls.log changed" in text for text in result.history.notices)

    counter = {"calls": 0}
    problem = functions(before=lambda: counter.update(calls=counter["calls"] + 1))
    asyncdfo.solve(problem, folder=tmp_path / "b", max_evals=3)
    assert asyncdfo.resume(tmp_path / "b", problem, max_evals=5).nfev.max() > 3


def test_a_log_that_the_first_sitting_created_is_no_change_in_later_ones(tmp_path):
    def problem():
        return problem_of([Command(["sh", "sim.sh", tmp_path / "calls.log", "{u0}", "{s}"], folder=tmp_path)])

    (tmp_path / "sim.sh").write_text('echo $2 >> "$1"; echo 1')
    asyncdfo.solve(problem(), folder=tmp_path / "run", max_evals=3)
    asyncdfo.resume(tmp_path / "run", problem(), seed=1)
    (tmp_path / "calls.log").write_text("more")
    assert asyncdfo.resume(tmp_path / "run", problem(), max_evals=5).nfev.max() > 3


def test_a_run_that_could_not_start_tries_again(tmp_path, unbroken):
    async def no_licence(call):
        raise CallFailed("No licence.")

    with pytest.raises(SimulatorError, match="No licence"):
        asyncdfo.solve(problem_of([Bowl(0), Bowl(1, no_licence), Bowl(2)]), folder=tmp_path)
    assert asyncdfo.load(tmp_path).status is Status.FAILED
    result = asyncdfo.resume(tmp_path, bowls())
    assert result.success and result.fun == pytest.approx(unbroken.fun, abs=1e-8)


def test_a_run_that_a_failing_block_ended_goes_on_once_that_is_mended(tmp_path, unbroken):
    async def licence_expires(call):
        if call.number > 7:
            raise CallFailed("No licence.")

    first = asyncdfo.solve(problem_of([Bowl(0), Bowl(1, licence_expires), Bowl(2)]), folder=tmp_path)
    assert first.status is Status.FAILED
    result = asyncdfo.resume(tmp_path, bowls())
    assert result.success and result.fun == pytest.approx(unbroken.fun, abs=1e-8)
    assert result.failures == first.failures
    assert_resumable(tmp_path, result, bowls())


def test_options_edited_in_the_problem_file_apply_and_the_others_stay(tmp_path):
    file = tmp_path / "plant.toml"
    asyncdfo.solve(bowls(), folder=tmp_path, max_evals=5, _source=Source(file, {"max_evals": 500}))
    assert asyncdfo.resume(tmp_path, bowls(), _source=Source(file, {"max_evals": 500})).nfev.max() <= 5
    assert asyncdfo.resume(tmp_path, bowls(), _source=Source(file, {"max_evals": 600})).success


def _two_texts(late):
    """("A", "AA") and ("AA", "A") spell the same when they are written one after the other."""
    costs = {("A", "A"): 5.0, ("A", "AA"): 1.0, ("AA", "A"): 3.0, ("AA", "AA"): 4.0}

    async def cost(a, b):
        for _ in range(20 * ((a, b) == late)):
            await anyio.lowlevel.checkpoint()
        return costs[a, b]

    variables = {name: Variable("A", choices=["A", "AA"]) for name in "ab"}
    return Problem(variables=variables, blocks={"block": Block(cost)})


@pytest.mark.parametrize("has_ids", [True, False])
@pytest.mark.parametrize("late", [("A", "AA"), ("AA", "A")])
def test_a_resume_gives_no_point_the_value_of_another(tmp_path, late, has_ids):
    unbroken = asyncdfo.solve(_two_texts(late), folder=tmp_path, batch=4)
    lines = [json.loads(line) for line in (tmp_path / "journal.jsonl").read_text().splitlines()]
    calls = [place for place, line in enumerate(lines) if line["type"] == "call"]
    for place in calls if not has_ids else ():
        del lines[place]["id"]
    for last in calls[1:]:
        text = "".join(f"{json.dumps(line, separators=(',', ':'))}\n" for line in lines[: last + 1])
        (tmp_path / "journal.jsonl").write_text(text)
        result = asyncdfo.resume(tmp_path, _two_texts(late))
        assert (result.variables, result.fun) == ({"a": "A", "b": "AA"}, 1.0)
        assert_same_run(result, unbroken)


def test_a_recorded_id_with_other_inputs_delivers_nothing(unbroken, tmp_path):
    asyncdfo.solve(bowls(), folder=tmp_path)
    lines = [json.loads(line) for line in (tmp_path / "journal.jsonl").read_text().splitlines()]
    for line in lines:
        if line["type"] == "call":
            line["id"] ^= 1
    text = "".join(f"{json.dumps(line, separators=(',', ':'))}\n" for line in lines[: len(lines) // 2])
    (tmp_path / "journal.jsonl").write_text(text)
    assert_same_run(asyncdfo.resume(tmp_path, bowls()), unbroken)
