"""Which readings are passed on to the solver."""

import numpy as np
import pytest

from asyncdfo import CallFailed, ProblemError, Reading
from asyncdfo.adapters import Checker

SINGLE, DOUBLE = np.finfo(np.float32), np.finfo(np.float64)


@pytest.mark.parametrize(
    "marker", [1e20, -1e30, 9.99e99, 9.9999e29, 1.5e25, np.float32(1e30), SINGLE.max, DOUBLE.max, np.nan]
)
def test_a_marker_fails_the_call(marker):
    for outputs in ({"cost": float(marker)}, {"cost": 1.0, "v": np.array([3.71828e99, marker])}):
        with pytest.raises(CallFailed):
            Checker("unit")(Reading(outputs))


def test_a_huge_computed_value_fails_only_at_a_stated_threshold():
    reading = Reading({"cost": 3.71828e24})
    assert Checker("unit")(reading) == reading
    with pytest.raises(CallFailed, match="fail_above"):
        Checker("unit", fail_above=1e22)(reading)


def test_only_an_unconstrained_output_with_an_axis_may_change_its_size():
    def reading(size, names):
        return Reading({"cost": 1.0} | dict.fromkeys(names, np.ones(size)))

    free = Checker("unit")
    assert [free(reading(size, ["v", "v.at"])).outputs["v"].size for size in (2, 3)] == [2, 3]
    for check, names in [(Checker("unit"), ["v"]), (Checker("unit", needed=["v"]), ["v", "v.at"])]:
        check(reading(2, names))
        with pytest.raises(CallFailed, match="earlier calls"):
            check(reading(3, names))


def test_a_unit_may_be_left_out_but_a_multiple_may_not():
    check = Checker("unit")
    for units in ({"cost": ""}, {"cost": "W"}, {"cost": ""}):
        check(Reading({"cost": 1.0}, units=units))
    check = Checker("unit")
    check(Reading({"cost": 980.0}, units={"cost": ""}))
    with pytest.raises(ProblemError, match="'k', but earlier with none"):
        check(Reading({"cost": 1.02}, units={"cost": "k"}))


def test_a_stored_call_without_units_says_nothing_of_them():
    check = Checker("unit")
    check(Reading({"cost": 1.0}))
    assert check(Reading({"cost": 1.02}, units={"cost": "M"})).outputs == {"cost": 1.02}
