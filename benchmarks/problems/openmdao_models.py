"""Optimizations of the sample models that come with OpenMDAO."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.test_suite.components import double_sellar, sellar, sellar_feature
from openmdao.test_suite.components.paraboloid import Paraboloid
from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup


def _sellar(model: Any) -> Any:
    model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0)
    model.add_design_var("x", lower=0.0, upper=10.0)
    model.add_objective("obj")
    model.add_constraint("con1", upper=0.0)
    model.add_constraint("con2", upper=0.0)
    return model


def _sellar_derivatives() -> Any:
    model = sellar.SellarDerivatives()
    model.nonlinear_solver = om.NonlinearBlockGS(atol=1e-12, rtol=1e-12, maxiter=50)
    return _sellar(model)


def _state_connection() -> Any:
    newton = om.NewtonSolver(solve_subsystems=False, atol=1e-12, rtol=1e-12, maxiter=30)
    return _sellar(sellar.SellarStateConnection(nonlinear_solver=newton, linear_solver=om.DirectSolver()))


def _double_sellar() -> Any:
    model = double_sellar.DoubleSellar(units=True, scaling=True)
    model.nonlinear_solver = om.NewtonSolver(solve_subsystems=True, atol=1e-12, rtol=1e-12, maxiter=30)
    for group in ("g1", "g2"):
        model.add_design_var(f"{group}.z", lower=np.array([0.5, 0.0]), upper=10.0)
        model.add_constraint(f"{group}.y1", lower=3.16)
    # Without the square, there is a second local optimum, in which one half does all the work.
    inches = {"units": "inch"}
    model.add_subsystem("total", om.ExecComp("f = a + b + (a - b)**2", a=inches, b=inches))
    for source, taker in (("g1.y2", "a"), ("g2.y2", "b")):
        model.connect(source, f"total.{taker}")
    model.add_objective("total.f")
    return model


def _paraboloid() -> Any:
    model = om.Group()
    model.add_subsystem("parab", Paraboloid(), promotes_inputs=["x", "y"])
    model.add_subsystem("const", om.ExecComp("g = x + y"), promotes_inputs=["x", "y"])
    for name, start in (("x", 3.0), ("y", -4.0)):
        model.set_input_defaults(name, start)
        model.add_design_var(name, lower=-50, upper=50)
    model.add_objective("parab.f_xy")
    model.add_constraint("const.g", lower=0, upper=10.0)
    return model


MODELS: dict[str, Callable[[], Any]] = {
    "SellarMDA": lambda: _sellar(sellar_feature.SellarMDA()),
    "SellarMDAWithUnits": lambda: _sellar(sellar_feature.SellarMDAWithUnits()),
    "SellarDerivatives": _sellar_derivatives,
    "SellarStateConnection": _state_connection,
    "DoubleSellar": _double_sellar,
    "Paraboloid": _paraboloid,
    "BeamGroup": lambda: BeamGroup(E=1.0, L=1.0, b=0.1, volume=0.01, num_elements=10),
}


def optimized(name: str, driver: Any, *, differences: bool = False) -> tuple[Any, Counter[str]]:
    """The problem after its run, and how often each component was run."""
    problem = om.Problem(MODELS[name](), driver, reports=False)
    if differences:
        problem.model.approx_totals(method="fd")
    problem.setup()
    problem.set_solver_print(-1)
    problem.final_setup()
    runs: Counter[str] = Counter()
    for kind, methods in (
        (om.ExplicitComponent, ["compute"]),
        (om.ImplicitComponent, ["solve_nonlinear", "apply_nonlinear"]),
    ):
        for component in problem.model.system_iter(typ=kind):
            for method in methods:
                setattr(component, method, _counted(getattr(component, method), runs, component.pathname))
    problem.run_driver()
    return problem, runs


def _counted(method: Callable[..., Any], runs: Counter[str], name: str) -> Callable[..., Any]:
    def counted(*arguments: Any) -> Any:
        runs[name] += 1
        return method(*arguments)

    return counted


def slsqp() -> Any:
    return om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-8, disp=False)


def objective(problem: Any) -> float:
    (value,) = problem.driver.get_objective_values().values()
    return float(value[0])
