"""Problems from the literature in which a black box gives some quantities, and the rest is a known formula.

The problems and their optima are the published ones. Which part is the black box is our choice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from benchmarks.problems.case import Array

_WORDS = {name: getattr(np, name) for name in ("abs", "sqrt", "exp", "sin", "sum", "max", "pi")}


@dataclass(frozen=True)
class Grey:
    name: str
    box: Callable[[Array], Any]
    """From all of x, the vector that the formulas call `box.y`."""
    objective: str
    x0: Sequence[float]
    optimum: float
    at_most_zero: Sequence[str] = ()
    zero: Sequence[str] = ()
    bounds: Sequence[tuple[float, float]] | None = None

    def values(self, x: Array) -> tuple[float, Array, Array]:
        """The objective, the inequalities and the equalities, by Python and not by the solver's parser."""
        names = _WORDS | {"x": x, "box": SimpleNamespace(y=np.asarray(self.box(x), float))}

        def of(texts: Sequence[str]) -> Array:
            return np.hstack([[], *(eval(text.replace("^", "**"), names) for text in texts)])

        return float(of([self.objective])[0]), of(self.at_most_zero), of(self.zero)


def _spill(x: Array) -> Array:
    """The concentrations downstream of two spills, at three places and four times."""
    mass, diffusion, place, delay = x
    s, t = np.meshgrid([0.0, 1.0, 2.5], [15.0, 30.0, 45.0, 60.0])

    def plume(distance: Array, age: Array) -> Array:
        spread = 4 * diffusion * np.where(age > 0, age, np.inf)
        return np.asarray(mass / np.sqrt(np.pi * spread) * np.exp(-(distance**2) / spread))

    return (plume(s, t) + plume(s - place, t - delay)).ravel()


def _decays(x: Array) -> Array:
    t = np.arange(1, 11) / 10
    return np.asarray(np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t)))


def _weld(x: Array) -> list[float]:
    """Shear and bending stress, deflection and buckling load."""
    h, length, t, b = x
    radius = np.hypot(length / 2, (h + t) / 2)
    inertia = 2 * np.sqrt(2) * h * length * (length**2 / 12 + ((h + t) / 2) ** 2)
    direct, twist = 6000 / (np.sqrt(2) * h * length), 6000 * (14 + length / 2) * radius / inertia
    shear = np.sqrt(direct**2 + direct * twist * length / radius + twist**2)
    buckling = 4.013 * 30e6 * t * b**3 / 6 / 196 * (1 - t / 28 * np.sqrt(30 / 48))
    return [shear, 504000 / (b * t**2), 2.1952 / (t**3 * b), buckling]


def _spring(x: Array) -> list[float]:
    wire, coil, _ = x
    return [(4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2)]


def _shafts(x: Array) -> list[float]:
    moments = np.hypot(745 * x[3:5] / (x[1] * x[2]), np.sqrt([16.9e6, 157.5e6]))
    return list(moments / (0.1 * x[5:] ** 3))


def _rosen_suzuki(x: Array) -> Array:
    a, b, c, d = x
    cost = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    limits = [
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]
    return np.asarray(cost + 10 * np.array([0, *limits]))


def _wong(x: Array) -> Array:
    a, b, c, d, e, f, g = x
    cost = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2 + g**4
    limits = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return np.asarray(cost - 4 * f * g - 10 * f - 8 * g + 10 * np.array([0, *limits]))


def _charalambous(power: Callable[[Array], float]) -> Callable[[Array], list[float]]:
    return lambda x: [power(x), (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])]


_MEASURED = _spill(np.array([10, 0.07, 1.505, 30.1525])).tolist()

GREY = [
    Grey(
        "Rosenbrock 5", lambda x: x[1:] - x[:-1] ** 2, "sum(100 * box.y^2 + (x[:4] - 1)^2)",
        [-1.2, 1, -1.2, 1, 1], 0,
    ),
    Grey(
        "pollutant spill", _spill, f"sum((box.y - {_MEASURED})^2)", [8, 0.04, 1, 30.1], 0,
        bounds=[(7, 13), (0.02, 0.12), (0.01, 3), (30.01, 30.295)],
    ),
    Grey("Box 3", _decays, "sum(box.y^2)", [0, 10, 20], 0),
    Grey(
        "toy hydrology", lambda x: [2 * np.pi * x[0] ** 2], "x[0] + x[1]", [0.3, 0.5], 0.5997881,
        ["1.5 - x[0] - 2*x[1] - 0.5 * sin(box.y - 4*pi*x[1])", "sum(x^2) - 1.5"], bounds=[(0, 1)] * 2,
    ),
    Grey(
        "HS 71", lambda x: [x[0] * x[3] * x[:3].sum()], "box.y[0] + x[2]", [1, 5, 5, 1], 17.0140173,
        ["1 - x[0]*x[1]*x[2]*x[3] / 25"], ["sum(x^2) / 40 - 1"], [(1, 5)] * 4,
    ),
    Grey(
        "HS 77", lambda x: [np.sin(x[3] - x[4])],
        "(x[0] - 1)^2 + (x[0] - x[1])^2 + (x[2] - 1)^2 + (x[3] - 1)^4 + (x[4] - 1)^6", [2] * 5, 0.24150513,
        zero=["x[0]^2 * x[3] + box.y - 2*sqrt(2)", "x[1] + x[2]^4 * x[3]^2 - 8 - sqrt(2)"],
    ),
    Grey(
        "welded beam", _weld, "1.10471 * x[0]^2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1])",
        [0.5, 5, 5, 0.8], 1.724852,
        ["box.y[:3] / [13600, 30000, 0.25] - 1", "1 - box.y[3] / 6000", "x[0] - x[3]"],
        bounds=[(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)],
    ),
    Grey(
        "coil spring", _spring, "100 * (x[2] + 2) * x[1] * x[0]^2", [0.07, 0.7, 8], 1.2665233,
        ["1 - x[1]^3 * x[2] / (71785 * x[0]^4)", "box.y - 1", "1 - 140.45 * x[0] / (x[1]^2 * x[2])"],
        bounds=[(0.05, 0.2), (0.25, 1.3), (2, 15)],
    ),
    Grey(
        "speed reducer", _shafts,
        "0.7854 * x[0] * x[1]^2 * (3.3333 * x[2]^2 + 14.9334 * x[2] - 43.0934) - 1.508 * x[0] * sum(x[5:]^2)"
        " + 7.4777 * sum(x[5:]^3) + 0.7854 * sum(x[3:5] * x[5:]^2)",
        [3.1, 0.75, 22, 7.8, 7.8, 3.4, 5.25], 2994.4711,
        [
            "27 / (x[0] * x[1]^2 * x[2]) - 1", "397.5 / (x[0] * x[1]^2 * x[2]^2) - 1",
            "1.93 * x[3:5]^3 / (x[1] * x[2] * x[5:]^4) - 1", "box.y / [1100, 850] - 1",
            "x[1] * x[2] / 40 - 1", "5 * x[1] - x[0]", "x[0] - 12 * x[1]",
            "x[5:] * [1.5, 1.1] + 1.9 - x[3:5]",
        ],
        bounds=[(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
    ),
]  # fmt: skip

WORST = [
    Grey("CB2", _charalambous(lambda x: x[0] ** 2 + x[1] ** 4), "max(box.y)", [2, 2], 1.9522245),
    Grey("CB3", _charalambous(lambda x: x[0] ** 4 + x[1] ** 2), "max(box.y)", [2, 2], 2),
    Grey(
        "QL", lambda x: x @ x + 10 * np.array([0, 4 - 4 * x[0] - x[1], 6 - x[0] - 2 * x[1]]), "max(box.y)",
        [-1, 5], 7.2,
    ),
    Grey("LQ", lambda x: [-x.sum(), x @ x - 1 - x.sum()], "max(box.y)", [-0.5, -0.5], -np.sqrt(2)),
    Grey("Rosen–Suzuki", _rosen_suzuki, "max(box.y)", [0] * 4, -44),
    Grey("Wong 1", _wong, "max(box.y)", [1, 2, 0, 4, 0, 1, 1], 680.63006),
]  # fmt: skip
