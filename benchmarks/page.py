"""Findings as Markdown and pictures, written between the marker comments of a page."""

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


def replace_between_markers(page: str, section: str, text: str) -> str:
    opening, closing = f"<!-- begin {section} -->", f"<!-- end {section} -->"
    before, opened, rest = page.partition(opening)
    _, closed, after = rest.partition(closing)
    if not (opened and closed):
        return f"{page}\n## {section}\n\n{opening}\n{text}\n{closing}\n"
    return f"{before}{opening}\n{text}\n{closing}{after}"


def write(folder: Path, section: str, findings: Findings, command: str) -> None:
    """Put one section into `folder/benchmarks.md`, and leave the rest of that page as it is."""
    parts = [markdown(table) for table in (target_table(findings.targets), *findings.tables)]
    if findings.profile:
        picture = f"profile-{section}.png"
        draw_profile(findings.profile, f"Data profile: {section}").savefig(folder / picture, dpi=110)
        parts.append(f"![Share of the problems solved against calls]({picture})")
    parts.append(f"<sub>`{command}`, {date.today()}, {machine()}</sub>")
    path = folder / PAGE.name
    page = path.read_text(encoding="utf-8") if path.exists() else "# Benchmarks\n"
    path.write_text(replace_between_markers(page, section, "\n\n".join(parts)), encoding="utf-8")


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
