"""The checks use the true functions, so they see faults that lie outside the solver."""

from dataclasses import replace

import pytest
from hypothesis import Phase, find, settings

from asyncdfo import Status, testing


@pytest.fixture(scope="module")
def case():
    strategy = testing.cases(convex=True, bounds=False, constraints=False, max_blocks=3)
    return find(strategy, lambda case: case.x0.size > 2, settings=settings(phases=[Phase.generate]))


def test_an_adapter_that_shifts_its_inputs_breaks_the_descent_and_the_promise(case):
    # The solver's own Lagrangian falls all the way here.
    def shifted(term):
        return lambda x: term(x - (case.x0 - case.solution)[term.index] * 3)

    run = testing.record(case, wrap=shifted)
    with pytest.raises(AssertionError, match=r"joint \d+: the Lagrangian went from"):
        testing.check_descent(run)
    with pytest.raises(AssertionError, match="SLSQP gains"):
        testing.check_success(run)
    with pytest.raises(AssertionError, match="A new run gains"):
        testing.check_restart(run)


def test_a_miss_that_a_step_would_lower_is_not_infeasible():
    strategy = testing.cases(hardship="infeasible start", outputs=True, bounds=False, constraints=False)
    cut_short = strategy.map(lambda case: testing.record(case, max_evals=1))
    run = find(
        cut_short, lambda run: len(run.result.violations) == 1, settings=settings(phases=[Phase.generate])
    )
    with pytest.raises(AssertionError, match="yet a step leaves"):
        testing.check_infeasible(replace(run, result=replace(run.result, status=Status.INFEASIBLE)))
    with pytest.raises(AssertionError, match="does not say so"):
        testing.check_limits(replace(run, result=replace(run.result, violations={})))


def test_rounding_breaks_the_readings(case):
    rounded = testing.record(case, digits=6)
    testing.check_readings(rounded, rtol=1e-5)
    with pytest.raises(AssertionError, match=r"Call 1 of block 'term\d' gave cost"):
        testing.check_readings(rounded)


def test_a_wrong_multiplier_breaks_its_identity(case):
    run = testing.record(case)
    events = [
        replace(event, state=replace(event.state, multiplier=event.state.multiplier + 1))
        if getattr(event, "state", None)
        else event
        for event in run.events
    ]
    with pytest.raises(AssertionError, match=r"λ \+ βz \+ y"):
        testing.check_multipliers(replace(run, events=tuple(events)))
