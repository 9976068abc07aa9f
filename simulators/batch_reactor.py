"""A batch reactor at one temperature, in which A turns into B, and B into C. Prints a table.

usage: batch_reactor.py K1 K2 E1 E2 CELSIUS CHARGE    (1/min at 60 °C, kJ/mol, °C, mol/l of A)
"""

import math
import sys

GAS_CONSTANT = 8.314462618e-3  # kJ/(mol K)
REFERENCE = 333.15  # K


def main() -> None:
    if len(sys.argv) != 7:
        sys.exit(__doc__)
    k1, k2, e1, e2, celsius, charge = map(float, sys.argv[1:])
    warmth = (1 / REFERENCE - 1 / (celsius + 273.15)) / GAS_CONSTANT
    k1, k2 = k1 * math.exp(e1 * warmth), k2 * math.exp(e2 * warmth)
    print("minute,A,B")
    for minute in range(91):
        gap = abs(k1 - k2) * minute
        lag = -math.expm1(-gap) / gap if gap else 1.0
        a, b = math.exp(-k1 * minute), k1 * minute * lag * math.exp(-min(k1, k2) * minute)
        print(f"{minute},{charge * a:.6g},{charge * b:.6g}")


if __name__ == "__main__":
    main()
