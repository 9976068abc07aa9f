"""Folders that the release stored load whole, report, and resume, whatever path the solver takes today."""

import json
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import asyncdfo
from asyncdfo.events import CallFinished
from tests.released.project import programs
from tests.released.record import PROGRAMS, contents

LOADED = json.loads(Path(__file__).with_name("loaded.json").read_text())
# A function is known by its bytecode, and the folders were stored under Python 3.11.
TRUST = {} if sys.version_info[:2] == (3, 11) else {"on_change": "keep"}


def assert_alike(now, then):
    if isinstance(then, dict):
        assert now.keys() == then.keys()
        for key in then:
            assert_alike(now[key], then[key])
    elif np.asarray(then).dtype.kind != "f":
        assert now == then
    else:
        assert now == pytest.approx(then, rel=1e-12, nan_ok=True)


def calls_in(folder):
    return Counter(
        (call.block, call.attempt, *np.hstack(list(call.inputs.values())).tolist())
        for call in asyncdfo.load(folder).history.calls()
    )


def assert_went_on(folder, journal, recorded):
    """It lost no call, repeated none, and came to the answer of the unbroken run."""
    calls, result = calls_in(folder), asyncdfo.load(folder)
    assert (folder / "journal.jsonl").read_bytes().startswith(journal)
    assert recorded <= calls and max(calls.values()) == 1
    assert result.success and result.nfev.sum() == calls.total()
    assert result.fun == pytest.approx(LOADED[f"{folder.name.partition('-')[0]}-finished"]["fun"], abs=1e-4)


@pytest.mark.parametrize("name", LOADED)
def test_a_folder_loads_whole(project, name):
    assert_alike(contents(asyncdfo.load(project / "runs" / name)), LOADED[name])


@pytest.mark.parametrize("name", ["file-finished", "file-killed", "named-interrupted"])
def test_a_folder_gives_its_report_and_its_tables(project, cli, name):
    cli("report", f"runs/{name}", "--csv")
    folder = project / "runs" / name
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert all(block in page for block in LOADED[name]["calls"])
    rows = {path.stem: len(path.read_text().splitlines()) - 1 for path in folder.glob("csv/*.csv")}
    assert rows.pop("iterates") == LOADED[name]["iterates"][0]
    assert sum(rows.values()) >= sum(LOADED[name]["nfev"])


@pytest.mark.parametrize("options", [{}, {"radius": 0.03}], ids=["as it is", "on another path"])
@pytest.mark.parametrize(
    "name", [*(f"{name}-{end}" for name in PROGRAMS for end in ("interrupted", "killed")), "named-spent"]
)
def test_a_broken_run_from_python_goes_on(project, name, options):
    folder, program, events = project / "runs" / name, getattr(programs, name.partition("-")[0]), []
    journal, recorded = (folder / "journal.jsonl").read_bytes(), calls_in(folder)
    result = program(folder, resume=True, max_evals=900, on_event=events.append, **options, **TRUST)
    assert_went_on(folder, journal, recorded)
    fresh = sum(isinstance(event, CallFinished) and not event.replayed for event in events)
    assert fresh == result.nfev.sum() - recorded.total()
    assert fresh < program(**options).nfev.sum()


@pytest.mark.parametrize("name", ["file-interrupted", "file-killed"])
def test_a_broken_run_from_a_problem_file_goes_on(project, cli, name):
    folder = project / "runs" / name
    journal, recorded = (folder / "journal.jsonl").read_bytes(), calls_in(folder)
    assert json.loads(cli("resume", f"runs/{name}", "--json"))["success"]
    assert_went_on(folder, journal, recorded)


@pytest.mark.skipif(bool(TRUST), reason="under another Python, the functions have changed")
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_finished_run_from_python_makes_no_call(project, name):
    result = getattr(programs, name)(project / "runs" / f"{name}-finished", resume=True)
    assert_alike(contents(result), LOADED[f"{name}-finished"])


def test_a_finished_run_from_a_problem_file_makes_no_call_under_a_larger_budget(cli):
    answer = json.loads(cli("resume", "runs/file-finished", "--max-evals", "2000", "--json"))
    then = LOADED["file-finished"]
    assert (answer["calls"], answer["objective"]) == (then["calls"], then["fun"])


def test_a_changed_simulator_is_still_noticed(project, cli):
    (project / "factor.txt").write_text("2.0\n")
    assert "factor.txt changed" in json.loads(cli("resume", "runs/file-killed", "--json", code=2))["message"]


@pytest.mark.skipif(bool(TRUST), reason="under another Python, the functions have changed")
@pytest.mark.parametrize("name", [f"{name}-{end}" for name in PROGRAMS for end in ("finished", "killed")])
def test_a_new_run_from_python_reuses_a_folder(project, name):
    program = name.partition("-")[0]
    result = getattr(programs, program)(reuse=project / "runs" / name)
    notices = " ".join(result.history.notices)
    assert "Reused the calls" in notices and "Nothing is reused" not in notices
    assert result.success and result.fun == pytest.approx(LOADED[f"{program}-finished"]["fun"], abs=1e-4)


def test_a_new_run_from_a_problem_file_reuses_a_folder(project, cli):
    answer = json.loads(cli("run", "problem.toml", "--reuse", "runs/file-finished", "--json"))
    notices = " ".join(asyncdfo.load(answer["folder"]).history.notices)
    assert "Reused the calls" in notices and "Nothing is reused" not in notices
    assert answer["objective"] == pytest.approx(LOADED["file-finished"]["fun"], abs=1e-4)
