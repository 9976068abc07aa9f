"""Whole runs on real processes that crash, hang, round their output or speak another tool's protocol."""

import pytest

from asyncdfo import (
    Block,
    Command,
    Isolated,
    Problem,
    ProblemError,
    SimulatorError,
    Status,
    Variable,
    minimize,
    solve,
)
from tests.adapters.support import run_file, write

BOX = {"x": Variable(0, -3, 3), "y": Variable(0, -3, 3)}


@pytest.fixture
def awk(program, tmp_path):
    """A simulator of x and y that starts in a millisecond."""

    def command(statements, **settings):
        write(tmp_path / "sim.awk", f"BEGIN {{ {statements} }}")
        return Command(
            [program("awk"), "-v", "x={x}", "-v", "y={y}", "-f", "sim.awk"], folder=tmp_path, **settings
        )

    return command


def test_a_simulator_that_never_works_ends_the_run_with_its_diagnosis(awk):
    broken = awk('print "no licence server" > "/dev/stderr"; exit 7')
    with pytest.raises(SimulatorError) as caught:
        solve(Problem(BOX, {"unit": Block(broken)}))
    for part in ("unit", "sim.awk", "folder: ", "exit code 7", "no licence server", "the last number"):
        assert part in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ['print "NaN"', 'print "-Infinity"', "exit 139", 'print "******"'])
def test_failures_next_to_the_optimum(awk, trouble):
    simulator = awk(
        f'if (x > 1.01 || y < -0.51) {trouble}; else printf "%.17g", 2 + (x-1)^2 + 3*(y+0.5)^4 + (x+2*y)^2'
    )
    result = solve(Problem(BOX, {"unit": Block(simulator)}), max_evals=300)
    assert result.failures["unit"] > 0
    assert result.fun == pytest.approx(2, abs=1e-4)


def test_a_call_that_hangs_is_one_failure(awk, tmp_path):
    simulator = awk(
        f'if (x != 0 && system("mkdir {tmp_path}/once") == 0) system("sleep 600");'
        'printf "%.17g", (x-1)^2 + (y-2)^2',
        timeout=2,
    )
    result = solve(Problem(BOX, {"unit": Block(simulator)}))
    assert result.success
    assert result.failures["unit"] >= 1
    assert result.x == pytest.approx([1, 2], abs=1e-3)


def test_six_printed_digits(awk):
    simulator = awk('printf "%g", 500 + 100 * (exp(x-1) - x + (y - x*x/2)^2)')
    result = solve(Problem(BOX, {"unit": Block(simulator)}), max_evals=1000)
    assert result.status == Status.NOISE_FLOOR
    assert "digits" in result.message or "noise" in result.message
    assert result.calls["unit"] < 150
    assert result.fun <= 500.002
    assert result.x == pytest.approx([1, 0.5], abs=0.02)


def test_a_deck_that_rounds_a_shared_variable_at_its_bound(tmp_path, program):
    write(
        tmp_path / "deck.awk",
        'BEGIN { x = {x:.3f}; y = {y:.3f}; printf "%.17g", (x > 0.6667) * 1e30 + (x-1)^2 + (y-x)^2 }',
    )
    deck = Command([program("awk"), "-f", "deck.awk"], template="deck.awk", folder=tmp_path)
    variables = {"x": Variable(0, -1, 2 / 3), "y": Variable(0, -1, 1)}
    result = solve(Problem(variables, {"deck": Block(deck), "other": Block(lambda y: y**2)}), max_evals=500)
    assert result.success
    assert result.failures["deck"] == 0
    assert result.x == pytest.approx([2 / 3, 1 / 3], abs=0.003)


@pytest.mark.slow
def test_drivers_of_other_tools_bring_their_constraints(tmp_path, program):
    program("awk")
    write(tmp_path / "bb", """#!/bin/sh\nawk '{ printf "%.17g %.17g\\n", $1 + $2, $1^2 + $2^2 - 2 }' "$1" """)
    dakota = """
        #!/bin/sh
        awk '$2 == "b" { b = $1 } $2 == "c" { c = $1 }
             END { printf "%.17g f\\n%.17g g\\n", (b + 1)^2 + c^2, c^3 }' "$1" > "$2"
    """
    write(tmp_path / "driver", dakota)
    write(tmp_path / "in.tpl", "ptf #\n# C            # #D             #\n")
    write(tmp_path / "out.ins", "pif @\n@sum@ !total!\n")
    write(tmp_path / "model.awk", '{ printf "sum %.17g\\n", $1 + $2 > "out" }')
    problem = """
        [variables]
        a = { start = 0, lower = -3, upper = 3 }
        b = { start = 0, lower = -3, upper = 3 }
        c = { start = 1, lower = 0, upper = 3 }
        d = { start = 0, lower = -3, upper = 3 }
        [blocks."the disc"]
        protocol = "nomad"
        command = "./bb"
        inputs = ["a", "b"]
        outputs = "OBJ PB"
        [blocks.cube]
        protocol = "dakota"
        command = "./driver"
        inputs = ["b", "c"]
        outputs = ["f", "g >= 8"]
        [blocks.fit]
        protocol = "pest"
        command = "awk -f model.awk in"
        template = { in = "in.tpl" }
        instructions = { out = "out.ins" }
        observed = { total = 3 }
    """
    result = run_file(write(tmp_path / "problem.toml", problem))
    assert result["variables"] == pytest.approx({"a": -1, "b": -1, "c": 2, "d": 1}, abs=1e-3)
    assert result["prices"] == pytest.approx({"the disc.c1": -0.5, "cube.g": 1 / 3}, rel=0.02)


@pytest.mark.slow
def test_an_isolated_term_that_solves_a_problem_of_its_own():
    def outer(x):
        return minimize([(lambda y: (y[0] - x[0]) ** 2 + y[0] ** 2, [0])], [0.0]).fun + (x[0] - 3) ** 2

    for term in (outer, Isolated(outer)):
        assert minimize([(term, [0])], [0.0], tolerance=1e-3).x == pytest.approx([2], abs=1e-2)


def test_a_unit_that_changes_between_calls_ends_the_run_unless_it_is_converted(awk):
    statements = 'v = 0.5 + (x-1)^2 + y^2; if (v < 1) printf "%.12g mV", 1000 * v; else printf "%.12g V", v'
    with pytest.raises(ProblemError, match="with 'mV', but earlier with 'V'"):
        solve(Problem(BOX, {"unit": Block(awk(statements))}))
    result = solve(Problem(BOX, {"unit": Block(awk(statements, outputs={"cost": {"unit": "V"}}))}))
    assert result.fun == pytest.approx(0.5)


def test_a_table_may_change_its_length_from_call_to_call(tmp_path, program):
    program("awk")
    rows = 'print "t,flow" > "f.csv"; for (t = 0; t < 3 + 4 * x * x; t++) print t "," x * t > "f.csv"'
    write(tmp_path / "sim.awk", f'BEGIN {{ {rows}; printf "%.17g", (x - 1)^2 }}')
    problem = """
        variables.x = { start = 0, lower = -3, upper = 3 }
        [blocks.river]
        command = "awk -v x={x} -f sim.awk"
        outputs.cost = {}
        outputs.flow = { file = "f.csv", column = "flow", at = "t" }
    """
    result = run_file(write(tmp_path / "problem.toml", problem))
    assert result["variables"] == pytest.approx({"x": 1}, abs=1e-3)
    assert result["failures"] == {"river": 0}
