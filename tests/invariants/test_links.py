"""The invariants on generated systems with links, and each check against a broken solver."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from asyncdfo._links import calls, lowering, passes, results
from asyncdfo._links import settings as constants
from asyncdfo._links.method import LinkedMethod
from asyncdfo.result import Status
from asyncdfo.testing import check_links, check_repeatable, delays, record_system, systems
from asyncdfo.testing._system import generate_system


def checked(system, **options):
    check_links(run := record_system(system, **options))
    return run


@pytest.mark.slow
@settings(max_examples=6)
@given(systems(max_blocks=3))
def test_a_system_is_solved_and_every_early_ending_is_true(system):
    assert checked(system, max_evals=600).result.success
    for budget in (3, 14):
        checked(system, max_evals=budget)


@pytest.mark.slow
@settings(max_examples=3)
@given(systems(failures=True, max_blocks=3) | systems(discrete=True, max_blocks=2))
def test_failures_and_grids(system):
    checked(system, max_evals=60)


@settings(max_examples=3)
@given(systems(), delays())
def test_the_calls_do_not_depend_on_the_timing(system, delays):
    options = {"max_evals": 20, "batch": 2}
    check_repeatable(checked(system, **options), checked(system, delays=delays, workers=5, **options))


TIED = generate_system(1, [1, 1], [1.0, 1.0], [{1}, {0}])
WIDE = generate_system(1, [40, 1], [1.0, 1.0], [set(), {0}])


def agreeing_always(patch):
    patch.setattr(constants, "AGREEMENT", 1e9)
    return TIED, 2


def calling_again(patch):
    def make(self, wanted, keys):
        for need, key in zip(wanted, keys, strict=True):
            (outcome,) = yield [calls.Request(0, need.inputs, 0, need.block)]
            self._made[need.block][key] = calls.Made(need.inputs, outcome, outcome)

    patch.setattr(calls.Calls, "_make", make)
    return WIDE, None


def overspending(patch):
    patch.setattr(calls.Calls, "_affordable", lambda self, wanted: wanted)
    return generate_system(1, [40, 40], [1.0, 1.0], [{1}, {0}]), 2


def rounding_a_stream(patch):
    real = passes.Chain.source_value
    patch.setattr(passes.Chain, "source_value", lambda *arguments: np.round(real(*arguments), 6))
    return WIDE, 5


def ignoring_bounds(patch):
    real = lowering._variable
    patch.setattr(lowering, "_variable", lambda *each: replace(real(*each), lower=-1e3, upper=1e3, scale=1e3))
    links = {"u0": {"from": "u0.stream", "lower": -9, "upper": 9}}
    return replace(TIED, units={**TIED.units, "u1": replace(TIED.units["u1"], links=links)}), 12


def hiding_a_mismatch(patch):
    patch.setattr(results, "announced", results.with_verdict)
    return TIED, 1


def succeeding_early(patch):
    real = LinkedMethod._out_of_calls
    patch.setattr(
        LinkedMethod, "_out_of_calls", lambda *each: replace(real(*each), status=Status.CONVERGED, accuracy=0)
    )
    return WIDE, 3


@pytest.mark.parametrize(
    ("breakage", "message"),
    [
        (agreeing_always, "but the system has"),
        (calling_again, "called twice"),
        (overspending, "exceed the budget"),
        (rounding_a_stream, "never gave"),
        (ignoring_bounds, "outside the bounds"),
        (hiding_a_mismatch, "hides it"),
        (succeeding_early, "SLSQP gains"),
    ],
)
def test_the_checks_catch_a_broken_solver(monkeypatch, breakage, message):
    system, budget = breakage(monkeypatch)
    with pytest.raises(AssertionError, match=message):
        checked(system, max_evals=budget)
