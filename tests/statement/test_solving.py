"""Each way of stating a problem, solved and compared with an answer found another way."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import asyncdfo
from asyncdfo import (
    L1,
    Block,
    Isolated,
    MatrixProblem,
    OutputConstraint,
    Problem,
    ProblemError,
    Variable,
    events,
    minimize,
    solve,
    testing,
)


def distance_to(*target):
    return lambda u: float(np.sum((u - np.array(target)) ** 2))


def test_the_public_names():
    top = """AsyncDFOError Block Box Call CallFailed ClusterError Command Comparison Curve Dakota Evaluation
    FMU Fit History Isolated L1 Limit Link MatrixProblem MatrixResult Nomad NonNegative Optimum Options
    OutputConstraint Pest Prediction Problem ProblemError Prox Reading Result Ridge RunFolderError Simulator
    SimulatorError Status Variable Worker evaluate least_squares load minimize resume resume_async
    scipy_method solve solve_async vary"""
    for_tests = """Case Run System SystemRun Term Unit cases check_calls check_descent check_gate
    check_gradient_bound check_infeasible check_invariants check_limits check_links check_multipliers
    check_readings check_repeatable check_restart check_success delays record record_system systems"""
    assert (sorted(asyncdfo.__all__), sorted(testing.__all__)) == (top.split(), for_tests.split())
    for module in (asyncdfo, testing):
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_indices_are_read_as_numpy_reads_them():
    terms = [
        (distance_to(1, 3, 5), [0, 0, -1]),
        (distance_to(7, 7), slice(1, 3)),
        (distance_to(9), np.array([False, False, True, False, False])),
        (distance_to(9), 1),
        (lambda u: 100.0 + u.size, []),
    ]
    result = minimize(terms, [0, 0, 0, -4, 0])
    assert result.success and result.x == pytest.approx([2, 8, 8, -4, 5], abs=1e-4)
    assert result.fun == pytest.approx(106) and result.nfev.shape == (5,) and result.nfev[4] == 1


def test_a_term_may_be_async_isolated_a_builtin_or_careless_with_its_argument():
    async def waiting(u):
        return (u[0] - 1) ** 2

    def careless(point):
        point -= 2
        return point @ point

    terms = [(waiting, [0]), (Block(careless, retries=1), [0]), (Isolated(distance_to(4)), [0]), (sum, [0])]
    assert minimize(terms, [0.0]).x == pytest.approx([13 / 6], abs=1e-4)


def test_a_variable_that_only_a_constraint_uses():
    constraint = LinearConstraint([[1, 1, -1]], 0, 0)
    bounds = [(None, None), (None, None), (0, 4)]
    result = minimize(
        [(distance_to(3), [0]), (distance_to(3), [1])], [0, 0, 0], bounds=bounds, constraints=constraint
    )
    assert result.success and result.x == pytest.approx([2, 2, 4], abs=1e-4)
    assert result.active_bounds == {"x[2]": "upper"}


def test_every_variable_fixed():
    result = minimize([(distance_to(0, 0), [0, 1])], [3, 4], bounds=Bounds([3, 4], [3, 4]))
    assert result.success and result.fun == 25 and result.nfev.tolist() == [1]


def test_one_function_serves_blocks_with_other_names_for_its_inputs():
    def reactor(feed, T):
        return (feed - 1) ** 2 + (T - 5) ** 2

    blocks = {"north": Block(reactor, inputs=["b1", "T"]), "south": Block(reactor, inputs=["T", "feed"])}
    result = solve(Problem(dict.fromkeys(["T", "b1", "feed"], Variable(0)), blocks))
    assert result.variables == pytest.approx({"T": 5, "b1": 1, "feed": 1}, abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"terms": [(sum, [0, 2])]}, "Block 'term0': the indices include 2, but x has 2 entries"),
        ({"terms": [(sum, [-3])]}, "include -3"),
        ({"terms": [(sum, [0.5])]}, "whole numbers"),
        ({"terms": [sum]}, r"must be a pair \(function, indices\)"),
        ({"terms": 3.5}, r"a list of \(function, indices\) pairs"),
        ({"terms": [([0], sum)]}, "Block 'term0'"),
        ({"terms": [(lambda a, b: 0, [0, 1])]}, "Block 'term0': its function cannot be called"),
        ({"terms": []}, "no blocks"),
        ({"x0": [0, np.nan]}, "x0"),
        ({"x0": []}, "x0 is empty"),
        ({"bounds": [(0, 1)] * 3}, "2 pairs"),
        ({"bounds": (0, 1)}, "2 pairs"),
        ({"bounds": [(0, 1), (1, 0)]}, r"'x\[1\]'.*Swap them"),
        ({"smooth": [True, False]}, "'smooth' has 2 entries for 1 blocks"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, "'constraint0': the matrix has 3 columns"),
        ({"constraints": LinearConstraint([1, np.nan], 0, 1)}, "'constraint0': A"),
        ({"constraints": NonlinearConstraint(sum, "0", 1)}, "'constraint0': lb"),
        ({"constraints": [sum]}, "must be a LinearConstraint, a NonlinearConstraint"),
        ({"constraints": OutputConstraint({(1, "steam"): 1}, ub=1)}, "a term from 0 to 0"),
        ({"regularizers": [(L1(1), [5])]}, "include 5"),
        ({"maxiter": 5}, "Did you mean 'max_evals'"),
    ],
)
def test_bad_arguments_of_minimize(changes, advice):
    with pytest.raises(ProblemError, match=advice):
        minimize(**{"terms": [(sum, [0, 1])], "x0": [0, 0], **changes})


def plant(*, sign, supply=0.0, blend=0.0, steam=0.0, tear=0.0):
    """Each keyword adds to the right-hand side of its constraint. All of them are active."""

    def north(a, T):
        cost = np.exp(-a / 400) + (T - 0.8) ** 2 + a * T / 4000
        return {"cost": sign * 50 * cost, "steam": 1e5 * (T**2 + a / 1000), "out": 1e-3 * T}

    def south(b, back):
        return sign * 50 * (np.sum((b - [1, 2]) ** 2) + (back - 2) ** 2)

    variables = {"a": Variable(300, 0, 2000), "T": Variable(0.5), "b": Variable([0, 0]), "back": Variable(0)}
    constraints = {
        "supply": f"1.5 >= a/1000 + sum(b) + {supply}",
        "blend": f"3*b[0] == b[1] + {blend}",
        "steam": f"north.steam <= 7e4 + {steam}",
        "tear": f"back == 1000*north.out + {tear}",
        "idle": "T <= 10",
    }
    result = solve(
        Problem(variables, {"north": Block(north), "south": Block(south)}, constraints), maximize=sign < 0
    )
    assert result.success
    return result


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_prices_are_the_slopes_of_the_best_objective(sign):
    prices = plant(sign=sign).prices
    assert prices["idle"] == pytest.approx(0, abs=1e-6)
    for name, step in {"supply": 0.01, "blend": 0.01, "steam": 500, "tear": 0.01}.items():
        slope = (plant(sign=sign, **{name: step}).fun - plant(sign=sign, **{name: -step}).fun) / (2 * step)
        assert abs(slope * step) > 1e-3 and prices[name] == pytest.approx(slope, rel=5e-3)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_matrix])
def test_a_price_for_each_row_and_side(form):
    rows = LinearConstraint(
        form([[2.0, 0, 0], [0, 1, 0], [0, 0, 0], [1, 1, 1]]), [0, 3, -1, -np.inf], [1, 5, 1, np.inf]
    )
    result = minimize([(distance_to(1, 1, 1), range(3))], np.zeros(3), constraints={"rows": rows})
    assert result.x == pytest.approx([0.5, 3, 1], abs=1e-4)
    assert result.prices["rows"] == pytest.approx([-0.5, 4, 0, 0], abs=1e-3)


def test_output_constraints_of_minimize_match_those_by_name():
    def unit(u):
        return {"cost": (u[0] - 2) ** 2, "steam": u[0] ** 2, "both": np.array([u[0], 2 * u[0]])}

    terms = [(unit, [0]), (unit, [1]), (distance_to(0), [2])]
    stated = [
        OutputConstraint({(0, "steam"): 1, (1, "steam"): 1}, ub=2),
        OutputConstraint({(0, "both"): [[2, -1]], (1, "both"): [[-2, 1]]}, 1, 1, A=[0, 0, 1]),
    ]
    for constraints in (
        stated,
        ["term0.steam + term1.steam <= 2", "x[2] + 2*term0.both[0] - term0.both[1] == 1"],
    ):
        result = minimize(terms, [3, 3, 3], constraints=constraints)
        assert result.success and result.x == pytest.approx([1, 1, 1], abs=1e-4)
        assert result.prices["constraint0"] == pytest.approx(-1, abs=1e-3)
        assert result.prices["constraint1"] == pytest.approx(2, abs=1e-3)


def test_a_limit_on_a_cost_is_in_the_users_sign():
    blocks = {"a": Block(lambda x: -(x**2)), "b": Block(lambda x: -((x - 4) ** 2))}
    result = solve(Problem({"x": Variable(0)}, blocks, {"fair": "a.cost >= -1"}), maximize=True)
    assert result.x == pytest.approx([1], abs=1e-4) and result.prices["fair"] == pytest.approx(-2, abs=1e-2)


def test_a_misspelt_output_ends_the_run_at_the_first_call():
    seen = []
    problem = Problem(
        {"x": Variable(0)}, {"a": Block(lambda x: {"cost": x, "steam": x})}, {"c": "a.staem <= 1"}
    )
    with pytest.raises(ProblemError, match="Did you mean 'steam'"):
        solve(problem, on_event=seen.append)
    assert sum(isinstance(event, events.CallStarted) for event in seen) == 1


@pytest.mark.parametrize("form", [np.array, sparse.csc_array])
@pytest.mark.parametrize("g", [asyncdfo.Ridge(2.0), distance_to(0, 0)], ids=["known", "black box"])
def test_matrices_that_are_not_orthogonal(form, g):
    random = np.random.default_rng(1)
    matrix, b, centre = random.normal(size=(3, 7)), random.normal(size=3), np.array([1, 2, 3, -1, 0.5, 0, 0])
    kkt = np.block([[2 * np.eye(7), matrix.T], [matrix, np.zeros((3, 3))]])
    x, y = np.split(np.linalg.solve(kkt, np.append(2 * centre, b)), [7])
    *A, B = map(form, np.split(matrix, [2, 5], axis=1))

    result = solve(MatrixProblem([distance_to(1, 2), distance_to(3, -1, 0.5)], A, B, b, g))
    assert result.success and [part.size for part in result.xs] == [2, 3]
    assert np.concatenate([*result.xs, result.xbar]) == pytest.approx(x, abs=1e-4)
    assert result.multipliers == pytest.approx(y, abs=1e-3)


def test_a_matrix_problem_with_bounds_and_no_xbar():
    starts = [Variable(0, upper=0.25), [5.0]]
    result = solve(MatrixProblem([distance_to(0)] * 2, [[[1]], [[1]]], b=1, x0=starts))
    assert np.concatenate(result.xs) == pytest.approx([0.25, 0.75], abs=1e-5) and result.xbar.size == 0


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"A": [np.eye(2)]}, "A has 1 entries, but f has 2"),
        ({"A": [np.eye(2), np.eye(3)]}, r"A\[1\] has 3 rows"),
        ({"A": sparse.eye_array(2)}, "A must be a list"),
        ({"B": np.eye(3)}, "B has 3 rows"),
        ({"b": [1, 2, 3]}, "b has 3 entries where 2"),
        ({"x0": [[0, 0], [0, 0, 0]]}, r"x0\[1\]"),
        ({"g": L1(1)}, "Give B"),
        ({"B": np.eye(2), "g": L1}, "must be L1"),
        ({"A": [np.ones((2, 2))] * 2, "b": [0, 1]}, r"'coupling' \(rows 0 and 1\) cannot be met"),
    ],
)
def test_bad_matrices(changes, advice):
    with pytest.raises(ProblemError, match=advice):
        solve(MatrixProblem(**{"f": [sum, sum], "A": [np.eye(2)] * 2, **changes}))


def test_a_log_scale_crosses_decades_and_shows_only_the_users_units():
    seen = []

    def misfit(x):
        seen.append(x)
        return np.sum(np.log(x[:2] / [1e-7, 3e4]) ** 2) + (x[2] + 1) ** 2

    bounds = [(1e-12, 1), (None, 2e4), (None, None)]
    result = asyncdfo.minimize(misfit, [1e-3, 7, 0], bounds=bounds, log=[True, True, False])
    assert result.success and result.x == pytest.approx([1e-7, 2e4, -1], rel=1e-4, abs=0)
    assert seen[0].tolist() == [1e-3, 7, 0] and result.x[1] == 2e4
    assert result.active_bounds == {"x[1]": "upper"}


@pytest.mark.parametrize(("sign", "end"), [(1, "towards 0"), (-1, "towards infinity")])
def test_a_log_variable_that_runs_away_is_no_success(sign, end):
    result = asyncdfo.minimize(lambda x: sign * np.log(x[0]), [1.0], log=True)
    assert result.status == "unbounded" and end in result.message and not result.active_bounds
