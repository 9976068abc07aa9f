"""What a chart shows, apart from how it is drawn. The page draws it as SVG, and `plot` with matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from asyncdfo._base.types import Array, Indices

BLUE, RED, AMBER, GREEN, GREY = "#2563c9", "#d6332b", "#f3d9a4", "#1a7f37", "#7d8590"
GRID, FAINT, PALE, NAVY = "#e6e9ed", "#cdd3da", "#c5d7f5", "#0b2457"

_MOST_POINTS = 800
_MOST_DOTS = 80


@dataclass(frozen=True)
class Series:
    """Points to join or to mark. A NaN leaves a gap."""

    x: Array
    y: Array
    colour: str
    style: Literal["line", "dashed", "dots", "rings", "crosses"] = "line"
    label: str = ""
    """Its entry in the legend, if any."""


@dataclass(frozen=True)
class Bars:
    """Spans of x, each in one of the chart's rows."""

    rows: Array
    starts: Array
    ends: Array
    colour: str
    label: str


@dataclass(frozen=True)
class Band:
    """The area between two curves."""

    x: Array
    low: Array
    high: Array
    label: str = "95% interval"


def bands(x: Array, y: Array, stderr: Array | None, *, log: bool = False) -> list[Band]:
    """The 95% interval of a curve, if all its points have one."""
    if stderr is None or x.size < 2 or not np.isfinite(y + stderr).all():
        return []
    kept = np.unique(np.linspace(0, x.size - 1, _MOST_POINTS).astype(int))
    x, y, reach = x[kept], y[kept], 1.96 * stderr[kept]
    if log:
        factors = np.exp(np.minimum(reach / y, 20.0))
        return [Band(x, y / factors, y * factors)]
    return [Band(x, y - reach, y + reach)]


@dataclass(frozen=True, kw_only=True)
class Chart:
    title: str
    x_label: str
    y_label: str = ""
    series: Sequence[Series] = ()
    bars: Sequence[Bars] = ()
    bands: Sequence[Band] = ()
    rows: Sequence[str] = ()
    """Names for y = 0, 1, ..., from the top down, in place of a scale."""
    log: bool = False
    from_zero: bool = True
    """Whether the x axis includes 0, as one of calls or of time does."""
    whole_x: bool = True
    whole_y: bool = False
    caption: str = ""
    blank: str = "Nothing recorded yet"
    """What to say when there is nothing to draw."""

    @property
    def empty(self) -> bool:
        drawn = (series for series in self.series if series.style != "dashed")
        return not self.bars and not any(np.isfinite(series.y).any() for series in drawn)


@dataclass(frozen=True)
class Panel:
    """Charts that are shown together, in a grid."""

    charts: Sequence[Chart]
    columns: int
    note: str = ""


def line(x: Array | Indices, y: Array, colour: str, *, log: bool = False, most: int = _MOST_POINTS) -> Series:
    """A line of at most about `most` points that keeps its ends and its peaks."""
    # Beyond 1e300 the span of an axis would overflow.
    y = np.where((np.abs(y) < 1e300) & ((y > 1e-300) | (not log)), y, np.nan)
    if len(x) > most:
        kept = {0, len(x) - 1}
        for part in np.array_split(np.flatnonzero(np.isfinite(y)), max(most // 2, 1)):
            if len(part):
                kept |= {int(part[y[part].argmin()]), int(part[y[part].argmax()])}
        x, y = x[sorted(kept)], y[sorted(kept)]
    return Series(np.asarray(x, float), y, colour)


def dotted(series: Series, *, among: int = 0) -> list[Series]:
    """A line with its dots: all of them if the chart has few, or else those that no segment would show."""
    finite = np.isfinite(series.y)
    if max(among, len(finite)) > _MOST_DOTS:
        padded = np.pad(finite, 1)
        finite = finite & ~padded[:-2] & ~padded[2:]
    return [series, Series(series.x[finite], series.y[finite], series.colour, "dots")]


def blue_to_red(fraction: float) -> str:
    # By way of purple, since the usual pale middle vanishes on white.
    stops = [list(bytes.fromhex(colour[1:])) for colour in (BLUE, "#a04bc0", RED)]
    channels = (np.interp(fraction, (0, 0.5, 1), channel) for channel in zip(*stops, strict=True))
    return "#" + bytes(round(channel) for channel in channels).hex()
