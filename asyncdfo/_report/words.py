"""Labels and numbers as text, beyond what the live display has words for."""

import math
from collections.abc import Iterator

import numpy as np

from asyncdfo._display.words import printable
from asyncdfo._types import Values


def shorten(text: str, length: int) -> str:
    """Cut from the middle, since names often differ only at their ends."""
    text = printable(text)
    tail = (length - 1) // 2
    return text if len(text) <= length else f"{text[: length - 1 - tail]}…{text[-tail:]}"


def number(value: float, digits: int = 7) -> str:
    # Adding zero turns -0.0 into 0.0.
    return "unknown" if math.isnan(value) else f"{value + 0.0:.{digits}g}"


def time_unit(seconds: float) -> tuple[float, str]:
    """The unit that suits a span of time: its length in seconds, and its symbol."""
    for least, length, symbol in ((172800, 86400, "days"), (7200, 3600, "h"), (180, 60, "min"), (1, 1, "s")):
        if seconds >= least:
            return length, symbol
    return 1e-3, "ms"


def entries(values: Values) -> Iterator[tuple[str, float]]:
    """Each number with its label, such as "T" or "flow[2]"."""
    for name, value in values.items():
        if np.ndim(value) == 0:
            yield name, float(value)
        else:
            for index, entry in enumerate(np.ravel(value).tolist()):
                yield f"{name}[{index}]", entry
