"""Regularizers, against solutions known in closed form."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from asyncdfo import L1, Box, MatrixProblem, NonNegative, Prox, Ridge, minimize, solve
from examples.lasso import lasso

TARGET = np.array([3.0, -2.0, 0.4, -0.1])


def half(u):
    """Two of these add up to ½‖u − TARGET‖² and a constant, so the solution is the prox at TARGET."""
    return float(np.sum((u - TARGET) ** 2) / 4)


TERMS = [(half, range(4)), (half, range(4))]


def soft(v, step):
    return v - np.clip(v, -step, step)


OWN_L1 = Prox(lambda x: np.abs(x).sum(), soft)
GROUP = Prox(np.linalg.norm, lambda v, step: v * (1 - step / max(np.linalg.norm(v), step)))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["default", "published"])
def test_a_consensus_lasso_has_exact_zeros(preset):
    result = minimize(TERMS, np.ones(4), regularizers=L1(1.0), preset=preset)
    assert result.x[:2] == pytest.approx([2, -1], abs=1e-3) and result.x[2:].tolist() == [0, 0]


def test_the_lasso_example_matches_the_pooled_fit():
    sites = lasso.make_sites()
    result, pooled = lasso.fit(sites), lasso.fit_pooled(sites)
    assert result.success and result.x == pytest.approx(pooled, abs=1e-5)
    assert ((result.x == 0) == (pooled == 0)).all() and (pooled == 0).sum() == 5
    errors = sum(lasso.squared_error(*site, pooled) for site in sites)
    assert result.fun == pytest.approx(errors + lasso.WEIGHT * np.abs(pooled).sum(), rel=1e-7)


@pytest.mark.parametrize(
    ("regularizers", "solution"),
    [
        (Ridge(1.0), TARGET / 2),
        ([L1(1.0), Ridge(1.0)], [1, -0.5, 0, 0]),
        ([(L1(1.0), [0, 3])], [2, -2, 0.4, 0]),
        ([L1(1.0), NonNegative()], [2, 0, 0, 0]),
        (Box(-1, [2, 2, 0, 2]), [2, -1, 0, -0.1]),
        (OWN_L1, [2, -1, 0, 0]),
        (GROUP, GROUP.prox(TARGET, 1.0)),
        ((GROUP, [2, 3]), [3, -2, 0, 0]),
    ],
)
@pytest.mark.parametrize("start", [np.ones(4), np.array([30, 0.5, 4, -2])], ids=["one scale", "mixed scales"])
def test_the_solution_is_the_prox(regularizers, solution, start):
    result = minimize(TERMS, start, regularizers=regularizers)
    assert result.success and result.x == pytest.approx(solution, abs=1e-3)


def test_a_regularizer_lowers_a_profit():
    result = minimize([(lambda u: -half(u), range(4))] * 2, np.ones(4), regularizers=L1(1.0), maximize=True)
    assert result.x == pytest.approx([2, -1, 0, 0], abs=1e-4)
    assert result.fun == pytest.approx(-2 * half(result.x) - 3, abs=1e-4)


@pytest.mark.parametrize("regularizer", [L1(1.0), OWN_L1], ids=["built in", "own"])
def test_beside_a_linear_constraint(regularizer):
    # With a price of 0.25, the solution is the soft threshold of TARGET + 0.25.
    result = minimize(
        TERMS, np.ones(4), constraints=LinearConstraint(np.ones(4), 1.5, 1.5), regularizers=regularizer
    )
    assert result.success and result.x == pytest.approx([2.25, -0.75, 0, 0], abs=1e-4)
    assert result.x.sum() == pytest.approx(1.5, abs=1e-7)
    assert result.prices["constraint0"] == pytest.approx([0.25], abs=1e-3)
    assert regularizer is OWN_L1 or result.x[2:].tolist() == [0, 0]


@pytest.mark.parametrize("regularizer", [L1(1.0), OWN_L1], ids=["built in", "own"])
def test_a_fixed_variable_is_held_and_charged(regularizer):
    result = minimize(TERMS, np.ones(4), bounds=[(1, 1)] + [(None, None)] * 3, regularizers=regularizer)
    assert result.x[0] == 1 and result.x == pytest.approx([1, -1, 0, 0], abs=1e-4)
    assert result.fun == pytest.approx(2 * half(result.x) + 2, abs=1e-3)


def test_a_lasso_stated_by_matrices():
    eye, zero = np.eye(4), np.zeros((4, 4))
    A, B = [np.vstack([eye, zero]), np.vstack([zero, eye])], -np.vstack([eye, eye])
    result = solve(MatrixProblem([half, half], A, B, g=L1(1.0)))
    assert result.xbar[:2] == pytest.approx([2, -1], abs=1e-4) and result.xbar[2:].tolist() == [0, 0]
    assert result.multipliers == pytest.approx(np.tile(TARGET - result.xbar, 2) / 2, abs=1e-3)
