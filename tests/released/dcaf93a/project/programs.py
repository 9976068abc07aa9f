"""What the second release added: formulas, cases, fits, discrete and global searches, reuse and curves."""

import numpy as np

import asyncdfo
from asyncdfo import Block, Problem, Variable

TIMES = np.array([1.0, 2.0, 4.0, 8.0, 12.0])


def stage(R, C, load):
    return {"corner": 1 / (R * C * load), "size": R / 1e3 + C * 1e6}


def decay(a, k):
    return {"level": a * np.exp(-k * TIMES)}


def pump(kind, count, speed):
    return {"steel": 2.0, "iron": 1.0}[kind] * count + (count * speed - 7.3) ** 2 + (speed - 2) ** 2


def wells(u, v):
    return (u * u - 1) ** 2 + 0.3 * u + (v - 0.5) ** 2


def tank(r, h):
    return {"cost": 2 * r * r + 2 * r * h, "volume": r * r * h}


FORMULAS = Problem(
    variables={"R": Variable(2e3, 1e2, 1e5, log=True), "C": Variable(1e-6, 1e-8, 1e-4, log=True)},
    blocks={"stage": Block(stage, cases={"light": {"load": 0.9}, "heavy": {"load": 1.1}})},
    constraints={"corner": "stage.corner <= 200"},
    objective="sqrt(max(stage.size))",
)
FIT = Problem(
    variables={"a": Variable(1.0), "k": Variable(0.1, 0, 2)},
    blocks={"lab": Block(decay, observed={"level": [2.4, 2.05, 1.33, 0.61, 0.26]})},
)
DISCRETE = Problem(
    variables={
        "kind": Variable("steel", choices=["steel", "iron"]),
        "count": Variable(1, 1, 8, integer=True),
        "speed": Variable(1.0, 0.5, 4),
    },
    blocks={"pump": Block(pump)},
)
WELLS = Problem(variables={"u": Variable(1.0, -2, 2), "v": Variable(0.0, -2, 2)}, blocks={"wells": Block(wells)})
TANK = Problem(
    variables={"r": Variable(1.0, 0.1, 5), "h": Variable(1.0, 0.1, 5)},
    blocks={"tank": Block(tank)},
    constraints={"volume": "tank.volume >= 4"},
)
PROBLEMS = {
    "formulas": (FORMULAS, {}),
    "fit": (FIT, {}),
    "discrete": (DISCRETE, {"batch": 3}),
    "global": (WELLS, {"search": "global", "max_evals": 120}),
    "tank": (TANK, {}),
}


def curve(folder, **keywords):
    return asyncdfo.vary(TANK, "volume", [2.0, 4.0, 6.0], folder=folder, **keywords)
