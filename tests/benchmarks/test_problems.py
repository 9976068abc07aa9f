"""Every stated best value, checked by SciPy on the whole problem with accurate derivatives."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from benchmarks import problems
from benchmarks.problems.flowsheet import Row
from benchmarks.problems.kinked import MAXIMA

CLEAN = (
    problems.SMOOTH
    + problems.CONSTRAINED
    + problems.MORE_SMOOTH
    + problems.MORE_CONSTRAINED
    + problems.SINGLE
)
TIGHT = {"ftol": 1e-13, "maxiter": 1000}


def name(task):
    return task.name


def gradient(case, x, scale):
    total = np.zeros(len(x))
    for function, indices in case.terms:
        for index, step in zip(indices, np.diag(1e-6 * scale[indices]), strict=True):
            total[index] += (function(x[indices] + step) - function(x[indices] - step)) / 2e-6
    return total


@pytest.mark.slow
@pytest.mark.parametrize("case", CLEAN, ids=name)
def test_the_best_value_of_a_smooth_problem(case):
    lower, upper = case.box()
    scale = case.x0 if case.name == "scales" else np.ones(len(lower))
    found = minimize(
        lambda point: case.objective(point * scale),
        case.x0 / scale,
        jac=lambda point: gradient(case, point * scale, scale),
        bounds=Bounds(lower / scale, upper / scale),
        constraints=[LinearConstraint(rows.A * scale, rows.lb, rows.ub) for rows in case.constraints],
        method="SLSQP" if case.constraints else "L-BFGS-B",
        options=TIGHT if case.constraints else TIGHT | {"gtol": 1e-9},
    )
    assert found.fun == pytest.approx(case.best, abs=1e-8)
    assert case.solved(found.x * scale)
    assert not case.solved(case.x0)


@pytest.mark.parametrize("maxima", MAXIMA, ids=name)
def test_the_best_value_of_a_nonsmooth_problem(maxima):
    n = len(maxima.x0)

    def headroom(z):
        summands = zip(z[n:], maxima.summands, strict=True)
        return [top - value for top, (branches, taken) in summands for value in branches(*z[list(taken)])]

    start = np.append(maxima.x0, np.full(len(maxima.summands), 50.0))
    above = NonlinearConstraint(headroom, 0, np.inf)
    found = minimize(lambda z: z[n:].sum(), start, constraints=above, method="SLSQP", options={"ftol": 1e-9})
    assert maxima.case().objective(found.x[:n]) == pytest.approx(maxima.best, abs=1e-6)


@pytest.mark.filterwarnings("ignore:Equality and inequality constraints")
@pytest.mark.parametrize("sheet", problems.FLOWSHEETS, ids=name)
def test_the_best_value_of_a_flowsheet(sheet):
    rows = NonlinearConstraint(lambda x: sheet.evaluate(x)[1:], 0, np.where(sheet.equalities, 0, np.inf))
    bounds = Bounds(*sheet.box())
    found = minimize(
        lambda x: sheet.objective(x) / abs(sheet.best),
        sheet.x0,
        bounds=bounds,
        constraints=rows,
        method="SLSQP",
        options={"ftol": 1e-12},
    )
    assert sheet.objective(found.x) == pytest.approx(sheet.best, abs=1e-6)
    assert sheet.solved(found.x)
    assert not sheet.solved(sheet.x0)


def test_the_best_values_of_the_chained_kinks():
    lq, cb3 = problems.ROUGH[:2]
    assert lq.objective(np.full(20, 0.5**0.5)) == pytest.approx(lq.best)
    assert cb3.objective(np.ones(20)) == cb3.best


@pytest.mark.parametrize("case", problems.ROUGH[2:], ids=name)
def test_the_solver_sees_the_noise_and_the_judge_does_not(case):
    clean = next(other for other in problems.SMOOTH if case.name.startswith(other.name))
    x = np.linspace(0.3, 0.9, 50)
    seen = sum(function(x[indices]) for function, indices in case.terms)
    assert case.objective(x) == clean.objective(x)
    assert 1e-7 < abs(seen - clean.objective(x)) <= 1e-4 * len(case.terms)


def test_a_low_value_is_no_solution_outside_the_constraints():
    sharing, sellar = problems.CONSTRAINED[0], problems.FLOWSHEETS[0]
    assert sharing.objective(sharing.x0) < sharing.best
    assert sharing.violation(sharing.x0) == 0.5
    torn = np.array([0.0, 0.0, 0.0, 3.16, 10.0])
    assert sellar.objective(torn) < sellar.best
    assert sellar.violation(torn) == pytest.approx(10 - 3.16**0.5)
    assert not sellar.solved(torn)
    assert problems.CONSTRAINED[2].violation(np.ones(50)) == 0.5


def test_other_units_keep_the_same_solutions():
    case = problems.arwhead(10)
    converted = case.in_units(1e6, 1e4)
    assert converted.objective(case.x0) == pytest.approx(27e6 + 1e4)
    for last, solved in ((5e-4, True), (1e-3, False)):
        x = np.append(np.ones(9), last)
        assert case.solved(x) == converted.solved(x) == solved


def test_a_row_reads_as_a_constraint():
    assert str(Row({"a.steam": -2.5, "b": 1}, "<=", 4)) == "- 2.5*a.steam + 1*b <= 4"


def test_names_are_unique_because_runs_are_shared_by_name():
    every = CLEAN + problems.ROUGH + problems.NONSMOOTH + problems.FLOWSHEETS
    assert len({task.name for task in every}) == len(every)
