"""One screenful that shows where a run stands."""

from collections.abc import Sequence
from typing import assert_never

from rich.cells import cell_len
from rich.text import Text

from asyncdfo._base.checks import listed
from asyncdfo._display import answer
from asyncdfo._display.blocks import block_table
from asyncdfo._display.cells import BAR, LABEL, bar, labelled, shorten, stopwatch
from asyncdfo._display.standing import Progress
from asyncdfo._report.words import count
from asyncdfo.events import RoundStarted

WIDEST = 100
_ASCII = str.maketrans("━─├┤●○◀▲▼✓≤·…" + answer.SPARKS, "=-[]*o<^v+<|~" + "__..--^")


def dashboard(progress: Progress, now: float, *, width: int, height: int, ascii_only: bool = False) -> Text:
    """At most `height` lines of at most `width` cells."""
    width = min(width, WIDEST)
    head = [_title(progress, now, width), answer.objective(progress)]
    work = [_budget(progress), _workers(progress, now), _gate(progress, now)]
    method = _method(progress) if progress.details else []
    variables, limits = answer.VariableGrid(progress, width), answer.LimitTable(progress, width)
    wanted = [limits.wanted, variables.wanted, 1 + len(progress.blocks)]
    room = height - len(head) - len(work) - len(method)
    # Blank lines between the parts come after a few rows of each, and before the rest of their rows.
    gaps = 1 + bool(limits.wanted) + bool(method)
    gap = [Text()] if room - gaps >= sum(min(rows, 4) for rows in wanted) else []
    for_limits, for_variables, for_blocks = _share(room - gaps * len(gap), wanted)
    lines = [*head, *variables.lines(for_variables)]
    for part in (
        limits.lines(for_limits),
        work + block_table(progress, now, width, max(for_blocks, 3)),
        method,
    ):
        lines += [*gap, *part] if part else []
    lines = lines[:height]
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    screen = Text("\n", no_wrap=True).join(lines)
    if ascii_only:
        screen.plain = screen.plain.translate(_ASCII)
    return screen


def _share(room: int, wanted: Sequence[int]) -> list[int]:
    """Deal out lines in turn, to each part that wants more."""
    given = [0] * len(wanted)
    for _ in range(min(room, sum(wanted))):
        given[min((at for at, most in enumerate(wanted) if given[at] < most), key=given.__getitem__)] += 1
    return given


def _title(progress: Progress, now: float, width: int) -> Text:
    phase = progress.status or (_phase(progress.round) if progress.round else "starting")
    line = Text.assemble(("asyncdfo".ljust(LABEL), "bold cyan"), (phase, "bold"), answer.headline(progress))
    clock = stopwatch(now)
    return line.append(f" {'─' * (width - line.cell_len - len(clock) - 2)} ", "bright_black").append(clock)


def _phase(started: RoundStarted) -> str:
    match started.kind:
        case "start":
            return "first samples"
        case "sweep":
            return "sweep"
        case "joint":
            return "joint step"
        case "final":
            return "checking the point"
        case _:
            assert_never(started.kind)


def _method(progress: Progress) -> list[Text]:
    step = Text("not yet begun", "dim")
    if iterate := progress.iterate:
        step = Text(f"outer {iterate.outer} · inner {iterate.inner} · Lagrangian {iterate.lagrangian:.9g}")
    # A tick beside a point that breaks its limits would be taken for good news.
    tick = "" if progress.best and progress.best.broken else " ✓"
    cells = []
    for name in ("blocks", "consensus", "coupling", "slack"):
        cell = Text(name.ljust(10))
        if name in (known := progress.residuals):
            value, limit = known[name]
            met = value <= limit
            cell.append(f"{value:.1e}", "green" if met else "yellow")
            cell.append(f" {'≤' if met else '>'} {limit:.1e}", "dim").append(tick if met else "", "green")
        else:
            cell.append("not yet known", "dim")
        cell.align("left", 33)
        cells.append(cell)
    return [labelled("method", step), labelled("residuals", *cells[:2]), labelled("", *cells[2:])]


def _budget(progress: Progress) -> Text:
    limit, used = progress.start.max_evals, progress.busiest
    if limit is None:
        line = labelled("budget", "no limit".ljust(BAR + 2), f"{count(used, 'call')} by the busiest block")
    else:
        spent = bar(used / limit, "yellow" if used > 0.9 * limit else "blue")
        line = labelled("budget", spent, f"{used:,} of {limit:,} calls per block")
    return line.append(f" · {progress.failures:,} failed" if progress.failures else "", "red")


def _workers(progress: Progress, now: float) -> Text:
    share = progress.utilisation(now)
    at_present = "" if progress.status else f" · {progress.busy:,} of {progress.workers:,} now"
    if progress.spare and not progress.status:
        at_present += f", {progress.spare:,} spare"
    if progress.queued and not progress.status:
        at_present += f" · {count(progress.queued, 'job')} queued"
    return labelled("workers", bar(share, "blue"), f"{share:.0%} busy{at_present}")


def _gate(progress: Progress, now: float) -> Text:
    total = len(progress.blocks)
    holding = [] if progress.status else [block.name for block in progress.holding(now)]
    line = labelled("gate", bar(1 - len(holding) / total, "blue"))
    if not holding and progress.spare and not progress.status:
        return line.append("waits for spare calls, to take a better step")
    if not holding:
        return line.append("open" if progress.round else "", "dim")
    most = 2 if cell_len("".join(holding[:2])) < 21 else 1
    line.append("waits for ")
    return line.append(listed([shorten(name, 22) for name in holding], most), "bold yellow")
