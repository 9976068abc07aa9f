"""Every example, with its live display in a real pseudo-terminal."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.benchmarks.test_banknote import CSV
from tests.cli.terminal import in_a_terminal, watch, without_escapes

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
FILES = sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("examples/*/*.toml"))
LAST_FRAME = r"asyncdfo +(converged|noise_floor|max_evals) .*\nobjective .*\nvariables "
BUDGET = 60
"""Calls a block: enough for most examples to end by themselves."""
OWN_BUDGETS = {"burners/problem.toml": 10, "geothermal/problem.toml": 15, "wing/problem.toml": 10}
"""For the slow simulators."""
WITH_DISPLAY = f"""
import functools, runpy, sys, asyncdfo
asyncdfo.solve = functools.partial(asyncdfo.solve, display="details", max_evals={BUDGET})
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def check_screen(code, text):
    assert code in (0, 3), text[-3000:]
    assert "Traceback" not in text and "The display has a fault" not in text, text[-3000:]


@pytest.fixture
def copy(desk):
    ignored = shutil.ignore_patterns("runs", "pipe", "*.fmu", "__pycache__")
    for name in ("examples", "simulators"):
        shutil.copytree(ROOT / name, desk.folder / name, ignore=ignored)
    return desk.folder


@pytest.mark.parametrize("file", FILES)
def test_a_problem_file(desk, copy, program, file):
    if "ngspice" in (copy / file).read_text(encoding="utf-8"):
        program("ngspice")
    if "/pipes/" in file:
        build = [program("gfortran"), "-o", "examples/pipes/pipe", "simulators/pipe.f90"]
        subprocess.run(build, cwd=copy, check=True)
    if "/suspension/" in file:
        build = ["pythonfmu", "build", "-f", "simulators/quarter_car.py", "-d", "examples/suspension"]
        subprocess.run([sys.executable, "-m", *build], cwd=copy, check=True)
    budget = OWN_BUDGETS.get(file.removeprefix("examples/"), BUDGET)
    code, text = in_a_terminal(desk, "run", file, "--max-evals", budget, "--details")
    check_screen(code, text)
    assert re.search(LAST_FRAME, text)


@pytest.mark.parametrize("script", ["sellar/sellar.py", "lasso/lasso.py", "banknote/train.py"])
def test_a_script(tmp_path, script):
    words = [sys.executable, "-c", WITH_DISPLAY, ROOT / "examples" / script]
    if "banknote" in script:
        (tmp_path / "notes.csv").write_text(CSV)
        words += ["notes.csv", "--max-evals", "30"]
    process, shown = watch(
        lambda env, **streams: subprocess.Popen(words, cwd=tmp_path, env=os.environ | env, **streams)
    )
    check_screen(process.wait(), text := without_escapes(shown))
    assert re.search(LAST_FRAME, text)


def test_an_imported_study_and_a_curve(desk, copy):
    assert desk("import", "examples/well/well.pst", "--out", "well.toml").code == 0
    check_screen(*in_a_terminal(desk, "run", "well.toml", "--max-evals", BUDGET))
    code, text = in_a_terminal(
        desk, "vary", "examples/plant/problem.toml", "supply=11:12:2", "--max-evals", 8
    )
    check_screen(code, text)
    assert "Point 1 of 2, at 11" in text
