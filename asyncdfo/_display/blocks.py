"""The table of blocks at the foot of the display."""

import heapq
import math
from collections import Counter
from typing import assert_never

from rich.cells import cell_len
from rich.text import Text

from asyncdfo._display.cells import LABEL, bar, shorten
from asyncdfo._display.standing import BlockProgress, Progress
from asyncdfo._report.words import count, duration
from asyncdfo.events import Reason

_AT_THE_GATE = ("reached", "explored")
STYLES = {
    "running": "green",
    "queued": "cyan",
    "at the gate": "dim",
    "at noise floor": "magenta",
    "no step helps": "yellow",
}


def block_table(progress: Progress, now: float, width: int, height: int) -> list[Text]:
    """Every block in the user's order if they fit, and otherwise those that most need a look."""
    blocks = progress.blocks
    shown = list(blocks)

    def urgency(name: str) -> tuple[float, ...]:
        block = blocks[name]
        stuck = block.reason not in _AT_THE_GATE
        awaited = name in progress.awaited and not progress.status
        return block.slow, awaited and block.delay(now), awaited, block.failures, stuck, block.usual or 0.0

    if len(shown) > height - 1:
        shown = heapq.nlargest(height - 2, blocks, key=urgency)
    # The width comes from all names, so that the columns stand still while the rows change.
    longest = max(cell_len(block.name) for block in blocks.values())
    name_width = max(LABEL - 2, min(longest, width - 65))
    target = progress.round and progress.round.tolerance
    radius = f"radius / {target:.1e}" if target else "radius"
    lines = [Text(f"{'block':{name_width}}  calls  failed  {radius:16} per call  state", "dim")]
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
    line.append(shorten(block.name, name_width), "bold yellow" if holds else "")
    line.truncate(name_width, overflow="ellipsis", pad=True)
    line.append(f"{block.calls:7}").append(f"{block.failures:8}  ", "red" if block.failures else "dim")
    line.append(_radius(block, progress.round.tolerance if progress.round else 0.0))
    line.append(f"{'' if block.usual is None else duration(block.usual):>9}  ")
    if state == "queued" and block.queued:
        return line.append(f"○ job queued {duration(block.wait(now))}", STYLES[state])
    if state == "spare calls":
        return line.append(f"● {count(len(block.running), 'spare call')}", "dim")
    if state != "running":
        return line.append(f"○ {state}", STYLES.get(state, "dim" if state == "done" else "red"))
    line.append(f"● running {duration(block.age(now))}", "red" if block.slow else "green")
    return line.append(" SLOW", "bold red") if block.slow else line.append(" ◀" * holds, "bold yellow")


def _state(progress: Progress, name: str) -> str:
    block = progress.blocks[name]
    if progress.status:
        return "done" if block.reason in _AT_THE_GATE else _resting_state(block.reason)
    if block.running:
        return "running" if name in progress.awaited or not block.spare else "spare calls"
    return "queued" if name in progress.awaited else _resting_state(block.reason)


def _resting_state(reason: Reason) -> str:
    match reason:
        case "reached" | "explored":
            return "at the gate"
        case "noise":
            return "at noise floor"
        case "misfit":
            return "no step helps"
        case "budget":
            return "out of budget"
        case "failures":
            return "failing"
        case _:
            assert_never(reason)


def _radius(block: BlockProgress, tolerance: float) -> Text:
    """The bar is full at the tolerance, and loses a cell for each half of a decade above it."""
    if not block.radius or tolerance <= 0:
        return Text(" " * 16)
    met = block.radius <= tolerance * (1 + 1e-9)
    share = 1.0 if met else min(1 - math.log10(block.radius / tolerance) / 3.5, 6 / 7)
    style = "magenta" if block.reason == "noise" else "green" if met else "yellow"
    return bar(share, style, 7).append(f"{block.radius:.1e}")
