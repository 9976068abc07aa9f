"""Real simulators, run from the command line, against answers that were found another way."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import minimize

from tests.adapters.support import run_file

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def example(name, tmp_path):
    ignored = shutil.ignore_patterns("runs", "pipe", "*.fmu")
    return shutil.copytree(ROOT / "examples" / name, tmp_path / "a café", ignore=ignored)


def best(objective, start, bounds, margins):
    constraints = {"type": "ineq", "fun": margins}
    options = {"ftol": 1e-10, "eps": 1e-6}
    result = minimize(
        objective, start, method="SLSQP", bounds=bounds, constraints=constraints, options=options
    )
    assert result.success
    return result


def test_amplifier(tmp_path, program):
    ngspice, folder, seen = program("ngspice"), example("amplifier", tmp_path), {}

    def whole(x):
        """The power, gain and collector voltages of all three stages in one circuit, to every digit."""
        if tuple(x) not in seen:
            stages = [
                f"X{n} n{n} n{n + 1} supply c{n} stage rc={1e3 * rc} re={1e3 * emitter}"
                for n, (rc, emitter) in enumerate(np.reshape(x, (3, 2)))
            ]
            lines = ["whole", ".include stage.lib", ".options reltol=1e-9 rshunt=1e12", *stages]
            lines += ["Vs supply 0 9", "Vin n0 0 dc 0 ac 1", "Rload n3 0 1k", ".control", "set numdgt=15"]
            lines += [
                "op",
                "print i(vs) v(c0) v(c1) v(c2)",
                "ac lin 1 1k 1k",
                "print db(v(n3))",
                "quit 0",
                ".endc",
            ]
            text = subprocess.check_output([ngspice, "-b"], input="\n".join(lines), text=True, cwd=folder)
            current, *voltages, gain = map(float, re.findall(r"\) = (\S+)", text))
            seen[tuple(x)] = -9000 * current, np.array([gain - 86, *np.subtract(voltages, 6)])
        return seen[tuple(x)]

    bounds = [(2, 12), (2, 8), (2, 12), (2, 8), (1, 6), (1, 4)]
    reference = best(lambda x: whole(x)[0], [4, 3, 4, 3, 3, 2], bounds, lambda x: whole(x)[1])
    result = run_file(folder / "problem.toml")
    power, margins = whole([result["variables"][f"{part}{n}"] for n in "123" for part in ("rc", "re")])
    assert result["objective"] == pytest.approx(reference.fun, rel=1e-3)
    assert result["objective"] == pytest.approx(power, rel=1e-4)
    assert margins.min() > -0.005


def test_pipes(tmp_path, program):
    folder = example("pipes", tmp_path)
    subprocess.run([program("gfortran"), "-o", folder / "pipe", ROOT / "simulators" / "pipe.f90"], check=True)
    length, flow, warmth = np.array([1200, 800]), np.array([60, 20]), np.array([110, 105])

    def drops(x):
        speed = 4 * flow / (950 * np.pi * x[:2] ** 2)
        return 0.184 * (950 * speed * x[:2] / 2.5e-4) ** -0.2 * length / x[:2] * 475 * speed**2

    def dollars(x):
        bore, outer = x[:2], x[:2] + 2 * x[2]
        loss = np.pi * length * warmth / (np.log(outer / bore) / 0.08 + 0.1 / outer)
        material = np.pi * length * (22.5 * (outer**2 - bore**2) + 45 * bore)
        return np.sum(0.35 * loss + 1.3 * drops(x) * flow / 950 + material)

    bounds = [(0.12, 0.4), (0.08, 0.3), (0.02, 0.3)]
    reference = best(
        lambda x: dollars(x) / 1e5, [0.3, 0.2, 0.05], bounds, lambda x: 1.2 - sum(drops(x)) / 1e5
    )
    result = run_file(folder / "problem.toml")
    assert result["objective"] == pytest.approx(1e5 * reference.fun, rel=1e-4)
    assert list(result["variables"].values()) == pytest.approx(reference.x, rel=0.01)
    assert result["prices"]["pump"] == pytest.approx(-1e5 * reference.multipliers[0], rel=0.02)


def test_suspension(tmp_path):
    folder = example("suspension", tmp_path)
    build = ["pythonfmu", "build", "-f", ROOT / "simulators" / "quarter_car.py", "-d", folder]
    subprocess.run([sys.executable, "-m", *build], check=True)
    check = [sys.executable, "-m", "asyncdfo", "check", "problem.toml"]
    assert "damper is shared by front and rear" in subprocess.check_output(check, cwd=folder, text=True)

    def discomfort(mass, spring, damper):
        """The integral to infinity, from Lyapunov's equation."""
        force = 1e3 * np.array([-spring, -damper, spring, damper])
        wheel = np.array([0, 0, 1, 0])
        motion = np.array([[0, 1, 0, 0], force / mass, [0, 0, 0, 1], (-force - 200e3 * wheel) / 40])
        weights = np.outer(force, force) / mass**2 + 3e4 * np.outer(wheel, wheel)
        start = np.array([-0.05, 0, -0.05, 0])
        return start @ solve_continuous_lyapunov(motion.T, -weights) @ start

    reference = best(
        lambda x: discomfort(450, x[0], x[2]) + discomfort(330, x[1], x[2]),
        [30, 30, 3],
        [(10, 50), (10, 50), (1, 4)],
        lambda x: x[0] + x[1] - 50,
    )
    result = run_file(folder / "problem.toml")
    assert result["objective"] == pytest.approx(reference.fun, rel=1e-3)
    assert list(result["variables"].values()) == pytest.approx(reference.x, rel=0.01)
