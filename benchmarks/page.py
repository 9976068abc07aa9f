"""Findings as tables for the terminal, and as figures and pictures for the page."""

import math
import os
import platform
import re
from collections.abc import Mapping, Sequence
from datetime import date
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, ScalarFormatter

from benchmarks.findings import Findings, Table, Target

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
COLOURS = {
    "asyncdfo": "#0072b2", "UPOQA": "#d55e00", "differences": "#009e73", "NEWUOA": "#777777",
    "COBYQA": "#cc79a7", "BOBYQA": "#777777",
}  # fmt: skip


def target_table(targets: Sequence[Target]) -> Table:
    rows = [[t.what, t.goal, t.measured, "met" if t.met else "**missed**"] for t in targets]
    return Table(["target", "goal", "measured", ""], rows)


def markdown(table: Table) -> str:
    """Padded, so that it reads as well in a terminal."""
    widths = [max(4, *map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    lines = []
    for first, *others in (table.header, rule, *table.rows):
        cells = [first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def with_figures(page: str, name: str, cells: Sequence[str]) -> str:
    """Replace the last cells of the row that opens with this name. Its other cells are prose, and stay."""
    rows = list(re.finditer(rf"^\| {re.escape(name)} \|.*$", page, re.MULTILINE))
    if not rows:
        return f"{page}| {' | '.join([name, *cells])} |\n"
    if len(rows) > 1:
        raise ValueError(f"Several rows of the page open with {name!r}. Rename all but the one with figures.")
    (row,) = rows
    kept = [cell.strip() for cell in row[0].strip(" |").split("|")][: -len(cells)]
    return f"{page[: row.start()]}| {' | '.join([*kept, *cells])} |{page[row.end() :]}"


def write(folder: Path, section: str, findings: Findings) -> None:
    """Put one section's figures into `folder/benchmarks.md`, and leave the rest of that page as it is."""
    if findings.profile:
        picture = draw_profile(findings.profile, f"Data profile: {section}")
        picture.savefig(folder / f"profile-{section}.png", dpi=110)
    path = folder / PAGE.name
    page = path.read_text(encoding="utf-8") if path.exists() else ""
    for name, cells in findings.figures.items():
        page = with_figures(page, name, [*cells, str(date.today())])
    page = re.sub(r"^Hardware: .*$", lambda _: f"Hardware: {machine()}.", page, flags=re.MULTILINE)
    path.write_text(page, encoding="utf-8")


def verdict(targets: Sequence[Target]) -> int:
    """Print the targets. Returns the exit code: 0 if every one is met, and 1 if not."""
    met = sum(target.met for target in targets)
    print(f"## targets\n\n{markdown(target_table(targets))}\n\n{met} of {len(targets)} met.")
    return int(met < len(targets))


def draw_profile(profile: Mapping[str, Sequence[float]], title: str) -> Figure:
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    finite = [cost for costs in profile.values() for cost in costs if math.isfinite(cost)] or [1.0]
    left, right = min(finite) / 1.5, max(finite) * 1.5
    for solver, costs in profile.items():
        steps = [left, *sorted(cost for cost in costs if math.isfinite(cost)), right]
        shares = [sum(cost <= step for cost in costs) / len(costs) for step in steps]
        width = 2.5 if solver == "asyncdfo" else 1.5
        axes.step(steps, shares, where="post", label=solver, color=COLOURS[solver], linewidth=width)
    axes.set(xscale="log", xlim=(left, right), ylim=(-0.02, 1.02), title=title, ylabel="problems solved")
    axes.set_xlabel("calls of the busiest block / (variables of the largest block + 1)")
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def machine() -> str:
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    processor = model[1] if model else platform.processor() or platform.machine()
    software = f"Python {platform.python_version()}, NumPy {version('numpy')}, SciPy {version('scipy')}"
    return f"one of {os.cpu_count()} cores of {processor}, {platform.system()}, {software}"
