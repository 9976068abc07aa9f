"""The audit alone, handed an answer and its one call. No search is run."""

import numpy as np
import pytest

from asyncdfo import Options, Problem, Variable
from asyncdfo._audit import slopes
from asyncdfo._audit.audit import Audit
from asyncdfo._audit.calls import BlockCalls
from asyncdfo._audit.regression import derivatives
from asyncdfo._messages import RawCall
from asyncdfo._statement.compile import compile_problem


def answered(probing, function):
    try:
        wanted = next(probing)
        while True:
            wanted = probing.send({0: [RawCall(x, function(*x), False) for x in wanted[0]]})
    except StopIteration as end:
        return end.value


def audit(function, answer, lengths=(1.0, 1.0), **limits):
    answer = np.array(answer, float)
    problem = Problem({"x": Variable(answer[0]), "y": Variable(answer[1])}, {"f": function}, limits)
    compiled, here = compile_problem(problem, Options()), RawCall(answer, function(*answer), False)
    blocks = [BlockCalls(compiled.blocks[0], [here], here)]
    return answered(Audit(compiled, answer, blocks, np.array(lengths), gained=1.0).run(), function)


def bowl(x, y):
    return {"cost": 1 + (x - 1) ** 2 + (y - 2) ** 2, "total": x + y}


def valley(x, y):
    return {"cost": 1 + 1e4 * (x - y) ** 2 + 1e-2 * (x + y - 4) ** 2}


def saddle(x, y):
    return {"cost": 1 + x * x + y * y - 3 * x * y}


def far(x, y):
    return {"cost": float(f"{1 + (x - 1) ** 2 + (y / 1e6 - 2) ** 2:.6g}")}


@pytest.mark.parametrize(
    ("function", "answer"),
    [(bowl, [1.01, 2]), (valley, [1, 1]), (saddle, [0, 0]), (far, [1, 1])],
    ids=["off the bottom", "in a valley across the axes", "on a saddle", "with a scale far too small"],
)
def test_a_wrong_answer_is_refuted_by_a_better_point(function, answer):
    findings = audit(function, answer)
    assert findings.outcome == "refuted"
    assert function(*findings.better)["cost"] < function(*answer)["cost"] - 1e-6


@pytest.mark.parametrize("offset", [0, 1e-4, 5e-4])
def test_a_right_answer_stands_with_an_accuracy_that_is_true_and_small(offset):
    findings = audit(bowl, [1 + offset, 2])
    assert findings.outcome == "stands"
    assert offset**2 <= findings.accuracy <= 1e-4


def test_a_better_point_must_keep_the_limits():
    assert audit(bowl, [0.5, 1.5], limit="f.total <= 2").outcome == "stands"
    findings = audit(bowl, [1, 1], limit="f.total <= 2")
    assert findings.outcome == "refuted" and findings.better.sum() <= 2 + 1e-5


def test_a_limit_is_judged_in_its_own_units_whatever_the_lengths():
    findings = audit(bowl, [1, 2], lengths=[1e7, 1e7], limit="f.total <= 2.9")
    assert not findings.problem.is_feasible and findings.outcome != "stands"


def test_a_variable_with_no_effect_is_named():
    findings = audit(lambda x, y: {"cost": 1 + (x - 1) ** 2}, [1, 1])
    assert findings.outcome == "stands" and findings.no_effect.tolist() == [False, True]


def test_a_saddle_behind_a_slight_rise_is_refuted():
    """The calls show the negative curvature, but both slopes hold the point against its limits."""

    def corner(x, y):
        return {"cost": 1 + 0.02 * (x + y) + x * x + y * y - 3 * x * y}

    points = 0.01 * np.array([[0, 0], [3, 0], [0, 3], [6, 0], [0, 6], [6, 2], [2, 6], [3, 1], [1, 3]])
    calls = [RawCall(x, corner(*x), False) for x in points]
    variables = {name: Variable(0.0, 0.0, 1.0) for name in "xy"}
    compiled = compile_problem(Problem(variables, {"f": corner}), Options())
    blocks = [BlockCalls(compiled.blocks[0], calls, calls[0])]
    findings = answered(Audit(compiled, np.zeros(2), blocks, np.ones(2), gained=1.0).run(), corner)
    assert findings.outcome == "refuted" and corner(*findings.better)["cost"] < 1 - 1e-6


def test_a_guess_of_the_lengths_that_is_absurdly_short_hides_no_gain():
    assert audit(bowl, [1.5, 2], lengths=(1e-18, 1e-18)).outcome == "refuted"


def test_one_wild_difference_shortens_only_its_own_length():
    def walled(x, y):
        return {"cost": float(f"{1 + (y - 2) ** 2 + np.exp(min(3e4 * (x - 1), 60)) - 3e4 * x:.6g}")}

    findings = audit(walled, [1, 2.5])
    assert findings.lengths[1] >= 1 and findings.lengths[0] > 1e-7


def audit_after(function, points, lengths=(1.0, 1.0), lower=-np.inf):
    """The first point is the answer, and the others are the run's earlier calls."""
    calls = [RawCall(x, function(*x), False) for x in np.array(points, float)]
    variables = {name: Variable(start, lower) for name, start in zip("xy", points[0], strict=True)}
    compiled = compile_problem(Problem(variables, {"f": function}), Options())
    blocks = [BlockCalls(compiled.blocks[0], calls, calls[0])]
    return answered(Audit(compiled, calls[0].x, blocks, np.array(lengths), 1.0).run(), function)


def around(answer, distance, count):
    return [answer, *(answer + distance * np.random.default_rng(0).normal(size=(count, 2)))]


def test_calls_beyond_a_jump_spoil_no_slope_or_curvature():
    def stepped(x, y):
        return {"cost": 1 + x * x + y * y + 100 * (x + y / 2 > 2e-3)}

    points = around(np.zeros(2), 3e-3, 40)
    calls = [RawCall(x, stepped(*x), False) for x in points]
    compiled = compile_problem(Problem({"x": Variable(0), "y": Variable(0)}, {"f": stepped}), Options())
    block = BlockCalls(compiled.blocks[0], calls, calls[0])
    differences = slopes.Differences(block, block.here, np.full(2, 1e-5))
    answered(slopes.measure([differences]), stepped)
    found = derivatives(differences, np.ones(2))
    assert np.abs(found.gradients).max() < 1e-4 and np.abs(found.hessians).max() < 10


def test_a_narrow_curved_valley_is_followed_after_a_hard_run():
    def bent(x, y):
        return {"cost": float(f"{1 + 1e7 * (y - x * x) ** 2 + 0.02 * (x - 1) ** 2:.9g}")}

    answer = np.array([0.5, 0.25])
    findings = audit_after(bent, around(answer, 0.01, 100), lengths=(0.1, 0.1))
    assert findings.outcome == "refuted" and bent(*findings.better)["cost"] < bent(*answer)["cost"] - 1e-6


def test_a_difference_that_steps_over_the_valley_does_not_hold_a_variable_at_its_bound():
    def narrow(x, y):
        return {"cost": float(f"{1 + (y - 1) ** 2 + np.hypot(1, 1e3 * x - 0.1):.6g}")}

    findings = audit_after(narrow, [[0, 1], [0.1, 1], [0.01, 1], [0, 1.2], [0, 0.8]], lower=0)
    assert findings.outcome == "refuted" and narrow(*findings.better)["cost"] < narrow(0, 1)["cost"]
