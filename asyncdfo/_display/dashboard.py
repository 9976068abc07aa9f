"""One screenful that shows where a run stands."""

import heapq
import math
from collections import Counter
from collections.abc import Sequence

from rich.cells import cell_len, set_cell_size
from rich.text import Text

from asyncdfo._base.checks import listed
from asyncdfo._display.standing import BlockProgress, Progress
from asyncdfo._report.words import count, duration, visible

PHASES = {"start": "first samples", "sweep": "sweep", "joint": "joint step", "final": "final calls"}
RESTS = {
    "reached": "at the gate",
    "noise": "at noise floor",
    "budget": "out of budget",
    "failures": "failing",
}
STYLES = {"running": "green", "queued": "cyan", "at the gate": "dim", "at noise floor": "magenta"}
WIDEST = 100
LABEL = 11
BAR = 20
SPARKS = "▁▂▃▄▅▆▇"
_ASCII = str.maketrans("━─●○◀▲▼✓≤·…" + SPARKS, "=-*o<^v+<|~" + "__..--^")


def dashboard(progress: Progress, now: float, *, width: int, height: int, ascii_only: bool = False) -> Text:
    """At most `height` lines of at most `width` cells."""
    width = min(width, WIDEST)
    head = [
        _title(progress, now, width),
        _objective(progress),
        *_residuals(progress),
        _budget(progress),
        _workers(progress, now),
        _gate(progress, now),
        Text(),
    ]
    lines = [*head, *_table(progress, now, width, max(height - len(head), 3))][:height]
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    screen = Text("\n", no_wrap=True).join(lines)
    if ascii_only:
        screen.plain = screen.plain.translate(_ASCII)
    return screen


def _stopwatch(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


def _labelled(label: str, *parts: str | Text | tuple[str, str]) -> Text:
    return Text.assemble((label.ljust(LABEL), "dim"), *parts)


def _bar(share: float, style: str, cells: int = BAR) -> Text:
    full = round(cells * min(max(share, 0.0), 1.0))
    return Text.assemble(("━" * full, style), ("─" * (cells - full), "bright_black"), "  ")


def _title(progress: Progress, now: float, width: int) -> Text:
    phase = progress.status or (PHASES[progress.round.kind] if progress.round else "starting")
    line = Text.assemble(("asyncdfo".ljust(LABEL), "bold cyan"), (phase, "bold"))
    if progress.iterate:
        line.append(f" · outer {progress.iterate.outer} · inner {progress.iterate.inner}")
    clock = _stopwatch(now)
    return line.append(f" {'─' * (width - line.cell_len - len(clock) - 2)} ", "bright_black").append(clock)


def _objective(progress: Progress) -> Text:
    value, first = progress.objective, progress.first_objective
    if value is None or first is None:
        return _labelled("objective", ("waiting for the first values", "dim"))
    improved = value >= first if progress.start.maximize else value <= first
    return _labelled(
        "objective",
        (_sparkline(list(progress.trend)[-BAR:]).ljust(BAR + 2), "cyan"),
        (f"{value:.9g}  ", "bold"),
        (f"{'▲' if value > first else '▼'} {abs(value - first):.6g}", "green" if improved else "yellow"),
        (f" from {first:.6g}", "dim"),
    )


def _sparkline(values: Sequence[float]) -> str:
    halves = [value / 2 for value in values if math.isfinite(value)]  # Their range cannot overflow.
    low, high = min(halves, default=0.0), max(halves, default=0.0)
    return "".join(SPARKS[round((half - low) / (high - low) * 6) if high > low else 0] for half in halves)


def _known_residuals(progress: Progress) -> dict[str, tuple[float, float]]:
    """Each with its tolerance. Those of the inner test are NaN until the first sweep."""
    if (iterate := progress.iterate) is None:
        return {}
    residuals = iterate.residuals.items()
    return {name: (value, iterate.tolerances[name]) for name, value in residuals if not math.isnan(value)}


def _residuals(progress: Progress) -> list[Text]:
    cells = []
    for name in ("blocks", "consensus", "coupling", "slack"):
        cell = Text(name.ljust(10))
        if name in (known := _known_residuals(progress)):
            value, limit = known[name]
            met = value <= limit
            cell.append(f"{value:.1e}", "green" if met else "yellow")
            cell.append(f" {'≤' if met else '>'} {limit:.1e}", "dim").append(" ✓" if met else "", "green")
        else:
            cell.append("not yet known", "dim")
        cell.align("left", 33)
        cells.append(cell)
    return [_labelled("residuals", *cells[:2]), _labelled("", *cells[2:])]


def _budget(progress: Progress) -> Text:
    limit, used = progress.start.max_evals, progress.busiest
    if limit is None:
        line = _labelled("budget", "no limit".ljust(BAR + 2), f"{count(used, 'call')} by the busiest block")
    else:
        bar = _bar(used / limit, "yellow" if used > 0.9 * limit else "blue")
        line = _labelled("budget", bar, f"{used:,} of {limit:,} calls a block")
    return line.append(f" · {progress.failures:,} failed" if progress.failures else "", "red")


def _workers(progress: Progress, now: float) -> Text:
    share = progress.utilisation(now)
    at_present = "" if progress.status else f" · {progress.busy:,} of {progress.workers:,} now"
    return _labelled("workers", _bar(share, "blue"), f"{share:.0%} busy{at_present}")


def _gate(progress: Progress, now: float) -> Text:
    total = len(progress.blocks)
    holding = [] if progress.status else [block.name for block in progress.holding(now)]
    line = _labelled("gate", _bar(1 - len(holding) / total, "blue"))
    if not holding:
        return line.append("open" if progress.round else "", "dim")
    most = 2 if cell_len("".join(holding[:2])) < 21 else 1
    line.append("waits for ")
    return line.append(listed([_shorten(name, 22) for name in holding], most), "bold yellow")


def _state(progress: Progress, name: str) -> str:
    block = progress.blocks[name]
    if progress.status:
        return "done" if block.reason == "reached" else RESTS[block.reason]
    if block.running:
        return "running"
    return "queued" if name in progress.awaited else RESTS[block.reason]


def _table(progress: Progress, now: float, width: int, height: int) -> list[Text]:
    """Every block in the user's order if they fit, and otherwise those that most need a look."""
    blocks = progress.blocks
    shown = list(blocks)

    def urgency(name: str) -> tuple[float, ...]:
        block = blocks[name]
        stuck = block.reason != "reached"
        awaited = name in progress.awaited and not progress.status
        return block.slow, awaited and block.delay(now), awaited, block.failures, stuck, block.usual or 0.0

    if len(shown) > height - 1:
        shown = heapq.nlargest(height - 2, blocks, key=urgency)
    # The width comes from all names, so that the columns stand still while the rows change.
    longest = max(cell_len(block.name) for block in blocks.values())
    name_width = max(LABEL - 2, min(longest, width - 65))
    radius = f"radius / {progress.round.tolerance:.1e}" if progress.round else "radius"
    lines = [Text(f"{'block':{name_width}}  calls  failed  {radius:16}   a call  state", "dim")]
    lines += [_row(progress, name, now, name_width) for name in shown]
    if hidden := blocks.keys() - set(shown):
        states = Counter(_state(progress, name) for name in hidden)
        tally = ", ".join(f"{many:,} {state}" for state, many in sorted(states.items(), reverse=True))
        lines.append(Text(f"… and {len(hidden):,} more: {tally}", "dim"))
    return lines


def _row(progress: Progress, name: str, now: float, name_width: int) -> Text:
    block, state = progress.blocks[name], _state(progress, name)
    last_few = len(progress.awaited) <= len(progress.blocks) / 2
    holds = last_few and name in progress.awaited and not progress.status
    line = Text()
    line.append(_shorten(block.name, name_width), "bold yellow" if holds else "")
    line.truncate(name_width, overflow="ellipsis", pad=True)
    line.append(f"{block.calls:7}").append(f"{block.failures:8}  ", "red" if block.failures else "dim")
    line.append(_radius(block, progress.round.tolerance if progress.round else 0.0))
    line.append(f"{'' if block.usual is None else duration(block.usual):>9}  ")
    if state != "running":
        return line.append(f"○ {state}", STYLES.get(state, "dim" if state == "done" else "red"))
    line.append(f"● running {duration(block.age(now))}", "red" if block.slow else "green")
    return line.append(" SLOW", "bold red") if block.slow else line.append(" ◀" * holds, "bold yellow")


def _shorten(name: str, width: int) -> str:
    """The end stays, since that is where the names of like blocks differ."""
    if cell_len(name) <= width:
        return name
    return f"{set_cell_size(name, width - 1 - cell_len(name[-4:]))}…{name[-4:]}"


def _radius(block: BlockProgress, tolerance: float) -> Text:
    """The bar is full at the tolerance, and loses a cell for each half of a decade above it."""
    if not block.radius or tolerance <= 0:
        return Text(" " * 16)
    met = block.radius <= tolerance * (1 + 1e-9)
    share = 1.0 if met else min(1 - math.log10(block.radius / tolerance) / 3.5, 6 / 7)
    style = "magenta" if block.reason == "noise" else "green" if met else "yellow"
    return _bar(share, style, 7).append(f"{block.radius:.1e}")


def status_line(progress: Progress, now: float) -> str:
    """The same in one plain line, for a log."""
    parts = []
    if (iterate := progress.iterate) is not None:
        parts += [f"outer {iterate.outer} inner {iterate.inner}", f"objective {progress.objective:.9g}"]
        if known := _known_residuals(progress):
            worst = max(known, key=lambda name: known[name][0] / (known[name][1] or 1.0))
            parts.append(f"{worst} residual {known[worst][0]:.1e}/{known[worst][1]:.1e}")
    limit = progress.start.max_evals
    parts.append(f"calls {progress.busiest}" + (f"/{limit}" if limit else ""))
    if progress.failures:
        parts.append(f"failed {progress.failures}")
    if at_floor := sum(block.reason == "noise" for block in progress.blocks.values()):
        parts.append(f"at noise floor {at_floor}")
    parts.append(f"workers {progress.utilisation(now):.0%} busy")
    if progress.awaited and not progress.status:
        parts.append(f"waiting for {listed([block.name for block in progress.holding(now)], 3)}")
    return f"{_stopwatch(now)}  {'  '.join(parts)}"


def opening_line(progress: Progress) -> str:
    start = progress.start
    verb = "Maximizing" if start.maximize else "Minimizing"
    line = f"{verb} over {count(len(start.labels), 'variable')} in {count(len(start.blocks), 'block')}."
    return f"{line} Calls are saved in {visible(str(start.folder))}" if start.folder else line
