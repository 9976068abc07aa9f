"""Files that one program hands to another, with real processes."""

import shutil

import pytest

import asyncdfo
from asyncdfo import Call, RunFolderError, SimulatorError
from asyncdfo._cli.problem_file.loader import ProblemFile
from asyncdfo._jobs.tickets import point_of
from tests.links.support import MESHED, write_meshed
from tests.support import Log


@pytest.fixture
def meshed(desk, monkeypatch):
    monkeypatch.setenv("DESK", str(desk.folder))
    desk.write("runs.log", "")
    desk.write("wing.msh", "a stale mesh beside the problem file")
    return ProblemFile(write_meshed(desk)).problem


def test_a_file_is_made_once_for_each_point_and_a_meshers_last_number_is_no_cost(meshed, desk):
    result = asyncdfo.solve(meshed)
    assert result.success and result.fun == pytest.approx(3, abs=1e-8) and result.outputs["mesher"] == {}
    runs = desk.lines("runs.log")
    assert len(set(runs)) == len(runs) and result.calls["mesher"] < result.calls["flow"]
    assert result.links["flow.wing.msh"].value is None and not result.history.notices


def test_resume_and_reuse_find_the_files_and_need_no_other_folder(meshed, desk):
    asyncdfo.solve(meshed, folder=desk.folder / "first", max_evals=5)
    asyncdfo.solve(meshed, folder=desk.folder / "second", reuse=desk.folder / "first", max_evals=3)
    shutil.rmtree(desk.folder / "first")
    assert asyncdfo.resume(desk.folder / "second", meshed, max_evals=100).fun == pytest.approx(3, abs=1e-8)
    assert len(set(runs := desk.lines("runs.log"))) == len(runs)


def test_a_stored_file_that_was_changed_is_not_believed(meshed, desk):
    asyncdfo.solve(meshed, folder=desk.folder / "run", max_evals=1)
    for file in (desk.folder / "run/linked").iterdir():
        file.write_text("1\n")
    with pytest.raises(RunFolderError, match="it has been changed"):
        asyncdfo.resume(desk.folder / "run", meshed, max_evals=100)


def test_a_source_that_writes_no_file_has_failed(desk):
    desk.write("other.msh", "1\n")
    text = MESHED.replace("out.msh", "other.msh").replace('{h}"', '{h}"\nfiles = ["other.msh"]')
    log = Log()
    with pytest.raises(SimulatorError, match=r"(?s)Block 'mesher'.*wrote no file 'other.msh'"):
        asyncdfo.solve(
            ProblemFile(write_meshed(desk, text)).problem, on_event=log, folder=desk.folder / "run"
        )
    assert {call.block for call in log.fresh()} == {"mesher"}


@pytest.mark.slow
def test_check_evaluate_and_run_follow_the_links(desk):
    write_meshed(desk)
    checked = desk("check", "problem.toml")
    assert checked.code == 0 and "flow.wing.msh takes out.msh of mesher" in checked.out, checked.out
    assert "Warning" not in checked.out and "h +0.4: out.msh changes" in checked.out
    assert desk("evaluate", "problem.toml", "--json").json["objective"] == 5
    answer = desk("run", "problem.toml", "--json").json
    assert answer["success"] and answer["links"]["flow.wing.msh"]["agrees"] and len(answer["variables"]) == 2

    desk.write("mesher", "#!/bin/sh\nexit 3\n")
    checked = desk("check", "problem.toml")
    assert checked.code == 1 and "Not tried, for lack of a value from a link: 'flow'" in checked.out


def test_a_misspelt_source_is_placed_on_its_line(desk):
    file = ProblemFile(write_meshed(desk, MESHED.replace('"mesher", file', '"mesh", file')))
    with pytest.raises(asyncdfo.ProblemError, match=r"line 10: .*Did you mean 'mesher'"):
        file.compile()


def test_calls_that_differ_only_in_a_linked_file_are_different_jobs():
    calls = [Call("flow", 1, {"speed": 1.0}, files={"wing.msh": data}) for data in (b"coarse", b"fine")]
    assert len({*map(point_of, calls)}) == 2
