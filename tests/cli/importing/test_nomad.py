"""NOMAD's parameter files."""

import json
import subprocess
import sys

import pytest

HEAD = "DIMENSION 3\nBB_EXE bb\nBB_OUTPUT_TYPE OBJ\n"
STARTED = HEAD + "X0 * 2\n"


def column(importer, study, key):
    return [each.get(key) for each in importer.tables(study)["variables"].values()]


@pytest.mark.parametrize(
    ("lines", "lower"),
    [
        ("LOWER_BOUND ( 0 1 -1e1 )", [0, 1, -10]),
        ("lower_bound (0 - -inf)  # a comment", [0, None, None]),
        ("LOWER_BOUND [ 0 1 1.5 ]", [0, 1, 1.5]),
        ("LOWER_BOUND * -1", [-1, -1, -1]),
        ("LOWER_BOUND 1 0.5", [None, 0.5, None]),
        ("LOWER_BOUND 0-1 1\nLOWER_BOUND 2 -2", [1, 1, -2]),
        ("LOWER_BOUND * 1\nLOWER_BOUND 1-2 0", [1, 0, 0]),
        ("LOWER_BOUND lb.txt", [-3, None, 1]),
    ],
)
def test_every_spelling_of_a_vector(importer, desk, lines, lower):
    desk.write("lb.txt", "-3\n-\n1\n")
    assert column(importer, STARTED + lines, "lower") == lower


@pytest.mark.parametrize(
    ("lines", "start", "further"),
    [
        ("X0 ( 1 2 3 )", [1, 2, 3], False),
        ("X0 0-1 4\nX0 2 5", [4, 4, 5], False),
        ("X0 1 * 9\nX0 0 * 1", [1, 1, 1], True),
        ("X0 0 (1 2 3)\nX0 1 (4 5 6)", [1, 2, 3], True),
        ("X0 (1 2 3)\nX0 (4 5 6)", [1, 2, 3], True),
        ("X0 starts.txt", [7, 8, 9], True),
    ],
)
def test_the_first_start_is_taken(importer, desk, lines, start, further):
    desk.write("starts.txt", "7 8 9\n1 1 1\n")
    assert column(importer, HEAD + lines, "start") == start
    assert ("further start" in importer.text(HEAD + lines)) == further


def test_a_missing_start_is_chosen_with_a_note(importer):
    study = HEAD + "LOWER_BOUND ( 1 2 - )\nUPPER_BOUND ( 4 - - )"
    assert column(importer, study, "start") == [2.5, 2, 0]
    assert "X0 gives no start for x0, x1" in importer.text(study)


@pytest.mark.parametrize(
    ("line", "search"),
    [
        ("VNS_MADS_SEARCH yes", "global"),
        ("VNS_SEARCH 0.75", "global"),
        ("LH_SEARCH 10 0", "global"),
        ("VNS_MADS_SEARCH no", None),
        ("LH_SEARCH 0 0", None),
    ],
)
def test_a_search_of_the_whole_box_becomes_a_global_search(importer, line, search):
    options = importer.loaded(f"{STARTED}LOWER_BOUND * 0\nUPPER_BOUND * 4\nMAX_BB_EVAL 90\n{line}").options
    assert (options.get("search"), options["max_evals"]) == (search, 90)


@pytest.mark.parametrize(
    ("line", "fixed"),
    [("( - 5 - )", [None, 5, None]), ("1", [None, 2, None]), ("1-2", [None, 2, 2]), ("0 7", [7, None, None])],
)
def test_fixed_variables(importer, line, fixed):
    study = f"{STARTED}FIXED_VARIABLE {line}"
    assert column(importer, study, "lower") == column(importer, study, "upper") == fixed


def test_discrete_variables_are_multiples_of_their_granularity(importer):
    text = importer.text(
        """
        DIMENSION 5
        BB_EXE bb
        BB_INPUT_TYPE ( I B R R R )
        GRANULARITY ( 0 0 0.1 1 5 )
        X0 ( 3 1 0.7 2 10 )
        LOWER_BOUND ( 0.5 - 0.25 - -7 )
        UPPER_BOUND ( 9.5 - 0.7 4 22 )
        """
    )
    assert text.split("[variables]\n")[1].splitlines()[:5] == [
        "x0 = { start = 3, lower = 1, upper = 9, integer = true }",
        "x1 = { start = 1, lower = 0, upper = 1, integer = true }",
        "x2 = { start = 0.7, lower = 0.3, upper = 0.7, step = 0.1 }",
        "x3 = { start = 2, upper = 4, integer = true }",
        "x4 = { start = 10, lower = -5, upper = 20, step = 5 }",
    ]


@pytest.mark.parametrize(
    "spelling",
    [
        "bb",
        '"$sh bb"',
        "'$sh $bb'",
        "$sh bb",
        "bb bb",
        '"$nice bb"',
        '"bb $2>/dev/null"',
        '"$sh $./in.sh $<"',
    ],
)
def test_the_driver_runs_however_it_is_named(importer, desk, spelling):
    desk.write("bb", "#!/bin/sh\nawk -v k=$(cat factor) '{ print k * $2, $1 - 3 }' $1")
    desk.write("in.sh", "cat > point; ./bb point")
    desk.write("factor", "10")
    found = importer.evaluated(f"DIMENSION 2\nBB_EXE {spelling}\nBB_OUTPUT_TYPE OBJ EB\nX0 (1 2)")
    assert (found.fun, found.constraints["model.c1"].margin) == (20, 2)


def test_the_budget_and_the_threads_carry_over_and_the_rest_is_listed(importer):
    study = STARTED + "MAX_BB_EVAL 500\nMAX_EVAL 200\nNB_THREADS_PARALLEL_EVAL 4\n% a remark\nH_MIN 0\nseed 3"
    assert importer.tables(study)["options"] == {"max_evals": 200, "workers": 4, "batch": 4}
    assert "#   line 9: H_MIN\n#   line 10: SEED\n" in importer.text(study)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("BB_INPUT_TYPE ( R C R )", "BB_INPUT_TYPE of x1 is C: categorical"),
        ("PERIODIC_VARIABLE 1", "PERIODIC_VARIABLE"),
        ("H_MIN 0.1", "H_MIN"),
        ("BB_INPUT_INCLUDE_TAG yes", "BB_INPUT_INCLUDE_TAG"),
        ("LOWER_BOUNDS * 0", "Did you mean 'LOWER_BOUND'"),
        ("MAX_BB_EVALS 10", "Did you mean 'MAX_BB_EVAL'"),
        ("LOWER_BOUND ( 0 0 )", "2 entries, but DIMENSION is 3"),
        ("LOWER_BOUND 1-3 0", "the indices are 0 to 2"),
        ("LOWER_BOUND * 0,5", "decimal point"),
        ("UPPER_BOUND gone.txt", "there is no file gone.txt"),
        ("DIMENSION 4", "on line 1 too"),
    ],
)
def test_refusals_give_the_name_and_the_line(importer, line, cause):
    message = importer.refusal(STARTED + line)
    assert message.startswith("study, line 5: ") and cause in message


def test_a_pareto_front_is_refused(importer):
    assert "line 3: BB_OUTPUT_TYPE has several OBJ" in importer.refusal(STARTED.replace("OBJ", "OBJ OBJ"))


ORACLE = """
import json, sys, PyNomad

seen = []

def black_box(point):
    seen.append([point.get_coord(index) for index in range(point.size())])
    point.setBBO(repr(seen[-1][0] - sum(seen[-1][1:])).encode())
    return 1

PyNomad.optimize(black_box, [], [], [], sys.argv[1].splitlines())
print(json.dumps([seen[0], min(seen, key=lambda x: x[0] - sum(x[1:]))]))
"""


def test_nomad_itself_starts_where_we_do_and_stops_at_our_bounds(importer):
    lines = """DIMENSION 4
        BB_OUTPUT_TYPE OBJ
        X0 (1 2 3 0.5)
        LOWER_BOUND 0-1 -2.5
        UPPER_BOUND ( - 6 9 1.75 )
        GRANULARITY 3 0.25
        FIXED_VARIABLE 2
        MAX_BB_EVAL 300
        DISPLAY_DEGREE 0"""
    start, best = json.loads(subprocess.check_output([sys.executable, "-c", ORACLE, lines]).splitlines()[-1])
    study = f"{lines}\nBB_EXE bb"
    assert column(importer, study, "start") == start
    assert [column(importer, study, "lower")[0], *column(importer, study, "upper")[1:]] == pytest.approx(best)


def test_the_time_limit_carries_over(importer):
    assert importer.loaded(f"{STARTED}MAX_TIME 7200").options == {"max_time": 7200}
