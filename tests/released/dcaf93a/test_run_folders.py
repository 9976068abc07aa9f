"""Folders that commit dcaf93a stored load whole, and resume. Mend the package, never these tests."""

import json
import shutil
from pathlib import Path

import pytest

import asyncdfo
from tests.released.dcaf93a.project import programs
from tests.released.dcaf93a.record import contents
from tests.released.test_run_folders import TRUST, assert_alike

HERE = Path(__file__).parent
LOADED = json.loads((HERE / "loaded.json").read_text())


@pytest.fixture
def runs(tmp_path):
    return Path(shutil.copytree(HERE / "project" / "runs", tmp_path / "runs"))


def points_of(result):
    return [(call.block, *call.inputs.values()) for call in result.history.calls()]


@pytest.mark.parametrize("name", LOADED)
def test_a_folder_loads_whole(runs, name):
    assert_alike(contents(asyncdfo.load(runs / name)), LOADED[name])


@pytest.mark.parametrize("name", programs.PROBLEMS)
def test_a_killed_run_goes_on_and_repeats_no_call(runs, name):
    folder = runs / f"{name}-killed"
    journal, recorded = (folder / "journal.jsonl").read_bytes(), points_of(asyncdfo.load(folder))
    result = asyncdfo.resume(folder, programs.PROBLEMS[name][0], **TRUST)
    points = points_of(result)
    assert (folder / "journal.jsonl").read_bytes().startswith(journal)
    assert set(recorded) <= set(points) and len(set(points)) == len(points)
    assert result.success and result.fun == pytest.approx(LOADED[f"{name}-finished"]["fun"], abs=1e-4)


@pytest.mark.parametrize("name", programs.PROBLEMS)
def test_a_finished_run_keeps_its_answer(runs, name):
    result = asyncdfo.resume(runs / f"{name}-finished", programs.PROBLEMS[name][0], **TRUST)
    assert result.success and result.fun == pytest.approx(LOADED[f"{name}-finished"]["fun"], abs=1e-4)
    # Under another Python the functions count as changed, so the run looks at its answer again.
    assert TRUST or result.calls == LOADED[f"{name}-finished"]["calls"]


@pytest.mark.parametrize("end", ["finished", "killed"])
def test_a_curve_goes_on(runs, end):
    curve = programs.curve(runs / f"curve-{end}", resume=True, **TRUST)
    stored = [each["fun"] for name, each in LOADED.items() if name.startswith("curve-finished")]
    assert curve.success and curve.fun == pytest.approx(stored, abs=1e-4)
