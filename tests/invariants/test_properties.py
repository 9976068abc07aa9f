"""The invariants of the method, and its answers, on generated problems."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncdfo.events import Iterate
from asyncdfo.testing import cases, check_gate, check_invariants, check_repeatable, delays, record
from examples.testing import test_adapter as example


def checked(case, **options):
    def stop(iterate):
        """A broken solver may never end by itself."""
        if iterate.nit > 300:
            raise StopIteration

    run = record(case, callback=stop, **options)
    check_invariants(run)
    return run


def assert_solved(run, accuracy):
    case, result = run.case, run.result
    assert result.success, result.message
    size = sum(abs(term(case.solution[term.index])["cost"]) for term in case.terms)
    assert result.fun == pytest.approx(case.objective(result.x), abs=1e-9 * size)
    if case.optimum is not None:
        assert result.fun == pytest.approx(case.optimum, abs=accuracy * size)


@settings(max_examples=30)
@given(cases(regularized=None))
def test_smooth_problems(case):
    assert_solved(checked(case), 1e-6)


@settings(max_examples=8)
@given(cases(outputs=None, regularized=None, max_blocks=3))
def test_the_published_preset(case):
    kinds = {
        event.kind
        for event in checked(case, preset="published", max_evals=50).events
        if isinstance(event, Iterate)
    }
    assert "joint" not in kinds


@settings(max_examples=15)
@given(cases(outputs=True))
def test_coupled_outputs(case):
    assert_solved(checked(case), 1e-5)


@settings(max_examples=10)
@given(cases(outputs=None, max_blocks=2), st.sampled_from([4, 6]))
def test_few_digits_are_a_true_reason_at_the_gate(case, digits):
    check_gate(record(case, digits=digits, max_evals=300))


@pytest.mark.slow
@settings(max_examples=15)
@given(cases(smooth=False, outputs=None, regularized=None, max_blocks=3))
def test_kinks(case):
    assert_solved(checked(case), 1e-3)


@settings(max_examples=15)
@given(cases(formulas=True, log=None, outputs=None, regularized=None, max_blocks=2))
def test_formulas(case):
    assert_solved(checked(case), 1e-5)


@settings(max_examples=8)
@given(cases(log=True, convex=True, outputs=None, regularized=None, max_blocks=2))
def test_convex_problems_on_log_scales(case):
    assert_solved(checked(case), 1e-5)


@settings(max_examples=4)
@given(cases(formulas=True, log=None, max_blocks=2))
def test_formulas_in_the_sweeps_of_the_published_preset(case):
    checked(case, preset="published", max_evals=30)


@settings(max_examples=15)
@given(st.data(), st.sampled_from(["ill-conditioned", "oscillating", "infeasible start"]))
def test_hard_problems(data, hardship):
    assert_solved(checked(data.draw(cases(hardship=hardship, outputs=None, max_blocks=2))), 1e-4)


@pytest.mark.slow
@settings(max_examples=10)
@given(cases(outputs=None), delays(), st.sampled_from([1, 2, 4]), st.sampled_from([None, 1, 2]))
def test_timing_and_workers_change_no_call(case, waits, batch, workers):
    check_repeatable(checked(case, batch=batch), checked(case, batch=batch, delays=waits, workers=workers))


@settings(max_examples=5)
@given(cases(smooth=False, max_blocks=3), delays(), st.sampled_from(["default", "published"]))
def test_the_search_at_kinks_is_seeded(case, waits, preset):
    options = {"preset": preset, "max_evals": 40}
    check_repeatable(checked(case, **options), checked(case, delays=waits, **options))


@settings(max_examples=15)
@given(cases(outputs=None), st.integers(1, 25), st.sampled_from([1, 3]))
def test_any_budget_is_kept(case, budget, batch):
    assert checked(case, max_evals=budget, batch=batch).result.nfev.max() <= budget


@settings(max_examples=25)
@given(cases(outputs=None), st.integers(0, 100))
def test_the_generated_gradients_and_lipschitz_constants_are_true(case, seed):
    random = np.random.default_rng(seed)
    for term in case.terms:
        scale = np.abs(case.solution[term.index])
        one, other = case.solution[term.index] + scale * random.normal(size=(2, scale.size))
        for curve in (term.cost, *term.outputs.values()):
            slopes = [(curve(one + step) - curve(one - step)) / 2e-5 for step in 1e-5 * np.diag(scale)]
            assert curve.gradient(one) * scale == pytest.approx(slopes, rel=1e-5, abs=1e-7 * curve.level)
            change = np.linalg.norm((curve.gradient(one) - curve.gradient(other)) * scale)
            assert change <= curve.lipschitz(scale) * np.linalg.norm((one - other) / scale) * (1 + 1e-9)


@pytest.mark.slow
def test_the_example_of_testing_an_adapter():
    example.test_the_adapter_keeps_the_invariants_and_reaches_the_optimum()
    example.test_timing_changes_no_call()


def test_only_the_testing_module_needs_hypothesis():
    script = """
import sys
sys.modules["hypothesis"] = None
from asyncdfo import *
print(minimize([(lambda u: u @ u, [0])], [1.0]).status)
import asyncdfo.testing
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "converged\n" and "pip install hypothesis" in done.stderr
