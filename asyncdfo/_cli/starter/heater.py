"""Stands in for a simulator program: it takes numbers as arguments and prints its results."""

import math
import sys

flow, area = float(sys.argv[1]), float(sys.argv[2])
duty = 250 * flow * (1 - math.exp(-0.2 * area / flow))
print(f"duty = {duty:.12g} kW")
print(f"cost = {12 * area**0.8:.12g}")
