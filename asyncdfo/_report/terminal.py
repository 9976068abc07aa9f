"""A result in a terminal. Every string goes in as `Text`, so that no name is taken for markup."""

import io
from collections.abc import Iterator

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from asyncdfo._report import tables
from asyncdfo._report.summary import Summary, summarize
from asyncdfo._report.words import visible, visible_lines
from asyncdfo.evaluation import Evaluation
from asyncdfo.result import Result

_STYLES = {"good": "bold green", "warning": "bold yellow", "bad": "bold red"}
# A rule of hyphens under the headers, which any encoding can print.
_RULE = box.Box("    \n    \n -  \n    \n    \n    \n    \n    \n", ascii=True)


def renderable(shown: Result | Evaluation, *, notices: bool = True, details: bool = False) -> RenderableType:
    parts = list(_parts(summarize(shown, details=details), notices))
    if isinstance(shown, Result) and shown.folder is not None:
        parts.append(Text(f"\nRun folder: {visible(str(shown.folder))}", overflow="fold"))
    return Group(*parts)


def reminder(result: Result) -> Text:
    """The headline in brief, for when the tables have pushed it off the screen."""
    summary = summarize(result, rows=0)
    lead, _, tone = summary.verdict
    return Text.assemble(
        (f"{lead.rstrip('.')}.", _STYLES[tone]),
        f" {summary.objective_name}: {summary.objective}{summary.within}.",
        "" if result.is_consistent else " Its links disagree.",
    )


def plain(shown: Result | Evaluation, *, details: bool = False) -> str:
    text = io.StringIO()
    console = Console(
        file=text,
        width=100,
        color_system=None,
        force_terminal=False,
        force_jupyter=False,
        legacy_windows=False,
    )
    console.print(renderable(shown, details=details))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _parts(summary: Summary, notices: bool) -> Iterator[RenderableType]:
    lead, rest, tone = summary.verdict
    yield Text.assemble((lead, _STYLES[tone]), visible_lines(rest))
    yield Text.assemble(
        f"{summary.objective_name}: ", (summary.objective, "bold"), summary.within, summary.remark
    )
    yield from (Text(visible_lines(notice), style="yellow") for notice in summary.notices if notices)
    for table in summary.tables:
        yield Text()
        yield _table(table)
        if table.note:
            yield Text(table.note, style="dim")


def _table(table: tables.Table) -> Table:
    shown = Table(box=_RULE, show_edge=False, pad_edge=False, collapse_padding=len(table.headers) > 5)
    for header, numeric in zip(table.headers, table.numeric, strict=True):
        shown.add_column(
            Text(header), justify="right" if numeric else "left", no_wrap=numeric, overflow="fold"
        )
    for place, row in enumerate(table.rows):
        shown.add_row(*map(Text, row), style="red" if place in table.alarms else None)
    return shown
