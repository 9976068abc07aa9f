"""Drivers that were written for NOMAD."""

import subprocess
import sys
from math import inf

import numpy as np
import pytest

from asyncdfo import Block, Nomad, Problem, ProblemError, Variable, solve
from tests.adapters.support import cost, failure, reading, write

INPUTS = {"T": 0.1 + 0.2, "v": np.array([1.0, -2.0])}


def test_nomad_reads_the_first_line_in_the_declared_order(tmp_path):
    write(tmp_path / "bb", '#!/bin/sh\nread a b c < "$1"; echo "$c 1 $a text $b"; echo 9 9')
    driver = Nomad("$sh bb", outputs="PB CNT_EVAL obj - EB", folder=tmp_path)
    assert reading(driver, INPUTS).outputs == {"c1": -2, "cost": 0.1 + 0.2, "c2": 1}
    assert driver.limits == {"c1": (-inf, 0), "c2": (-inf, 0)}
    assert Nomad("bb", outputs={"mass": "OBJ", "stress": "CSTR"}).output_names == ("cost", "stress")


def test_nomad_outputs_by_name_have_no_limits():
    driver = Nomad(["sh", "-c", "echo 7 2"], outputs=["steam", "cost"])
    assert reading(driver, INPUTS).outputs == {"steam": 7, "cost": 2}
    assert driver.limits == {}
    with pytest.raises(ProblemError, match="Did you mean 'OBJ'"):
        Nomad("bb", outputs="OJB PB")


@pytest.mark.parametrize("printed", ["1\\n2\\n3", "1 2\\n\\n3\\ndone in 4 s\\n5"])
def test_nomad_3_reads_across_lines(printed):
    driver = Nomad(["sh", "-c", f"printf '{printed}'"], outputs="PB OBJ PB")
    assert reading(driver, INPUTS).outputs == {"c1": 1, "cost": 2, "c2": 3}


def test_nomad_without_redirection():
    assert cost(Nomad(["sh", "-c", "echo step 1; echo 4 > $0.output"]), x=1.0) == 4


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo 1 2; exit 1", "exit code 1"),
        (":", "0 values"),
        ("echo 1", "1 values"),
        ("echo 1; echo text; echo 2", "1 values"),
        ("seq 3; echo 7 8", "at least 3 values"),
        ("echo 1 1e20", "fail_above"),
        ("echo 3.71828e24 1", "fail_above"),
    ],
)
def test_nomad_failures(script, cause):
    assert cause in failure(Nomad(["sh", "-c", script], outputs="OBJ PB"), INPUTS)


@pytest.mark.parametrize("outputs", ["OBJ OBJ", "OBJ PBB", 3])
def test_bad_declarations(outputs):
    with pytest.raises(ProblemError, match="`outputs`"):
        Nomad("driver", outputs=outputs)


def test_every_output_type():
    driver = Nomad(
        ["sh", "-c", "echo 1 2 3 4 5 6 7 8"], outputs="OBJ-R PB-R EQPB PEB F STAT_SUM BBO_UNDEFINED eb-r"
    )
    assert reading(driver, INPUTS).outputs == {"cost": 1, "c1": 2, "c2": 3, "c3": 4, "c4": 5, "c5": 8}
    assert driver.limits == dict.fromkeys(["c1", "c3", "c4", "c5"], (-inf, 0)) | {"c2": (0, 0)}


@pytest.mark.parametrize("command", ["bb >>", "bb $>>", ["bb", ">>"], "'bb >>'", "$cat $| bb", "bb $2>&1"])
def test_shell_syntax_is_refused_before_any_call(command):
    with pytest.raises(ProblemError, match="no shell runs it"):
        Nomad(command)


@pytest.mark.parametrize("command", ["cat <", "$cat $<", ["cat", "<"]])
def test_a_driver_that_reads_its_standard_input(command):
    assert cost(Nomad(command), x=2.5) == 2.5


ORACLE = """
import subprocess, PyNomad

def black_box(point):
    with open("point", "w") as file:
        print(*(point.get_coord(index) for index in range(2)), file=file)
    point.setBBO(subprocess.check_output(["./bb", "point"]).strip())
    return 1

settings = ["BB_OUTPUT_TYPE EXTRA_O PB OBJ", "MAX_BB_EVAL 300", "DISPLAY_DEGREE 0"]
print(PyNomad.optimize(black_box, [3.0, 3.0], [-5.0] * 2, [5.0] * 2, settings)["f_single_best"])
"""


@pytest.mark.slow
def test_nomad_itself_finds_the_same_optimum_with_one_driver(tmp_path, program):
    script = """'{ printf "7 %.15g %.15g\\n", 2 - $1 - $2, ($1 - 1)^2 + $2^2 }' "$1" """
    write(tmp_path / "bb", f"#!/bin/sh\n{program('awk')} {script}")
    theirs = subprocess.check_output([sys.executable, "-c", ORACLE], cwd=tmp_path).split()[-1]
    driver = Nomad("./bb", outputs="EXTRA_O PB OBJ", folder=tmp_path)
    ours = solve(Problem({"x": Variable([3, 3], -5, 5)}, {"unit": Block(driver, inputs=["x"])}))
    assert ours.fun == pytest.approx(float(theirs), abs=1e-3)
