import pytest

import asyncdfo
from asyncdfo import Block, Command, Problem, SimulatorError, Status, Variable


def beside_a_bowl(program, constraints=None):
    blocks = {"bowl": Block(lambda x: (x - 1) ** 2), "job": Block(program)}
    return Problem({"x": Variable(0, -5, 5)}, blocks, constraints or {})


def test_a_program_whose_cost_never_moves_is_no_success(tmp_path):
    program = Command("echo job 4711 submitted {x}", outputs={"cost": r"job (\d+)"})
    with pytest.raises(SimulatorError, match="block 'job' gave the same values") as caught:
        asyncdfo.solve(beside_a_bowl(program), folder=tmp_path)
    assert caught.value.result.status is asyncdfo.load(tmp_path).status is Status.FAILED


def test_a_program_whose_limit_never_moves_is_only_pointed_out():
    program = Command("echo spill 0 {x}", outputs={"spill": r"spill (\d+)"})
    result = asyncdfo.solve(beside_a_bowl(program, {"dry": "job.spill <= 1"}))
    assert result.success and "block 'job' gave the same values" in result.history.notices[-1]
