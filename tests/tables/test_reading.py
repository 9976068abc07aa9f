"""A table gives the clean file's result however it was saved, or a message that names the cause."""

import contextlib
import csv
import io
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncdfo._tables.layout import TableError
from asyncdfo._tables.series import read_series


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
        ("minute,flow\n13/02/2024,1\n02/14/2024,2", "line 3.*no date"),
        ("minute,flow\n2024-02-30,1", "no date"),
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
