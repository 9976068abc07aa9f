"""The usual shares of its predicted gain by which a trust-region step is judged."""

POOR, GOOD = 0.1, 0.7
