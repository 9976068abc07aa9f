"""The invariants of the method with discrete variables, and in a global search."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings

from asyncdfo import Status
from asyncdfo._search.private.explorer import Explorer
from asyncdfo._search.private.subspace import Subspace
from asyncdfo.testing import (
    cases,
    check_calls,
    check_descent,
    check_invariants,
    check_repeatable,
    delays,
    record,
)

pytestmark = pytest.mark.slow

SMALL = {"max_blocks": 3, "max_inputs": 2}
UNSHRUNK = [Phase.generate]


def boxed(case):
    reach = 3 * np.abs(case.x0 - case.solution) + 2 * case.units
    if case.steps is not None:
        reach = np.where(case.steps > 0, np.ceil(4 * reach / case.units) * case.steps, reach)
    lower = np.where(np.isfinite(case.lower), case.lower, case.x0 - reach)
    return replace(case, lower=lower, upper=np.where(np.isfinite(case.upper), case.upper, case.x0 + reach))


@settings(max_examples=8, phases=UNSHRUNK)
@given(cases(discrete=True, constraints=False, regularized=None, **SMALL))
def test_no_neighbouring_value_helps_after_a_success(case):
    check_invariants(run := record(case))
    result, sign = run.result, -1 if case.maximize else 1
    assert result.success, result.message
    size = sum(abs(term(result.x[term.index])["cost"]) for term in case.terms)
    assert result.fun == pytest.approx(case.objective(result.x), abs=1e-9 * size)
    for step in np.diag(np.zeros(0) if case.steps is None else case.steps):
        for x in (result.x + step, result.x - step):
            if ((case.lower <= x) & (x <= case.upper)).all():
                assert sign * (case.objective(x) - result.fun) >= -result.accuracy - 1e-9 * size


@settings(max_examples=8, phases=UNSHRUNK)
@given(cases(discrete=True, outputs=None, formulas=None, **SMALL))
def test_constraints_and_formulas(case):
    check_invariants(run := record(case, max_evals=80))
    assert run.result.nfev.max() <= 80
    assert run.result.status in (Status.CONVERGED, Status.MAX_EVALS) or run.result.violations


@settings(max_examples=3, phases=UNSHRUNK)
@given(cases(discrete=True, outputs=None, **SMALL).map(boxed), delays())
def test_a_global_search_whatever_the_timing(case, waits):
    options = {"search": "global", "max_evals": 50, "batch": 2}
    check_invariants(run := record(case, **options))
    check_repeatable(run, record(case, delays=waits, **options))
    assert run.result.nfev.max() <= 50


@settings(max_examples=30, phases=UNSHRUNK)
@given(cases(discrete=True, constraints=False, bounds=False, **SMALL))
def sweeps_descend(case):
    check_descent(record(case, max_evals=20))


def test_a_block_that_takes_a_worse_value_is_caught(monkeypatch):
    explore = Explorer.explore

    def worst(self, order):
        _, has_more = yield from explore(self, order)
        subspace = Subspace(self._ledger, self._space, order.point, order.moving)
        return subspace.placed(self._ledger.points[subspace.ranked()[-1]]), has_more

    monkeypatch.setattr(Explorer, "explore", worst)
    with pytest.raises(AssertionError, match="the Lagrangian went from"):
        sweeps_descend()


@settings(max_examples=1, phases=UNSHRUNK)
@given(cases(discrete=True, constraints=False, bounds=False, **SMALL))
def test_a_call_off_the_grid_is_caught(case):
    continuous = record(replace(case, steps=None), max_evals=10)
    with pytest.raises(AssertionError, match="off a grid"):
        check_calls(replace(continuous, case=case))
