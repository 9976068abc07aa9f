"""Priors and predictions, against pyemu and against formulas worked out by hand."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Problem, ProblemError, Variable
from asyncdfo._cli.json_fields import result_fields
from tests.support import assert_same_run, calls_of

T, LATER = np.linspace(0.2, 3, 12), np.array([4.0, 5, 6])
Y = 5 * np.exp(-0.6 * T) + 0.3 + 0.05 * np.sin(7 * T)


def level(a, k, c, t):
    return a * np.exp(-k * t) + c


def lab(a, k, c):
    return {"y": level(a, k, c, T), "half": np.log(2) / k}


def future(a, k, c):
    return {"y": level(a, k, c, LATER), "y.at": LATER}


def slopes(a, k, c, t):
    return np.column_stack([np.exp(-k * t), -a * t * np.exp(-k * t), np.ones(t.size)])


def problem(predictions=None, ahead=future, **variables):
    predictions = {"curve": "future.y"} if predictions is None else predictions
    blocks = {"future": Block(ahead)} if "future" in str(predictions) else {}
    blocks["lab"] = Block(lab, observed={"y": {"value": Y, "sigma": 0.05}})
    variables = {"a": Variable(3, 0, 20), "k": Variable(1, 0.01, 9), "c": Variable(0, -5, 5)} | variables
    return Problem(variables, blocks, predictions=predictions)


@pytest.mark.slow
def test_errors_agree_with_pyemus_schur():
    import pyemu

    result = asyncdfo.solve(
        problem(
            {"last": "future.y[-1]", "half": "lab.half"},
            a=Variable(3, 0, 20, prior={"mean": 4.9, "sigma": 0.05}),
            k=Variable(1, 0.01, 9, log=True, prior={"mean": 0.5, "factor": 1.1}),
            c=Variable(0, -5, 5, prior={"mean": 0, "sigma": 0.1}),
        )
    )
    k, names, rows = result.x[1], ["a", "k", "c"], [f"y{n}" for n in range(12)]
    by_log = np.array([1, k, 1])
    jacobian = np.vstack([slopes(*result.x, np.append(T, 6)), [0, -np.log(2) / k**2, 0]]) * by_log
    schur = pyemu.Schur(
        jco=pyemu.Jco(jacobian, [*rows, "last", "half"], names),
        parcov=pyemu.Cov(np.array([[0.05], [np.log(1.1)], [0.1]]) ** 2, names, isdiagonal=True),
        obscov=pyemu.Cov(np.full((12, 1), 0.05**2), rows, isdiagonal=True),
        forecasts=["last", "half"],
        verbose=False,
    )
    assert result.stderr == pytest.approx(np.sqrt(schur.posterior_parameter.x.diagonal()) * by_log, rel=1e-3)
    ours = {name: each.stderr**2 for name, each in result.predictions.items()}
    assert ours == pytest.approx(schur.posterior_forecast, rel=1e-3)
    misses = np.array([result.x[0] - 4.9, np.log(k / 0.5), result.x[2]]) / [0.05, np.log(1.1), 0.1]
    assert result.fun == pytest.approx(result.residuals @ result.residuals + misses @ misses)


def test_a_square_in_the_objective_is_a_prior_whatever_the_factor_on_the_whole():
    stated = asyncdfo.solve(problem({}, c=Variable(0, -5, 5, prior={"mean": 0.2, "sigma": 0.001})))
    written = asyncdfo.solve(replace(problem({}), objective="0.5 * (lab.cost + ((c - 0.2) / 0.001)^2)"))
    assert 0.0009 < stated.stderr[2] < 0.001
    assert written.stderr == pytest.approx(stated.stderr, rel=1e-4) and not written.fit.note


def test_a_block_that_only_predictions_use_runs_after_the_fit_and_changes_no_call_of_it():
    plain, result = asyncdfo.solve(problem({})), asyncdfo.solve(problem())
    assert result.calls == {"future": 3 + 2, "lab": plain.calls["lab"] + 1}
    assert calls_of(plain)["lab"].items() <= calls_of(result)["lab"].items()
    curve, rows = result.predictions["curve"], slopes(*result.x, LATER)
    assert (curve.value, curve.at) == (pytest.approx(level(*result.x, LATER)), pytest.approx(LATER))
    assert curve.stderr**2 == pytest.approx((rows @ result.covariance @ rows.T).diagonal(), rel=1e-3)
    assert result.sensitivities["curve"]["k"] == pytest.approx(rows[:, 1], rel=1e-3)
    rows = slopes(*result.x, T)
    assert result.fit.comparisons[0].stderr ** 2 == pytest.approx(
        (rows @ result.covariance @ rows.T).diagonal(), rel=1e-3
    )
    assert not (curve.nonlinear or curve.note)


def test_printed_digits_lengthen_the_differences():
    def printed(a, k, c):
        return {"y": np.array([float(f"{each:.5g}") for each in level(a, k, c, LATER)])}

    exact, rough = (asyncdfo.solve(problem(ahead=each)).predictions["curve"] for each in (future, printed))
    assert rough.stderr == pytest.approx(exact.stderr, rel=0.02)


def test_a_prediction_that_bends_says_so():
    found = asyncdfo.solve(problem({"steep": "exp(40 * c)", "plain": "2 * c"})).predictions
    assert (found["steep"].nonlinear, found["plain"].nonlinear) == (True, False)
    assert "`vary`" in found["steep"].note


def test_only_what_the_data_determine_has_an_error():
    block = Block(lambda p, q: p * q * T, observed={"value": 2 * T + 0.1 * np.sin(7 * T), "sigma": 0.1})
    variables = {
        "p": Variable(1),
        "q": Variable(3),
        "idle": Variable(1),
        "known": Variable(0, prior={"mean": 1, "sigma": 2}),
    }
    formulas = {"product": "p * q", "sum": "p + q", "loose": "p * q + idle", "both": "p * q + known"}
    found = asyncdfo.solve(Problem(variables, {"m": block}, predictions=formulas)).predictions
    assert found["product"].stderr == pytest.approx(0.1 / np.linalg.norm(T), rel=1e-3)
    assert found["both"].stderr == pytest.approx(np.hypot(2, found["product"].stderr), rel=1e-5)
    assert np.isnan(found["sum"].stderr) and "not determined" in found["sum"].note
    assert np.isnan(found["loose"].stderr) and "idle" in found["loose"].note


@pytest.mark.parametrize(
    ("formula", "ahead", "said"),
    [
        ("future.y", lambda a: 1 / 0, "gave no value"),
        ("future.why", future, "no output 'why'"),
        ("log(-future.y[0])", future, "logarithm"),
    ],
)
def test_a_prediction_without_a_value_does_not_cost_the_fit(formula, ahead, said):
    result = asyncdfo.solve(problem({"p": formula, "q": "2 * k"}, ahead))
    assert result.success and result.predictions["q"].stderr == pytest.approx(2 * result.stderr[1])
    assert np.isnan(result.predictions["p"].value) and said in result.predictions["p"].note


def test_a_case_that_is_held_out_is_called_once():
    def batch(k, charge):
        return charge * np.exp(-k * T)

    cases = {
        "later": {"charge": 2, "observed": {"value": 2 * np.exp(-T) + 0.1, "validation": True}},
        "first": {"charge": 1, "observed": np.exp(-T)},
    }
    result = asyncdfo.solve(Problem({"k": Variable(2)}, {"batch": Block(batch, cases=cases)}))
    assert result.calls["batch.later"] == 1 and result.fun == pytest.approx(0, abs=1e-12)
    assert result.fit.validation[0].residuals == pytest.approx(np.full(12, -0.1), rel=1e-4)


def test_the_folder_holds_them_and_a_spent_budget_resumes(tmp_path):
    whole = asyncdfo.solve(problem(), folder=tmp_path / "whole")
    fields = json.loads(json.dumps(result_fields(asyncdfo.load(tmp_path / "whole"), Path()), allow_nan=False))
    assert fields["predictions"]["curve"]["stderr"] == whole.predictions["curve"].stderr.tolist()
    assert fields["sensitivities"]["curve"]["k"] == whole.sensitivities["curve"]["k"].tolist()
    assert_same_run(asyncdfo.resume(tmp_path / "whole", problem()), whole)
    cut = asyncdfo.solve(problem(), folder=tmp_path / "cut", max_evals=whole.calls["lab"] - 3)
    assert "provisional" in cut.predictions["curve"].note
    assert cut.predictions["curve"].stderr == pytest.approx(whole.predictions["curve"].stderr, rel=0.1)
    resumed = asyncdfo.resume(tmp_path / "cut", problem(), max_evals=200)
    assert resumed.predictions["curve"].stderr == pytest.approx(whole.predictions["curve"].stderr, rel=1e-4)
    with pytest.raises(asyncdfo.AsyncDFOError, match="the prediction 'curve' changed"):
        asyncdfo.resume(tmp_path / "cut", problem({"curve": "2 * future.y"}))


def test_a_cost_that_is_left_out_is_pointed_out():
    result = asyncdfo.solve(problem(ahead=lambda a, k, c: future(a, k, c) | {"cost": a}))
    assert result.fun == pytest.approx(result.outputs["lab"]["cost"])
    assert "leaves out the cost of future" in " ".join(result.history.notices)


def test_one_point_has_predictions_and_priors():
    point = asyncdfo.evaluate(problem(k=Variable(1, 0.01, 9, prior={"mean": 2, "sigma": 0.5})))
    assert point.predictions["curve"].value == pytest.approx(level(3, 1, 0, LATER))
    assert point.fun == pytest.approx(point.outputs["lab"]["cost"] + 4)


@pytest.mark.parametrize(
    ("prior", "said"),
    [
        ({"mean": 12, "sigma": 1}, "the mean 12, which is outside the bounds 0.01 and 9"),
        ({"mean": 1, "std": 1}, "Did you mean 'sigma'"),
        ({"mean": 1}, "either 'sigma' or 'factor'"),
        ({"mean": 1, "sigma": 0}, "must be above 0"),
        ({"mean": 1, "factor": 2}, "needs log = true"),
        (0.2, "Write it as"),
    ],
)
def test_bad_priors(prior, said):
    with pytest.raises(ProblemError, match=said):
        asyncdfo.solve(problem(k=Variable(1, 0.01, 9, prior=prior)))


@pytest.mark.parametrize(
    ("predictions", "said"),
    [({"p": "kk"}, "Did you mean 'k'"), ({"objective": "k"}, "same name"), ({"p": 1}, "text")],
)
def test_bad_predictions(predictions, said):
    with pytest.raises(ProblemError, match=said):
        asyncdfo.solve(problem(predictions))


def test_rough_slopes_give_no_errors_rather_than_wrong_ones():
    def printed(a, k, c):
        return [float(f"{each:.3g}") for each in level(a, k, c, T)]

    rough = replace(problem({}), blocks={"lab": Block(printed, observed={"value": Y, "sigma": 0.05})})
    stderr, exact = asyncdfo.solve(rough).stderr, asyncdfo.solve(problem({})).stderr
    assert not (abs(stderr / exact - 1) > 0.25).any()


def test_errors_and_predictions_pass_through_links():
    blocks = {
        "rate": Block(lambda k: {"decay": np.exp(-k * T), "later": np.exp(-k * LATER)}),
        "lab": Block(
            lambda a, c, decay: a * decay + c,
            links={"decay": "rate.decay"},
            observed={"value": Y, "sigma": 0.05},
        ),
        "future": Block(lambda a, c, later: {"y": a * later + c}, links={"later": "rate.later"}),
    }
    plain = problem(c=Variable(0, -5, 5, prior={"mean": 0, "sigma": 0.1}))
    for options in ({}, {"target_misfit": 15}):
        linked, whole = (asyncdfo.solve(each, **options) for each in (replace(plain, blocks=blocks), plain))
        assert linked.success and linked.stderr == pytest.approx(whole.stderr, rel=0.01)
        assert linked.predictions["curve"].stderr == pytest.approx(
            whole.predictions["curve"].stderr, rel=0.01
        )
        assert linked.calls["future"] <= 3 + 2
