"""A few runs of the rough race, its scoring, and the benchmark that runs a NOMAD parameter file."""

import sys
from dataclasses import replace

import pytest

from benchmarks import page
from benchmarks.cutest.rough_race import judged, recorded_runs, run, scores
from benchmarks.cutest.table import read_table
from benchmarks.studies import nomad_file

RECORDED = recorded_runs()
NOMAD = [each for each in RECORDED if each.solver == "NOMAD 4"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [("HS12", "tables"), ("ZECEVIC2", "jumps"), ("DENSCHNA", "scatter"), ("HIMMELBH", "holes")],
)
def test_a_rough_run_closes_all_but_a_thousandth_of_the_gap(name, kind):
    ended = run(read_table()[name], kind)
    assert ended.left[1] <= 1e-2 and ended.left[2] <= 1e-3 and not ended.is_empty_success, ended


def test_the_recorded_runs_give_the_peers_known_scores():
    found = scores(NOMAD)
    assert [found[part] for part in ("all", "holes", "60(n + 1)")] == pytest.approx(
        [0.54, 0.56, 0.71], abs=0.005
    )


def test_only_a_solver_ahead_of_the_peers_meets_the_targets_and_the_page_has_its_rows():
    def met(runs):
        return [target.met for target in judged(runs, RECORDED).targets]

    perfect = [replace(each, left=[0.0] * 3) for each in NOMAD]
    assert all(met(perfect))
    assert met([replace(perfect[0], is_empty_success=True), *perfect[1:]]).count(False) == 1
    assert met(NOMAD) == [False, True, *[False] * 7]
    text = page.PAGE.read_text(encoding="utf-8")
    assert all(f"\n| {row} |" in text for row in judged(perfect, RECORDED).figures)


@pytest.mark.slow
def test_a_nomad_file_is_judged_by_its_calls_within_the_limits(tmp_path, capsys):
    """The cost falls beyond the limit at x = 1, where the search also calls."""
    (tmp_path / "box.py").write_text(
        "import sys\nx = float(open(sys.argv[1]).read())\nprint(-x, x * x - 1)\n"
    )
    (study := tmp_path / "param.txt").write_text(
        f'DIMENSION 1\nBB_EXE "${sys.executable} box.py"\nBB_OUTPUT_TYPE OBJ PB\nX0 ( 0.5 )\n'
        "LOWER_BOUND * 0\nUPPER_BOUND * 4\n"
    )
    assert nomad_file.main([str(study), "--budget", "12", "--seeds", "3", "--beat=-1"]) == 1
    (row,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("| 3 "))
    assert -1 <= float(row.split("|")[2]) < -0.9
    assert sorted(each.name for each in tmp_path.iterdir()) == ["box.py", "param.txt"]
