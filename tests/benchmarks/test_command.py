"""`python -m benchmarks`, and the page that it writes."""

import math

import pytest

from benchmarks import page, problems
from benchmarks.__main__ import main
from benchmarks.meter import Limits
from benchmarks.sections import SECTIONS, cost


@pytest.fixture
def sellar_alone(monkeypatch):
    monkeypatch.setattr(problems, "FLOWSHEETS", problems.FLOWSHEETS[:1])


@pytest.mark.usefixtures("sellar_alone")
def test_a_section_rewrites_its_own_part_of_the_page_and_no_other(tmp_path, capsys):
    before = "Prose\n<!-- begin smooth -->\nkept\n<!-- end smooth -->\n<!-- begin flowsheets -->\n"
    after = "<!-- end flowsheets -->\nMore prose\n"
    (tmp_path / "benchmarks.md").write_text(f"{before}stale\n{after}")
    code = main(["flowsheets", "--out", str(tmp_path)])
    shown = capsys.readouterr()
    written = (tmp_path / "benchmarks.md").read_text(encoding="utf-8")
    assert written.startswith(before) and written.endswith(after)
    assert "stale" not in written and "| sellar " in written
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


def test_the_docs_have_a_place_for_every_section():
    text = page.PAGE.read_text(encoding="utf-8")
    for name in SECTIONS:
        assert text.count(f"<!-- begin {name} -->") == text.count(f"<!-- end {name} -->") == 1


def test_a_profile_rises_by_one_problem_at_each_cost():
    (line,) = page.draw_profile({"asyncdfo": [8, math.inf, 2, 4]}, "").axes[0].lines
    assert list(line.get_xdata())[1:-1] == [2, 4, 8]
    assert list(line.get_ydata()) == [0, 0.25, 0.5, 0.75, 0.75]


def test_memory_is_measured_apart_from_this_process():
    bytearray(b"x") * (300 * 2**20)  # A peak that the child must not inherit.
    footprint = cost.in_fresh_process(2, Limits(calls=1))
    assert footprint.run.cut_off
    assert 0 <= footprint.growth < footprint.peak < 300
