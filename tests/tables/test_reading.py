"""A table gives the clean file's result however it was saved, or a message that names the cause."""

import contextlib
import csv
import io
import itertools
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncdfo._tables.layout import TableError
from asyncdfo._tables.series import neighbours, read_series


def series(text, at="minute", **options):
    return read_series(text, "a.csv", "flow", at, **options)


@pytest.mark.parametrize(
    "text",
    [
        "minute,flow\n0,1.5\n10,1234.25\n",
        "minute;flow\n0;1,5\n10;1.234,25",
        "sep=;\nminute;flow;\n0;1,5;\n10;1 234,25;\n;;\n",
        "minute\tnote\tflow\n0\t\t1.5\n10\ta, b\t1234.25",
        '"minute" , "flow"\n"0" , "1.5"\n"10" , "1,234.25"',
        'note,minute,flow\n"two\nlines",0,1.5\n,10,1234.25',
        "  minute   flow\n  ------   ----\n   0  0.15D+01\n  10  1234.25\n\nNormal end of run\n",
        "peak level   minute   flow\n 3 0 1.5\n 4 10 1234.25",
        "# minute flow (m3/s)\n0 1,5\n# a remark\n10 1234,25",
        "| minute | flow |\n|---|---|\n| 0 | 1.5 |\n| 10 | 1234.25 |",
        "flow by minute\nStation,12\n\n Minute , FLOW [l/s] \nmin,l/s\n\n0,1.5\n,\n10,1234.25\nTotal,1235.75",
        "minute flow\n(min) (m3/s)\n0 1.5\nminute flow\n10 1234.25",
        "minute,flow,level\n-,-,[m]\n0,1.5,1\n10,1234.25,1",
        "minute,Flow,flow\n0,9,1.5\n10,9,1234.25\nMeasured at the weir",
    ],
)
def test_layouts(text):
    result = series(text)
    assert (result.axis.tolist(), result.values.tolist()) == ([0, 10], [1.5, 1234.25])
    assert series(text, ()).values.tolist() == [1.5, 1234.25]


def test_empty_cells_keep_their_rows():
    result = series("minute,flow,sigma\n0,,1\n1,#N/A\n2,-9999,1\n3,2.5,4\n,,7", missing=["-9999"])
    assert np.isnan(result.values).tolist() == [True, True, True, False, True]
    assert result.table.cells("Sigma") == ["1", "", "1", "4", "7"]
    for text in (
        'flow\n""\n2,5',
        "flow\nNaN\n2.5",
        "site,flow\nweir,\npier,2.5",
        "site,flow\nweir,-\npier,2.5",
    ):
        assert np.isnan(series(text, ()).values).tolist() == [True, False]
        with pytest.raises(TableError, match="line 2"):
            series(text, (), complete=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        ("0,1.5\n1,2.5", "no header"),
        ("Gauge 7\nminute,flwo\n0,1.5", "no column 'flow'. Did you mean 'flwo'"),
        ("minute,flow\n", "no values under its header"),
        ("minute,flow\n0,\n1,", "no value under 'flow'"),
        ("minute,Flow,FLOW\n0,1,2", "could be any"),
        ("minute,flow\n0,1,5", "line 2 has 3 cells.*semicolons"),
        ("minute flow level\n0 1 2\n1 2", "line 3 has 2 cells.*NA"),
        ("minute;flow\n0;1,234\n1;987", "line 2: '1,234'.*decimal"),
        ("minute;flow\n0,5;1.234\n1;987", "line 2: '1.234'.*decimal"),
        ("minute;flow\n0;1,5\n1;2.5", "line 3: '2.5'.*one mark"),
        ("minute,flow\n0,<0.1", "line 2: '<0.1'.*not a number"),
        ("minute,flow\n0,1e999", "too large"),
        ("minute,flow\n0,1\n,2", "line 3.*has no 'minute'"),
        ('minute,flow\n0,"1\n1,2', "line 2.*quotes"),
        ("PK\x03\x04", "workbook"),
        ("minute,flow\n01/02/2024,1\n01/03/2024,2", "several dates.*day-first"),
        ("minute,flow\n13/02/2024,1\n02/14/2024,2", "line 3.*not a date"),
        ("minute,flow\n2024-02-30,1", "not a date"),
        ("minute,flow\n2024-02-01 10:00Z,1\n2024-02-01 11:00,1", "unlike"),
        ("minute,flow\n23:00,1\n23:30,1\n0:00,1", "next day"),
    ],
)
def test_what_cannot_be_read_says_why(text, message):
    with pytest.raises(TableError, match=message):
        series(text)


def test_a_doubtful_mark_is_settled_by_other_cells_or_by_the_user():
    assert series("minute;flow\n0,5;1,234").values.tolist() == [1.234]
    assert series("minute;flow\n0;1,234\n1;2,345.5").values.tolist() == [1234, 2345.5]
    assert series("minute;flow\n0;1,234", decimal=".").values.tolist() == [1234]


@pytest.mark.parametrize("separator", [";", "\t", "  "])
@pytest.mark.parametrize(
    "style",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d.%m.%y %H:%M"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%y %H:%M", "%b-%d-%Y %H:%M", "%Y-%m-%dT%H:%MZ"),
        '"%B %d, %Y %H:%M"',
    ],
)
def test_dates_fall_on_one_axis(style, separator):
    times = [datetime(2024, 1, 12, tzinfo=UTC) + timedelta(hours=12.5 * step) for step in range(4)]
    text = "\n".join([f"minute{separator}flow", *(f"{time:{style}}{separator}1" for time in times)])
    assert series(text).axis.tolist() == [time.timestamp() for time in times]


def test_stated_orders_zones_clocks_and_two_columns():
    assert series("minute,flow\n01/02/1970,1", dates="day-first").axis.tolist() == [31 * 86400]
    assert series("minute,flow\n01/02/1970,1", dates="month-first").axis.tolist() == [86400]
    assert series("minute,flow\n1970-01-01 00:00-03:30,1").axis.tolist() == [3.5 * 3600]
    assert series("minute,flow\n0:05,1\n36:00:01.5,1").axis.tolist() == [300, 129601.5]
    result = series("Date Time flow\n1970-01-02 00:01 1", ["date", "time"])
    assert (result.axis.tolist(), result.axis_kind) == ([86460], "dates")


@given(
    st.lists(st.floats(-1e7, 1e7), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from(["", ".3f", ",.3f", ",.0f", ".4e"]),
    st.booleans(),
)
def test_a_spreadsheets_export_is_read_rightly_or_refused(values, separator, style, continental):
    cells = [format(value, style) for value in values]
    marks = str.maketrans(".,", ",.") if continental else {}
    file = io.StringIO()
    rows = [(index + 0.5, cell) for index, cell in enumerate(cells)]
    csv.writer(file, delimiter=separator, lineterminator="\n").writerows(
        [("minute", "flow"), *([str(cell).translate(marks) for cell in row] for row in rows)]
    )
    expected = [float(cell.replace(",", "")) for cell in cells]
    assert series(file.getvalue(), decimal="," if continental else ".").values.tolist() == expected
    with contextlib.suppress(TableError):
        assert series(file.getvalue()).values.tolist() == expected


@settings(max_examples=500)
@given(
    st.sampled_from(["", "minute,flow\n", "minute flow\n", "flow;minute\n"]),
    st.lists(st.sampled_from([*'019,;. \n\n"-/:e#\0', "2024", "jan", "flow", "minute", "12:30"])).map(
        "".join
    ),
)
def test_any_text_gives_finite_values_or_a_message(header, body):
    with contextlib.suppress(TableError):
        result = series(header + body, complete=True)
        assert np.isfinite([result.values, result.axis]).all()


@pytest.mark.parametrize("separator", [" ", "   ", ",", "\t"])
@pytest.mark.parametrize("at", ["minute", ()])
@pytest.mark.parametrize("names", [["minute", "flow"], ["minute", "level", "flow"]])
@pytest.mark.parametrize(
    "remark",
    [
        "WARNING: step size reduced to 1e-3",
        "Warning: flow is low",
        "Warning: step 5",
        " *** flow reversed ***",
        "[info] 3 cells refined",
        "the flow stalls",
        "Step 3 rejected",
        "Newton did not converge, halving the step",
        "Restarting",
        "Stage 2",
        "dt = 0.5",
    ],
)
def test_a_remark_is_skipped_wherever_it_stands(separator, at, names, remark):
    rows = [names, *([str(minute), "7", f"{minute}.5"][:: 4 - len(names)] for minute in range(3))]
    lines = [separator.join(row) for row in rows]
    for place in range(len(lines) + 1):
        result = series("\n".join([*lines[:place], *[remark] * 6, *lines[place:]]), at)
        assert result.values.tolist() == [0.5, 1.5, 2.5], place


@pytest.mark.parametrize("at", ["minute", ()])
@pytest.mark.parametrize(
    "text",
    [
        "minute flow\n0 1\nminute level flow\n10 7 2",
        "minute flow\n0 1\nflow minute\n2 10",
        "minute flow level\n0 1 7\nStage 2\nstep minute flow\n1 10 2",
        "minute  flow  level\n0 1 7\nstep  minute  flow\n1 10 2",
        "minute,flow\n0,1\nTotal,1\nFlow;Minute;level\nl/s;min;m\n2;10;7\nTotal;2",
        "# minute flow\n0 1\n# flow minute\n2 10",
        "minute flow\n0 1\n# flow minute\n10 2",
        "site minute flow\nweir 0 1\nWARNING: gauge 2 is dry\nflow site minute\n2 pier 10",
        "INFO: minute flow\nINFO: 0 1\nINFO: minute flow\nINFO: 10 2",
        "run minute flow\n1 0 1\nfinal 10 2",
        "run minute flow\n1 0 1\nB2 10 2",
        'run minute flow\n1 0 1\n"second try" 10 2',
        "run,minute,flow\n1,0,1\nsecond try, 10, 2",
    ],
)
def test_later_stages_and_labelled_rows_are_kept(text, at):
    assert series(text, at).values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("minute flow\n0 1\nWARNING: low level10 2\n20 3", "line 3.*a row or a remark"),
        ("minute flow\n0 1\nWARNING: low level 10 2", "line 3.*a row or a remark"),
        ("minute flow\nWARNING: low level 0 1\n10 2", "line 2.*a row or a remark"),
        ("minute,flow\n0,1\nlevel is low10,2\n20,3", "line 3.*a row or a remark"),
        ("minute flow\n0 1\n10 2 WARNING: low level\n20 3", "line 3 has 5 cells"),
        ("minute flow\n0 1\n10 did not converge\n20 3", "line 3 has 4 cells"),
        ("minute flow\n0 1\nretry 3\n20 3", "line 3.*a row or a remark"),
        ("minute flow level\n0 1 7\nfinal 2\n20 3 7", "line 3.*a row or a remark"),
        ("minute flow\n0 1\n\nstep residual\n1 0.5", "line 4.*another table"),
        ("minute flow\n0 1\nWARNING: these cells are dry:\n4 7\n10 2", "line 3.*another table"),
        ("minute,flow\n0,1\nthe step is small, 5\n10,2", "line 3.*a row or a remark"),
        ("run state flow\n1 ok 1\nfinal ok 2\n3 ok 3", "line 3.*a row or a remark"),
        ("minute,flow\n0,1\nstep,residual\n1,0.5", "line 3"),
        ("minute level flow\n0 7 1\nflow limit hit\n10 7 2", "line 3.*a new header or a remark"),
        ("minute,flow (l/s)\n0,1\nminute,flow (m3/s)\n10,2", "line 3.*one unit"),
        ("flow\n1\ndid not converge\n2", "line 3.*not a number"),
        ("site,flow\nweir,failed\npier,2", "line 2.*not a number"),
        ("site flow\nweir 1\npier did not converge\ndam 2", "line 3 has 4 cells"),
        ("minute flow\n0 nan\nminute flow\n10 2", "line 2.*not a number"),
    ],
)
def test_no_row_is_dropped_or_shifted_in_silence(text, message):
    with pytest.raises(TableError, match=message):
        series(text, (), complete=True)


@pytest.mark.parametrize("separator", [",", "  "])
@pytest.mark.parametrize(
    "stamps",
    [
        (" 07/21  23:00:00", " 07/21  24:00:00"),
        ("21.07. 23:00", "22.07. 00:00"),
        ("07-21 23:00", "07-22 0:00"),
    ],
)
def test_dates_with_no_year_fall_in_1970(stamps, separator):
    result = series("\n".join([f"minute{separator}flow", *(f"{stamp}{separator}1" for stamp in stamps)]))
    midnight = datetime(1970, 7, 22, tzinfo=UTC).timestamp()
    assert (result.axis.tolist(), result.axis_kind) == ([midnight - 3600, midnight], "dates with no year")


def test_dates_with_no_year_run_into_the_next_and_need_an_order_and_no_leap_day():
    assert (series("minute,flow\nDec 31,1\n1 Jan,1").axis / 86400).tolist() == [364, 365]
    assert series("minute,flow\n01/02 0:00,1", dates="month-first").axis.tolist() == [86400]
    for cell, message in [("01/02 0:00", '"day-first" or "month-first"\\.'), ("02/29 0:00", "leap day")]:
        with pytest.raises(TableError, match=message):
            series(f"minute,flow\n{cell},1")


def test_a_spreadsheets_dates():
    serials = "minute,flow\n45322,1\n45322.0416666667,2"
    real = series("minute,flow\n2024-01-31 00:00,1\n2024-01-31 01:00,2")
    read = series(serials, dates="spreadsheet")
    assert (read.axis.tolist(), read.axis_kind) == (real.axis.tolist(), "dates")
    for axis, wanted in itertools.permutations([real.axis, series(serials).axis]):
        with pytest.raises(TableError, match='dates = "spreadsheet"'):
            neighbours(axis, real.values, wanted)
    with pytest.raises(TableError, match=r"line 2: '5'.*not a spreadsheet's date"):
        series("minute,flow\n5,1", dates="spreadsheet")


def test_a_column_of_labels_may_mix_numbers_and_words():
    assert series("well_id flow\n1 1\nref 2\n3 3", ()).values.tolist() == [1, 2, 3]
