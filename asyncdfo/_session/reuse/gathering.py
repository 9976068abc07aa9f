"""Collects what a new run can begin with, from earlier run folders and tables, and says what it found."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.types import Array
from asyncdfo._base.version import __version__
from asyncdfo._journal import curve_log, records
from asyncdfo._journal.description import changes, listed, outline_changes, outline_of
from asyncdfo._journal.linked_files import stored_in
from asyncdfo._journal.recorded_run import RecordedRun
from asyncdfo._journal.records import Record, encode
from asyncdfo._session.recorder import Recorder
from asyncdfo._session.reuse.known import Known, known_from
from asyncdfo._session.reuse.matching import Match, match
from asyncdfo._session.reuse.start import Start, choose_start, earlier_answer
from asyncdfo._session.reuse.tables import read_rows, tables_of
from asyncdfo._statement.compile import Compiled
from asyncdfo.options import Options
from asyncdfo.result import Result

_SAME_ANSWER = ("workers", "keep_folders", "max_evals", "max_time")
"""The options that have no say in a search that succeeds."""
_OF_THE_SITTING = ("type", "number", "started", "time", "attempt", "derived", "unfit", "spare", "nudged")
"""Keys of a call's record that say nothing of what its simulator gave."""


@dataclass
class Gathered:
    calls: list[Record] = field(default_factory=list)
    """For the new run's folder. Those outside today's bounds are among them, for the runs after it."""
    files: list[Path] = field(default_factory=list)
    """The linked files that those calls gave."""
    known: list[Known] = field(default_factory=list)
    start: Array | None = None
    result: Result | None = None
    """An earlier one that needs no further search."""
    notices: list[str] = field(default_factory=list)
    volatile: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))
    """What the earlier runs saw their calls change. This one may make no call to see it by."""


def gather(folders: Sequence[Path], compiled: Compiled, recorder: Recorder, start: Array | None) -> Gathered:
    gathered, answers = Gathered(start=start), list[Start]()
    seen: set[str] = set()
    for folder in folders:
        taken: Counter[int] = Counter()
        reasons: dict[int, str] = {}
        for run in curve_log.runs_in(folder):
            past = RecordedRun(run)
            with past.reader.guarded():
                matches = match(past, compiled.blocks, recorder.described)
                for call in _calls(past, matches, compiled):
                    taken[call["block"]] += 0
                    files = [stored_in(run, name) for name in call.get("files", {}).values()]
                    key = encode([call["block"], call["inputs"]])
                    if key not in seen and all(file.is_file() for file in files):
                        seen.add(key)
                        gathered.files += files
                        gathered.calls.append(call)
                        taken[call["block"]] += 1
                if answer := earlier_answer(past, matches, compiled, _name(run)):
                    if _is_repeated(past, matches, compiled, recorder.description):
                        answer = Start(
                            answer.x,
                            f"{_name(run)} solved exactly this problem, so its answer stands.",
                            past.result,
                        )
                    answers.append(answer)
            for number, found in enumerate(matches):
                for donor in found.donors:
                    gathered.volatile[number] |= past.volatile_parts[donor.number]
                    recorder.moving[number].update(past.steady.get(donor.number, {}).get("moving", ()))
                reasons[number] = "it has no successful call there" if found.donors else found.why_not
        gathered.notices += _account(_name(folder), taken, reasons, compiled)
    gathered.notices += read_tables(compiled, gathered.calls)
    gathered.known = known_from(gathered.calls, compiled.blocks, outline_of(compiled))
    gathered.notices += _left_out(gathered.known)
    if (
        start is None
        and (answers or gathered.calls)
        and (chosen := choose_start(answers, gathered.known, compiled))
    ):
        gathered.start, gathered.result = chosen.x, chosen.stands
        gathered.notices.append(chosen.notice)
    return gathered


def _is_repeated(
    past: RecordedRun, matches: Sequence[Match], compiled: Compiled, description: Record
) -> bool:
    """Whether this solver has already succeeded on this problem. A second search could only find the same."""
    options = asdict(compiled.options).items()
    return (
        past.best().success
        and (compiled.options.search == "local" or past.options["max_evals"] == compiled.options.max_evals)
        and past.release == __version__
        and past.identity(0) is not None
        and all(
            past.options.get(name, getattr(Options(), name)) == value
            for name, value in options
            if name not in _SAME_ANSWER
        )
        and not outline_changes(past.outline, outline_of(compiled))
        and all(found.donors and found.donors[0].number == number for number, found in enumerate(matches))
        and not any(changes(past.problem, description, past.outline, past.volatile))
        and not any(map(tables_of, compiled.blocks))
    )


def _name(folder: Path) -> str:
    return os.path.relpath(folder) if folder.is_relative_to(Path.cwd()) else str(folder)


def _calls(past: RecordedRun, matches: Sequence[Match], compiled: Compiled) -> Iterator[Record]:
    """Failures are left behind: their cause may have been a licence, a timeout or a full disk."""
    takers = defaultdict(list)
    for block, found in zip(compiled.blocks, matches, strict=True):
        # A link's shape is not known before a pass, and a call with another is never asked for.
        shapes = [block.places[name].shape if name in block.places else None for name in block.input_names]
        for donor in found.donors:
            takers[donor.number].append((block.brief.number, donor.order, shapes, found))
    for call in past.values() if takers else ():
        if call["block"] not in takers:
            continue
        # Read now, while a fault can still be placed on its line.
        records.to_outcome(call, past.outline)
        sizes = [np.shape(value) for value in past.outline.inputs(call).values()]
        kept = {key: value for key, value in call.items() if key not in _OF_THE_SITTING}
        for number, order, shapes, found in takers[call["block"]]:
            if all(shape in (None, sizes[place]) for place, shape in zip(order, shapes, strict=True)):
                given = {
                    key: [call[key][place] for place in order] for key in ("inputs", "used") if key in call
                }
                yield kept | given | {"block": number}
            elif any(donor.number == call["block"] for donor in found.donors):
                found.donors = [donor for donor in found.donors if donor.number != call["block"]]
                found.why_not = "its inputs have other sizes"


def _account(name: str, taken: Counter[int], reasons: dict[int, str], compiled: Compiled) -> Iterator[str]:
    names = [block.name for block in compiled.blocks]
    if counts := [f"{count:,} for {names[number]!r}" for number, count in sorted(taken.items()) if count]:
        yield f"Reused the calls of {name}: {checks.listed(counts)}."
    elif taken or not reasons:
        yield f"There is no further call to reuse in {name}."
    by_reason = defaultdict(list)
    for number, reason in reasons.items():
        if number not in taken:
            by_reason[reason].append(repr(names[number]))
    if texts := [f"for {checks.listed(blocks)} ({reason})" for reason, blocks in by_reason.items()]:
        yield f"Nothing is reused from {name} {listed(texts, inline=True)}."


def read_tables(compiled: Compiled, calls: list[Record]) -> Iterator[str]:
    for block in compiled.blocks:
        for path in tables_of(block):
            rows, gaps = read_rows(block, path)
            calls += rows
            left = f" Left out for an empty cell: {gaps:,}." if gaps else ""
            yield f"Block {block.name!r}: rows read from {path.name}: {len(rows):,}.{left}"


def _left_out(known: Sequence[Known]) -> Iterator[str]:
    if outside := [f"{each.outside:,} for {each.block.name!r}" for each in known if each.outside]:
        yield f"Left out, as outside the bounds or at other fixed values: {checks.listed(outside)}."
    if unfit := [f"{each.unfit:,} for {each.block.name!r}" for each in known if each.unfit]:
        yield f"Left out, as their outputs would now count as failures: {checks.listed(unfit)}."
