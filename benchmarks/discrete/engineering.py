"""Constrained mixed-integer designs from the engineering literature, with their best known values.

Each function gives the objective, then limits as ratios less one, which must not be above 0.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np


@dataclass(frozen=True)
class Between:
    lower: float
    upper: float


Domain: TypeAlias = Between | Sequence[float]


@dataclass(frozen=True)
class Design:
    name: str
    function: Callable[..., Sequence[float]]
    domains: Sequence[Domain]
    best: float


def pressure_vessel(shell: float, head: float, radius: float, length: float) -> list[float]:
    """Sandgren. The plates come in sixteenths of an inch."""
    cost = (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + shell**2 * (3.1661 * length + 19.84 * radius)
    )
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return [cost, 0.0193 * radius / shell - 1, 0.00954 * radius / head - 1, 1 - volume / 1_296_000]


def speed_reducer(b: float, m: float, z: float, l1: float, l2: float, d1: float, d2: float) -> list[float]:
    """Golinski. The pinion has z teeth."""
    weight = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934) - 1.508 * b * (d1**2 + d2**2)
    weight += 7.4777 * (d1**3 + d2**3) + 0.7854 * (l1 * d1**2 + l2 * d2**2)
    ratios = [
        *(27 / (b * m**2 * z), 397.5 / (b * m**2 * z**2)),
        *(1.93 * l1**3 / (m * z * d1**4), 1.93 * l2**3 / (m * z * d2**4)),
        math.sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) / (110 * d1**3),
        math.sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) / (85 * d2**3),
        *(m * z / 40, 5 * m / b, b / (12 * m), (1.5 * d1 + 1.9) / l1, (1.1 * d2 + 1.9) / l2),
    ]
    return [weight, *(ratio - 1 for ratio in ratios)]


def coil_spring(coils: float, diameter: float, wire: float) -> list[float]:
    """Sandgren. The wire comes in standard gauges."""
    index, stiffness = diameter / wire, 11.5e6 * wire**4 / (8 * coils * diameter**3)
    stress = ((4 * index - 1) / (4 * index - 4) + 0.615 / index) * 8000 * diameter / (math.pi * wire**3)
    length = 1000 / stiffness + 1.05 * (coils + 2) * wire
    ratios = [
        stress / 189_000,
        length / 14,
        (diameter + wire) / 3,
        3 / index,
        50 / stiffness,
        stiffness / 560,
    ]
    return [math.pi**2 * diameter * wire**2 * (coils + 2) / 4, *(ratio - 1 for ratio in ratios)]


def concrete_beam(steel: float, depth: float, width: float) -> list[float]:
    """Amir and Hasegawa. The reinforcement comes in standard areas."""
    moment = (180 + 7.375 * steel**2 / width) / (steel * depth)
    return [29.4 * steel + 0.6 * width * depth, depth / (4 * width) - 1, moment - 1]


def stepped_cantilever(*sizes: float) -> list[float]:
    """Thanedar and Vanderplaats. The width and height of five sections, from the wall outwards."""
    width, height = np.reshape(sizes, (5, 2)).T
    stress = 6 * 50_000 * 100 * np.arange(5, 0, -1) / (width * height**2)
    deflection = 50_000 * 100**3 / (3 * 2e7) * np.sum(np.array([61, 37, 19, 7, 1]) * 12 / (width * height**3))
    return [100 * width @ height, deflection / 2.7 - 1, *(stress / 14_000 - 1), *(height / (20 * width) - 1)]


def clutch_brake(inner: float, outer: float, thickness: float, force: float, surfaces: float) -> list[float]:
    """Osyczka's multiple-disc brake. All five variables are discrete."""
    area = math.pi * (outer**2 - inner**2)
    arm = 2 / 3 * (outer**3 - inner**3) / (outer**2 - inner**2) / 1000
    torque, speed = 0.5 * force * surfaces * arm, math.pi * 250 / 30
    ratios = [
        *((inner + 20) / outer, (surfaces + 1) * (thickness + 0.5) / 30, force / area, speed * arm / 10),
        *(force / area * speed * arm / 10, 55 * speed / (torque + 3) / 15, 60 / torque),
    ]
    return [area * thickness * (surfaces + 1) * 7.8e-6, *(ratio - 1 for ratio in ratios)]


_PLATES = [k / 16 for k in range(1, 100)]
_WIRES = (0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331, 0.362, 0.394, 0.4375, 0.5)
_BARS = (6.0, 6.16, 6.32, 6.6, 7.0, 7.11, 7.2, 7.8, 7.9, 8.0, 8.4)
_STANDARD, _FREE = ((2.4, 2.6, 2.8, 3.1), (45, 50, 55, 60)), (Between(1, 5), Between(30, 65))
_SHAFTS = (Between(7.3, 8.3), Between(7.3, 8.3), Between(2.9, 3.9), Between(5.0, 5.5))

DESIGNS = (
    Design(
        "pressure vessel", pressure_vessel, (_PLATES, _PLATES, Between(10, 200), Between(10, 200)), 6059.7143
    ),
    Design(
        "speed reducer",
        speed_reducer,
        (Between(2.6, 3.6), Between(0.7, 0.8), range(17, 29), *_SHAFTS),
        2994.4711,
    ),
    Design("coil spring", coil_spring, (range(1, 71), Between(0.6, 3), _WIRES), 2.658559),
    Design("concrete beam", concrete_beam, (_BARS, range(28, 41), Between(5, 10)), 359.208),
    Design(
        "stepped cantilever",
        stepped_cantilever,
        (range(1, 6), range(30, 66), *_STANDARD * 2, *_FREE * 2),
        64578.19,
    ),
    Design(
        "clutch brake",
        clutch_brake,
        (range(60, 81), range(90, 111), (1, 1.5, 2, 2.5, 3), range(600, 1001, 10), range(2, 10)),
        0.313657,
    ),
)
