"""Values at other places on a series' axis."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from asyncdfo._tables.layout import TableError
from asyncdfo._tables.series import neighbours


def at(axis, values, wanted):
    axis, values, wanted = (np.array(each, dtype=float) for each in (axis, values, wanted))
    left, right, share = neighbours(axis, values, wanted)
    return (values[left] + share * (values[right] - values[left])).tolist()


@given(st.lists(st.integers(-50, 50), min_size=1, unique=True))
def test_rows_in_any_order_give_numpys_values(axis):
    wanted, ordered = np.linspace(max(axis), min(axis), 7), np.sort(axis)
    assert at(axis, np.sin(axis), wanted) == pytest.approx(np.interp(wanted, ordered, np.sin(ordered)))


def test_an_event_is_a_jump():
    assert at([0, 1, 1, 2, 2], [0, 1, 5, 7, 7], [0.5, 1, 1.5, 2]) == [0.5, 5, 6, 7]


@pytest.mark.parametrize("axis", [[0, 0, 1, 1, 2, 2], [0, 1, 2, 0, 1.5, 3]])
def test_two_series_in_one_table_are_refused(axis):
    with pytest.raises(TableError, match="0 more than once"):
        at(axis, range(6), [0.5])


def test_nothing_is_extrapolated():
    assert at([0, sum([0.1] * 9) + 0.0999999999], [0, 3], [1]) == [3]
    for wanted in (-0.001, 1.001):
        with pytest.raises(TableError, match=f"from 0 to 1, but a value is needed at {wanted}"):
            at([0, 1], [0, 3], [0.5, wanted])
