"""A benzene-toluene column, by the shortcut method. Usage: column.py TRAYS REFLUX PRESSURE

The pressure is in bar. Prints the distillate's purity, the overhead vapour, its temperature and the cost.
"""

import math
import sys

FEED, LIGHT = 100.0, 0.5  # kmol/h of boiling liquid, and its share of benzene


def purity(trays: int, reflux: float, volatility: float) -> float:
    """Of a split into equal halves, from the equations of Fenske and Underwood and Eduljee's fit."""
    low, high = LIGHT, 1.0
    for _ in range(60):
        top = (low + high) / 2
        fewest = 2 * math.log(top / (1 - top)) / math.log(volatility)
        least = (top / LIGHT - volatility * (1 - top) / (1 - LIGHT)) / (volatility - 1)
        excess = min((reflux - least) / (reflux + 1), 1.0)
        stages = 0.7 * trays + 1
        can = excess > 0 and (stages - fewest) / (stages + 1) >= 0.75 * (1 - excess**0.5668)
        low, high = (top, high) if can else (low, top)
    return low


if __name__ == "__main__":
    trays, reflux, pressure = int(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])
    vapour = FEED / 2 * (reflux + 1)
    diameter = 0.11 * math.sqrt(vapour) / pressure**0.25
    print(f"purity = {purity(trays, reflux, 2.5 * pressure**-0.1):.10f}")
    print(f"vapour = {vapour:.8f} kmol/h")
    print(f"temperature = {1 / (1 / 353.2 - math.log(pressure) / 3700) - 273.15:.8f} C")
    print(f"cost = {4.0 * diameter * trays**0.8 + 0.9 * vapour:.8f} k$/a")
