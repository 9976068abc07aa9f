"""Scripts written against the release: its commands, flags, JSON keys, problem file, classes and adapters."""

import asyncio
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import asyncdfo
from asyncdfo import (
    FMU,
    Block,
    Command,
    Dakota,
    Isolated,
    Nomad,
    Pest,
    Problem,
    Status,
    Variable,
    Worker,
    events,
)
from tests.released.project import programs

LOADED = json.loads(Path(__file__).with_name("loaded.json").read_text())
JSON_KEYS = {
    "status": str, "message": str, "success": bool, "objective": float, "variables": dict, "prices": dict,
    "calls": dict, "failures": dict, "outputs": dict, "active_bounds": dict, "violations": dict,
    "noise": dict, "folder": str,
}  # fmt: skip
TANK = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Tank(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.inflow, self.goal, self.miss = 0.0, 0.0, 0.0
        for name in ("inflow", "goal"):
            kind = dict(causality=Fmi2Causality.parameter, variability=Fmi2Variability.tunable)
            self.register_variable(Real(name, **kind))
        self.register_variable(Real("miss", causality=Fmi2Causality.output))

    def do_step(self, time, step):
        self.miss += step * (self.inflow - self.goal) ** 2
        return True
"""
TANK_FILE = """
variables.q = { start = 1, lower = 0, upper = 5 }
[blocks.tank]
fmu = "Tank.fmu"
variables = { q = "inflow" }
outputs = { cost = "miss" }
parameters = { goal = 2 }
stop_time = 2
step_size = 0.5
timeout = 60
"""


def test_a_problem_file_with_every_key_gives_the_same_json(project, cli):
    answer = json.loads(
        cli("run", "problem.toml", "--out", "new", "--max-evals", "500", "--workers", "2", "--json")
    )
    then = LOADED["file-finished"]
    assert {key: type(answer[key]) for key in JSON_KEYS} == JSON_KEYS
    assert answer["success"] and Path(answer["folder"]).samefile(project / "new")
    assert answer["objective"] == pytest.approx(then["fun"], abs=1e-4)
    assert answer["active_bounds"] == then["active_bounds"]
    assert answer["calls"].keys() == answer["failures"].keys() == then["calls"].keys()
    tables = [(answer[key], then[key]) for key in ("variables", "prices")]
    for now, before in tables + [(answer["outputs"][block], each) for block, each in then["outputs"].items()]:
        assert now.keys() == before.keys()
        assert all(now[name] == pytest.approx(before[name], abs=0.02) for name in before), now


def test_a_problem_file_states_a_term_of_its_own(project, cli):
    (project / "own.toml").write_text(
        'variables.w = [1, 1, 1]\nblocks.fit.function = "terms.py:fit"\n'
        'regularizers.w = { value = "terms.py:half_square", prox = "terms.py:shrink" }\n'
    )
    answer = json.loads(cli("run", "own.toml", "--json"))
    assert answer["variables"]["w"] == pytest.approx(np.array([3, 0.01, -1]) * 2 / 3, abs=1e-3)


def test_a_session_keeps_its_commands_flags_and_exit_codes(project, cli):
    assert cli("--version").startswith("asyncdfo ")
    cli("init", "plant")
    cli("check", "plant/problem.toml", "--max-evals", "20", "--workers", "1")
    spent = json.loads(
        cli("run", "plant/problem.toml", "--out", "first", "--max-evals", "5", "--json", code=3)
    )
    assert (spent["status"], spent["success"]) == ("max_evals", False)
    cli("resume", "first", "--max-evals", "500", "--workers", "2", "--on-change", "keep")
    refused = json.loads(cli("run", "plant/problem.toml", "--out", "first", "--json", code=2))
    assert refused["status"] == "bad_input" and refused.keys() >= JSON_KEYS.keys()


@pytest.mark.parametrize("name", ["named", "indexed", "matrices"])
def test_each_way_to_state_a_problem_gives_the_same_answer(name):
    result, then = getattr(programs, name)(), LOADED[f"{name}-finished"]
    assert result.success and result.status in (Status.CONVERGED, Status.NOISE_FLOOR)
    assert result.fun == pytest.approx(then["fun"], abs=1e-5)
    assert result.x == pytest.approx(then["x"], abs=0.02)
    assert dict(zip(then["calls"], result.nfev.tolist(), strict=True)) == result.calls
    assert list(result.variables) == list(then["variables"]) and result.prices.keys() == then["prices"].keys()
    for constraint, price in then["prices"].items():
        assert result.prices[constraint] == pytest.approx(price, abs=0.01)
    if name == "matrices":
        assert np.hstack([*result.xs, result.xbar]).tolist() == result.x.tolist()
        assert result.multipliers == pytest.approx(-result.prices["coupling"])


def test_callbacks_events_and_the_history(tmp_path):
    heard, iterates = [], []
    with ThreadPoolExecutor(2) as executor:
        options = asyncdfo.Options(max_evals=500, batch=2, workers=2, seed=3)
        result = programs.named(
            on_event=heard.append, callback=iterates.append, executor=executor, options=options
        )
    assert isinstance(heard[0], events.RunStarted) and heard[-1].result.fun == result.fun
    kinds = {
        events.CallStarted,
        events.CallFinished,
        events.RoundStarted,
        events.BlockArrived,
        events.Iterate,
    }
    assert kinds <= set(map(type, heard))
    assert len(iterates) == result.nit and iterates[-1].x.shape == result.x.shape
    history = result.history
    columns = "kind outer inner time calls total_calls objective lagrangian slack_residual slack_tolerance"
    assert set(columns.split()) <= set(history.iterates)
    assert {"block", "number", "round", "started", "finished", "failed"} <= set(history.timeline)
    good = list(history.calls("reactor", failed=False))
    assert len(good) == result.calls["reactor"] - result.failures["reactor"]
    assert (set(good[0].inputs), set(good[0].outputs)) == ({"feed", "T"}, {"cost", "steam"})
    history.to_csv(tmp_path / "calls.csv", block="reactor")
    assert len((tmp_path / "calls.csv").read_text().splitlines()) == result.calls["reactor"] + 1


def test_a_profit_is_maximized_and_resumed_on_a_running_loop(tmp_path):
    problem = Problem({"x": Variable(0, -5, 5)}, {"sales": Block(lambda x: 3 - np.cosh(x - 1))})

    async def main():
        first = await asyncdfo.solve_async(problem, folder=tmp_path, maximize=True, max_evals=4)
        assert first.status is Status.MAX_EVALS
        return await asyncdfo.resume_async(tmp_path, problem, max_evals=200)

    assert asyncio.run(main()).fun == pytest.approx(2)


def test_each_adapter_reads_its_simulator_from_python(project):
    here, unit = {"folder": project, "timeout": 60}, "{python} -S units.py"
    deck = {"template": "deck.in", "stdin": "deck.in", "files": ["factor.txt"], "exit_codes": [1]}
    dakota = {"outputs": ["mass", "stress <= 0"], "aprepro": True}
    pest = {"template": {"model.in": "model.tpl"}, "instructions": {"model.out": "model.ins"}}
    simulators = {
        "a": Command(f"{unit} arguments {{a}} {{s}}", decimal=",", env={"A": "1"}, **here),
        "b": Command(f"{unit} deck", outputs={"cost": {"file": "deck.out"}}, **deck, **here),
        "c": Nomad(f"{unit} nomad", outputs={"mass": "OBJ", "stress": "PB"}, **here),
        "d": Dakota(f"{unit} dakota", **dakota, **here),
        "e": Pest(f"{unit} pest", observed={"level": 2}, **pest, **here),
        "f": Worker(f"{unit} worker", request="{f} {s}", startup=60, **here),
        "g": Isolated(lambda g, s: (g - 2) ** 2 + s, timeout=60),
    }
    blocks = {name: Block(each, inputs=[name, "s"]) for name, each in simulators.items()}
    variables = {name: Variable(1, -5, 5) for name in [*simulators, "s"]}
    result = asyncdfo.solve(Problem(variables, blocks), max_evals=2)
    costs = {name: next(iter(result.history.calls(name))).outputs["cost"] for name in simulators}
    assert costs == pytest.approx(dict.fromkeys("abcdf", 1.25) | {"e": 1, "g": 2})


def test_an_fmu_keeps_its_keys_and_is_described_as_stored_folders_have_it(project, cli):
    (project / "tank.py").write_text(TANK)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "tank.py"], cwd=project, check=True)
    (project / "tank.toml").write_text(TANK_FILE)
    assert json.loads(cli("run", "tank.toml", "--json"))["variables"]["q"] == pytest.approx(2, abs=1e-3)
    keywords = {"variables": {"q": "inflow"}, "outputs": {"cost": "miss"}, "parameters": {"goal": 2}}
    fmu = FMU(project / "Tank.fmu", stop_time=2, step_size=0.5, timeout=60, **keywords)
    assert fmu.signature() == {"fmu": "Tank.fmu", **keywords, "stop_time": 2, "step_size": 0.5}
