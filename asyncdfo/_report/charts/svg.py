"""A chart as inline SVG."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._report.charts.chart import GRID, PALE, Bars, Chart, Series

_LETTER = 6.8
"""About the width of a digit, in pixels."""
_ROW = 22
_NARROW = 100
"""Values within this factor would have too few powers of ten to be read by."""


@dataclass(frozen=True)
class _Scale:
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    log: bool = False

    def place(self, values: Array, start: float, end: float) -> Array:
        along = np.log10(values) if self.log else values
        return np.asarray(start + (along - self.low) / (self.high - self.low) * (end - start))


def draw(chart: Chart, width: int) -> str:
    height = 44 + _ROW * len(chart.rows) if chart.rows else 250 if 400 < width < 800 else 190
    name, size = escape(chart.title), "wide" if width > 800 else "narrow"
    if chart.empty:
        body = f'<text x="{width / 2}" y="{height / 2}" text-anchor="middle">{escape(chart.blank)}</text>'
    else:
        body = "".join(_contents(chart, width, height))
    return f'<svg viewBox="0 0 {width} {height}" class="{size}" role="img" aria-label="{name}">{body}</svg>'


def _contents(chart: Chart, width: int, height: int) -> Iterator[str]:
    xs = [series.x for series in chart.series] + [
        end for bars in chart.bars for end in (bars.starts, bars.ends)
    ]
    across = _linear(
        np.concatenate([np.zeros(int(chart.from_zero)), *xs]), width // 90 + 3, chart.whole_x, 0.01
    )
    up = _vertical(chart)
    left = 12 + _LETTER * max(len(label) for _, label in up.ticks) + (18 if chart.y_label else 0)
    left, right, top, bottom = max(left, 48 if width < 800 else 110), width - 16, 6, height - 38

    def x(values: Array) -> Array:
        return across.place(values, left, right)

    def y(values: Array) -> Array:
        return up.place(values, bottom, top)

    for value, label in across.ticks:
        at = x(np.array(value))
        yield f'<path d="M{at:.1f} {top}V{bottom}" stroke="{GRID}"/>'
        yield f'<text x="{at:.1f}" y="{bottom + 15}" text-anchor="middle">{label}</text>'
    for value, label in up.ticks:
        at = y(np.array(value))
        if not chart.rows:
            yield f'<path d="M{left:.1f} {at:.1f}H{right}" stroke="{GRID}"/>'
        yield f'<text x="{left - 6:.1f}" y="{at + 4:.1f}" text-anchor="end">{escape(label)}</text>'
    label = escape(chart.x_label)
    yield f'<text x="{(left + right) / 2:.1f}" y="{height - 5}" text-anchor="middle">{label}</text>'
    if chart.y_label:
        turned = f"translate(11 {(top + bottom) / 2}) rotate(-90)"
        yield f'<text transform="{turned}" text-anchor="middle">{chart.y_label}</text>'
    for band in chart.bands:
        yield _band(x(band.x), y(band.low), y(band.high))
    for bars in chart.bars:
        yield _bars(bars, x(bars.starts), x(bars.ends), y(bars.rows))
    for series in chart.series:
        yield _series(series, x(series.x), y(series.y))


def legend(chart: Chart) -> str:
    keys = [
        (_bars(bars, np.zeros(1), np.full(1, 18), np.full(1, 7)), bars.label) for bars in chart.bars[::-1]
    ]
    for series in chart.series:
        if series.label and np.isfinite(series.y).any():
            x = np.array([0, 18] if series.style in ("line", "dashed") else [9], dtype=float)
            keys.append((_series(series, x, np.full(len(x), 7)), series.label))
    keys += [(_band(np.array([0, 18]), np.full(2, 12), np.full(2, 2)), band.label) for band in chart.bands]
    shown = (f'<span><svg width="18" height="14">{key}</svg> {escape(label)}</span>' for key, label in keys)
    return "" if chart.empty else "".join(shown)


def _band(xs: Array, lows: Array, highs: Array) -> str:
    corners = zip(np.append(xs, xs[::-1]), np.append(lows, highs[::-1]), strict=True)
    return f'<polygon points="{" ".join(f"{x:.1f},{y:.1f}" for x, y in corners)}" fill="{PALE}"/>'


def _bars(bars: Bars, starts: Array, ends: Array, rows: Array) -> str:
    # A hairline between bars keeps calls in a row apart.
    lengths = np.where(ends - starts > 3, ends - starts - 0.6, np.maximum(ends - starts, 0.1))
    path = "".join(
        f"M{x:.1f} {y:.0f}h{length:.1f}" for x, y, length in zip(starts, rows, lengths, strict=True)
    )
    return f'<path class="bars" d="{path}" stroke="{bars.colour}"/>'


def _series(series: Series, xs: Array, ys: Array) -> str:
    pieces, joined = [], False
    for x, y in zip(xs.tolist(), ys.tolist(), strict=True):
        if math.isnan(y):
            joined = False
        elif series.style == "dots":
            pieces.append(f"M{x:.1f} {y:.1f}h0")
        elif series.style == "rings":
            pieces.append(f"M{x - 2.5:.1f} {y:.1f}a2.5 2.5 0 1 0 5 0a2.5 2.5 0 1 0-5 0")
        elif series.style == "crosses":
            pieces.append(f"M{x - 4:.1f} {y - 4:.1f}l8 8m0-8l-8 8")
        else:
            pieces.append(f"{'L' if joined else 'M'}{x:.1f} {y:.1f}")
            joined = True
    kind = f"{series.style} key" if series.label else series.style
    return f'<path class="{kind}" d="{"".join(pieces)}" stroke="{series.colour}"/>' if pieces else ""


def _vertical(chart: Chart) -> _Scale:
    if chart.rows:
        return _Scale(len(chart.rows) - 0.5, -0.5, list(enumerate(chart.rows)))
    edges = [edge for band in chart.bands for edge in (band.low, band.high)]
    values = np.concatenate([*(series.y for series in chart.series), *edges])
    values = values[np.isfinite(values)]
    if not chart.log:
        return _linear(values, 7, chart.whole_y, 0.05)
    if values.max() / _NARROW < values.min():
        return _narrow_log(values)
    low, high = math.floor(np.log10(values.min()) - 0.02), math.ceil(np.log10(values.max()) + 0.02)
    stride = math.ceil((high - low) / 6)
    powers = [power for power in range(low, high + 1) if power % stride == 0]
    labels = [f"{10.0**power:g}" if abs(power) < 3 else f"1e{power}" for power in powers]
    return _Scale(low, high, list(zip((10.0**power for power in powers), labels, strict=True)), log=True)


def _narrow_log(values: Array) -> _Scale:
    """Ticks at 1, 2 and 5, or evenly spaced ones where fewer than three of those are in range."""
    low, high = np.log10([values.min(), values.max()]).tolist()
    margin = 0.05 * (high - low) if high - low > 1e-11 else 0.01
    low, high = low - margin, high + margin
    powers = range(math.floor(low), math.ceil(high))
    ticks = [(tick, f"{tick:g}") for power in powers for tick in np.array([1, 2, 5]) * 10.0**power]
    if sum(low <= math.log10(tick) <= high for tick, _ in ticks) < 3:
        ticks = list(_linear(values, 7, False, 0.0).ticks)
    inside = [(tick, label) for tick, label in ticks if tick > 0 and low <= math.log10(tick) <= high]
    return _Scale(low, high, inside or [(values[0], f"{values[0]:g}")], log=True)


def _linear(values: Array, most: int, whole: bool, margin: float) -> _Scale:
    low, high = float(values.min()), float(values.max())
    size = max(abs(low), abs(high))
    if high - low <= max(1e-11 * size, 1e-290):
        room = 0.01 * size if size > 1e-290 else 1.0
        low, high = low - room, high + room
    low, high = low - margin * (high - low), high + margin * (high - low)
    rough = max((high - low) / most, 1.0 if whole else 0.0)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    ticks = [step * index for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return _Scale(low, high, [(tick, f"{tick:.13g}" if size < 1e6 else _short(tick)) for tick in ticks])


def _short(value: float) -> str:
    return min(
        f"{value:,.13g}",
        np.format_float_scientific(value, 12, trim="-", exp_digits=1).replace("+", ""),
        key=len,
    )
