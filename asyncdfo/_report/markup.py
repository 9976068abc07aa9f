"""Tables as HTML, and a result in a notebook."""

from collections.abc import Sequence
from html import escape

from asyncdfo._report import tables
from asyncdfo._report.summary import summarize
from asyncdfo._report.words import visible_lines
from asyncdfo.evaluation import Evaluation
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

    alarm = f' style="color:{_COLOURS["bad"]}"'
    body = "".join(
        f"<tr{alarm * (place in shown.alarms)}>{row('td', cells)}</tr>"
        for place, cells in enumerate(shown.rows)
    )
    return f"<table><thead><tr>{row('th', shown.headers)}</tr></thead><tbody>{body}</tbody></table>"


def notebook(shown: Result | Evaluation) -> str:
    summary = summarize(shown)
    lead, rest, tone = summary.verdict
    panels = "".join(
        f'<div>{table(each)}<div style="max-width:30em;font-size:smaller">{text(each.note)}</div></div>'
        for each in summary.tables
    )
    notices = "".join(f"<br>{text(notice)}" for notice in summary.notices)
    return (
        f'<div class="{_NO_MATHS}"><p style="white-space:pre-wrap">'
        f'<b style="color:{_COLOURS[tone]}">{lead}</b>{text(rest)}<br>'
        f"{summary.objective_name}: <b>{summary.objective}</b>{summary.within}{summary.remark}{notices}</p>"
        f'<div style="display:flex;flex-wrap:wrap;gap:1em 2.5em">{panels}</div></div>'
    )
