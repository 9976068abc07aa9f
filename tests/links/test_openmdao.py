"""OpenMDAO's own models under our driver, against its SLSQP."""

import itertools
import threading

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.sellar_feature import SellarMDA

from asyncdfo import ProblemError, Status
from asyncdfo.openmdao import Driver
from benchmarks.problems.openmdao_models import MODELS, objective, optimized, slsqp
from tests.support import Log

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """OpenMDAO writes into the current folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENMDAO_WORKDIR", str(tmp_path))


def run(model, driver, **values):
    problem = om.Problem(model, driver, reports=False).setup()
    problem.set_solver_print(-1)
    for name, value in values.items():
        problem.set_val(name, value)
    problem.run_driver()
    return problem


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("BeamGroup", "SellarMDA")])
def test_a_sample_model_ends_at_the_optimum_of_slsqp(name):
    ours, runs = optimized(name, Driver(max_evals=300))
    peer, peer_runs = optimized(name, slsqp(), differences=True)
    assert ours.driver.result.success and objective(ours) == pytest.approx(objective(peer), rel=1e-6)
    assert ours.driver.answer.fun == pytest.approx(objective(ours), rel=1e-6)
    if name != "Paraboloid":  # which SLSQP solves in seven runs
        assert all(runs[component] <= count / 2 for component, count in peer_runs.items())


class Opaque(om.ExecComp):
    """Only a plain ExecComp becomes formulas."""


def awkward(stretch=Opaque, gain=Opaque):
    """With units, indices, scaling, a maximized objective, a constant part and a part after the optimum."""
    model = om.Group()
    model.add_subsystem("given", om.IndepVarComp("w", np.array([1.0, 2.0, 3.0]), units="m"))
    model.add_subsystem("before", om.ExecComp("k = 2 * c", c=1.5))
    lengths = {"w": {"shape": 3, "units": "cm"}, "y": {"shape": 3, "units": "cm", "ref": 50.0}}
    model.add_subsystem("stretch", stretch("y = k * w", **lengths))
    formula = "f = 20 - sum((y - 7)**2) - y[0] * y[1] / 10"
    model.add_subsystem("gain", gain(formula, y={"shape": 2, "units": "m"}))
    model.add_subsystem("after", om.ExecComp("g = 2 * f"))
    for source, taker in (("given.w", "stretch.w"), ("before.k", "stretch.k"), ("gain.f", "after.f")):
        model.connect(source, taker)
    model.connect("stretch.y", "gain.y", src_indices=[0, 2])
    model.add_design_var("given.w", indices=[0, 2], units="ft", lower=1, upper=20, ref=10, ref0=2)
    model.add_objective("gain.f", scaler=-0.1, adder=3)
    model.add_constraint("stretch.y", indices=[2], units="m", upper=5, scaler=4, alias="long")
    model.add_constraint("given.w", indices=[0], units="m", lower=0.5, upper=2.1, linear=True, alias="short")
    return model


@pytest.mark.parametrize(
    ("gain", "blocks"),
    [(Opaque, {"stretch", "gain", "design"}), (om.ExecComp, {"stretch", "design"}), (Opaque, {"model"})],
)
def test_units_scaling_and_indices_are_those_of_openmdaos_drivers(gain, blocks):
    ours, peer = run(awkward(gain=gain), Driver(split="model" not in blocks)), run(awkward(), slsqp())
    assert ours.driver.result.success and ours.get_val("given.w") == pytest.approx([2.1, 2, 5 / 3], abs=1e-5)
    assert ours.get_val("after.g") == pytest.approx(peer.get_val("after.g"), rel=1e-6)
    assert set(ours.driver.answer.calls) == blocks


def tailed(expression):
    """Two ExecComps after a block. They take a design variable in other units, and give scaled responses."""
    model, hot = om.Group(), {"shape": 2, "units": "degF"}
    model.add_subsystem("given", om.IndepVarComp("t", np.array([20.0, 30.0, 40.0]), units="degC"))
    model.add_subsystem("unit", Opaque("v = sin(t / 40)", v={"shape": 3}, t={"shape": 3, "units": "degC"}))
    model.add_subsystem(
        "first", om.ExecComp(f"g = k * u / 2 + {expression}", g=hot, u=hot, v={"shape": 3}, k=2.0)
    )
    model.add_subsystem("second", om.ExecComp("f = sum((g - 300)**2) / 100", g={"shape": 2, "units": "degK"}))
    for source, taker in (("given.t", "unit.t"), ("unit.v", "first.v"), ("first.g", "second.g")):
        model.connect(source, taker)
    model.connect("given.t", "first.u", src_indices=[2, 1])
    model.add_design_var("given.t", indices=[1, 2], units="degK", lower=275, upper=330, ref0=273, ref=300)
    model.add_objective("second.f", ref0=-1, ref=3)
    model.add_constraint("first.g", units="degC", lower=[0, 29], upper=[25, 1e30], ref=10, ref0=5)
    return model


@pytest.mark.parametrize(
    ("expression", "blocks"),
    [
        ("-exp(-v[1:]) / abs(1 + dot(v, v)) + max(v[:2] - 2)", {"unit"}),
        ("tanh(v[1:])", {"unit", "first"}),
        ("v[1:] * (v[0] == v[0])", {"unit", "first"}),
        ("v[1:] ** v[:2]", {"unit", "first"}),
    ],
)
def test_the_last_execcomps_are_formulas_where_the_language_has_their_operations(expression, blocks):
    ours, peer = run(tailed(expression), Driver()), run(tailed(expression), slsqp())
    assert ours.driver.result.success and set(ours.driver.answer.calls) == blocks
    assert ours.get_val("given.t") == pytest.approx(peer.get_val("given.t"), abs=1e-3)
    assert ours.driver.answer.fun == pytest.approx(objective(peer), rel=1e-5)


def balanced(size):
    """The state u is the negative root of u² = a, since it starts there."""
    model, shape = om.Group(), {"shape": size}
    model.add_subsystem("square", om.ExecComp("y = u**2 - a", y=shape, u=shape), promotes=["*"])
    model.add_subsystem("balance", om.BalanceComp("u", val=np.full(size, -9.0)), promotes=["u"])
    model.add_subsystem("goal", om.ExecComp("f = a + 4 * u[0]", u=shape), promotes=["*"])
    model.connect("y", "balance.lhs:u")
    model.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, maxiter=30)
    model.linear_solver = om.DirectSolver()
    model.set_input_defaults("a", 1.0)
    model.add_design_var("a", lower=0.5, upper=20)
    model.add_objective("f")
    return model


def test_a_few_implicit_states_become_variables_on_the_root_that_the_model_finds():
    problem = run(balanced(2), Driver())
    assert problem.driver.result.success and set(problem.driver.answer.calls) == {"square", "balance"}
    assert problem.get_val("u") == pytest.approx([-2, -2], abs=1e-3)


@pytest.mark.parametrize("split", [True, False])
def test_recorders_get_true_cases_and_the_last_is_the_answer(split):
    model, driver = MODELS["SellarMDA"](), Driver(split=split)
    driver.add_recorder(om.SqliteRecorder("driver.sql"))
    driver.recording_options["includes"] = ["*"]
    problem = om.Problem(model, driver, reports=False).setup()
    problem.set_solver_print(-1)
    model.cycle.d1.add_recorder(om.SqliteRecorder("d1.sql"))
    problem.run_driver()
    problem.cleanup()
    cases = om.CaseReader(problem.get_outputs_dir() / "driver.sql").get_cases("driver")
    assert len(cases) == driver.iter_count > 4 and cases[-1]["obj"] == problem.get_val("obj")
    for case in cases:
        x, z, y2 = (case.inputs[f"cycle.d1.{name}"] for name in ("x", "z", "y2"))
        assert case["y1"] == pytest.approx(z[0] ** 2 + z[1] + x - 0.2 * y2, abs=1e-6)
        assert case["con1"] == pytest.approx(3.16 - case["y1"])
        assert case.get_design_vars()["z"] == pytest.approx(z)
    assert len(om.CaseReader(problem.get_outputs_dir() / "d1.sql").list_cases(out_stream=None)) > 10


def test_a_model_that_cannot_be_split_says_why():
    with pytest.warns(om.DriverWarning, match="one block, since its NewtonSolver solves for all its states"):
        problem = run(balanced(11), Driver(max_evals=3))
    assert "one block" in problem.driver.answer.history.notices[0] and not problem.driver.result.success

    model = om.Group()
    model.add_subsystem("a", om.ExecComp("y = (x - 1)**2 + 0 * z"), promotes=["*"])
    model.add_subsystem("b", om.ExecComp("z = y"), promotes=["*"])
    model.add_design_var("x")
    model.add_objective("z")
    with pytest.warns(om.DriverWarning, match="'b.z' feeds back to 'a.z', and no solver converges that loop"):
        assert run(model, Driver(), x=3).driver.result.success


class Moody(om.ExplicitComponent):
    def __init__(self, act):
        super().__init__()
        self.act = act

    def setup(self):
        self.add_input("x", 3.0)
        self.add_output("f")

    def compute(self, inputs, outputs):
        assert threading.current_thread() is threading.main_thread()
        outputs["f"] = (inputs["x"] - 1) ** 2 + self.act(inputs["x"][0])


def moody(act):
    model = om.Group()
    model.add_subsystem("unit", Moody(act), promotes=["*"])
    model.add_design_var("x", lower=-5, upper=5)
    model.add_objective("f")
    return model


def raising(error, where):
    def act(x):
        if where(x):
            raise error
        return 0

    return act


def test_an_analysis_error_is_a_failed_call():
    calls = itertools.count(1)
    problem = run(moody(raising(om.AnalysisError("no"), lambda x: next(calls) == 3)), Driver())
    assert problem.get_val("x") == pytest.approx(1, abs=1e-4) and problem.driver.answer.failures["model"]


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_any_other_error_and_ctrl_c_end_the_run_and_keep_its_best_point(error):
    driver = Driver()
    with pytest.raises(error):
        run(moody(raising(error(), lambda x: x < 2)), driver)
    assert driver.answer.status is Status.INTERRUPTED and driver.answer.fun <= 4


def test_a_last_run_of_the_model_that_contradicts_the_answer_is_no_success():
    driver = Driver()
    with pytest.warns(om.DriverWarning, match="counts as failed"):
        run(moody(lambda x: driver.answer is not None), driver)
    assert driver.answer.success and not driver.result.success


def test_reuse_holds_only_for_the_same_constants(tmp_path):
    run(awkward(), Driver(folder=tmp_path / "run"))
    assert not run(awkward(), Driver(reuse=tmp_path / "run")).driver.answer.nfev.any()
    changed = run(awkward(), Driver(reuse=tmp_path / "run"), **{"before.c": 1.0})
    assert changed.get_val("given.w")[2] == pytest.approx(2.5, abs=1e-5)


def test_bad_options_and_models_are_refused():
    with pytest.raises(ProblemError, match="Did you mean 'max_evals'"):
        Driver(maxiter=5)
    with pytest.raises(ProblemError, match="runs in this process"):
        Driver(scheduler="127.0.0.1:1")
    model = SellarMDA()
    model.add_design_var("x")
    model.add_objective("z")
    with pytest.raises(ProblemError, match="one objective, of one number"):
        run(model, Driver(debug_print=[]))


def test_spare_calls_do_not_queue_for_the_one_thread():
    log = Log()
    problem, _ = optimized("Paraboloid", Driver(priority="time", workers=8, on_event=log))
    assert problem.driver.result.success and log[0].workers == 1
