"""Measurements in a problem file, through check, evaluate and run."""

import pytest

PEST = """
    variables.k = { start = 2, lower = 0, upper = 9 }

    [blocks.model]
    protocol = "pest"
    folder = "model"
    command = "cp model.in model.out"
    template = { "model.in" = "model.tpl" }
    instructions = { "model.out" = "model.ins" }
"""
INLINE = "observed.H1 = [3, 2]\n"
TABLE = 'observed.heads = { file = "heads.csv", names = "name", column = "value", weight = "weight" }\n'


@pytest.mark.slow
@pytest.mark.parametrize(("observed", "best"), [(INLINE, 3), (TABLE, 8), (INLINE + TABLE, 4)])
def test_pests_observations_inline_or_from_a_table(desk, observed, best):
    desk.write("study/model/model.tpl", "ptf #\n#k              #\n#k              #\n")
    desk.write("study/model/model.ins", "pif #\nl1 !h1!\nl1 !h2!\n")
    desk.write("study/heads.csv", "name,value,weight\nH2,8,1\nH1,100,0\n")
    result = desk("run", desk.write("study/problem.toml", PEST + observed), "--json").json
    assert result["success"] and result["variables"]["k"] == pytest.approx(best, abs=1e-3)
    assert result["stderr"].keys() == {"k"}


@pytest.mark.slow
def test_check_and_evaluate_compare_with_the_measurements(desk):
    desk.write("model.py", "def flows(a, b, c):\n    return [a + b, a * c, c]\n")
    desk.write("measured.csv", "day,flow\n1,5\n2,\n3,7\n")
    text = """
        variables = { a = 1, b = 2, c = 3 }
        [blocks.model]
        function = "model.py:flows"
        observed.flow = { file = "measured.csv" }
    """
    ended = desk("check", file := desk.write("problem.toml", text))
    said = " ".join((ended.out + ended.err).split())
    assert "flow: 2 measurements, 1 left out; the first is 5, against 3 simulated" in said
    assert "2 measurements for 3 parameters" in said and "flows() in" in said
    point = desk("evaluate", file, "--json").json
    assert (point["objective"], point["fit"]["comparisons"][0]["residuals"]) == (20, [-2, -4])
    desk.write("measured.csv", "day,flow\n1,5\n2,high\n")
    said = " ".join(desk("check", file).err.split())
    assert "problem.toml, line 4" in said and "measured.csv, line 3: 'high' under 'flow'" in said


@pytest.mark.slow
def test_a_log_with_warnings_against_a_spreadsheets_dates(desk):
    desk.write("log", "time flow\n2024-01-31 0\nWARNING: flow is low\n2024-02-02 8\n")
    desk.write("measured.csv", "time,flow\n45323,5\n")
    text = """
        variables.k = 1
        [blocks.model]
        command = "sh -c 'cat log' {k}"
        files = ["log"]
        outputs.flow = { column = "flow", at = "time" }
        observed.flow = { file = "measured.csv", at = "time" }
    """
    ended = desk("check", desk.write("problem.toml", text))
    assert 'set dates = "spreadsheet"' in " ".join((ended.out + ended.err).split())
    file = desk.write("problem.toml", text.replace('.csv",', '.csv", dates = "spreadsheet",'))
    assert desk("evaluate", file, "--json").json["fit"]["comparisons"][0]["residuals"] == [-1]
