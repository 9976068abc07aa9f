"""A result in a terminal. Every string goes in as `Text`, so that no name is taken for markup."""

import io
from collections.abc import Iterator

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from asyncdfo._report import tables
from asyncdfo._report.words import number, visible, visible_lines
from asyncdfo.result import Result

_STYLES = {"good": "bold green", "warning": "bold yellow", "bad": "bold red"}
# A rule of hyphens under the headers, which any encoding can print.
_RULE = box.Box("    \n    \n -  \n    \n    \n    \n    \n    \n", ascii=True)


def renderable(result: Result, *, notices: bool = True, details: bool = False) -> RenderableType:
    return Group(*_parts(result, tables.notices(result) if notices else [], details))


def plain(result: Result, *, details: bool = False) -> str:
    text = io.StringIO()
    console = Console(
        file=text,
        width=100,
        color_system=None,
        force_terminal=False,
        force_jupyter=False,
        legacy_windows=False,
    )
    console.print(renderable(result, details=details))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _parts(result: Result, notices: list[str], details: bool) -> Iterator[RenderableType]:
    lead, rest, tone = tables.verdict(result)
    yield Text.assemble((lead, _STYLES[tone]), visible_lines(rest))
    objective = (number(result.fun, 10), "bold")
    yield Text.assemble(f"{tables.objective_name(result)}: ", objective, f", after {tables.effort(result)}.")
    yield from (Text(visible_lines(notice), style="yellow") for notice in notices)
    for table in tables.summary(result, tables.BRIEF, details=details):
        yield Text()
        yield _table(table)
        if table.note:
            yield Text(table.note, style="dim")
    if result.folder is not None:
        yield Text(f"\nRun folder: {visible(str(result.folder))}", overflow="fold")


def _table(table: tables.Table) -> Table:
    shown = Table(box=_RULE, show_edge=False, pad_edge=False)
    for header, numeric in zip(table.headers, table.numeric, strict=True):
        shown.add_column(
            Text(header), justify="right" if numeric else "left", no_wrap=numeric, overflow="fold"
        )
    for row in table.rows:
        shown.add_row(*map(Text, row))
    return shown
