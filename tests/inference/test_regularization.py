"""The weight of the priors, against the closed form for a linear model."""

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Problem, ProblemError, Variable
from tests.support import assert_no_point_twice, assert_same_run

DESIGN = np.random.default_rng(0).normal(size=(9, 4))
Y = DESIGN @ [1, -2, 3, 0.5] + np.sin(np.arange(9))
LEAST = np.linalg.lstsq(DESIGN, Y)[1][0]


def problem(prior={"mean": 0, "sigma": 1}):  # noqa: B006
    blocks = {
        "later": Block(lambda w: w.sum()),
        "m": Block(lambda w: DESIGN @ w, observed={"value": Y, "sigma": 1}),
    }
    return Problem({"w": Variable(np.ones(4), prior=prior)}, blocks, predictions={"total": "later.cost"})


@pytest.mark.slow
def test_the_misfit_meets_its_target_and_the_errors_are_those_of_that_weight(tmp_path):
    result = asyncdfo.solve(problem(), target_misfit=20, folder=tmp_path / "whole")
    assert result.success and result.outputs["m"]["cost"] == pytest.approx(20, rel=0.02)
    weight = asyncdfo.load(tmp_path / "whole").fit.prior_weight
    covariance = np.linalg.inv(DESIGN.T @ DESIGN + weight * np.eye(4))
    assert result.x == pytest.approx(covariance @ DESIGN.T @ Y, abs=1e-4)
    assert result.predictions["total"].stderr ** 2 == pytest.approx(covariance.sum(), rel=1e-3)
    assert result.fun == pytest.approx(asyncdfo.solve(problem(), prior_weight=weight).fun)
    assert_no_point_twice(result)
    asyncdfo.solve(problem(), target_misfit=20, folder=tmp_path / "cut", max_evals=result.calls["m"] - 6)
    resumed = asyncdfo.resume(tmp_path / "cut", problem(), max_evals=500)
    assert resumed.x == pytest.approx(result.x, abs=1e-4)
    assert_same_run(asyncdfo.resume(tmp_path / "whole", problem()), result)


@pytest.mark.parametrize(("target", "reached"), [(1e-10, LEAST), (1e6, Y @ Y)])
def test_a_target_out_of_reach_is_approached_and_pointed_out(target, reached):
    result = asyncdfo.solve(problem(), target_misfit=target)
    assert result.outputs["m"]["cost"] == pytest.approx(reached, rel=0.05)
    assert "No weight brings it much nearer" in result.message


def test_a_target_needs_priors():
    with pytest.raises(ProblemError, match="weighs priors against measurements"):
        asyncdfo.solve(problem(None), target_misfit=20)
