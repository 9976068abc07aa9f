"""Small problems on which a solver is easily led to a wrong verdict, or to a right one at a high price."""

import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from asyncdfo import OutputConstraint, minimize


@pytest.mark.parametrize(
    ("cost", "limit"),
    [(lambda x: x**5, 1000), (lambda x: x**6, 100), (math.exp, 30)],
    ids=["x5", "x6", "exp"],
)
def test_a_steep_cost_does_not_make_a_limit_infeasible(cost, limit):
    held = OutputConstraint({(0, "g"): 1}, lb=limit)
    result = minimize([(lambda u: {"cost": cost(u[0]), "g": u[0]}, [0])], [0.0], constraints=[held])
    assert result.success, result.message
    assert result.x[0] == pytest.approx(limit, rel=1e-6)


@pytest.mark.parametrize(("power", "lower"), [(1, 1e-12), (2, 1e-6)])
def test_one_huge_value_does_not_spoil_the_models(power, lower):
    result = minimize([(lambda u: u[0] ** -power, [0])], [lower], bounds=[(lower, 10)], max_evals=60)
    assert result.success, result.message
    assert result.x[0] == pytest.approx(10)


@pytest.mark.parametrize(
    ("true", "start"),
    [
        ((656.29, 5, 0.015), (656.28, 6, 0.02)),
        ((656.29, 5, 0.015), (656.282, 6.4, 0.019)),
        ((-62.87, 5e7, 0.015), (-62.88, 6e7, 0.02)),
    ],
    ids=["far from zero", "from another start", "costs beyond 1e20"],
)
def test_a_narrow_peak_is_fitted(true, start):
    places = np.linspace(true[0] - 0.3, true[0] + 0.3, 241)

    def peak(centre, area, width):
        return area * width / ((places - centre) ** 2 + width**2)

    result = minimize([(lambda u: ((peak(*u) - peak(*true)) ** 2).sum(), [0, 1, 2])], start, max_evals=1000)
    assert result.success, result.message
    # The model is the same with the area and the width both negated.
    assert result.x[0] == pytest.approx(true[0], abs=1e-3 * true[2])
    assert result.x[1:] * np.sign(result.x[2]) == pytest.approx(true[1:], rel=1e-3)


def test_a_steep_output_that_misses_its_limit_is_reported():
    def block(u):
        return {"cost": 100 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2, "g": 1e10 * (u @ u)}

    held = {"zero": OutputConstraint({(0, "g"): 1}, 0, 0)}
    result = minimize([(block, [0, 1])], [0.5, 0.5], constraints=held, max_evals=100)
    # The constraint has no slope at its one point, so no multiplier can close the last gap.
    assert result.status != "max_evals" and result.x == pytest.approx([0, 0], abs=1e-3)
    if result.violations:
        assert result.violations["zero"] == pytest.approx(block(result.x)["g"])
        assert not result.success and result.message.startswith("This point misses 'zero'")
    else:
        assert block(result.x)["g"] <= 1e-3


def test_a_start_that_the_constraints_move_far_gets_scales_that_six_digits_can_see():
    weights = np.array([1.0, 2.0, 4.0, 8.0])
    total = LinearConstraint(np.ones(4), 3e6, 3e6)
    result = minimize([(lambda u: float(f"{weights @ u**2:.6g}"), range(4))], np.ones(4), constraints=total)
    assert result.success, result.message
    assert result.fun == pytest.approx(9e12 / (1 / weights).sum(), rel=1e-4)


def test_a_limit_out_of_reach_is_reported_though_the_objective_has_no_end():
    def block(u):
        return {"cost": -u[1], "g": 1 + u[0] ** 2}

    held = OutputConstraint({(0, "g"): 1}, ub=0)
    result = minimize([(block, [0, 1])], [1.0, 1.0], constraints=[held], max_evals=200)
    assert result.status == "infeasible" and result.x[0] == pytest.approx(0, abs=1e-2)
    assert abs(result.x[1] - 1) < 1, "The objective has led the run away."


def test_a_start_at_a_local_least_of_the_violation_gets_a_second_try_from_farther_out():
    def block(u):
        return {"cost": u[0], "g": 1 + u[0] ** 2 - 400 * max(u[0] - 0.21, 0) ** 3}

    result = minimize([(block, [0])], [0.0], constraints=[OutputConstraint({(0, "g"): 1}, ub=0)])
    assert result.success, result.message
    assert block(result.x)["g"] == pytest.approx(0, abs=1e-5)


def test_a_scale_that_is_far_too_large_still_leaves_an_accuracy_that_says_something():
    result = minimize(lambda u: 1 + 1e10 * ((u[0] - 1) ** 2 + (u[1] - 2) ** 2), [3.0, 3.0])
    assert result.success and result.fun - 1 <= result.accuracy < result.fun


def test_the_accuracy_follows_the_units_of_a_small_objective():
    def cost(u):
        return 1e-6 * (1 + (u[0] - 1) ** 2 + (u[1] - 1) ** 2 + (u[0] - u[1]) ** 6)

    result = minimize([(cost, [0, 1])], [5.0, -5.0])
    assert result.success and result.fun - 1e-6 <= result.accuracy <= 1e-4 * result.fun


@pytest.mark.slow
def test_a_chain_of_cosines_converges():
    terms = [(lambda u: math.cos(u[0] ** 2 - u[1] / 2), [i, i + 1]) for i in range(49)]
    result = minimize(terms, np.ones(50), max_evals=1000)
    assert result.success, result.message
    assert result.fun <= -49 + result.accuracy <= -49 + 1e-3


@pytest.mark.parametrize("width", [0.45, 0.16, 0.06, 0.02])
def test_ripples_down_to_a_thousandth_of_the_range_are_not_noise(width):
    def cost(u):
        return ((u - 1) ** 2 + 8 * np.sin(np.pi * (u - 1) / width) ** 2).sum()

    result = minimize([(cost, [0, 1])], [2.3, 3], bounds=[(-10, 10)] * 2, max_evals=1000)
    assert result.status == "converged" and not result.noise, result.message
    steps = np.linspace(-0.1, 0.1, 2001) * width
    bottom = sum(min(map(cost, entry + steps[:, None])) for entry in result.x)
    assert result.fun <= bottom + result.accuracy


def test_a_linear_objective_that_ends_at_zero_keeps_its_length():
    def above(u):
        return {"cost": u[2], "left": u[2] - u[0] - u[1] ** 2, "right": u[2] + u[0] - u[1] ** 4}

    held = [OutputConstraint({(0, name): 1}, 0, np.inf) for name in ("left", "right")]
    result = minimize([(above, [0, 1, 2])], [3.0, 1.0, 7.5], constraints=held)
    assert result.success and abs(result.fun) < 1e-5 and result.nfev.max() < 60
