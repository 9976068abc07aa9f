"""Numbers as they are quoted in a sentence."""

from decimal import ROUND_CEILING, Context


def rounded_up(bound: float) -> str:
    """One significant digit, and never less than the bound, so that a promise stays true."""
    return f"{float(Context(prec=1, rounding=ROUND_CEILING).create_decimal(f'{bound:.9g}')):g}"
