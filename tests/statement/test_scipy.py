"""SciPy's habits: a lone function, `args`, nonlinear constraints, and `scipy_method`."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult, OptimizeWarning, rosen

import asyncdfo
from asyncdfo import Block, ProblemError, RunFolderError, SimulatorError, scipy_method


def bowl(x, centre=2.0):
    return float(np.sum((x - centre) ** 2))


class Counted:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(tuple(x))
        value = self.function(x, *args)
        x[:] = np.nan
        return value


def through_scipy(*arguments, **keywords):
    return optimize.minimize(*arguments, method=scipy_method, **keywords)


@pytest.mark.parametrize("minimize", [asyncdfo.minimize, through_scipy])
def test_a_function_and_its_constraints_run_once_at_each_point(minimize):
    cost, size, gap = Counted(bowl), Counted(lambda x: [x @ x]), Counted(lambda x, by: x[0] - x[1] - by)
    constraints = [
        NonlinearConstraint(size, -np.inf, 5),
        NonlinearConstraint(size, 1, np.inf),
        {"type": "eq", "fun": gap, "args": [1.0]},
    ]
    result = minimize(cost, [0, 0], (3.0,), constraints=constraints, bounds=[(0, None), (None, 9)])
    assert result.success and result.x == pytest.approx([2, 1], abs=1e-4)
    assert cost.points == size.points == gap.points
    assert len(set(cost.points)) == len(cost.points) == np.max(result.nfev)


async def waited(x, centre):
    return bowl(x, centre)


@pytest.mark.parametrize("terms", [[(bowl, [0]), (Block(bowl), [1])], waited, Block(bowl, retries=1)])
def test_nonlinear_constraints_and_args_go_with_every_kind_of_term(terms):
    result = asyncdfo.minimize(terms, [0, 0], 3.0, constraints={"type": "ineq", "fun": lambda x: 2 - x @ x})
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert result.prices["constraint0"] == pytest.approx(2, rel=1e-2)
    assert result.constraints["constraint0"].met


def test_a_limit_on_the_function_itself_costs_no_second_call():
    cost = Counted(bowl)
    result = asyncdfo.minimize(cost, [0.0], constraints=NonlinearConstraint(cost, 1, np.inf))
    assert result.fun == pytest.approx(1, abs=1e-4) and len(cost.points) == result.nfev[0]


def test_resume_notices_other_args_and_other_constraints(tmp_path):
    def run(centre, limit, **keywords):
        constraint = {"type": "ineq", "fun": lambda x, most: most - x[0], "args": (limit,)}
        return asyncdfo.minimize(bowl, [0.0], centre, constraints=constraint, folder=tmp_path, **keywords)

    run(3.0, 1.0, max_evals=4)
    for changed in ((4.0, 1.0), (3.0, 2.0)):
        with pytest.raises(RunFolderError, match="has changed"):
            run(*changed, resume=True)
    assert run(3.0, 1.0, resume=True, max_evals=99).x == pytest.approx([1], abs=1e-4)


@pytest.mark.parametrize(
    ("constraint", "advice"),
    [
        ({"type": "less", "fun": bowl}, "'ineq'"),
        ({"fun": bowl}, "'ineq'"),
        ({"type": "ineq", "func": bowl}, "Did you mean 'fun'"),
        ({"type": "eq", "fun": 1.0}, "without calling it"),
        (NonlinearConstraint(bowl, 2, 1), "no number lies between"),
    ],
)
def test_a_wrong_constraint_is_named(constraint, advice):
    with pytest.raises(ProblemError, match=f"Constraint 'constraint0'.*{advice}"):
        asyncdfo.minimize(bowl, [0.0], constraints=constraint)


def test_the_answer_is_an_optimize_result(capsys):
    def never(*_):
        raise AssertionError

    def both(x):
        return bowl(x), None

    keywords = {
        "jac": True,
        "hess": never,
        "bounds": Bounds(0, [1, 5]),
        "tol": 1e-5,
        "options": {"disp": True},
    }
    answer = through_scipy(both, [0, 0], **keywords)
    assert isinstance(answer, OptimizeResult) and "converged" in capsys.readouterr().out.lower()
    assert (answer.success, answer.status, answer.maxcv, type(answer.nfev)) == (True, 0, 0.0, int)
    assert answer.x == pytest.approx([1, 2], abs=1e-4) and answer.details.active_bounds == {"x[0]": "upper"}
    assert "nfev" in repr(answer)
    assert scipy_method(both, [0.0], jac=True).x == pytest.approx([2], abs=1e-4)


def test_budgets_and_unknown_options():
    with pytest.warns(OptimizeWarning, match="Unknown solver options: gtol"):
        answer = through_scipy(rosen, [-1.2, 1], options={"maxfev": 12, "gtol": 1e-3})
    assert (answer.success, answer.status) == (False, 1) and answer.nfev <= 12
    answer = through_scipy(rosen, [-1.2, 1], options={"maxiter": 3})
    assert (answer.success, answer.status, answer.nit) == (False, 2, 3)


def test_every_style_of_callback():
    seen = []

    def new(intermediate_result):
        seen.append(intermediate_result)
        raise StopIteration

    assert through_scipy(rosen, [0, 0], callback=new).status == 99
    assert through_scipy(rosen, [0, 0], callback=lambda xk, state: seen.append(state) or True).status == 99
    assert through_scipy(bowl, [0, 0], callback=seen.append).success
    assert [type(each) for each in seen[:3]] == [OptimizeResult, OptimizeResult, np.ndarray]


def test_an_exception_at_the_start_is_raised_and_an_interrupt_is_passed_on():
    def interrupt(xk):
        raise KeyboardInterrupt

    with pytest.raises(SimulatorError, match="IndexError"):
        through_scipy(lambda x: x[5], [0.0])
    with pytest.raises(KeyboardInterrupt):
        through_scipy(rosen, [0, 0], callback=interrupt)


def test_basinhopping_finds_the_deeper_well_past_a_region_without_values():
    def wells(x):
        return np.nan if x[0] > 3 else (x[0] ** 2 - 1) ** 2 + x[0] / 4

    hops = iter([[9.0], [-2.0], [0.5]])
    answer = optimize.basinhopping(
        wells, [1.0], 3, take_step=lambda x: np.array(next(hops)), minimizer_kwargs={"method": scipy_method}
    )
    assert answer.x == pytest.approx([-1.0299], abs=1e-3) and answer.minimization_failures == 1
