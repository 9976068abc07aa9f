"""How often the 95% interval of a forecast holds the truth, over refits of one model to fresh noise."""

import numpy as np

import asyncdfo
from asyncdfo import Block, Problem, Variable
from benchmarks.findings import Findings, Table, Target
from benchmarks.problems.case import Array

HOURS, LATER = np.linspace(0.5, 8, 16), np.linspace(0, 14, 57)
TRUTH, NOISE = {"dose": 10.0, "uptake": 1.2, "loss": 0.25}, 0.15


def level(hours: Array, dose: float, uptake: float, loss: float) -> Array:
    """A drug that is taken up and lost, each at its own rate."""
    return np.asarray(dose * uptake / (uptake - loss) * (np.exp(-loss * hours) - np.exp(-uptake * hours)))


def _refit(seed: int) -> asyncdfo.Result:
    measured = level(HOURS, **TRUTH) + NOISE * np.random.default_rng(seed).normal(size=HOURS.size)
    variables = {"dose": Variable(7, 1, 50), "uptake": Variable(2, 0.6, 9), "loss": Variable(0.1, 0.01, 0.5)}
    blocks = {
        "lab": Block(
            lambda dose, uptake, loss: level(HOURS, dose, uptake, loss),
            observed={"value": measured, "sigma": NOISE},
        ),
        "future": Block(lambda dose, uptake, loss: {"level": level(LATER, dose, uptake, loss)}),
    }
    predictions = {"peak": "max(future.level)", "last": "future.level[-1]"}
    return asyncdfo.solve(Problem(variables, blocks, predictions=predictions))


def forecasts(quick: bool) -> Findings:
    results, curve = [_refit(seed) for seed in range(40 if quick else 300)], level(LATER, **TRUTH)
    # Forty refits can only show that the share is not far off.
    least, most = (0.85, 1.0) if quick else (0.92, 0.98)
    rows, targets = [], []
    for name, truth in {"peak": curve.max(), "last": curve[-1]}.items():
        found = [result.predictions[name] for result in results]
        share = float(np.mean([abs(each.value - truth) <= 1.96 * each.stderr for each in found]))
        rows.append([name, f"{share:.1%}", str(sum(each.nonlinear for each in found))])
        goal = f"{least:.0%} to {most:.0%}"
        targets.append(
            Target(f"intervals that hold the true {name}", goal, f"{share:.1%}", least <= share <= most)
        )
    figures = [
        f"{rows[0][1]} of the 95% intervals hold the true peak, and {rows[1][1]} the true last value",
        f"{len(results)} refits to fresh noise",
    ]
    return Findings(
        [Table(["forecast", "held", "called nonlinear"], rows)], targets, {"calibration forecasts": figures}
    )
