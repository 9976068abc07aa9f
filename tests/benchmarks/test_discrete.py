"""A guard on the designs of `python -m benchmarks.discrete`."""

import pytest

from benchmarks.discrete.designs import has_arrived, ours
from benchmarks.discrete.engineering import DESIGNS

BY_NAME = {design.name: design for design in DESIGNS}
PUBLISHED = {
    "pressure vessel": (0.8125, 0.4375, 42.0984455, 176.6365958),
    "speed reducer": (3.5, 0.7, 17, 7.3, 7.71532, 3.350215, 5.286655),
    "coil spring": (9, 1.223041, 0.283),
    "concrete beam": (6.32, 34, 8.5),
    "stepped cantilever": (3, 60, 3.1, 55, 2.6, 50, 2.280888, 45.61775, 1.749758, 34.99515),
    "clutch brake": (70, 90, 1, 810, 3),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_best_known_point_gives_the_best_known_value(name):
    values = BY_NAME[name].function(*PUBLISHED[name])
    assert has_arrived(BY_NAME[name], values) and values[0] == pytest.approx(BY_NAME[name].best, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["speed reducer", "concrete beam", "clutch brake"])
def test_a_design_is_reached_in_few_calls(name):
    assert ours(BY_NAME[name], 0.45) <= 150
