"""Simulators with scatter, jumps, tables, failing cells and flags, none of which the user has declared."""

import zlib

import numpy as np
import pytest
from scipy import optimize

from asyncdfo import (
    Block,
    CallFailed,
    OutputConstraint,
    Problem,
    Variable,
    least_squares,
    load,
    minimize,
    solve,
)


def luck(key):
    return np.random.default_rng(zlib.crc32(np.asarray(key, float).tobytes()))


def scattered(x):
    return x + 0.003 * luck(x).normal(size=len(x))


def remeshed(x):
    return x + 0.01 * luck(np.floor(x / 0.05)).uniform(-1, 1, len(x))


def bowl(x):
    return np.cosh(x[0] - 1) + 2 * (x[1] - 0.5 * x[0]) ** 2


def on_a_disc(x):
    """The least cost is -√2."""
    return {"cost": -x[0] - x[1], "load": x @ x}


WITHIN_THE_DISC = [OutputConstraint({(0, "load"): 1}, -np.inf, 1)]


def test_a_limit_on_a_scattered_output_holds_as_printed_and_the_block_is_named():
    result = minimize([(lambda x: on_a_disc(scattered(x)), [0, 1])], [0.1, 0.2], constraints=WITHIN_THE_DISC)
    assert result.status == "noise_floor", result.message
    assert result.outputs["term0"]["load"] <= 1
    assert abs(result.fun + 2**0.5) <= min(result.accuracy, 0.01)
    # The scatter of 0.003 in each input, times the slopes.
    assert result.roughness["term0"] == pytest.approx({"cost": 0.0042, "load": 0.006}, rel=0.8)
    assert "Rough block: 'term0'" in result.message


def test_cells_that_fail_are_stepped_over():
    def holed(x):
        cell = np.floor(x / 0.05)
        if cell.tolist() not in ([-21, 20], [20, 10]) and luck(cell).random() < 0.4:
            raise CallFailed("It did not converge.")
        return bowl(x - [0.025, 0.025])

    result = minimize([(holed, [0, 1])], [-1.02, 1.02], max_evals=120)
    assert result.failures["term0"] >= 5
    assert result.fun < 1 + 1e-4 and not result.roughness


def test_a_limit_that_is_only_a_flag_is_followed_along_its_edge():
    def flagged(x):
        return {"cost": -x[0] - 2 * x[1], "cracked": float(x @ x > 1)}

    sound = [OutputConstraint({(0, "cracked"): 1}, -np.inf, 0)]
    result = minimize([(flagged, [0, 1])], [0.8, 0.0], constraints=sound, max_evals=200)
    assert not result.violations and result.fun < -(5**0.5) + 0.02


def test_linear_constraints_and_whole_numbers_hold_on_rough_ground():
    def plant(x, y, n):
        x, y = scattered(np.array([x, y]))
        return (x - 1) ** 2 + (y - 2) ** 2 + (n / 100 - 3 * x) ** 2

    variables = {"x": 0.2, "y": 0.8, "n": Variable(20, lower=0, upper=500, integer=True)}
    problem = Problem(variables=variables, blocks={"plant": Block(plant)}, constraints={"sum": "x + y == 2"})
    result = solve(problem, max_evals=150)
    assert "plant" in result.roughness and isinstance(result.variables["n"], int)
    assert result.x[0] + result.x[1] == pytest.approx(2, abs=1e-8)
    assert result.fun < 0.5 + 0.005


@pytest.mark.parametrize("slope", [0.7, 1.3])
def test_a_detour_along_a_linear_equality_ends(slope):
    line = optimize.LinearConstraint([1, slope], 1, 1)
    result = minimize([(lambda x: bowl(scattered(x)), [0, 1])], [1, 0], constraints=line, max_evals=300)
    assert result.success and result.nfev.max() < 200


def test_only_the_rough_block_of_several_is_named(tmp_path):
    def unit(number):
        return lambda u: bowl((scattered(u) if number == 0 else u) - [number, number])

    terms = [(unit(number), [number, 3]) for number in range(3)]
    result = minimize(terms, np.zeros(4), max_evals=120, folder=tmp_path / "run")
    assert list(result.roughness) == ["term0"]
    smooth = optimize.minimize(lambda x: sum(bowl(x[[n, 3]] - n) for n in range(3)), np.zeros(4))
    assert result.fun < smooth.fun + 1e-3
    assert load(tmp_path / "run").roughness == result.roughness


@pytest.mark.slow
def test_a_rough_run_resumes_along_the_same_calls(tmp_path):
    terms, start = [(lambda x: on_a_disc(scattered(x)), [0, 1])], [0.1, 0.2]
    whole = minimize(terms, start, constraints=WITHIN_THE_DISC)

    def stop(iterate):
        if iterate.nfev[0] > 45:
            raise StopIteration

    cut = minimize(terms, start, constraints=WITHIN_THE_DISC, folder=tmp_path / "run", callback=stop)
    assert cut.status == "stopped" and cut.roughness
    resumed = minimize(terms, start, constraints=WITHIN_THE_DISC, folder=tmp_path / "run", resume=True)
    assert (resumed.fun, resumed.calls) == (whole.fun, whole.calls)


def test_a_simulator_that_breaks_on_rough_ground_is_reported():
    calls = []

    def breaking(x):
        if len(calls) >= 40:
            raise CallFailed("The licence has expired.")
        calls.append(x)
        return on_a_disc(scattered(x))

    result = minimize([(breaking, [0, 1])], [0.1, 0.2], constraints=WITHIN_THE_DISC, max_evals=300)
    assert result.roughness and result.status == "failed" and "licence" in result.message


def test_spare_workers_serve_a_rough_block():
    terms = [(lambda x: on_a_disc(scattered(x)), [0, 1])]
    result = minimize(
        terms, [0.1, 0.2], constraints=WITHIN_THE_DISC, priority="time", workers=4, max_evals=200
    )
    assert not result.violations and result.fun < -(2**0.5) + 0.02


def test_a_coarse_tolerance_stops_on_lookup_tables_and_a_notice_names_the_block():
    random, grid = np.random.default_rng(1), np.linspace(-3, 3, 121)
    mixes, offsets = random.normal(size=(12, 6)) / 6**0.5, random.uniform(-0.5, 0.5, 12)

    def tables(x):
        return np.interp(mixes @ x - offsets, grid, np.cosh(grid)).sum()

    least = optimize.minimize(lambda x: np.cosh(mixes @ x - offsets).sum(), np.zeros(6)).fun
    result = minimize([(tables, range(6))], np.full(6, 0.8), bounds=[(-2, 2)] * 6, tolerance=5e-3)
    assert result.success and result.nfev[0] < 100 and result.fun - least < result.accuracy + 0.005
    assert [each for each in result.history.notices if "'term0' is rough" in each]


def test_a_limit_on_an_output_with_kinks():
    result = minimize(
        [(lambda x: {"cost": x.sum(), "least": x.min()}, range(10))],
        np.zeros(10),
        constraints=[OutputConstraint({(0, "least"): 1}, -20, np.inf)],
        smooth=False,
    )
    assert result.success and result.fun == pytest.approx(-200, abs=1e-4) and result.nfev[0] < 450


def standard_errors(residuals, start):
    peer = optimize.least_squares(residuals, start, x_scale="jac")
    variance = 2 * peer.cost / (peer.fun.size - peer.x.size)
    return peer.x, np.sqrt(np.linalg.inv(peer.jac.T @ peer.jac).diagonal() * variance)


def test_a_model_in_single_precision_has_the_right_errors():
    def peak(p, t):
        return p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3]

    t, start = np.linspace(5868.8, 5928.8, 120), [3500, 5900.2, 2.6, 10]
    y = peak([4000, 5898.8, 2, 20], t) + 15 * np.random.default_rng(0).normal(size=120)
    best, errors = standard_errors(lambda p: peak(p, t) - y, start)
    result = least_squares(lambda p: peak(np.float32(p), np.float32(t)) - y, start)
    assert result.success and (np.abs(result.x - best) < 0.2 * errors).all()
    assert result.stderr == pytest.approx(errors, rel=0.05)


def test_a_model_printed_to_three_digits_has_the_right_errors():
    t, y = np.array([5, 15, 30, 60, 90, 120, 180]), np.array([2, 1.6, 1.3, 1.2, 1, 0.8, 0.7])

    def decay(a, k):
        return {"y": np.array([float(f"{each:.3g}") for each in a * np.exp(-k * t)])}

    variables = {
        name: Variable(start, lower=1e-5, upper=1e3, log=True) for name, start in (("a", 2), ("k", 0.005))
    }
    block = Block(decay, observed={"y": {"value": y, "sigma": 0.16 * y}})
    result = solve(Problem(variables=variables, blocks={"decay": block}))
    assert result.success and result.stderr == pytest.approx([0.170, 0.00111], rel=0.05)


@pytest.mark.parametrize("roughen", [scattered, remeshed])
def test_a_rough_model_has_the_right_errors(roughen):
    def model(p):
        return p[0] * np.exp(-p[1] * t) + p[2] * np.sin(p[3] * t / 4)

    t, start = np.linspace(0, 10, 40), [2, 0.5, 0.6, 4.8]
    y = model([3, 0.4, 0.8, 5.2]) + 0.2 * np.random.default_rng(0).normal(size=40)
    best, errors = standard_errors(lambda p: model(p) - y, start)
    result = least_squares(lambda p: model(roughen(p)) - y, start, max_evals=300)
    assert result.success and (np.abs(result.x - best) < errors).all()
    assert result.stderr == pytest.approx(errors, rel=0.15)


def test_a_global_search_on_a_small_budget_is_no_worse_than_a_local_one():
    def valley(x):
        return (np.logspace(0, 3, 5) * (x - np.roll(x, 1) ** 2 / 4 - 0.3) ** 2).sum()

    near, far = (
        minimize([(valley, range(5))], np.full(5, -0.5), bounds=[(-5, 5)] * 5, max_evals=50, search=search)
        for search in ("local", "global")
    )
    assert far.fun <= near.fun


def test_a_rough_run_that_reuses_a_success_succeeds(tmp_path):
    terms = [(lambda x: 10 + bowl(scattered(x)), [0, 1])]
    first = minimize(terms, [-1, 2], max_evals=150, folder=tmp_path / "first")
    again = minimize(terms, [-1, 2], max_evals=150, seed=1, reuse=first)
    assert first.success and again.success, again.message
