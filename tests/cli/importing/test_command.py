"""The command: what it writes and where, and whole studies beside their own tools."""

import os
import shutil
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncdfo import ProblemError, solve
from asyncdfo._cli.importing.command import draft, import_study, read_study
from asyncdfo._cli.importing.source import Source
from asyncdfo._cli.importing.study import Entry, Study
from asyncdfo._cli.importing.writing import problem_lines
from asyncdfo._cli.problem_file.loader import ProblemFile
from benchmarks.studies.both_ways import STUDIES, WELL, both_ways, in_scipy

pytestmark = pytest.mark.slow

NOMAD = "DIMENSION 1\nBB_EXE bb\nX0 * 2\nSEED 4\nSTATS_FILE stats.txt\n"


@pytest.fixture
def study(desk):
    desk.write("my study/bb", f"#!/bin/sh\ntouch '{desk.folder}/ran'; cat data/factor")
    desk.write("my study/data/factor", "7")
    desk.write("my study/stats.4.txt", "an old report")
    return desk.write("my study/param.txt", NOMAD)


def test_it_says_what_it_wrote_and_runs_nothing(desk, study):
    ended = desk("import", "my study/param.txt")
    assert ended.code == 0 and not (desk.folder / "ran").exists()
    for words in ("Wrote my study/problem.toml", "line 4: SEED", "run 'my study/problem.toml'"):
        assert words in ended.out
    written = study.with_name("problem.toml").read_text()
    assert tomllib.loads(written)["blocks"]["model"]["files"] == ["bb", "data"]
    again = desk("import", "my study/param.txt")
    assert again.code == 2 and "exists already" in again.err
    assert study.with_name("problem.toml").read_text() == written


@pytest.mark.parametrize("out", ["p.toml", "new/deep/p.toml", "my study/data/p.toml"])
def test_paths_stay_right_wherever_the_file_goes(desk, study, out):
    import_study(study, desk.folder / out)
    assert desk("evaluate", out, "--json").json["objective"] == 7


def test_a_link_that_leads_nowhere_is_not_written_through(desk, study):
    (desk.folder / "p.toml").symlink_to("elsewhere")
    with pytest.raises(ProblemError, match="exists already"):
        import_study(study, desk.folder / "p.toml")


def test_a_file_that_does_not_load_is_taken_back_with_its_folders(desk, study):
    study.write_text(f"{NOMAD}BB_OUTPUT_TYPE OBJ PX")
    with pytest.raises(ProblemError, match=r"param.txt, line 6: .*'PX'"):
        import_study(study, desk.folder / "new" / "deep" / "p.toml")
    assert os.listdir(desk.folder) == ["my study"]


@pytest.mark.parametrize(
    ("program", "note"),
    [("gone", "neither beside the study nor on PATH"), ("run.bat", "batch file"), ("data", "chmod +x")],
)
def test_a_program_that_cannot_run_gets_a_note(importer, desk, program, note):
    desk.write("data", "")
    assert note in importer.text(NOMAD.replace("bb", program))


@pytest.mark.parametrize(("text", "cause"), [("", "not a study"), ("ptf ~\n~a~", "Name the .pst")])
def test_other_files_are_refused(importer, text, cause):
    assert cause in importer.refusal(text)


def test_a_study_cannot_steer_the_terminal(desk, study):
    study.write_text(f"{NOMAD}DISPLAY\x1b[2J 1")
    ended = desk("import", study)
    assert ended.code == 0 and "DISPLAY\\x1b" in ended.out and "\x1b" not in ended.out


@given(st.text())
def test_any_text_stays_text(text):
    study = Study("PEST", Source(Path(__file__)), notes=[text], ignored=[(1, text)])
    study.variables[text] = Entry({text: text}, 1, text)
    study.set("inputs", [text] * 40, 1, text)
    assert tomllib.loads("\n".join(line for line, _ in problem_lines(study))) == {
        "variables": {text: {text: text}},
        "blocks": {"model": {"inputs": [text] * 40}},
    }


@pytest.mark.parametrize("tool", STUDIES)
def test_a_damaged_study_is_imported_or_refused(tmp_path, tool):
    original = STUDIES[tool][0]
    path = shutil.copytree(original.parent, tmp_path / "study") / original.name
    words = original.read_text().replace("\n", " \n ").split(" ")
    places = st.sampled_from([at for at, word in enumerate(words) if word])
    others = st.sampled_from(
        ["", "\n", "0", "-1", "1e999", "*", "(", "'", '""', "''", "=", ",", "\0", *words]
    )

    @settings(max_examples=200)
    @given(st.dictionaries(places, others, min_size=1, max_size=3))
    def check(changes):
        path.write_text(" ".join(changes.get(at, word) for at, word in enumerate(words)))
        try:
            files, _ = draft(read_study(path), tmp_path / "p.toml")
        except ProblemError as error:
            assert str(error).startswith(str(path.parent))
        else:
            assert tomllib.loads(files[tmp_path / "p.toml"])["variables"]

    check()


def test_the_manual_shows_what_the_example_becomes(tmp_path):
    folder = shutil.copytree(WELL, tmp_path / "well", ignore=shutil.ignore_patterns(".*", "problem.toml"))
    import_study(folder / "well.pst", folder / "problem.toml")
    manual = (WELL.parents[1] / "docs" / "studies.md").read_text(encoding="utf-8")
    assert (folder / "problem.toml").read_text() in manual


@pytest.mark.parametrize("tool", ["dakota", "nomad"])
def test_a_study_has_the_same_optimum_in_both(tmp_path, program, tool):
    if tool == "dakota":
        program("dakota")
    ours, theirs = both_ways(tool, tmp_path)
    assert ours.status == "converged"
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-3)
    assert ours.point == pytest.approx(theirs.point, rel=0.03)


def test_a_pest_study_has_the_optimum_that_scipy_finds(tmp_path):
    folder = shutil.copytree(WELL, tmp_path / "well", ignore=shutil.ignore_patterns("problem.toml", "runs"))
    import_study(folder / "well.pst", folder / "problem.toml")
    ours, theirs = solve(ProblemFile(folder / "problem.toml").problem), in_scipy(folder / "well.pst")
    assert ours.success and ours.fun == pytest.approx(theirs.objective, rel=1e-5)
    assert list(ours.x) == pytest.approx(theirs.point, rel=1e-3)
