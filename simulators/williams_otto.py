"""The Williams–Otto reactor at steady state: a stirred tank with A + B → C, B + C → P + E and C + P → G.

usage: williams_otto.py HOLDUP FEED_A FEED_B TEMPERATURE    (kg, kg/s, kg/s, °C)
"""

import math
import sys


def mass_fractions(holdup: float, feed_a: float, feed_b: float, celsius: float) -> dict[str, float]:
    flow, kelvin = feed_a + feed_b, celsius + 273.15
    k1 = holdup * 1.6599e6 * math.exp(-6666.7 / kelvin)
    k2 = holdup * 7.2117e8 * math.exp(-8333.3 / kelvin)
    k3 = holdup * 2.6745e12 * math.exp(-11111 / kelvin)

    # Given B, the balances of A, C and P have a closed form. That leaves B's own balance to bisect.
    low, high = 0.0, feed_b / flow
    for _ in range(60):
        b = (low + high) / 2
        a = feed_a / (flow + k1 * b)
        made, loss = 2 * k1 * a * b, flow + 2 * k2 * b
        square, linear, constant = k3 * (loss / 2 + k2 * b), loss * flow - made * k3 / 2, made * flow
        c = 2 * constant / (linear + math.sqrt(linear**2 + 4 * square * constant))
        low, high = (b, high) if feed_b > b * (flow + k1 * a + k2 * c) else (low, b)
    return {"A": a, "B": b, "C": c, "P": k2 * b * c / (flow + k3 * c / 2), "E": 2 * k2 * b * c / flow}


def main() -> None:
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    holdup, feed_a, feed_b, celsius = map(float, sys.argv[1:])
    fractions = mass_fractions(holdup, feed_a, feed_b, celsius)
    for species, fraction in fractions.items():
        print(f"mass fraction of {species} = {fraction:.6f}")
    sales = (feed_a + feed_b) * (1143.38 * fractions["P"] + 25.92 * fractions["E"])
    print(f"profit = {sales - 76.23 * feed_a - 114.34 * feed_b!r}")


if __name__ == "__main__":
    main()
