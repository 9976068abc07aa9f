"""The command line, as real processes on consoles of their own."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import asyncdfo
from asyncdfo._cli.importing.command import import_study
from asyncdfo._cli.problem_file.loader import ProblemFile
from asyncdfo._journal.description import Source
from tests.adapters.support import alive, wait_until, write
from tests.support import ROOT, assert_no_point_twice

PRESS_CTRL_C = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1]))
kernel.SetConsoleCtrlHandler(None, True)
assert kernel.GenerateConsoleCtrlEvent(0, 0)
"""
BOWL = """
    import os, subprocess, sys
    here, x, y = os.path.dirname(__file__), *map(float, sys.argv[1:])
    if os.path.exists(os.path.join(here, "hang")) and x and y:
        subprocess.run([sys.executable, "-S", os.path.join(here, "tree.py"), "root"])
    print((x - 1) ** 2 + (y - x) ** 2)
"""
PROBLEM = r"""
    variables.x = { start = 0, lower = -3, upper = 3 }
    variables.y = { start = 0, lower = -3, upper = 3 }
    blocks.bowl.command = '.\bin\bowl {python} {x} {y}'
"""


@contextmanager
def started(folder, *words):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = [sys.executable, "-m", "asyncdfo", *map(str, words)]
    with subprocess.Popen(command, cwd=folder, creationflags=subprocess.CREATE_NO_WINDOW, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process, code=0):
    out, err = (each.decode("cp1252", "replace") for each in process.communicate(timeout=300))
    assert process.returncode == code, out + err
    return out, err


def cli(folder, *words, code=0):
    with started(folder, *words) as process:
        return finish(process, code)[0]


def test_a_first_session(home):
    cli(home, "init")
    assert "repeat.bat" in cli(home, "check", "problem.toml", "--out", "tried")
    shown = cli(home, "run", "problem.toml", "--out", r"my runs\first", "--reuse", "tried")
    assert "131.905" in shown and r'report "my runs\first"' in shown
    cli(home, "report", home / "my runs" / "first", "--csv")
    assert "heater" in (home / "my runs/first/report.html").read_text(encoding="utf-8")
    assert b"\r\r" not in (home / "my runs/first/csv/iterates.csv").read_bytes()
    assert b"\r" not in (home / "my runs/first/journal.jsonl").read_bytes()


@pytest.mark.parametrize("ending", ["Ctrl-C", "killed"])
def test_a_broken_run_leaves_no_process_and_resumes(home, tree, ending):
    write(home / "bowl.py", BOWL)
    write(home / "bin" / "bowl.bat", '@%1 -S "%~dp0..\\bowl.py" %2 %3\n')
    write(home / "problem.toml", PROBLEM)
    (home / "hang").touch()
    with started(home, "run", "problem.toml", "--out", "run", "--json") as process:
        wait_until(lambda: len(tree()) >= 3)
        made = asyncdfo.load(home / "run").calls["bowl"]
        if ending == "killed":
            assert "Another process" in cli(home, "resume", "run", "--json", code=2)
            process.kill()
        else:
            subprocess.run([sys.executable, "-S", "-c", PRESS_CTRL_C, str(process.pid)], check=True)
            assert json.loads(finish(process, 130)[0])["status"] == "interrupted"
    wait_until(lambda: not any(map(alive, tree())))
    (home / "hang").unlink()
    answer = json.loads(cli(home.parent, "resume", home / "run", "--json"))
    assert answer["variables"] == pytest.approx({"x": 1, "y": 1}, abs=1e-3)
    assert answer["calls"]["bowl"] > made > 0 and answer["failures"] == {"bowl": 0}
    assert_no_point_twice(asyncdfo.load(home / "run"))


def test_a_run_that_was_killed_on_linux_goes_on_with_every_kind_of_block(home):
    project = Path(shutil.copytree(ROOT / "tests" / "released" / "project", home / "project"))
    journal = (project / "runs/file-killed/journal.jsonl").read_bytes()
    before = asyncdfo.load(project / "runs/file-killed").calls
    budget = max(before.values()) + 4
    answer = json.loads(cli(project, "resume", r"runs\file-killed", "--max-evals", budget, "--json", code=3))
    assert all(answer["calls"][block] > calls for block, calls in before.items())
    assert not any(answer["failures"].values())
    assert (project / "runs/file-killed/journal.jsonl").read_bytes().startswith(journal)


def test_a_run_folder_may_lie_on_another_drive_than_its_problem_file(home):
    other = Path("Y:" if home.drive.upper() != "Y:" else "X:", os.sep, "plant", "problem.toml")
    assert Path(Source(other).record(home)["relative"]) == other


CONTROL = """
    pcf
    * control data
    restart estimation
    1 1 1 0 1
    1 1 double point
    10 -3 0.3 0.03 10
    10 10 0.001
    0.1
    30 0.005 4 4 0.005 4
    1 1 1
    * parameter groups
    all relative 0.01 0 switch 2 parabolic
    * parameter data
    k none relative 2 0.5 9 all 1 0 1
    * observation groups
    heads
    * observation data
    h 3 1 heads
    * model command line
    COMMAND
    * model input/output
    model.tpl model.in
    model.ins model.out
"""


@pytest.mark.parametrize("command", [r"bin\model", r"bin\model.bat > nul", "copy model.in model.out"])
def test_an_imported_study_needs_no_posix_shell(home, command, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    write(home / "case.pst", CONTROL.replace("COMMAND", command))
    write(home / "model.tpl", "ptf #\n#k              #\n")
    write(home / "model.ins", "pif #\nl1 !h!\n")
    write(home / "bin" / "model.bat", "@copy model.in model.out\n")
    import_study(home / "case.pst", home / "problem.toml")
    assert "neither beside" not in (home / "problem.toml").read_text(encoding="utf-8")
    result = asyncdfo.solve(ProblemFile(home / "problem.toml").problem)
    assert result.variables == pytest.approx({"k": 3}, abs=1e-3)
