"""The examples with discrete variables, against answers that were found another way."""

import math
import runpy
import shutil
import tomllib

import pytest
from scipy.optimize import brentq, minimize

from tests.adapters.support import run_file
from tests.support import ROOT


def least_cost(trays, metal):
    """Of the column and its condenser, with the reflux solved for and the flowsheet closed."""
    purity = runpy.run_path(str(ROOT / "simulators" / "column.py"))["purity"]
    price, resistance, wear = runpy.run_path(str(ROOT / "simulators" / "condenser.py"))["MATERIALS"][metal]

    def celsius(pressure):
        return 1 / (1 / 353.2 - math.log(pressure) / 3700) - 273.15

    def cost(u):
        pressure, velocity = u
        vapour = 50 * (1 + brentq(lambda reflux: purity(trays, reflux, 2.5 * pressure**-0.1) - 0.99, 0.5, 50))
        area = vapour * 30_800 / 3600 * (0.6 + resistance + 0.25 / velocity**0.8) / (celsius(pressure) - 35)
        column = 0.44 * vapour**0.5 / pressure**0.25 * trays**0.8 + 0.9 * vapour
        return column + area * (price + 0.01 * velocity**3)

    limit = {"type": "ineq", "fun": lambda u: 1 - wear * u[1] ** 2 * 2 ** ((celsius(u[0]) - 80) / 30) / 0.05}
    found = minimize(cost, [1, 1], bounds=[(0.5, 3), (0.8, 3)], constraints=limit, tol=1e-9)
    return found.fun if found.success else math.inf


@pytest.mark.slow
def test_the_column(tmp_path):
    for name in ("examples/column", "simulators"):
        shutil.copytree(ROOT / name, tmp_path / name)
    result = run_file(tmp_path / "examples" / "column" / "problem.toml")
    costs = {
        (n, metal): least_cost(n, metal)
        for n in range(30, 41)
        for metal in ("steel", "cupronickel", "titanium")
    }
    assert (result["variables"]["trays"], result["variables"]["metal"]) == min(costs, key=costs.get)
    assert result["objective"] == pytest.approx(min(costs.values()), rel=1e-5)


@pytest.mark.slow
def test_the_filter_meets_every_limit_with_parts_that_can_be_bought(tmp_path, program):
    program("ngspice")
    path = shutil.copytree(ROOT / "examples" / "filter", tmp_path / "filter") / "e12.toml"
    result, stated = run_file(path), tomllib.loads(path.read_text())["variables"]
    assert all(set(result["variables"][name]) <= set(stated[name]["values"]) for name in "RC")
    assert all(limit["margin"] >= 0 for limit in result["constraints"].values())
    # The least with any values at all is 17.06 nF.
    assert 17.06 < result["objective"] < 1.5 * 17.06
