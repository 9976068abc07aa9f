"""Help with a misspelt name."""

from collections.abc import Iterable
from difflib import get_close_matches


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest right spelling of `word`, or else lists the choices."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    if nearest := get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    if not choices:
        return "There are none to choose from."
    more = ", ..." if len(choices) > 12 else ""
    return f"Choose from: {', '.join(map(repr, choices[:12]))}{more}."
