"""The top of the display: the best objective that meets the limits, its variables, and the limits."""

import math
from collections import Counter
from collections.abc import Sequence

from rich.cells import cell_len
from rich.text import Text

from asyncdfo._display.cells import BAR, LABEL, fitted, labelled
from asyncdfo._display.standing import Progress
from asyncdfo._report.limits import Entry, all_met, foremost_entries
from asyncdfo._report.tables import foremost
from asyncdfo._report.words import count, number, visible

SPARKS = "▁▂▃▄▅▆▇"
_VALUE = 12
"""The cells that any number of six digits fits in."""
_TRACK = 9
_LONGEST_NAME = 24
_FIGURES = 58
"""The cells of a limit's row after its name."""


def objective(progress: Progress) -> Text:
    best = progress.best
    if best is None or math.isnan(best.result.fun):
        return labelled("objective", ("none" if progress.status else "waiting for the first values", "dim"))
    value = best.result.fun
    if not best.result.is_consistent:
        none = f"the links do not agree{'' if progress.status else ' yet'}"
        return labelled("objective", (none, "bold yellow"), (f" · {value:.6g} at the nearest point", "dim"))
    if best.broken:
        none = f"no point has met the limits{'' if progress.status else ' yet'}"
        return labelled("objective", (none, "bold red"), (f" · {value:.6g} at the nearest point", "dim"))
    line = labelled(
        "objective", (_sparkline(progress.trend).ljust(BAR + 2), "cyan"), (f"{value:.9g}", "bold")
    )
    if (first := progress.first_best) is not None and first != value:
        improved = (value > first) == progress.start.maximize
        line.append(f"  {'▲' if value > first else '▼'}", "green" if improved else "yellow")
        line.append(f" from {first:.6g}", "dim")
    return line


def headline(progress: Progress) -> Text:
    """Whether the point that is shown meets the limits, for the title."""
    if (best := progress.best) is None or not best.limits or not best.result.is_consistent:
        return Text()
    if best.broken:
        return Text.assemble(
            " · ", (f"breaks {best.broken:,} of {count(len(best.limits), 'limit')}", "bold red")
        )
    return Text.assemble(" · ", (f"meets {all_met(len(best.limits))}", "green"))


def _sparkline(values: Sequence[float]) -> str:
    halves = [value / 2 for value in values][-BAR:]  # Their range cannot overflow.
    low, high = min(halves, default=0.0), max(halves, default=0.0)
    return "".join(SPARKS[round((half - low) / (high - low) * 6) if high > low else 0] for half in halves)


class VariableGrid:
    """As many to a line as fit. If some must be left out, fixed ones go, and those on a bound stay."""

    def __init__(self, progress: Progress, width: int) -> None:
        self._start, self._best = progress.start, progress.best
        self._name = min(max(map(cell_len, progress.start.labels), default=0), _LONGEST_NAME)
        self._across = max((width - LABEL + 3) // (self._name + _VALUE + _TRACK + 5), 1)
        self.wanted = 0 if self._best is None else math.ceil(len(self._start.labels) / self._across)

    def lines(self, height: int) -> list[Text]:
        if self._best is None or not height:
            return []
        start, active = self._start, self._best.result.active_bounds
        columns: Sequence[int] = range(total := len(start.labels))
        if height < self.wanted:
            room, free = height * self._across - 1, (start.lower < start.upper).tolist()
            marked = set(list(active)[: room // 2])
            columns = foremost(columns, room, lambda at: (start.labels[at] in marked, free[at]))
        x, named = self._best.result.x, self._best.result.variables
        cells = [
            self._cell(at, float(x[at]), named.get(start.labels[at]), start.labels[at] in active)
            for at in columns
        ]
        if len(cells) < total:
            cells.append(Text(f"… and {total - len(cells):,} more", "dim"))
        return [
            labelled("" if first else "variables", Text("   ").join(cells[first : first + self._across]))
            for first in range(0, len(cells), self._across)
        ]

    def _cell(self, column: int, value: float, given: object, on_bound: bool) -> Text:
        start = self._start
        name = f"{fitted(visible(start.labels[column]), self._name)} "
        if isinstance(given, str):
            return Text.assemble(name, (fitted(visible(given).rjust(_VALUE), _VALUE + 1 + _TRACK), "bold"))
        log = start.log is not None and bool(start.log[column])
        return Text.assemble(
            name,
            (f"{number(value, 6):>{_VALUE}} ", "bold"),
            _track(value, float(start.lower[column]), float(start.upper[column]), log, on_bound),
        )


def _track(value: float, lower: float, upper: float, log: bool, on_bound: bool) -> Text:
    """Where a value lies between its bounds. The two ends are kept for values that are on them."""
    if lower == upper or not (math.isfinite(lower) and math.isfinite(upper)):
        word = "fixed" if lower == upper else "at bound" if on_bound else ""
        return Text(word.ljust(_TRACK), "dim" if lower == upper else "yellow")
    value, lower, upper = (math.log(each) if log else each / 2 for each in (value, lower, upper))
    share = (value - lower) / (upper - lower) if upper > lower else 0.5
    place = round(share) * (_TRACK - 1) if on_bound else 1 + min(int(share * (_TRACK - 2)), _TRACK - 3)
    track = f"├{'─' * (_TRACK - 2)}┤"
    mark = ("●", "yellow" if on_bound else "cyan")
    return Text.assemble((track[:place], "bright_black"), mark, (track[place + 1 :], "bright_black"))


class LimitTable:
    """The broken limits first, then by the gain from relaxing each. A vector shows its foremost entries."""

    def __init__(self, progress: Progress, width: int) -> None:
        self._limits = progress.best.limits if progress.best else []
        self._width, self._rough = width, not (progress.best and progress.best.result.success)
        rows = sum(len(limit.entries) for limit in self._limits)
        self.wanted = rows and 1 + rows

    def lines(self, height: int) -> list[Text]:
        if height < 2:
            return []
        limits = self._limits
        shown = list(foremost_entries(limits, height - 1 - (height < self.wanted and height > 2)))
        longest = max(cell_len(visible(entry.label)) for entry, _ in shown)
        name = max(LABEL - 2, min(longest, self._width - _FIGURES))
        gains = "1% gains" if any(entry.is_priced for entry, _ in shown) else ""
        lines = [
            Text(
                f"{'limit':{name}}  {'state':7} {'value':>{_VALUE}}  {'must be':15} {'margin':>9} {gains:>9}",
                "dim",
            )
        ]
        lines += [_limit_row(entry, gain, name, self._rough) for entry, gain in shown]
        if len(lines) < min(height, self.wanted):
            states = Counter(entry.state for limit in limits for entry in limit.entries)
            states -= Counter(entry.state for entry, _ in shown)
            tally = ", ".join(f"{many:,} {state}" for state, many in sorted(states.items()))
            lines.append(
                Text(f"… and {states.total():,} more: {tally}", "red" if "BROKEN" in states else "dim")
            )
        return lines


def _limit_row(entry: Entry, gain: float, name_width: int, rough: bool) -> Text:
    gained = "" if not gain else f"~{number(gain, 2)}" if rough else number(gain, 3)
    sides = next((text for digits in (6, 4, 3) if len(text := entry.sides(digits)) <= 15), entry.sides(2))
    figures = f" {number(entry.value, 6):>{_VALUE}}  {sides:15} {number(entry.margin, 3):>9}"
    return Text.assemble(
        f"{fitted(visible(entry.label), name_width)}  ",
        (f"{entry.state:7}", "bold" if entry.broken else "yellow" if entry.is_priced else ""),
        f"{figures} {gained:>9}".rstrip(),
        style="red" if entry.broken else "",
    )
