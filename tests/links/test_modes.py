"""Wide loops, which are tied at a few entries."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import fixed_point, minimize

from asyncdfo import Block, Problem, Status, Variable, evaluate, solve
from asyncdfo._links.modes import Modes


def six_digits(outputs):
    return {name: np.vectorize(lambda x: float(f"{x:.5e}"))(value)[()] for name, value in outputs.items()}


class Coupled:
    """Two fields that move each other, through a smooth kernel or a random one."""

    def __init__(self, shape=(60,), *, is_random=False, printed=dict):
        self.shape, self.printed = shape, printed
        self.along = np.linspace(0, 1, np.prod(shape))
        kernel = np.exp(-(((self.along[:, None] - self.along) / 0.2) ** 2))
        if is_random:
            kernel = np.random.default_rng(0).normal(size=kernel.shape)
        self.kernel = 0.5 * kernel / np.linalg.norm(kernel, 2)

    def load(self, a, u):
        u = np.ravel(u)
        return {
            "w": 1 + a * np.cos(3 * self.along) + self.kernel @ (u + 0.3 * np.sin(u)),
            "cost": 0.05 * a * a,
        }

    def wall(self, b, w):
        u = 0.8 * w / (1 + b * self.along)
        return {"u": u.reshape(self.shape), "cost": np.mean((u - 1) ** 2) + 0.03 * b * b, "mean": u.mean()}

    def problem(self, source="wall.u", **link):
        link = {"from": source, "start": np.zeros(self.shape), **link}
        blocks = {
            "load": Block(lambda a, u: self.printed(self.load(a, u)), links={"u": link}),
            "wall": Block(lambda b, w: self.printed(self.wall(b, w)), links={"w": "load.w"}),
        }
        variables = {"a": Variable(0.5, -2, 2), "b": Variable(2, 0, 3)}
        return Problem(variables, blocks, {"mean": "wall.mean <= 0.85"})

    def truth(self, x):
        """The objective and the limited value, with the loop closed."""
        a, b = x
        start = np.zeros(self.shape)
        u = fixed_point(
            lambda u: self.wall(b, self.load(a, u)["w"])["u"], start, xtol=1e-13, method="iteration"
        )
        load = self.load(a, u)
        wall = self.wall(b, load["w"])
        return load["cost"] + wall["cost"], wall["mean"]

    def assert_solved_in(self, result, tolerance=1e-6):
        limit = {"type": "ineq", "fun": lambda x: 0.85 - self.truth(x)[1]}
        best = minimize(
            lambda x: self.truth(x)[0], [0.5, 2], bounds=[(-2, 2), (0, 3)], constraints=limit, tol=1e-12
        )
        cost, mean = self.truth(result.x)
        assert result.success and result.is_consistent and mean <= 0.85 + 10 * tolerance
        assert cost == pytest.approx(best.fun, abs=tolerance) == result.fun


@pytest.mark.parametrize("shape", [(600,), (6, 10)], ids=str)
def test_calls_do_not_grow_with_the_width_or_the_axes_of_a_loop(shape):
    system = Coupled(shape)
    result = solve(system.problem())
    system.assert_solved_in(result)
    assert result.links["load.u"].tied and result.links["load.u"].value.shape == shape
    assert result.nfev.max() <= 1.3 * solve(Coupled((30,)).problem()).nfev.max()
    assert set(result.outputs["wall"]) == {"u", "cost", "mean"} and set(result.prices) == {"mean"}


def test_the_rounding_of_the_whole_loop_is_not_taken_for_modes():
    system = Coupled(printed=six_digits)
    result = solve(system.problem(), max_evals=150)
    system.assert_solved_in(result, 2e-5)
    assert result.links["load.u"].tied


def test_a_loop_that_needs_many_modes_is_converged_instead():
    system = Coupled(is_random=True)
    result = solve(system.problem())
    system.assert_solved_in(result)
    assert result.links["load.u"].tied and result.links["load.u"].mismatch < 1e-8


def test_a_loop_that_two_blocks_feed_is_converged():
    system = Coupled()
    result = solve(system.problem("wall.u + 0 * load.w"))
    system.assert_solved_in(result)
    assert not result.links["load.u"].tied


def test_too_few_modes_never_decide_an_answer(monkeypatch):
    monkeypatch.setattr(Modes, "widened", lambda modes, *_: modes)
    system = Coupled()
    system.assert_solved_in(solve(system.problem()))


def test_a_block_never_gets_a_value_beyond_the_bounds_of_its_link():
    system, seen = Coupled(), []

    def load(a, u):
        seen.append(u)
        return system.load(a, u)

    problem = system.problem(lower=0, upper=1.8)
    blocks = {**problem.blocks, "load": replace(problem.blocks["load"], simulator=load)}
    system.assert_solved_in(solve(replace(problem, blocks=blocks)))
    assert np.min(seen) >= 0 and np.max(seen) == 1.8


@pytest.mark.parametrize("printed", [dict, six_digits])
def test_a_wide_loop_is_closed_when_the_calls_run_out(printed):
    system = Coupled(printed=printed)
    result = solve(system.problem(), max_evals=36)
    cost, mean = system.truth(result.x)
    assert result.status is Status.MAX_EVALS and result.is_consistent and mean <= 0.85 + 1e-5
    assert result.fun == pytest.approx(cost, abs=1e-5) and cost < 0.8 * evaluate(system.problem()).fun
