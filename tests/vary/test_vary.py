import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Problem, ProblemError, RunFolderError, Variable, vary


async def bowl(x, y, aim=2, shift=0.0):
    return {"cost": (x - aim) ** 2 + (y - 2 - shift) ** 2, "size": x * x + y * y}


def problem(limit="x + y <= 1", **settings):
    variables = {"x": Variable(0.1, 0, 3), "y": Variable(0.2, 0, 3), "shift": Variable(0, 0, 0)}
    return Problem(variables, {"f": Block(bowl, **settings)}, {"cap": limit})


@pytest.mark.parametrize("limit", ["x + y <= 1", "1 >= x + y", "x + y ≤ 2 / 2", "x + y = 1"])
def test_the_curve_of_a_limit_has_its_prices_as_slopes(limit):
    values = np.array([1.0, 1.5, 2.0])
    curve = vary(problem(limit), "cap", values)
    assert curve.success and curve.fun == pytest.approx((4 - values) ** 2 / 2, abs=1e-6)
    assert curve.slopes == pytest.approx(values - 4, abs=1e-3)
    assert curve.calls == {"f": sum(point.calls["f"] for point in curve.points)}
    assert curve.points[2].calls["f"] < curve.points[0].calls["f"] and "Solved 3 of 3" in str(curve)


@pytest.mark.parametrize("limit", ["x + y <= 1", "f.size <= 1", "shift <= 1"])
def test_an_infeasible_value_is_marked_and_passed(limit, tmp_path):
    curve = vary(problem(limit), "cap", [-1, 1, -2, 2], folder=tmp_path)
    assert [point.status for point in curve.points] == ["infeasible", "converged"] * 2 and curve.success
    assert np.isnan(curve.fun[::2]).all() and np.isnan(curve.slopes[::2]).all()
    again = vary(problem(limit), "cap", [-1, 1, -2, 2], folder=tmp_path, resume=True)
    assert again.calls == curve.calls and np.array_equal(again.fun, curve.fun, equal_nan=True)


@pytest.mark.parametrize(
    ("name", "settings", "values"),
    [
        ("shift", {}, [-1, -0.5, 0]),
        ("aim", {"constants": {"aim": 2}}, [1, 1.5, 2]),
        ("f.hot.aim", {"cases": {"hot": {"aim": 2}}}, [1, 1.5, 2]),
    ],
)
def test_a_constant_or_a_fixed_variable_is_varied_and_no_other_values_calls_are_mixed_in(
    name, settings, values
):
    curve = vary(problem(**settings), name, values)
    assert curve.success and curve.fun == pytest.approx(np.array([2, 2.5, 3]) ** 2 / 2, abs=1e-6)


def test_the_start_for_a_constant_follows_the_answers_so_far():
    async def valley(x, k):
        return np.cosh(x - k * k)

    stated = Problem({"x": Variable(0.5, -9, 9)}, {"f": Block(valley, constants={"k": 0.0})})
    starts = [
        next(point.history.calls()).inputs["x"] for point in vary(stated, "k", [0, 0.5, 1, 1.5, -2]).points
    ]
    assert starts == pytest.approx([0.5, 0, 0.5, 2.25, 2.25], abs=1e-2)


def test_a_spent_budget_is_raised_by_resuming(tmp_path):
    keywords = {"name": "cap", "values": [1, 2], "folder": tmp_path}
    short = vary(problem("f.size <= 1"), **keywords, max_evals=3)
    assert short.complete and not short.success and short.calls["f"] <= 6
    assert vary(problem("f.size <= 1"), **keywords, max_evals=300, resume=True).success
    with pytest.raises(RunFolderError, match="never overwritten"):
        vary(problem(), **keywords)
    with pytest.raises(RunFolderError, match="never overwritten"):
        asyncdfo.solve(problem(), folder=tmp_path)
    with pytest.raises(RunFolderError, match="has changed"):
        vary(problem("x <= 1"), **keywords, resume=True)
    later = asyncdfo.solve(problem("f.size <= 1"), reuse=tmp_path)
    assert later.success and later.history.notices[-1].endswith("point-1.")


@pytest.mark.parametrize(
    ("stated", "name", "complaint"),
    [
        (problem(), "cpa", "Did you mean 'cap'"),
        (problem("x <= y"), "cap", "no single number"),
        (problem(constants={"aim": "far"}), "aim", "Only a number"),
        (problem("f.szie <= 1"), "cap", "Did you mean"),
        (Problem(problem().variables, problem().blocks, {"shift": "x <= 1"}), "shift", "constraints.shift"),
    ],
)
def test_what_cannot_be_varied_is_refused(stated, name, complaint):
    with pytest.raises(ProblemError, match=complaint):
        vary(stated, name, [1, 2])
