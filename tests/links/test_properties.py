"""The invariants, on generated systems: chains, fans and loops, with links of every width."""

from dataclasses import dataclass

import anyio
import numpy as np
import pytest
from scipy.optimize import minimize

import asyncdfo
from asyncdfo import Block, Problem, Reading, Variable
from asyncdfo._links import calls, passes
from tests.support import assert_no_point_twice, assert_same_run, on_virtual_clock


@dataclass
class Unit:
    """Its stream is a contraction of its links, so every loop has one steady state."""

    inputs: list
    own: np.ndarray
    gains: dict
    centre: np.ndarray
    fails_above: float = np.inf
    delays: object = None

    def outputs(self, given):
        x = np.array([given[name] for name in self.inputs])
        linked = sum((gain @ np.tanh(np.ravel(given[name])) for name, gain in self.gains.items()), 0.0)
        stream = self.own @ x + linked
        cost = float(np.sum((x - self.centre) ** 2) + 0.3 * np.mean(stream**2))
        return {"stream": stream, "level": float(stream.mean()), "cost": cost}

    async def evaluate(self, call):
        if self.delays is not None:
            await anyio.sleep(self.delays.random())
        if call.inputs[self.inputs[0]] > self.fails_above:
            raise asyncdfo.CallFailed("too hot")
        return Reading(self.outputs(call.inputs))


class System:
    def __init__(self, seed, delays=None):
        random = np.random.default_rng(seed)
        count = random.integers(2, 5)
        self.widths = widths = random.choice([1, 2, 40], count)
        self.names = [f"x{n}" for n in range(count + 1)]
        self.units, self.links = {}, {}
        for n in range(count):
            sources = {m for m in range(count) if m == n - 1 or (m != n and random.random() < 0.25)}
            gains = {f"s{m}": random.uniform(-0.6, 0.6, (widths[n], widths[m])) / widths[m] for m in sources}
            inputs = [f"x{n}", *[self.names[-1]] * (n == 0 or random.random() < 0.5)]
            own, centre = random.normal(size=(widths[n], len(inputs))), random.normal(size=len(inputs))
            self.units[f"u{n}"] = Unit(inputs, own, gains, centre, delays=delays)
            self.links[f"u{n}"] = {
                f"s{m}": {
                    "from": f"u{m}.stream",
                    "lower": -50,
                    **({"start": 0, "size": widths[m]} if m > n else {}),
                }
                for m in sources
            }
        if seed % 3 == 0:
            self.units["u0"].fails_above = 1.2
        self.last = f"u{count - 1}"
        self.limit = self.truth(np.full(count + 1, 0.5))[1] + random.uniform(-0.3, 0.3)
        self.problem = Problem(
            dict.fromkeys(self.names, Variable(0.5, -2, 2)),
            {name: Block(unit, links=self.links[name]) for name, unit in self.units.items()},
            {"level": f"{self.last}.level <= {float(self.limit)!r}"},
        )

    def truth(self, x):
        """The cost and the limited output, by plain passes."""
        given = dict(zip(self.names, x, strict=True)) | {
            f"s{n}": np.zeros(w) for n, w in enumerate(self.widths)
        }
        for _ in range(45):
            outputs = []
            for n, unit in enumerate(self.units.values()):
                outputs.append(unit.outputs(given))
                given[f"s{n}"] = outputs[-1]["stream"]
        return sum(each["cost"] for each in outputs), outputs[-1]["level"]


def check_run(system, result, budget):
    assert result.nfev.max() <= budget, "the budget was exceeded"
    assert_no_point_twice(result)
    for call in result.history.calls():
        assert all(abs(call.inputs[name]) <= 2 for name in system.units[call.block].inputs)
        assert call.outputs is not None or call.block == "u0", "a failure was blamed on another block"
    cost, level = system.truth(result.x)
    if result.is_consistent:
        assert result.fun == pytest.approx(cost, rel=1e-4, abs=1e-4), (
            "a consistent result is not the system's"
        )
        assert result.violations or level <= system.limit + 1e-3
    if result.success:
        assert result.is_consistent and level <= system.limit + 1e-5
        bounds = [(-2, min(2, system.units["u0"].fails_above)), *[(-2, 2)] * (result.x.size - 1)]
        limit = {"type": "ineq", "fun": lambda x: system.limit - system.truth(x)[1]}
        best = minimize(lambda x: system.truth(x)[0], result.x, bounds=bounds, constraints=limit, tol=1e-9)
        assert cost - best.fun <= 1e-4, "a success is no optimum"


@pytest.mark.parametrize("seed", [1, 2, *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 6))])
def test_a_generated_system_is_solved_and_every_ending_is_true(seed):
    system = System(seed)
    result = asyncdfo.solve(system.problem, max_evals=600)
    assert result.success or seed % 3 == 0
    check_run(system, result, 600)
    for budget in (3, 14):
        check_run(system, asyncdfo.solve(system.problem, max_evals=budget), budget)


@pytest.mark.parametrize("seed", [1, 4, 6])
def test_the_calls_do_not_depend_on_the_timing(seed):
    runs = [
        on_virtual_clock(System(seed, np.random.default_rng(n)).problem, max_evals=25, batch=2, workers=n)[0]
        for n in (1, 5)
    ]
    assert_same_run(*runs)


def test_the_checks_catch_a_link_that_is_said_to_agree(monkeypatch):
    monkeypatch.setattr(passes.settings, "AGREEMENT", 1e9)
    with pytest.raises(AssertionError, match="not the system's"):
        for seed in range(1, 10):
            check_run(System(seed), asyncdfo.solve(System(seed).problem, max_evals=3), 3)


def test_the_checks_catch_a_source_that_is_run_again(monkeypatch):
    monkeypatch.setattr(calls, "key_of", lambda values: (object(),))
    monkeypatch.setattr(calls.Calls, "_make", _make_all)
    with pytest.raises(AssertionError):
        check_run(System(1), asyncdfo.solve(System(1).problem, max_evals=500), 500)


def _make_all(self, wanted, keys):
    for need, key in zip(wanted, keys, strict=True):
        (outcome,) = yield [calls.Request(0, need.inputs, 0, need.block)]
        self._made[need.block][key] = calls.Made(need.inputs, outcome, outcome)
