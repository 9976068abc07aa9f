"""The calibration examples, from the command line, against SciPy's fit of the same equations."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special

from tests.adapters.support import run_file

ROOT = Path(__file__).parents[3]


def solved(name, tmp_path):
    shutil.copytree(ROOT / "simulators", tmp_path / "simulators")
    folder, ignored = tmp_path / "examples" / name, shutil.ignore_patterns("runs")
    return run_file(shutil.copytree(ROOT / "examples" / name, folder, ignore=ignored) / "problem.toml")


def agrees(result, residuals, start):
    peer = optimize.least_squares(lambda z: residuals(z * start), np.ones(len(start)))
    errors = np.sqrt(np.linalg.inv(peer.jac.T @ peer.jac).diagonal())
    assert (abs(np.divide(list(result["variables"].values()), start) - peer.x) < 0.1 * errors).all()
    assert np.divide(list(result["stderr"].values()), start) == pytest.approx(errors, rel=0.05)
    assert sum(each["left_out"] for each in result["fit"]["comparisons"]) == 1


def test_diode(tmp_path, program):
    program("ngspice")
    table = np.genfromtxt(ROOT / "examples/diode/measured.csv", delimiter=",", skip_header=2)
    volts, decades = table[~np.isnan(table[:, 1])].T

    def residuals(x):
        saturation, slope, ohms = x[0], x[1] * 8.617333e-5 * 300.15, x[2]
        scaled = special.wrightomega(np.log(saturation * ohms / slope) + (volts + saturation * ohms) / slope)
        return (np.log10(slope / ohms * scaled - saturation) - decades) / 0.0043

    agrees(solved("diode", tmp_path), residuals, [2.5e-9, 1.75, 0.6])


def test_kinetics(tmp_path):
    def residuals(x):
        misses = []
        for name, celsius, charge in (("cool", 45, 1), ("warm", 60, 1.5), ("hot", 75, 1.2)):
            t, a, b = np.genfromtxt(ROOT / f"examples/kinetics/{name}.csv", delimiter=",", skip_header=1).T
            k1, k2 = x[:2] * np.exp(x[2:] / 8.314462618e-3 * (1 / 333.15 - 1 / (celsius + 273.15)))
            misses += [
                charge * np.exp(-k1 * t) - a,
                charge * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t)) - b,
            ]
        return np.nan_to_num(np.concatenate(misses)) / 0.01

    agrees(solved("kinetics", tmp_path), residuals, [0.05, 0.02, 55, 70])
