"""What each status promises, on generated problems, with exact values and with six digits."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from asyncdfo import OutputConstraint
from asyncdfo.events import Iterate
from asyncdfo.testing import cases, check_infeasible, check_limits, check_restart, check_success, record
from asyncdfo.testing._generate import Outline, generate

BUDGET = 1000
DIGITS = st.sampled_from([None, 6])
FAMILIES = {
    "smooth": cases(outputs=None, regularized=None, max_blocks=3),
    "ill-conditioned": cases(hardship="ill-conditioned", outputs=None, max_blocks=2),
    "infeasible start": cases(hardship="infeasible start", outputs=True, bounds=False, max_blocks=3),
    "kinked": cases(smooth=False, outputs=None, max_blocks=2),
    "formulas and logs": cases(formulas=None, log=None, outputs=None, max_blocks=2),
}


def honest(case, digits=None, budget=BUDGET):
    run = record(case, digits=digits, max_evals=budget)
    check_limits(run)
    check_infeasible(run)
    check_success(run)
    check_restart(run, max_evals=budget)
    if run.result.success:
        sign = -1 if case.maximize else 1
        best = np.nanmin([np.inf, *sign * run.result.history.iterates["best_objective"]])
        assert sign * run.result.fun <= best + run.result.accuracy, "An earlier point was better."
    return run


def outlined(seed, indices, **fields):
    """A case of a kind that few draws give."""
    size = max(map(max, indices)) + 1
    plain = {
        "smooth": [True] * len(indices),
        **dict.fromkeys(["convex", "regularized", "maximize"], False),
        **{name: [] for name in ("constraints", "outputs", "formulas")},
        "bounds": ["none"] * size,
        "log": [False] * size,
        "hardship": None,
    }
    return generate(Outline(seed=seed, indices=list(map(np.array, indices)), **plain | fields))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=8)
@given(data=st.data(), digits=DIGITS)
def test_a_problem_that_can_be_met_ends_in_a_true_success(family, data, digits):
    case = data.draw(FAMILIES[family])
    result = honest(case, digits).result
    assert result.success, result.message
    # An accuracy so wide that anything is within it would promise nothing.
    size = sum(abs(term(result.x[term.index])["cost"]) + term.cost.level for term in case.terms)
    assert 0 < result.accuracy <= (1e-4 if digits is None and family != "kinked" else 0.05) * size


def test_slack_that_goes_without_a_call_does_not_keep_a_run_turning():
    def give_up(iterate):
        assert iterate.outer < 200

    case = outlined(
        159,
        [[1, 2], [0, 1]],
        units=[1e3, 1e3, 1e-4],
        cost_unit=1,
        bounds=["lower", "fixed", "none"],
        constraints=["tight"],
        outputs=["limit", "limit"],
        maximize=True,
        formulas=["cap"],
    )
    run = record(case, callback=give_up)
    assert run.result.success, run.result.message
    check_success(run)


# A sweep takes the blocks out of their ripple, and the steps come back to a worse one.
LED_ASTRAY = outlined(5, [[0], [0]], convex=True, units=[1e3], cost_unit=1e5, hardship="oscillating")


@pytest.mark.slow
@settings(max_examples=10)
@example(LED_ASTRAY)
@given(cases(hardship="oscillating", max_blocks=2))
def test_ripples_are_not_noise(case):
    result = honest(case).result
    assert result.status == "converged" and not result.noise, result.message


def declared_smooth(case):
    return replace(case, terms=tuple(replace(term, smooth=True) for term in case.terms))


def on_a_ridge(seed):
    """With these seeds the steps stop on a ridge, and only the audit shows it. Few drawn cases do that."""
    return outlined(
        seed,
        [[2, 1, 0], [0]],
        smooth=[False, False],
        units=[1.0, 1.0, 1e3],
        cost_unit=1e-4,
        bounds=["lower", "wide", "upper"],
        maximize=True,
    )


@pytest.mark.slow
@settings(max_examples=20)
@example(on_a_ridge(73), 6)
@example(on_a_ridge(84), 6)
@example(on_a_ridge(112), 6)
@given(cases(smooth=False, outputs=None, max_blocks=2), DIGITS)
def test_a_kink_that_is_not_declared_brings_no_false_success(case, digits):
    honest(declared_smooth(case), digits)


@pytest.mark.slow
@settings(max_examples=8)
@given(cases(smooth=False, convex=True, bounds=False, constraints=False, max_blocks=1))
def test_a_run_that_is_stuck_on_the_ridge_of_a_kink_is_no_success(case):
    result = record(declared_smooth(case), max_evals=250).result
    is_stuck = (np.abs(result.x - case.solution) > 0.01 * case.units).any()
    assert not (is_stuck and result.success), "A success on the ridge."


@settings(max_examples=10)
@given(cases(bounds=False, constraints=False, max_blocks=2), st.sampled_from([1e-6, 1e-4]))
def test_noise_that_is_not_stated_ends_in_a_true_success(case, share):
    def noisy(term):
        random = np.random.default_rng(term.index)
        return lambda x: term(x)["cost"] + share * term.cost.level * random.normal()

    run = record(case, wrap=noisy, max_evals=BUDGET)
    assert run.result.success, run.result.message
    check_success(run)


def out_of_reach(case, gap):
    """With one more limit, which the solution comes closest to. Also its output, and the least violation."""
    first, *others = case.terms
    bowl = replace(first.cost, slope=0 * first.cost.slope, heights=0 * first.cost.heights)
    least = gap * bowl.level
    case = replace(
        case,
        terms=(replace(first, outputs={"bowl": bowl}), *others),
        constraints={**case.constraints, "low": OutputConstraint({(0, "bowl"): 1}, ub=bowl.level - least)},
        optimum=None,
    )
    return case, bowl, least


@settings(max_examples=5)
@given(cases(max_blocks=2))
def test_a_limit_that_is_only_just_out_of_reach_is_reported(case):
    check_limits(record(out_of_reach(case, 1e-4)[0], max_evals=100))


@pytest.mark.slow
@settings(max_examples=10)
@given(cases(max_blocks=2), st.sampled_from([0.01, 1.0]), DIGITS)
def test_infeasible_comes_only_where_the_violation_is_least(case, gap, digits):
    case, bowl, least = out_of_reach(case, gap)
    result = honest(case, digits).result
    assert result.status == "infeasible", result.message
    assert bowl(result.x[case.terms[0].index]) - bowl.level <= 1e-3 * least + 1e-4 * bowl.level * bool(digits)
    assert result.violations["low"] == pytest.approx(least, rel=0.02)


@settings(max_examples=10)
@given(cases(hardship="infeasible start", outputs=True, formulas=None), st.integers(1, 6), DIGITS)
def test_a_run_that_is_cut_short_says_first_what_its_point_misses(case, budget, digits):
    run = record(case, digits=digits, max_evals=budget)
    check_limits(run)
    assume(run.result.violations)
    assert run.result.message.startswith("This point misses ") and np.isnan(run.result.accuracy)


@settings(max_examples=8)
@given(cases(hardship="infeasible start", outputs=True, bounds=False, max_blocks=2))
def test_the_best_objective_so_far_is_kept(case):
    run = record(case)
    bests = np.array([event.best for event in run.events if isinstance(event, Iterate)])
    np.testing.assert_array_equal(run.result.history.iterates["best_objective"], bests)
    assert bests[-1] == pytest.approx(run.result.fun, abs=run.result.accuracy)
    known = bests[np.isfinite(bests).argmax() :] * (-1 if case.maximize else 1)
    assert (np.diff(known) <= run.result.accuracy).all()
    assume(np.isnan(bests[0]))
