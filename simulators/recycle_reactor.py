"""A stirred tank with A → B → C, fed 10 kmol/h of fresh A and a recycle. Flows are in kmol/h, costs in $/h.

usage: recycle_reactor.py VOLUME TEMPERATURE BACK_A BACK_B    (m³, K, and the recycled flows)
"""

import math
import sys

FRESH = 10.0
DENSITY = 10.0  # kmol/m³


def main() -> None:
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    volume, kelvin, back_a, back_b = map(float, sys.argv[1:])
    flow = FRESH + back_a + back_b
    hours = volume * DENSITY / flow
    # Heat speeds up the unwanted second reaction more than the first.
    first = hours * 0.8 * math.exp(5000 * (1 / 350 - 1 / kelvin))
    second = hours * 0.05 * math.exp(8000 * (1 / 350 - 1 / kelvin))
    a = (FRESH + back_a) / (1 + first)
    b = (back_b + first * a) / (1 + second)
    cost = 20 * FRESH + 12 * volume**0.8 + 0.01 * flow * (kelvin - 300)
    print(f"a = {a!r}\nb = {b!r}\nc = {second * b!r}\ncost = {cost!r}")


if __name__ == "__main__":
    main()
