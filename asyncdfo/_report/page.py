"""The report: one HTML page with no scripts and nothing to fetch."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

from asyncdfo._base.version import __version__
from asyncdfo._report import markup, tables
from asyncdfo._report.advice import advice
from asyncdfo._report.charts import consequences, iterates, svg
from asyncdfo._report.charts.chart import Panel
from asyncdfo._report.charts.measured import measured
from asyncdfo._report.charts.timing import Timing
from asyncdfo._report.diagram import diagram
from asyncdfo._report.limits import broken_names
from asyncdfo._report.markup import text
from asyncdfo._report.summary import Summary, summarize
from asyncdfo._report.words import count, duration, entries, shorten
from asyncdfo.errors import RunFolderError
from asyncdfo.events import CallFinished
from asyncdfo.result import Result

_WIDTH, _GAP = 1080, 24
_MOST_ROWS = 1000
_MOST_CAUSES = 30
# Failures whose causes differ only in such figures are of one kind.
_DECIMAL = re.compile(r"-?\d+\.\d+(e[-+]?\d+)?")
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_METHOD = (
    "Each block works on its own copy of the shared variables. The method lets the copies disagree at "
    "first, and pulls them together in stages, called outer iterations: blue is the first, and red the "
    "last. In a healthy run the Lagrangian levels off, and the other curves fall."
)
_GATE = (
    "Blocks work in parallel, in rounds. A block that has finished waits at the gate for the others, so "
    "the block that waits least is the bottleneck. The dark calls decided the elapsed time: each was the "
    "last to end before the next of them began. White gaps are the solver's own computing, or time spent "
    "waiting for a worker or a licence."
)


def write_report(result: Result, folder: str | os.PathLike[str]) -> Path:
    """Write report.html into the folder of a finished, broken or running run."""
    return save(render(result, Path(folder).resolve().name), Path(folder))


def save(page: str, folder: Path) -> Path:
    path = folder / "report.html"
    # A browser may be reading the last report, and a full disk must not cost it.
    draft = path.with_name(f".report-{os.getpid()}.html")
    try:
        draft.write_text(page, encoding="utf-8")
        draft.replace(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise RunFolderError(
            f"Cannot write {path}: {error.strerror}. Free some disk space, or run the report on a copy of "
            "the run folder."
        ) from error
    return path


def render(result: Result, title: str) -> str:
    timing, summary = Timing(result.history), summarize(result, rows=_MOST_ROWS)
    following = {
        "Predictions": consequences.predictions(result),
        "Sensitivities": consequences.sensitivities(result),
    }
    sections: dict[str, Iterable[str]] = {
        "Answer": _answer(result, summary),
        **({"Fit": panel_html(measured(result))} if result.fit else {}),
        **({"System": _system(result, timing)} if result.links else {}),
        **{name: panel_html(panel) for name, panel in following.items() if panel.charts},
        "Progress": panel_html(iterates.objective(result)),
        "Variables": panel_html(iterates.variables(result)),
        "Timeline": [f"<p>{_GATE}</p>", *panel_html(timing.panel()), table_html(timing.table())],
        "Failures": _failures(result),
        "Convergence": [
            f"<p>{_METHOD}</p>",
            *panel_html(iterates.convergence(result)),
            table_html(tables.method(result)),
        ],
    }
    return document(title, "".join(_head(result, summary, timing.span)), sections)


def document(title: str, head: str, sections: Mapping[str, Iterable[str]]) -> str:
    links = "".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections)
    body = "\n".join(
        f'<section id="{name.lower()}"><h2>{name}</h2>{"".join(parts)}</section>'
        for name, parts in sections.items()
    )
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{text(title)} · asyncdfo</title><style>{style}</style></head>\n"
        f"<body><h1>{text(title)}</h1>{head}<nav>{links}</nav>\n{body}\n"
        f'<p class="faint"><br>Written by asyncdfo {__version__}.</p></body></html>\n'
    )


def _head(result: Result, summary: Summary, seconds: float) -> Iterator[str]:
    lead, rest, tone = summary.verdict
    yield f'<p class="verdict {tone}"><b>{lead}</b>{text(rest)}</p>'
    figures = {
        summary.objective_name: summary.objective,
        **({"Left to gain, at most": summary.accuracy} if summary.accuracy else {}),
        **_limits_met(result),
        "Calls of the busiest block": f"{result.nfev.max(initial=0):,}",
        f"Calls in {count(len(result.calls), 'block')}": f"{result.nfev.sum():,}",
        "Failed calls": f"{sum(result.failures.values()):,}",
        "Time": duration(seconds),
    }
    shown = (f'<div><span class="faint">{name}</span><b>{value}</b></div>' for name, value in figures.items())
    yield f'<div class="figures">{"".join(shown)}</div>'


def _limits_met(result: Result) -> dict[str, str]:
    total = len({**result.constraints, **result.prices, **result.violations})
    known = total and not math.isnan(result.fun)
    return {"Limits met": f"{total - len(broken_names(result)):,} of {total:,}"} if known else {}


def _answer(result: Result, summary: Summary) -> Iterator[str]:
    if math.isnan(result.fun):
        yield "<p>There is no answer: the run has no point at which every block gave a value.</p>"
    else:
        yield _list("What limits it", advice(result))
    yield f'<div class="tables">{"".join(map(table_html, summary.tables))}</div>'
    yield _list("Notices", result.history.notices[:_MOST_CAUSES])


def _system(result: Result, timing: Timing) -> Iterator[str]:
    yield "<p>Each block has its calls and its time in them. An arrow is named by the inputs it feeds.</p>"
    yield diagram(result, dict(zip(timing.blocks, timing.busy.tolist(), strict=True)))


def _list(title: str, items: list[str]) -> str:
    return f"<h3>{title}</h3><ul>{''.join(f'<li>{text(item)}</li>' for item in items)}</ul>" if items else ""


def table_html(table: tables.Table) -> str:
    if not table.rows:
        return ""
    note = f'<p class="faint">{text(table.note)}</p>' if table.note else ""
    # Not every browser shows that a table scrolls.
    size = f' <span class="faint">{len(table.rows):,} rows</span>' if len(table.rows) > 14 else ""
    return f'<div><h3>{table.title}{size}</h3><div class="scroll">{markup.table(table)}</div>{note}</div>'


def panel_html(panel: Panel) -> Iterator[str]:
    if panel.note:
        yield f'<p class="faint">{text(panel.note)}</p>'
    yield f'<div class="charts" style="--columns:{panel.columns}">'
    for chart in panel.charts:
        yield (
            f"<figure><header><h3>{text(chart.title)}</h3>"
            f'<div class="legend">{svg.legend(chart)}</div></header>'
            f"{svg.draw(chart, (_WIDTH + _GAP) // panel.columns - _GAP)}"
            f"<figcaption>{text(chart.caption)}</figcaption></figure>"
        )
    yield "</div>"


def _failures(result: Result) -> Iterator[str]:
    counts: Counter[tuple[str, str]] = Counter()
    firsts: dict[tuple[str, str], CallFinished] = {}
    for call in result.history.calls(failed=True):
        key = call.block, _DECIMAL.sub("", (call.error or "").partition("\n")[0])
        counts[key] += 1
        firsts.setdefault(key, call)
    if not counts:
        yield "<p>No call failed.</p>"
        return
    yield f"<p>{count(counts.total(), 'call')} failed. Open a cause to see its first call.</p>"
    for place, (key, times) in enumerate(counts.most_common(_MOST_CAUSES)):
        first = firsts[key]
        cause = (first.error or "").partition("\n")[0]
        inputs = ", ".join(f"{label} = {value!r}" for label, value in entries(first.inputs))
        yield (
            f"<details{'' if place else ' open'}><summary><b>{text(shorten(first.block, 60))}</b>, "
            f"{count(times, 'call')}: {text(shorten(cause, 160))}</summary>"
            f"<pre>Call {first.number}, at {text(inputs)}\n\n{text(first.error or '')}</pre></details>"
        )
    if len(counts) > _MOST_CAUSES:
        rest = len(counts) - _MOST_CAUSES
        yield f'<p class="faint">And {rest:,} more. <code>asyncdfo report --csv</code> lists every call.</p>'
