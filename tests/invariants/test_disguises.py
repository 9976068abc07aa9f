"""What each status promises, on generated problems that are stated carelessly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncdfo.testing import cases, check_infeasible, check_limits, check_success, record
from asyncdfo.testing._generate import DISGUISES
from asyncdfo.testing._nearby import best_nearby, height, reach, rows


def size_of(case):
    return sum(abs(term.cost(case.solution[term.index])) + term.cost.level for term in case.terms)


@pytest.mark.slow
@pytest.mark.parametrize("disguise", DISGUISES)
@settings(max_examples=12)
@given(data=st.data(), digits=st.sampled_from([None, 6]))
def test_a_disguised_problem_is_solved_and_its_ending_is_true(disguise, data, digits):
    case = data.draw(cases(disguise=disguise, convex=True, outputs=None, max_blocks=2))
    run = record(case, digits=digits, max_evals=400)
    check_limits(run)
    check_infeasible(run)
    check_success(run)
    assert run.result.success, run.result.message
    allowed = (1e-3 if digits else 1e-5) * size_of(case)
    assert run.result.fun == pytest.approx(case.optimum, abs=allowed)
    assert run.result.accuracy <= 10 * allowed, "An accuracy so wide promises nothing."


@pytest.mark.parametrize("disguise", DISGUISES)
@settings(max_examples=10)
@given(data=st.data())
def test_a_disguise_leaves_the_solution_where_it_is(disguise, data):
    case = data.draw(cases(disguise=disguise, convex=True, outputs=None, log=None, regularized=None))
    x = case.solution
    assert all(row.excess(x) <= 1e-6 * np.abs(row.at(x)[1]) @ reach(case, x) for row in rows(case))
    assert height(case, best_nearby(case, x)) >= height(case, x) - 1e-7 * size_of(case)


@settings(max_examples=12)
@given(cases(convex=True, outputs=None, max_blocks=2), st.sampled_from([1e-2, 1e-4]))
def test_an_accuracy_that_is_asked_for_is_kept(case, share):
    asked = share * size_of(case)
    run = record(case, accuracy=asked, max_evals=400)
    check_limits(run)
    assert run.result.status == "converged", run.result.message
    assert run.result.accuracy <= asked
    assert height(case, run.result.x) - height(case, case.solution) <= asked
