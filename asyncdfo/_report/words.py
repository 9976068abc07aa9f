"""Names and numbers as text."""

import math
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

_BIDI_CONTROLS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def visible(text: str) -> str:
    """The text on one line, with whatever would steer a terminal or cannot be encoded spelled out."""
    if text.isprintable():
        return text
    return "".join(ascii(char)[1:-1] if _steers(char) else char for char in text)


def _steers(char: str) -> bool:
    return (
        unicodedata.category(char) in ("Cc", "Cs", "Cn", "Zl", "Zp")
        or unicodedata.bidirectional(char) in _BIDI_CONTROLS
    )


def visible_lines(text: str) -> str:
    return "\n".join(visible(line.expandtabs()) for line in text.replace("\r\n", "\n").split("\n"))


def shorten(text: str, length: int) -> str:
    """Cut from the middle, since names often differ only at their ends."""
    text = visible(text)
    tail = (length - 1) // 2
    return text if len(text) <= length else f"{text[: length - 1 - tail]}…{text[-tail:]}"


def number(value: float | str, digits: int = 7) -> str:
    """The value of a discrete variable may be an int, which is shown whole, or a text."""
    if isinstance(value, int | str):
        return visible(str(value))
    # Adding zero turns -0.0 into 0.0.
    return "unknown" if math.isnan(value) else f"{value + 0.0:.{digits}g}"


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}" + ("" if amount == 1 else "s")


def time_unit(seconds: float) -> tuple[float, str]:
    """The unit that suits a span of time: its length in seconds, and its symbol."""
    for least, length, symbol in ((172800, 86400, "days"), (7200, 3600, "h"), (180, 60, "min"), (1, 1, "s")):
        if seconds >= least:
            return length, symbol
    return 1e-3, "ms"


def duration(seconds: float) -> str:
    length, symbol = time_unit(seconds)
    return f"{float(f'{seconds / length:.3g}'):g} {symbol}"


def entries(values: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each number or text with its label, such as "T" or "flow[2]"."""
    for name, value in values.items():
        if np.ndim(value) == 0:
            yield name, value if isinstance(value, int | str) else float(value)
        else:
            for index, entry in enumerate(np.ravel(value).tolist()):
                yield f"{name}[{index}]", entry
