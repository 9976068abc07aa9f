"""Tables as HTML, and a result in a notebook."""

from collections.abc import Sequence
from html import escape

from asyncdfo._report import tables
from asyncdfo._report.words import number, visible_lines
from asyncdfo.result import Result

# Jupyter typesets whatever stands between dollar signs, except under these classes.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"
_COLOURS = {"good": "#1a7f37", "warning": "#b26a00", "bad": "#cf222e"}


def text(words: str) -> str:
    return escape(visible_lines(words))


def table(shown: tables.Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "".join(
            f'<{tag} style="text-align:{"right" if numeric else "left"}">{escape(cell)}</{tag}>'
            for cell, numeric in zip(cells, shown.numeric, strict=True)
        )

    body = "".join(f"<tr>{row('td', cells)}</tr>" for cells in shown.rows)
    return f"<table><thead><tr>{row('th', shown.headers)}</tr></thead><tbody>{body}</tbody></table>"


def notebook(result: Result) -> str:
    lead, rest, tone = tables.verdict(result)
    panels = "".join(
        f'<div>{table(shown)}<div style="max-width:22em;font-size:smaller">{text(shown.note)}</div></div>'
        for shown in tables.summary(result, tables.BRIEF)
    )
    notices = "".join(f"<br>{text(notice)}" for notice in tables.notices(result))
    return (
        f'<div class="{_NO_MATHS}"><p style="white-space:pre-wrap">'
        f'<b style="color:{_COLOURS[tone]}">{lead}</b>{text(rest)}<br>'
        f"{tables.objective_name(result)}: <b>{number(result.fun, 10)}</b>, "
        f"after {tables.effort(result)}.{notices}</p>"
        f'<div style="display:flex;flex-wrap:wrap;gap:1em 2.5em">{panels}</div></div>'
    )
