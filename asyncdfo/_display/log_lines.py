"""Where a run stands, in plain lines for a log."""

import math

from asyncdfo._base.checks import listed
from asyncdfo._display.cells import stopwatch
from asyncdfo._display.standing import Progress
from asyncdfo._report.limits import all_met
from asyncdfo._report.words import count, number, visible


def status_line(progress: Progress, now: float) -> str:
    parts = [*_answer(progress), *(_method(progress) if progress.details else ())]
    limit = progress.start.max_evals
    parts.append(f"calls {progress.busiest}" + (f"/{limit}" if limit else ""))
    if progress.failures:
        parts.append(f"failed {progress.failures}")
    if at_floor := sum(block.reason == "noise" for block in progress.blocks.values()):
        parts.append(f"at noise floor {at_floor}")
    parts.append(f"workers {progress.utilisation(now):.0%} busy")
    if progress.queued and not progress.status:
        parts.append(f"{count(progress.queued, 'job')} queued")
    if progress.awaited and not progress.status:
        parts.append(f"waiting for {listed([block.name for block in progress.holding(now)], 3)}")
    elif progress.spare and not progress.status:
        parts.append("waiting for spare calls")
    return f"{stopwatch(now)}  {'  '.join(parts)}"


def _answer(progress: Progress) -> list[str]:
    if (best := progress.best) is None or math.isnan(best.result.fun):
        return []
    if not best.result.is_consistent:
        return [f"the links do not agree{'' if progress.status else ' yet'}"]
    if not best.broken:
        met = f" meets {all_met(len(best.limits))}" if best.limits else ""
        return [f"objective {best.result.fun:.9g}{met}"]
    worst = (limit.entries[0] for limit in best.limits[: best.broken])
    named = listed([f"{visible(entry.label)} by {number(abs(entry.margin), 3)}" for entry in worst], 3)
    return [f"no point has met the limits{'' if progress.status else ' yet'}: the nearest breaks {named}"]


def _method(progress: Progress) -> list[str]:
    if (iterate := progress.iterate) is None:
        return []
    parts = [f"outer {iterate.outer} inner {iterate.inner}", f"Lagrangian {iterate.lagrangian:.9g}"]
    if known := progress.residuals:
        worst = max(known, key=lambda name: known[name][0] / (known[name][1] or 1.0))
        parts.append(f"{worst} residual {known[worst][0]:.1e}/{known[worst][1]:.1e}")
    return parts


def opening_line(progress: Progress) -> str:
    start = progress.start
    verb = "Maximizing" if start.maximize else "Minimizing"
    line = f"{verb} over {count(len(start.labels), 'variable')} in {count(len(start.blocks), 'block')}."
    return f"{line} Calls are saved in {visible(str(start.folder))}" if start.folder else line
