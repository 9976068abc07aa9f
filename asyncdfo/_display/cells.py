"""The small parts that the lines of the display are made of."""

from rich.cells import cell_len, set_cell_size
from rich.text import Text

LABEL = 11
BAR = 20


def labelled(label: str, *parts: str | Text | tuple[str, str]) -> Text:
    return Text.assemble((label.ljust(LABEL), "dim"), *parts)


def bar(share: float, style: str, cells: int = BAR) -> Text:
    full = round(cells * min(max(share, 0.0), 1.0))
    return Text.assemble(("━" * full, style), ("─" * (cells - full), "bright_black"), "  ")


def shorten(name: str, width: int) -> str:
    """The end stays, since that is where like names differ."""
    if cell_len(name) <= width:
        return name
    return f"{set_cell_size(name, width - 1 - cell_len(name[-4:]))}…{name[-4:]}"


def fitted(name: str, width: int) -> str:
    return set_cell_size(shorten(name, width), width)


def stopwatch(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"
