"""What needs no scheduler."""

import datetime
import os
import re

import pytest

import asyncdfo
from asyncdfo import Block, ClusterError, Problem, ProblemError, Variable
from asyncdfo._jobs.settings import job_settings
from tests.jobs.support import SLURM, one_block


def resources(**job):
    return job_settings(one_block("sh {x}", **job).blocks["a"]).resources


@pytest.mark.parametrize(
    ("key", "stated", "meant"),
    [
        ("time", "10:00:00", "10:00:00"),
        ("time", datetime.time(10, 30), "10:30:00"),
        ("time", "2-12", "2-12"),
        ("time", "36h", "36:00:00"),
        ("time", "1.5 d", "36:00:00"),
        ("time", "61s", "0:02:00"),
        ("memory", "200 GB", "200G"),
        ("memory", "1.5g", "1536M"),
        ("options", "--exclusive", ["--exclusive"]),
        ("options", ["-p", "a", "-q b", "--comment=c d"], ["-p", "a", "-q", "b", "--comment=c d"]),
    ],
)
def test_spellings(key, stated, meant):
    assert getattr(resources(**{key: stated}), key) == meant


@pytest.mark.parametrize(
    ("job", "words"),
    [
        ({"scheduler": "pbs"}, 'must be "slurm"'),
        ({"cpu": 4}, "Did you mean 'cpus'?"),
        ({"partition": "compute"}, '["--partition=compute"]'),
        ({"time": 60}, '"10:00:00"'),
        ({"time": "0h"}, '"10:00:00"'),
        ({"cpus": 0}, "whole number"),
        ({"memory": 4000}, "with a unit"),
        ({"options": ["partition=compute"]}, "one option in each entry"),
        ({"options": ["--partition=a --qos=b"]}, "one option in each entry"),
        ({"options": ["--partition=a", "b"]}, "one option in each entry"),
        ({"options": ["--job-name=mine"]}, "has --job-name"),
        ({"options": ["-Jmine"]}, "has -J"),
    ],
)
def test_a_wrong_job_is_refused_before_a_folder_is_made(job, words, tmp_path):
    with pytest.raises(ProblemError, match=f"Block 'a': .*{re.escape(words)}"):
        asyncdfo.solve(one_block("sh {x}", **job), folder=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_function_cannot_be_a_job():
    with pytest.raises(ProblemError, match="Only a command"):
        asyncdfo.solve(Problem({"x": Variable(0)}, {"a": Block(lambda x: x * x, job=SLURM)}))


def test_without_the_scheduler_nothing_runs_and_the_run_can_go_on_without_jobs(desk, monkeypatch):
    problem = one_block("{python} -c 'print(7)' {x}")
    monkeypatch.setenv("PATH", os.devnull)
    with pytest.raises(ClusterError, match="sbatch, which is not on PATH"):
        asyncdfo.solve(problem, folder=desk.folder / "run")
    local = Problem(problem.variables, {"a": Block(problem.blocks["a"].simulator)})
    assert asyncdfo.resume(desk.folder / "run", local).fun == 7


def test_the_problem_file_names_the_line(desk):
    desk.write(
        "p.toml", 'variables.x = { start = 1 }\n[blocks.a]\ncommand = "sh {x}"\njob = { time = "1h" }\n'
    )
    ended = desk("run", "p.toml")
    assert ended.code == 2 and "line 4" in ended.err and 'Add scheduler = "slurm"' in ended.err


@pytest.mark.parametrize(
    ("command", "line", "warns"),
    [
        ("./submit {x}", "false && sbatch --wait solve.sh", True),
        ("./submit {x}", "# Once run with sbatch\nls solve.sbatch", False),
        ("./submit sbatch {x}", "", True),
    ],
)
def test_check_points_a_command_that_calls_sbatch_to_job(desk, command, line, warns):
    desk.write("submit", f'#!/bin/sh\n{line}\necho "$@"\n')
    desk.write("p.toml", f'variables.x = {{ start = 1 }}\n[blocks.a]\ncommand = "{command}"\n')
    assert ('job = { scheduler = "slurm"' in desk("check", "p.toml", "--max-evals", 1).out) == warns


def test_cancel_needs_a_run_and_no_scheduler_if_that_left_no_job(desk):
    assert desk("cancel", "nowhere").code == 2
    asyncdfo.minimize([(lambda x: x @ x, [0])], [1.0], folder=desk.folder / "run")
    ended = desk("cancel", "run")
    assert ended.code == 0 and "No job of run is queued or running" in ended.out
