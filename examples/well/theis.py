"""The drawdown near a pumped well in a confined aquifer, by Theis's solution."""

import math
from pathlib import Path

MINUTES = (2, 5, 15, 45, 120, 480)
PIEZOMETERS = {"east": (30, 0), "north": (0, 60)}


def well_function(u: float) -> float:
    if u > 15:  # The series cancels there, and the value is below 1e-7.
        return 0.0
    return -0.5772156649015329 - math.log(u) - sum((-u) ** n / n / math.factorial(n) for n in range(1, 70))


along, across, storage, rate = (float(line.split()[1]) for line in Path("well.in").read_text().splitlines())
with open("well.out", "w") as report:
    for name, (x, y) in PIEZOMETERS.items():
        print(f"piezometer {name}: minute, drawdown in m", file=report)
        for minute in MINUTES:
            u = storage * (x**2 / along + y**2 / across) / (4 * minute / 1440)
            drawdown = rate / (4 * math.pi * math.sqrt(along * across)) * well_function(u)
            print(f"{minute:6d} {drawdown:12.7f}", file=report)
