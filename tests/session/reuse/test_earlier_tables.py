import itertools

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Problem, ProblemError, Variable, solve

GRID = list(itertools.product([0.0, 0.5, 1.0, 1.5, 2.0], repeat=2))


def cost(x, y):
    return (x - 1.2) ** 2 + (y + 0.3) ** 2 + 0.1 * np.sin(3 * x)


def with_table(path, text, simulator=cost, **settings):
    path.write_text(text)
    return Problem(
        {"x": Variable(0.2, 0, 2), "y": Variable(1.7, 0, 2)},
        {"f": Block(simulator, earlier=path, **settings)},
    )


def design(values=cost):
    return "x,y,cost\n" + "".join(f"{x},{y},{values(x, y):.6g}\n" for x, y in GRID)


def real_calls(result):
    return {tuple(call.inputs.values()): call.outputs["cost"] for call in result.history.calls()}


def assert_true_answer(result):
    best = solve(Problem({"x": Variable(1.2, 0, 2), "y": Variable(0.1, 0, 2)}, {"f": Block(cost)}))
    assert result.success and result.fun == pytest.approx(best.fun, abs=1e-6)
    assert real_calls(result)[tuple(result.x)] == result.fun


def test_a_design_gives_the_start_and_is_checked_there(tmp_path):
    result = solve(with_table(tmp_path / "doe.csv", design()))
    assert_true_answer(result)
    assert next(iter(real_calls(result))) == min(GRID, key=lambda point: cost(*point))
    assert not any("disagrees" in notice for notice in result.history.notices)


def test_a_table_that_is_off_in_its_printed_digits_is_reported_and_dropped(tmp_path):
    result = solve(with_table(tmp_path / "doe.csv", design(lambda x, y: 1.0001 * cost(x, y))))
    assert_true_answer(result)
    assert any("of doe.csv disagrees with a fresh call" in notice for notice in result.history.notices)


@pytest.mark.parametrize("gap", [1e-6, 1e-3, 0.1])
def test_rows_that_fake_a_minimum_around_a_true_one_cause_no_false_success(tmp_path, gap):
    steps = [(dx * gap, dy * gap) for dx in (-2, -1, 0, 1, 2) for dy in (-2, -1, 0, 1, 2)]
    rows = "".join(f"{1 + dx!r},{1 + dy!r},{float(cost(1, 1) + dx * dx + dy * dy)!r}\n" for dx, dy in steps)
    assert_true_answer(solve(with_table(tmp_path / "lie.csv", f"x,y,cost\n{rows}")))


@pytest.mark.parametrize("budget", [1, 3, 4, 6, None])
def test_a_wrong_row_at_the_answer_is_never_reported(tmp_path, budget):
    text = f"x,y,cost\n0.2,1.7,{0.2 + 1.7!r}\n0,0,1.95\n0,1.7,1.95\n0.2,0,1.95\n"
    result = solve(with_table(tmp_path / "doe.csv", text, lambda x, y: x + y), max_evals=budget, radius=1.0)
    assert real_calls(result)[tuple(result.x)] == result.fun and result.calls["f"] <= (budget or np.inf)
    assert budget or (result.fun == 0 and "disagrees" in " ".join(result.history.notices))


def test_a_run_resumes_without_its_table_and_hands_on_no_row(tmp_path):
    problem = with_table(tmp_path / "doe.csv", design())
    whole = solve(problem, folder=tmp_path / "run")
    (tmp_path / "doe.csv").unlink()
    journal = tmp_path / "run" / "journal.jsonl"
    lines = journal.read_text().splitlines(keepends=True)
    for cut in (4, len(lines) // 2, len(lines) - 3):
        journal.write_text("".join(lines[:cut]))
        assert real_calls(asyncdfo.resume(tmp_path / "run", problem)) == real_calls(whole)
    later = solve(Problem(problem.variables, {"f": Block(cost)}), reuse=whole)
    assert f": {whole.calls['f']} for 'f'" in later.history.notices[0]


def test_each_case_takes_its_own_rows_with_vectors_and_outputs(tmp_path):
    def unit(v, load):
        return {"cost": float(v @ v), "flow": load * v}

    rows = "".join(
        f"{a};{b};{load};{a * a + b * b};{load * a};{load * b}\n" for a, b in GRID for load in (1, 2)
    )
    (tmp_path / "doe.csv").write_text(
        "v[0];v[1];load;cost;flow[0];flow[1]\n1;1;1;;;\n" + rows.replace(".", ",")
    )
    block = Block(unit, cases={"low": {"load": 1}, "high": {"load": 2}}, earlier=[tmp_path / "doe.csv"])
    result = solve(Problem({"v": Variable([2, 2], 0, 2)}, {"u": block}, {"need": "u.flow >= 0.7"}))
    assert result.success and result.x == pytest.approx([0.7, 0.7], abs=1e-4)
    notices = " ".join(result.history.notices)
    assert notices.count("doe.csv: 25") == 2 and "empty cell: 1." in notices and "disagrees" not in notices


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("x,cost\n1,2\n", "no column 'y'"),
        ("x,y,cots\n1,2,3\n", "output 'cost'"),
        ("x,y,cost\n1,1,2\n1,2,oops\n", "line 3"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused(tmp_path, text, complaint):
    with pytest.raises(ProblemError, match=f"Block 'f': 'earlier'.*{complaint}"):
        solve(with_table(tmp_path / "doe.csv", text))
