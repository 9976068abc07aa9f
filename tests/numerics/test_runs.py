"""Whole runs on the kinds of problem that strain the method."""

import math
import zlib

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from scipy.sparse import eye_array, hstack

from asyncdfo import Problem, Status, Variable, minimize, solve
from asyncdfo._admm.default.cycling import Filter
from asyncdfo.events import Iterate


def engval(u):
    return float(((u[:-1] ** 2 + u[1:] ** 2) ** 2 - 4 * u[:-1] + 3).sum())


def chain(function, size=19):
    return [(function, range(first, first + 4)) for first in range(0, size - 1, 3)]


def distance(*centre):
    return lambda u: float(((u - centre) ** 2).sum())


def error(result):
    """In the true objective of the chain of 19, whose best value is from BFGS with exact gradients."""
    return engval(result.x) - 19.168543705


START = np.full(19, 2.0)


@pytest.fixture(scope="module")
def plain_calls():
    result = minimize(chain(engval), START)
    assert result.status == Status.CONVERGED and abs(error(result)) < 1e-6
    return result.nfev.max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "level"),
    [
        (lambda value, u, random: float(f"{value:.6g}"), 3e-6),
        (lambda value, u, random: float(f"{value / math.e:.6g}") * math.e, 8e-6),
        (lambda value, u, random: value + 1e-4 * math.sin(1e6 * (u @ [1, 2, 3, 4])), 7e-5),
        (lambda value, u, random: value + 1e-4 * random.normal(), 1e-4),
    ],
    ids=["six digits", "hidden rounding", "repeats", "does not repeat"],
)
def test_a_noisy_run_stops_by_itself_and_says_how_noisy(spoil, level, plain_calls):
    def noisy(seed):
        random = np.random.default_rng(seed)
        return lambda u: spoil(engval(u), u, random)

    result = minimize([(noisy(k), index) for k, (_, index) in enumerate(chain(engval))], START, max_evals=300)
    assert result.status == Status.NOISE_FLOOR and result.success and "±" in result.message
    assert level / 4 < np.median(list(result.noise.values())) < 4 * level
    assert error(result) < 100 * level and result.nfev.max() < 2 * plain_calls


def test_stated_noise_sets_the_floor():
    result = minimize(chain(engval), START, noise=1e-3)
    assert result.status == Status.NOISE_FLOOR and set(result.noise.values()) == {1e-3}
    assert error(result) < min(0.05, result.accuracy)


@pytest.mark.slow
def test_a_gate_below_the_noise_floor_says_so():
    seen = []
    minimize(chain(engval, 7), START[:7], noise=1e-3, callback=seen.append, preset="published")
    gate = [iterate for iterate in seen if iterate.kind == "sweep"][-1].state
    assert set(gate.reasons) == {"noise"} and gate.radii.min() > 1e-3


def kinked(u):
    return max(-u[0] - u[1], -u[0] - u[1] + u @ u - 1)


def test_kinks_are_solved_when_stated_and_no_success_when_not():
    terms, best = [(kinked, [k, k + 1]) for k in range(5)], -5 * math.sqrt(2)
    stated = minimize(terms, np.full(6, -0.5), smooth=False)
    assert stated.success and stated.fun == pytest.approx(best, abs=1e-5)
    unstated = minimize(terms, np.full(6, -0.5), max_evals=1000)
    assert unstated.status == Status.STALLED and "smooth = false" in unstated.message


def test_smooth_and_kinked_blocks_mix():
    terms = [(lambda u: abs(u[0] - 1) + 3 * abs(u[1]), [0, 1]), (distance(1, 2), [1, 2])]
    result = minimize(terms, [0.0, 0.5, 0.0], smooth=[False, True])
    assert result.success and result.x == pytest.approx([1, 0, 2], abs=1e-4)


def test_algorithm_2_as_published_follows_a_curved_kink():
    result = minimize([(kinked, [0, 1])], [-0.5, -0.5], smooth=False, preset="published")
    assert result.success and result.fun == pytest.approx(-math.sqrt(2), abs=1e-2)


def test_a_singular_slope_at_a_bound_is_not_taken_for_noise():
    prices = np.linspace(0, 6, 6)
    terms = [(lambda u, c=c: float(u @ (np.log(u) + c)), [2 * k, 2 * k + 1]) for k, c in enumerate(prices)]
    result = minimize(
        terms, np.full(12, 1 / 12), bounds=[(1e-9, 1)] * 12, constraints=LinearConstraint(np.ones(12), 1, 1)
    )
    assert result.fun == pytest.approx(-math.log(2 * np.exp(-prices).sum()), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "scale"),
    [
        (np.full(19, 1e-3), None),
        (np.where(np.arange(19) == 7, 1e-6, 2.0), None),
        (START, np.where(np.arange(19) % 2, 1.0, 300.0)),
    ],
    ids=["small start", "one small start", "large scales"],
)
def test_a_wrong_scale_is_corrected(start, scale, plain_calls):
    result = minimize(chain(engval), start, scale=scale, max_evals=4 * int(plain_calls))
    assert result.success and error(result) < 1e-6


def test_a_distant_optimum_is_reached_and_none_is_reported():
    far = minimize([(distance(1e4, -3e3), [0, 1]), (distance(1e4), [0])], [0.0, 0.0], max_evals=150)
    assert far.success and far.x == pytest.approx([1e4, -3e3], abs=1e-2)
    endless = minimize([(lambda u: -u[0], [0]), (distance(0), [1])], [0.0, 0.0], max_evals=150)
    assert endless.status == Status.UNBOUNDED


@pytest.mark.parametrize("smooth", [True, False])
def test_steps_slide_along_a_failing_region(smooth):
    terms = [(lambda u: math.nan if u.sum() > 2 else distance(2, 1)(u), [0, 1]), (distance(1, 2), [1, 2])]
    result = minimize(terms, np.zeros(3), smooth=smooth, max_evals=300)
    assert result.fun == pytest.approx(2 / 3, abs=1e-3)
    assert result.status == Status.STALLED and "region where calls of block 'term0' fail" in result.message


@pytest.mark.parametrize("decimals", [6, 15])
def test_scattered_failures_cost_few_calls(decimals, plain_calls):
    def fragile(u):
        return math.nan if zlib.crc32(np.round(u, decimals).tobytes()) % 10 == 0 else engval(u)

    result = minimize(chain(fragile), START)
    assert result.success and error(result) < 1e-5
    assert sum(result.failures.values()) > 5 and result.nfev.max() < 1.7 * plain_calls


def test_a_point_that_constraints_pin_costs_few_calls():
    terms = [(distance(1, 1, 1), [0, 1, 2]), (distance(2, 2), [2, 3])]
    result = minimize(terms, np.zeros(4), constraints=LinearConstraint(np.eye(4), 1, 1))
    assert result.success and result.nfev.max() <= 16
    assert result.prices["constraint0"] == pytest.approx([0, 0, -2, -2], abs=1e-3)


def test_a_slack_constraint_has_no_price_when_the_budget_ends():
    limit = LinearConstraint([1, 1], -np.inf, 0.2)
    result = minimize([(distance(5), [0]), (distance(5), [1])], [0.0, 0.0], constraints=limit, max_evals=3)
    assert result.status == Status.MAX_EVALS and result.x.sum() < 0.1 and result.prices["constraint0"] == 0


def test_an_unreachable_output_limit_ends_the_run_with_its_miss():
    problem = Problem(
        {"a": Variable(0.5, -3, 3), "t": Variable(2.5, -3, 3)},
        {"north": lambda a, t: (a - 1) ** 2 + t * t, "south": lambda t: (t - 2) ** 2},
        {"magic": "north.cost <= -1"},
    )
    result = solve(problem, max_evals=100)
    assert result.status == Status.INFEASIBLE and result.violations == {"magic": pytest.approx(1, abs=1e-4)}
    assert math.isnan(result.prices["magic"])


@pytest.mark.slow
def test_many_blocks_with_a_long_row_take_the_sparse_path():
    count = 120
    centres = np.random.default_rng(0).normal(size=(count, 2))
    terms = [(distance(*centre), [2 * k, 2 * k + 1]) for k, centre in enumerate(centres)]
    means = LinearConstraint(hstack([eye_array(2) / count] * count), 1, 1)
    result = minimize(terms, np.ones(2 * count), constraints=means)
    assert result.success and result.x == pytest.approx(
        (centres + 1 - centres.mean(axis=0)).ravel(), abs=1e-5
    )


def test_the_published_preset_keeps_to_the_papers_schedule():
    events = []
    result = minimize(chain(engval, 7), np.full(7, 2.0), preset="published", on_event=events.append)
    openings = [event for event in events if isinstance(event, Iterate) and event.kind == "outer"]
    assert result.success and len(openings) >= 18
    wanted = [max(2.0**-k, 1e-5) for k in range(len(openings))]
    assert [event.tolerances["blocks"] for event in openings] == wanted
    penalties = np.array([event.state.penalty[0] for event in openings])
    assert penalties[0] == 20 and set(np.round(penalties[1:] / penalties[:-1], 9)) <= {1.0, 1.005}


def test_values_from_beside_a_failing_start_are_not_reported_as_its_own():
    def pitted(u):
        return math.nan if abs(u[0]) < 1e-3 else -abs(u[0])

    terms = [(pitted, [0]), (lambda u: 3 * abs(u[0]), [0])]
    result = minimize(terms, [0.0], smooth=False, max_evals=40)
    assert result.fun == pytest.approx(2 * abs(result.x[0]), rel=1e-6) and abs(result.x[0]) >= 1e-3


def test_the_tolerance_on_the_slack_follows_a_rescaling():
    """y outgrows its scale, and then comes back to near zero, where the last radius must be smaller."""

    def block(u):
        return {"cost": (u[0] - 3e4) ** 2 / 1e8 + (u[1] - 1e4 * np.sin(np.pi * u[0] / 3e4)) ** 2 / 1e8}

    events = []
    minimize([(block, [0, 1])], [1.0, 1.0], on_event=events.append)
    last = [event for event in events if isinstance(event, Iterate)][-1]
    assert last.tolerances["coupling"] < 1e-5
    assert last.tolerances["slack"] <= 0.01 * last.tolerances["coupling"]


def test_steps_that_go_round_in_a_circle_are_stale_and_a_slow_descent_is_not():
    circle, descent = Filter(), Filter()
    for turn in range(10):
        for objective, violation in ((8.999, 2e-6), (8.9999, 2e-7), (9.0, 3e-8)):
            circle.add(objective - 1e-6 * turn, violation, 1e-7)
        descent.add(9.0 - 1e-6 * turn, 0.0, 1e-7)
    assert (circle.stale_steps, descent.stale_steps) == (27, 0)


def test_no_point_is_run_again_after_a_change_of_scale():
    seen = []

    def slow(x, t):
        seen.append((x, t))
        return {"cost": (x - 1) ** 2 + (t - 2) ** 2 + 0.1 * x**4, "g": x * x + t}

    variables = {name: Variable(start, -3, 3) for name, start in zip("xyt", (0.3, 0.2, 0.5), strict=True)}
    blocks = {"slow": slow, "quick": lambda y, t: 10 * (y - t * t) ** 2 + (1 - t) ** 2}
    assert solve(Problem(variables, blocks, {"limit": "slow.g <= 1.5"})).success
    assert len(set(seen)) == len(seen)
