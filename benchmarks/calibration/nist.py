"""NIST's Statistical Reference Datasets for nonlinear regression: 27 fits, each from two starts.

The files, such as Misra1a.dat, are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml. Their formulas
are run as Python, so use only those files.
"""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

import asyncdfo
from benchmarks.calibration.race import PEERS, Counter, Residuals, peer_calls
from benchmarks.findings import Findings, Table, at_least, at_most, figure, geometric_mean
from benchmarks.problems.case import Array
from benchmarks.standalone import progress

_WORDS = {"exp": np.exp, "cos": np.cos, "sin": np.sin, "arctan": np.arctan, "pi": np.pi, "__builtins__": {}}
_EXACT = 1e-20
"""Lanczos1 has no residual, so its certified deviations are rounding errors."""


class Regression(NamedTuple):
    residuals: Residuals
    starts: Array
    best: Array
    deviations: Array


def read(path: Path) -> Regression:
    lines = path.read_text().splitlines()
    model = re.search(r"(log\[y\]|y)\s*=(.*?)\+\s+e\b", " ".join(lines[28:40]))
    if model is None:
        raise SystemExit(f"{path} is not one of NIST's nonlinear regressions.")
    formula = compile(model[2].strip().replace("[", "(").replace("]", ")"), path.name, "eval")
    table = np.array([line.split()[2:] for line in lines if re.match(r"\s+b\d+ =", line)], float).T
    y, *x = np.array([line.split() for line in lines[60:] if line.strip()], float).T
    names, measured = {**_WORDS, "x": x[0], "x1": x[0], "x2": x[-1]}, y if model[1] == "y" else np.log(y)

    def residuals(b: Array) -> Array:
        return np.asarray(eval(formula, names | {f"b{k + 1}": value for k, value in enumerate(b)}) - measured)

    return Regression(residuals, table[:2], table[2], table[3])


def is_right(result: asyncdfo.Result, fit: Regression, least: float) -> bool:
    """Success, each parameter within 1% of its standard deviation, and each of those within 2%."""
    assert result.stderr is not None
    if least < _EXACT:
        return result.success and np.allclose(result.x, fit.best, rtol=1e-4, atol=0)
    near = bool((np.abs(result.x - fit.best) <= 0.01 * fit.deviations).all())
    return result.success and near and np.allclose(result.stderr, fit.deviations, rtol=0.02, atol=0)


def nist(folder: Path, quick: bool) -> Findings:
    if not (paths := sorted(folder.glob("*.dat"))):
        raise SystemExit(f"{folder} holds no .dat file of NIST's.")
    rows, ratios, right = [], [], 0
    for path in paths[1::9] if quick else paths:
        fit = read(path)
        least, budget = float(np.sum(fit.residuals(fit.best) ** 2)), 200 * (fit.best.size + 1)
        for number, start in enumerate(fit.starts, 1):
            progress(f"{path.stem}/{number}")
            ours, peers = Counter(fit.residuals, least), peer_calls(fit.residuals, start, least, budget)
            result = asyncdfo.least_squares(ours, start, max_evals=budget)
            right += (good := is_right(result, fit, least))
            if math.isfinite(ours.reached + min(peers.values())):
                ratios.append(ours.reached / min(peers.values()))
            counts = (figure(each, ".0f") for each in (ours.reached, *peers.values()))
            rows.append([f"{path.stem}/{number}", str(result.status), "yes" if good else "NO", *counts])
    ratio = geometric_mean(ratios)
    targets = [
        at_least(f"nist: right, of {len(rows)}", right, len(rows) * 50 // 54),
        at_most("nist: calls over the best peer's", ratio, 0.9),
    ]
    figures = [f"{right} of {len(rows)} right", f"{ratio:.2f} of the best peer's calls"]
    header = ["fit", "status", "right", "asyncdfo", *PEERS]
    return Findings([Table(header, rows)], targets, {"calibration nist": figures})
