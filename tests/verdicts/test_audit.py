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


def examined(function, points, lengths=(1.0, 1.0), lower=-np.inf, upper=np.inf, log=False, **limits):
    """An audit's arguments. The first point is the answer, and the others are the run's earlier calls."""
    calls = [RawCall(x, function(*x), False) for x in np.array(points, float)]
    starts = zip("xy", calls[0].x, np.broadcast_to(log, 2).tolist(), strict=True)
    variables = {name: Variable(start, lower, upper, log=is_log) for name, start, is_log in starts}
    compiled = compile_problem(Problem(variables, {"f": function}, limits), Options())
    return compiled, calls[0].x, [BlockCalls(compiled.blocks[0], calls, calls[0])], np.array(lengths)


def audit_after(function, points, **statement):
    return answered(Audit(*examined(function, points, **statement), gained=1.0).run(), function)


def audit(function, answer, **statement):
    return audit_after(function, [answer], **statement)


def printed(**values):
    return {name: float(f"{value:.6g}") for name, value in values.items()}


def bowl(x, y):
    return {"cost": 1 + (x - 1) ** 2 + (y - 2) ** 2, "total": x + y}


def valley(x, y):
    return {"cost": 1 + 1e4 * (x - y) ** 2 + 1e-2 * (x + y - 4) ** 2}


def saddle(x, y):
    return {"cost": 1 + x * x + y * y - 3 * x * y}


def far(x, y):
    return printed(cost=1 + (x - 1) ** 2 + (y / 1e6 - 2) ** 2)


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
    findings = audit_after(corner, points, lower=0.0, upper=1.0)
    assert findings.outcome == "refuted" and corner(*findings.better)["cost"] < 1 - 1e-6


def test_a_guess_of_the_lengths_that_is_absurdly_short_hides_no_gain():
    assert audit(bowl, [1.5, 2], lengths=(1e-18, 1e-18)).outcome == "refuted"


def test_one_wild_difference_shortens_only_its_own_length():
    def walled(x, y):
        return printed(cost=1 + (y - 2) ** 2 + np.exp(min(3e4 * (x - 1), 60)) - 3e4 * x)

    findings = audit(walled, [1, 2.5])
    assert findings.lengths[1] >= 1 and findings.lengths[0] > 1e-7


def around(answer, distance, count):
    return [answer, *(answer + distance * np.random.default_rng(0).normal(size=(count, 2)))]


def test_calls_beyond_a_jump_spoil_no_slope_or_curvature():
    def stepped(x, y):
        return {"cost": 1 + x * x + y * y + 100 * (x + y / 2 > 2e-3)}

    _, _, (block,), _ = examined(stepped, around(np.zeros(2), 3e-3, 40))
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
        return printed(cost=1 + (y - 1) ** 2 + np.hypot(1, 1e3 * x - 0.1))

    findings = audit_after(narrow, [[0, 1], [0.1, 1], [0.01, 1], [0, 1.2], [0, 0.8]], lower=0)
    assert findings.outcome == "refuted" and narrow(*findings.better)["cost"] < narrow(0, 1)["cost"]


def test_calls_that_keep_to_a_limit_do_not_lengthen_the_differences():
    def blend(x, y):
        return printed(cost=np.e + np.pi * ((x - 1) ** 2 + (y - 2) ** 2), total=np.pi * (x + y) + 1e-3 * x)

    along = [[0.5 + step, 1.5 - step] for step in (0, 0.15, -0.15, 0.2, -0.2)]
    _, _, (block,), lengths = examined(blend, [*along, [2, 1.5], [0.5, 3]], limit="f.total <= 6.28369")
    assert slopes.difference_step(block, lengths, 1e-5) < 0.02


def test_a_log_variable_that_is_far_too_low_is_raised_though_noise_hides_its_gain():
    def feed(x, y):
        return printed(cost=np.pi * (2 - y - 1.03 * x), total=np.e + x + y)

    points, limit = [[1e-4, 0.2], [4e-4, 0.2], [1e-4, 0.1]], f"f.total <= {feed(1e-4, 0.2)['total']}"
    findings = audit_after(
        feed, points, lengths=(2e-4, 0.5), lower=1e-9, upper=10, log=[True, False], limit=limit
    )
    assert findings.outcome == "refuted" and findings.better[0] > 1e-3


def test_limits_that_are_nearly_parallel_do_not_stop_the_audit():
    def wedge(x, y):
        return {"cost": 1 + x, "one": y + 4e-5 * x, "other": y + 1e-5 * x}

    assert audit(wedge, [0, 0], one="f.one == 0", other="f.other == 0").outcome == "stands"
