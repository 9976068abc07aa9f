"""Each example runs as its README line says, and is held against an answer found without asyncdfo."""

import json
import runpy
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import fsolve, minimize

import asyncdfo

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path):
    def solve(name):
        command = [sys.executable, "-m", "asyncdfo", "run", EXAMPLES / name / "problem.toml", "--json"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr[-3000:]
        return json.loads(done.stdout)

    return solve


def test_the_reactor_has_its_known_optimum():
    program = EXAMPLES.parent / "simulators" / "williams_otto.py"
    printed = subprocess.check_output([sys.executable, program, "2105", "1.8275", "4.787", "89.70"])
    assert float(printed.split()[-1]) == pytest.approx(190.98, abs=0.005)


def test_plant(run):
    found = run("plant")
    assert found["objective"] == pytest.approx(555.070844, abs=1e-3)
    assert found["prices"]["supply"] == pytest.approx(23.39, rel=0.02)
    assert found["variables"] == pytest.approx(
        {"T": 84.2146, "b1": 3.9435, "b2": 3.1539, "b3": 4.9026}, abs=0.02
    )
    assert max(found["calls"].values()) < 300


def test_sellar():
    result = asyncdfo.solve(runpy.run_path(EXAMPLES / "sellar" / "sellar.py")["problem"])
    assert result.success
    assert result.fun == pytest.approx(3.183394, abs=1e-4)
    assert result.variables["z1"] == pytest.approx(1.9776, abs=1e-3)
    assert result.nfev.max() <= 100


def recycle_loop(design):
    """The cost and purity of the converged flowsheet, from its balances."""
    volume, kelvin, reflux = design
    overhead = 1 / (1 + 2.2 ** (-6 * reflux / (reflux + 1)))
    rates = np.array([0.8, 0.05]) * np.exp(np.array([5000, 8000]) * (1 / 350 - 1 / kelvin))

    def balances(flows):
        first, second = rates * 10 * volume * flows[:2] / flows.sum()
        return np.array([10 - first, first - second, second]) - flows * [1 - overhead, overhead, 1]

    flows = fsolve(balances, [8.0, 9.0, 0.5], xtol=1e-12)
    back, sold = flows.sum() - 10, overhead * flows[1]
    cost = (
        200 + 12 * volume**0.8 + 0.01 * flows.sum() * (kelvin - 300) + 1.2 * (reflux + 1) * back - 50 * sold
    )
    return cost, sold / 10


def test_recycle(run):
    best = minimize(
        lambda design: recycle_loop(design)[0],
        [4, 340, 2],
        method="SLSQP",
        bounds=[(0.5, 6), (320, 380), (0.5, 6)],
        constraints={"type": "ineq", "fun": lambda design: recycle_loop(design)[1] - 0.93},
        options={"ftol": 1e-10},
    )
    assert best.success
    found = run("recycle")
    design = [found["variables"][name] for name in ("volume", "T", "reflux")]
    assert found["objective"] == pytest.approx(best.fun, abs=1e-3)
    assert design == pytest.approx(best.x, rel=5e-3)
    assert recycle_loop(design)[1] == pytest.approx(0.93, abs=1e-5)
    assert found["prices"]["purity"] == pytest.approx(best.multipliers[0], rel=0.02)


def test_turbine(run):
    from simulators import gas_turbine

    def cycle(ratio, effectiveness, firing):
        """The turbine's exhaust does not depend on the temperature before the heater, so two passes do."""
        compressor, exhaust = gas_turbine.compressor(ratio), 600
        for _ in range(2):
            recuperator = gas_turbine.recuperator(effectiveness, compressor["air"], exhaust)
            exhaust = (turbine := gas_turbine.turbine(firing, recuperator["air"]))["exhaust_T"]
        cents = 3 * turbine["heat"] + 20 * recuperator["size"] + 0.5 * turbine["power"]
        return cents / (turbine["power"] - compressor["power"]), exhaust

    found = run("turbine")
    design = np.array(list(found["variables"].values()))
    assert cycle(*design) == pytest.approx((found["objective"], 650), rel=1e-6) and design[0] == 10
    for step in ([-0.1, 0, -3], [0, 0.005, 0], [0, -0.005, 0], [0, 0, -2]):
        assert cycle(*design + step)[0] > found["objective"]


def test_burners(run):
    import cantera

    from simulators.burner import burn

    gas = cantera.Solution("h2o2.yaml", transport_model=None)

    def cost(x):
        pressure, fuel, small, large = x
        return (
            burn(gas, 1, fuel, small, pressure)["cost"] + burn(gas, 2.5, 1.2 - fuel, large, pressure)["cost"]
        )

    bounds = [(1.1, 4), (0.2, 1), (0.4, 0.7), (0.4, 0.7)]
    best = minimize(
        cost, [2.5, 0.6, 0.5, 0.5], method="SLSQP", bounds=bounds, options={"eps": 1e-6, "ftol": 1e-10}
    )
    assert best.success
    found = run("burners")
    x = [found["variables"][name] for name in ("pressure", "fuel_small", "ratio_small", "ratio_large")]
    assert found["objective"] == pytest.approx(best.fun, abs=1e-6)
    assert x == pytest.approx(best.x, rel=5e-3)


def test_geothermal(run):
    # One test for all of TESPy, since it takes seconds to import.
    from simulators import rankine

    good = rankine.lower(110, 70)
    with pytest.raises(RuntimeError, match="status 1"):
        rankine.lower(70, 80)
    with pytest.raises(ValueError, match="critical point"):
        rankine.lower(170, 150)
    assert rankine.lower(110, 70) == pytest.approx(good)

    @cache
    def plant(boil_upper, boil_lower):
        upper = rankine.upper(boil_upper)
        lower = rankine.lower(upper["brine_out"], boil_lower)
        return upper["cost"] + lower["cost"], lower["brine_out"]

    best = minimize(
        lambda x: -plant(*x)[0],
        [130, 70],
        method="COBYQA",
        constraints={"type": "ineq", "fun": lambda x: plant(*x)[1] - 70},
        options={"initial_tr_radius": 3, "final_tr_radius": 1e-3, "feasibility_tol": 1e-5},
    )
    assert best.success
    found = run("geothermal")
    x = [found["variables"][name] for name in ("boil_upper", "boil_lower")]
    assert found["objective"] == pytest.approx(-best.fun, abs=0.02)
    assert x == pytest.approx(best.x, abs=0.1)
    assert plant(*x)[1] == pytest.approx(70, abs=1e-3)
    power, degrees = np.subtract(plant(best.x[0], best.x[1] + 0.1), plant(best.x[0], best.x[1] - 0.1))
    assert found["prices"]["scaling"] == pytest.approx(power / degrees, rel=0.02)
