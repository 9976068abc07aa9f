"""The usual shares of its predicted gain by which a trust-region step is judged."""

POOR_RATIO, GOOD_RATIO = 0.1, 0.7
