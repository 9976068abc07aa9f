"""A short-cut column that sends A overhead and sells the bottoms for their B. Flows in kmol/h, costs in $/h.

usage: recycle_separator.py REFLUX FEED_A FEED_B FEED_C
"""

import sys

STAGES = 12
VOLATILITY = 2.2  # of A against B; C does not boil


def main() -> None:
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    reflux, a, b, c = map(float, sys.argv[1:])
    # Fenske's equation for a symmetric split, with fewer stages at work when the reflux is low.
    split = VOLATILITY ** (STAGES / 2 * reflux / (reflux + 1))
    top_a, top_b = a * split / (1 + split), b / (1 + split)
    purity = (b - top_b) / (a - top_a + b - top_b + c)
    cost = 1.2 * (reflux + 1) * (top_a + top_b) - 50 * (b - top_b)
    print(f"top_a = {top_a!r}\ntop_b = {top_b!r}\npurity = {purity!r}\ncost = {cost!r}")


if __name__ == "__main__":
    main()
