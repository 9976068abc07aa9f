"""`python -m benchmarks`, and the page that it writes."""

import math
import re

import pytest

from benchmarks import page, peer_runs, problems
from benchmarks.__main__ import main
from benchmarks.meter import Limits, Measurement
from benchmarks.sections import SECTIONS, cost


@pytest.fixture
def sellar_alone(monkeypatch):
    monkeypatch.setattr(problems, "FLOWSHEETS", problems.FLOWSHEETS[:1])


@pytest.mark.usefixtures("sellar_alone")
def test_a_section_rewrites_its_own_part_of_the_page_and_no_other(tmp_path, capsys):
    before = "Prose\n| smooth | words | 9 of 9 | 1 | 2 | 3 | 4 | then |\n| flowsheets | its words | 1 of 1 | "
    after = " |\nMore prose\n"
    stale = before.replace("1 of 1", "stale") + " | ".join(["stale"] * 5)
    (tmp_path / "benchmarks.md").write_text(stale + after)
    code = main(["flowsheets", "--out", str(tmp_path)])
    shown = capsys.readouterr()
    written = (tmp_path / "benchmarks.md").read_text(encoding="utf-8")
    assert written.startswith(before) and written.endswith(after)
    assert "stale" not in written and "goal" not in written and "| sellar " in shown.out
    assert (tmp_path / "profile-flowsheets.png").read_bytes().startswith(b"\x89PNG")
    assert "sellar, COBYQA" in shown.err
    assert "Sellar's problem: calls" in shown.out
    assert code == ("missed" in shown.out)


@pytest.mark.usefixtures("sellar_alone")
def test_a_run_that_is_cut_off_misses_its_targets(tmp_path, capsys):
    assert main(["flowsheets", "--out", str(tmp_path), "--patience", "1e-9"]) == 1
    assert "0 of 4 met" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["smoth"], "no section 'smoth'"),
        (["banknote"], "needs --banknote PATH"),
        (["--banknote", "absent.csv"], "Cannot read absent.csv"),
        (["single", "--patience", "0"], "above 0"),
        (["single", "--out", __file__], "cannot write"),
    ],
)
def test_a_mistake_shows_before_anything_is_measured(words, said, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(words)
    assert said in capsys.readouterr().err


@pytest.mark.usefixtures("sellar_alone")
def test_our_figures_are_renewed_without_running_a_peer(tmp_path, capsys):
    main(["flowsheets", "--ours", "--out", str(tmp_path)])
    assert "COBYQA" not in capsys.readouterr().err
    best = min(run.at_least for (problem, _), run in peer_runs.read().items() if problem == "sellar")
    assert (tmp_path / "benchmarks.md").read_text().split(" | ")[3] == str(best)


def test_stored_runs_of_peers_read_back_as_they_were_written(tmp_path):
    runs = {
        ("a", "Nelder–Mead"): Measurement(reached=7, spent=7, cut_off=False),
        ("b", "NOMAD"): Measurement(reached=None, spent=600, cut_off=True),
        ("c", "NOMAD"): Measurement(reached=None, spent=30, cut_off=False),
    }
    peer_runs.write(runs, tmp_path / "runs.csv")
    assert peer_runs.read(tmp_path / "runs.csv") == runs


def test_the_page_has_a_row_for_every_section():
    text = page.PAGE.read_text(encoding="utf-8")
    assert [name for name in SECTIONS if not re.search(rf"^\| {name}[ :]", text, re.MULTILINE)] == []


def test_a_profile_rises_by_one_problem_at_each_cost():
    (line,) = page.draw_profile({"asyncdfo": [8, math.inf, 2, 4]}, "").axes[0].lines
    assert list(line.get_xdata())[1:-1] == [2, 4, 8]
    assert list(line.get_ydata()) == [0, 0.25, 0.5, 0.75, 0.75]


@pytest.mark.slow
def test_memory_is_measured_apart_from_this_process():
    bytearray(b"x") * (300 * 2**20)  # A peak that the child must not inherit.
    footprint = cost.in_fresh_process(2, Limits(calls=1))
    assert footprint.run.cut_off
    assert 0 <= footprint.growth < footprint.peak < 300


def test_figures_never_replace_another_row_of_the_same_name():
    with pytest.raises(ValueError, match="Several rows"):
        page.with_figures("| units | prose |\n| units | 9% |\n", "units", ["13%"])
