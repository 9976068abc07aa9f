"""Runs of problems with links: their answers, their calls, and their early ends."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

import asyncdfo
from asyncdfo import Block, Problem, RunFolderError, SimulatorError, Status, Variable, evaluate, solve
from asyncdfo._report.page import render
from asyncdfo._report.terminal import reminder
from asyncdfo.events import CallFinished, CallStarted, Iterate
from tests.links.support import SELLAR_BEST, chain, field_loop, fused, heater, mixer, plate, sellar
from tests.support import Log, assert_no_point_twice, assert_same_run

CHAIN_BEST = minimize(lambda x: fused(*x), [0.5] * 3, tol=1e-12).fun


def test_ties_stay_out_of_the_variables_and_the_limits():
    log = Log()
    result = solve(sellar(), on_event=log)
    assert result.success and result.fun == pytest.approx(SELLAR_BEST, abs=1e-5)
    assert list(result.variables) == ["z1", "z2", "x"] and result.history.x.shape[1] == result.x.size == 3
    assert set(result.constraints) == set(result.prices) == {"low", "high"}
    assert result.prices["low"] == pytest.approx(0.9868, rel=1e-2)
    assert all(link.tied and link.agrees for link in result.links.values()) and len(result.links) == 2
    assert result.links["second.y1"].value == pytest.approx(3.16, abs=1e-5)
    assert {each.x.size for each in log.of(Iterate)} == {3} and "link " not in str(result)


def test_a_tie_stays_within_the_bounds_of_its_link():
    problem = replace(sellar(y1={"from": "first.y1", "lower": 3.16}), constraints={})
    result = solve(problem)
    assert result.success and result.fun == pytest.approx(SELLAR_BEST, abs=1e-5)
    assert min(call.inputs["y1"] for call in result.history.calls("second")) >= 3.16


def test_a_wide_stream_is_what_its_source_gave_and_that_runs_once_for_each_point():
    result = solve(chain())
    assert result.success and result.fun == pytest.approx(CHAIN_BEST, abs=1e-7)
    given = {call.outputs["profile"].tobytes() for call in result.history.calls("heater")}
    assert {call.inputs["profile"].tobytes() for call in result.history.calls("mixer")} <= given
    assert_no_point_twice(result)
    assert result.nfev.max() <= 1.3 * solve(replace(chain(), blocks={"both": fused})).nfev.max()


def test_a_source_whose_variables_are_fixed_runs_once():
    problem = chain()
    result = solve(
        replace(problem, variables={**problem.variables, **dict.fromkeys("ab", Variable(1, 1, 1))})
    )
    assert result.success and result.calls["heater"] == 1 < result.calls["mixer"]


def test_a_source_that_nothing_else_uses_makes_no_call_of_its_own():
    result = solve(chain(up=lambda a, b: {"profile": heater(a, b)["profile"]}))
    assert result.success and result.calls["heater"] < result.calls["mixer"]
    assert np.array_equal(result.outputs["heater"]["profile"], result.links["mixer.profile"].value)
    assert not result.history.notices


def test_a_wide_loop_reaches_the_answer_of_the_converged_system():
    result = solve(field_loop())
    assert result.success and result.links["load.sag"].mismatch < 1e-6

    def system(x):
        sag = np.zeros(80)
        for _ in range(80):
            sag = (
                np.cumsum(x[0] * (1 + (s := np.linspace(0, 1, 80))) + 0.8 * np.tanh(sag.mean()) * s)
                / 80
                / x[1]
            )
        return 1.5 - sag[-1]

    limit = {"type": "ineq", "fun": system}
    best = minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [1, 2],
        bounds=[(0.1, 3), (0.5, 4)],
        constraints=limit,
        tol=1e-12,
    ).fun
    assert result.fun == pytest.approx(best, abs=1e-5)


def test_a_run_that_is_out_of_calls_ends_with_a_consistent_design_that_meets_the_limits():
    results = {budget: solve(sellar(), max_evals=budget) for budget in range(8, 14)}
    assert all(result.nfev.max() <= budget for budget, result in results.items())
    designs = [result for result in results.values() if result.is_consistent and not result.violations]
    assert len(designs) >= 5, "four closing calls should nearly always suffice here"
    for result in designs:
        truth = evaluate(sellar(), result.variables)
        assert result.fun == pytest.approx(truth.fun, rel=1e-5) and truth.constraints["low"].margin > -1e-5


def test_a_run_that_its_callback_stops_is_closed_too():
    def stop(iterate):
        if iterate.nit >= 2:
            raise StopIteration

    result = solve(sellar(), callback=stop)
    assert result.status is Status.STOPPED and result.is_consistent
    assert result.fun == pytest.approx(evaluate(sellar(), result.variables).fun, rel=1e-5)


@pytest.mark.parametrize("problem", [sellar(), field_loop()], ids=["tied", "wide"])
def test_with_too_few_calls_the_result_says_that_it_is_not_consistent(problem):
    result = solve(problem, max_evals=2)
    assert result.status is Status.MAX_EVALS and not result.is_consistent and result.nfev.max() <= 2
    assert "not yet a consistent design" in result.message and "It meets" not in str(result)


def test_a_failure_upstream_is_its_own():
    def brittle(a, b):
        if b > 1:
            raise ValueError("the mesh is tangled")
        return {"profile": heater(a, b)["profile"]}

    result = solve(chain(up=brittle), max_evals=150)
    assert result.failures["heater"] > 0 == result.failures["mixer"] and result.variables["b"] <= 1
    assert "'mixer' fail" not in result.message and "'mixer' now fails" not in result.message


def test_a_source_that_breaks_down_is_named_in_the_verdict():
    calls = []

    def tiring(a, b):
        calls.append(a)
        assert len(calls) < 6, "no licence"
        return {"profile": heater(a, b)["profile"]}

    result = solve(chain(up=tiring))
    assert not result.success and "'heater'" in result.message and "'mixer'" not in result.message


def test_a_source_that_fails_at_the_start_is_named_and_retried():
    with pytest.raises(
        SimulatorError, match=r"Block 'heater' gave no value at the start, nor next to it \(6"
    ):
        solve(chain(up=lambda a, b: 1 / 0, retries=1))
    result = solve(chain(up=lambda a, b: heater(a, b) if a != 0.5 else 1 / 0))
    assert result.success and "begins at another point" in result.history.notices[0]


def test_a_wide_link_outside_its_bounds_keeps_its_block_from_being_called():
    result = solve(chain(link={"from": "heater.profile", "upper": 1.2}), max_evals=120)
    assert max(call.inputs["profile"].max() for call in result.history.calls("mixer")) <= 1.2
    assert result.failures == {"heater": 0, "mixer": 0} and result.fun < fused(0.5, 0.5, 0.5)


def test_discrete_variables_reach_through_links():
    blocks = {
        "column": lambda trays, metal: {
            "heat": 60 / trays,
            "cost": trays * {"steel": 1 / 0.99, "alloy": 2 / 0.99}[metal],
        },
        "boiler": Block(lambda heat, p: heat * (1 + (p - 1) ** 2), links={"heat": "column.heat"}),
    }
    variables = {
        "trays": Variable(3, 2, 20, integer=True),
        "metal": Variable("alloy", choices=["steel", "alloy"]),
        "p": Variable(2, 0, 3),
    }
    result = solve(Problem(variables, blocks))
    assert result.success and result.variables == {
        "trays": 8,
        "metal": "steel",
        "p": pytest.approx(1, abs=1e-3),
    }


def test_a_fit_through_a_link_has_the_errors_of_the_fused_model():
    times = np.linspace(0, 2, 12)
    observed = {"y": {"value": 3 * np.exp(-1.5 * times) + 0.01 * np.cos(40 * times), "sigma": 0.01}}
    variables = {"k": Variable(1, 0, 5), "q": Variable(1, 0, 5), "amount": Variable(1, 0, 5)}
    variables["q"] = Variable(1, 1, 1)

    def decay(amount, rate):
        return {"y": amount * np.exp(-rate * times)}

    blocks = {
        "law": lambda k, q: {"rate": k * k * q},
        "lab": Block(decay, links={"rate": "law.rate"}, observed=observed),
    }
    linked = solve(Problem(variables, blocks))
    whole = solve(
        Problem(variables, {"lab": Block(lambda k, q, amount: decay(amount, k * k * q), observed=observed)})
    )
    assert linked.success and linked.x == pytest.approx(whole.x, rel=1e-5)
    assert linked.stderr == pytest.approx(whole.stderr, rel=1e-2, nan_ok=True)


@pytest.mark.slow
def test_a_global_search_works_through_a_link():
    blocks = {
        "up": lambda a: {"y": np.full(5, a)},
        "down": Block(lambda y: float(np.mean(y**2 - 8 * np.cos(3 * y))), links={"y": "up.y"}),
    }
    result = solve(Problem({"a": Variable(4, -5, 6)}, blocks), search="global", max_evals=50)
    assert result.fun == pytest.approx(-8, abs=1e-4) and result.nfev.max() <= 50


PROBLEMS = pytest.mark.parametrize(
    "problem", [sellar(), chain(), field_loop()], ids=["tied", "chain", "wide"]
)


@pytest.mark.slow
@PROBLEMS
def test_a_resumed_run_makes_the_calls_of_an_unbroken_one(problem, tmp_path):
    reference = solve(problem, folder=tmp_path / "whole")
    lines = (tmp_path / "whole/journal.jsonl").read_text().splitlines(keepends=True)
    calls = [place for place, line in enumerate(lines) if line.startswith('{"type":"call"')]
    for kept in [1] * (len(calls) < 60) + [len(calls) // 2]:
        (folder := tmp_path / str(kept)).mkdir()
        (folder / "journal.jsonl").write_text("".join(lines[: calls[kept]]))
        log = Log()
        assert_same_run(asyncdfo.resume(folder, problem, on_event=log), reference)
        assert len(log.fresh()) == len(calls) - kept


@pytest.mark.slow
@PROBLEMS
def test_a_run_goes_on_with_a_raised_budget(problem, tmp_path):
    assert solve(problem, folder=tmp_path, max_evals=11).status is Status.MAX_EVALS
    result = asyncdfo.resume(tmp_path, problem, max_evals=400)
    assert result.success and result.fun == pytest.approx(solve(problem).fun, abs=1e-5)
    assert_no_point_twice(result)


def test_a_changed_link_is_noticed_and_the_calls_still_hold(tmp_path):
    solve(chain(), folder=tmp_path, max_evals=12)
    doubled = chain(link="2 * heater.profile")
    with pytest.raises(RunFolderError, match=r"the link 'mixer.profile' changed"):
        asyncdfo.resume(tmp_path, doubled)
    result = asyncdfo.resume(tmp_path, doubled, on_change="keep", max_evals=200)
    assert result.success and result.fun == pytest.approx(solve(doubled).fun, abs=1e-6)
    assert_no_point_twice(result)


@PROBLEMS
def test_reuse_saves_calls(problem, tmp_path):
    earlier = solve(problem, folder=tmp_path)
    tighter = replace(
        problem, constraints={**problem.constraints, "idle": f"{next(iter(problem.variables))} <= 9"}
    )
    result = solve(tighter, reuse=tmp_path)
    assert result.success and result.fun == pytest.approx(earlier.fun, abs=1e-5)
    assert result.nfev.sum() < earlier.nfev.sum()


def test_a_run_reuses_the_pass_of_evaluate(tmp_path):
    evaluate(chain(), folder=tmp_path)
    log = Log()
    solve(chain(), reuse=tmp_path, on_event=log, max_evals=6)
    assert all(call.inputs != {"a": 0.5, "b": 0.5} for call in log.of(CallFinished) if call.block == "heater")


def test_a_curve_follows_a_limit_through_links():
    curve = asyncdfo.vary(sellar(), "low", [3.16, 4.0])
    assert [each.outputs["first"]["y1"] for each in curve.points] == pytest.approx([3.16, 4.0], abs=1e-5)


def test_the_report_draws_the_system_and_keeps_names_as_text():
    blocks = {"heater": Block(heater), "<b>mixer": Block(mixer, links={"profile": "heater.profile"})}
    result = solve(replace(chain(), blocks=blocks), max_evals=5)
    page = render(result, "run")
    drawing = page[page.index('id="system"') : page.index('id="progress"')]
    assert "&lt;b&gt;mixer" in drawing and "<b>" not in drawing
    assert drawing.count("<rect") == 2 and ">profile<" in drawing and f"{result.nfev[1]} calls, " in drawing


@pytest.mark.parametrize("problem", [sellar(), field_loop()], ids=["tied", "wide"])
def test_sensitivities_are_those_of_the_converged_system(problem):
    result = solve(problem)
    for name, value in result.variables.items():
        here, moved = (evaluate(problem, {**result.variables, name: value + step}) for step in (0, 1e-4))
        slopes = {"objective": (moved.fun - here.fun) / 1e-4}
        slopes |= {
            key: (each.value - here.constraints[key].value) / 1e-4 for key, each in moved.constraints.items()
        }
        found = {key: each[name] for key, each in result.sensitivities.items()}
        assert found == pytest.approx(slopes, rel=2e-2, abs=2e-3)


def test_a_block_that_only_a_prediction_uses_runs_after_the_search():
    future = Block(lambda y1: {"twice": 2 * y1}, links={"y1": "first.y1"})
    problem = replace(sellar(), objective="first.cost + second.cost", predictions={"later": "future.twice"})
    log = Log()
    result = solve(replace(problem, blocks={**problem.blocks, "future": future}), on_event=log)
    assert result.success and result.predictions["later"].value == pytest.approx(6.32, abs=1e-4)
    assert result.sensitivities["later"]["x"] == pytest.approx(2 * result.sensitivities["low"]["x"], rel=1e-2)
    first = next(place for place, each in enumerate(log) if getattr(each, "block", "") == "future")
    assert not any(isinstance(each, Iterate) for each in log[first:])


def test_a_wide_loop_with_stated_noise_still_leads_to_the_answer():
    random, problem = np.random.default_rng(0), field_loop()

    def noisy(t, load):
        outputs = plate(t, load)
        return outputs | {"sag": outputs["sag"] + 1e-5 * random.normal(size=80)}

    block = replace(problem.blocks["plate"], simulator=noisy, noise={"sag": 1e-5})
    result = solve(replace(problem, blocks={**problem.blocks, "plate": block}), max_evals=120)
    assert result.is_consistent and result.fun == pytest.approx(2.31691, abs=2e-2)


def test_a_loop_with_no_steady_state_is_no_success():
    block = Block(lambda a, u: {"y": u + a, "cost": a * a}, links={"u": {"from": "unit.y", "start": 1}})
    result = solve(Problem({"a": Variable(1, 0.5, 2)}, {"unit": block}), max_evals=100)
    assert not result.success and not result.is_consistent


@pytest.mark.parametrize("batch", [1, 2])
def test_a_source_runs_no_more_calls_at_once_than_the_batch(batch):
    """The two blocks behind it sample different points of it. It may keep a model between its calls."""
    blocks = {
        "heater": Block(heater),
        "mixer": Block(mixer, links={"profile": "heater.profile"}),
        "other": Block(lambda profile, e: mixer(2 * profile, e) ** 2, links={"profile": "heater.profile"}),
    }
    log, running, most = Log(), 0, 0
    solve(
        Problem(dict.fromkeys("deab", Variable(0.5, -3, 3)), blocks), on_event=log, batch=batch, max_evals=40
    )
    for event in (each for each in log if getattr(each, "block", "") == "heater"):
        running += isinstance(event, CallStarted) - isinstance(event, CallFinished)
        most = max(most, running)
    assert most == batch


def test_the_last_line_and_the_chart_of_progress_tell_links_from_limits():
    assert reminder(solve(sellar(), max_evals=2)).plain.endswith("Its links disagree.")
    assert "whose links agree came after" in render(solve(sellar()), "run")
