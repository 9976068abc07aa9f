"""Where a run that knows earlier calls should start."""

import ast
import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from asyncdfo._base.types import Array, Indices, Values
from asyncdfo._journal.recorded_run import RecordedRun
from asyncdfo._messages import Answer
from asyncdfo._session.reuse.known import Known, Lookup
from asyncdfo._session.reuse.matching import Match
from asyncdfo._statement.blocks import ArrayBlock
from asyncdfo._statement.compile import Compiled
from asyncdfo.result import Result, Status

_MOST_JOINS = 50_000
"""Points times blocks that are looked at in search of the best point: a few seconds' work."""
_UNKNOWN = math.inf, math.inf


class Start(NamedTuple):
    x: Array | None
    """None for the stated start."""
    notice: str
    stands: Result | None = None
    """The earlier result, if it is that of this very problem."""


def earlier_answer(
    past: RecordedRun, matches: Sequence[Match], compiled: Compiled, name: str
) -> Start | None:
    """The run's best point in this problem's variables. New ones keep their starts."""
    result = past.result
    if result is None or math.isnan(result.fun) or result.status is Status.UNBOUNDED:
        return None
    source = _sources(past, matches, compiled)
    start, lower, upper = (np.array(past.problem[key], float)[source] for key in ("start", "lower", "upper"))
    answer = result.x[source]
    for entry, places in _places_of_choices(past, source, compiled).items():
        start[entry], answer[entry] = (
            places.get(each[entry], compiled.scaling.start[entry]) for each in (start, answer)
        )
        lower[entry], upper[entry] = compiled.lower[entry], compiled.upper[entry]
    mapped = (source >= 0) & (compiled.lower < compiled.upper)
    if not mapped.any():
        return None
    # Who changes a start wants to see where that one leads, and most likely not to the earlier answer.
    moved = mapped & (lower < upper) & (compiled.table.start.clip(lower, upper) != start)
    moved &= compiled.scaling.start != start.clip(compiled.lower, compiled.upper)
    if moved.any() or past.options["maximize"] != compiled.options.maximize:
        what = f"the start of {compiled.labels[moved.argmax()]}" if moved.any() else "maximize"
        return Start(None, f"Starting at the stated start, since {what} has changed since {name}.")
    x = np.where(mapped & (lower < upper), answer, compiled.scaling.start)
    return Start(x, f"Starting at the best point of {name}.")


def _places_of_choices(past: RecordedRun, source: Indices, compiled: Compiled) -> dict[int, dict[float, int]]:
    """In x, a choice is its place in a list. By entry: the present place of each earlier one that is left."""
    found = {}
    for entry, grid in compiled.table.grids.items():
        before = past.problem.get("grids", {}).get(past.outline.labels[source[entry]], "")
        if grid.texts and source[entry] >= 0 and before.startswith("one of "):
            texts = enumerate(ast.literal_eval(before.removeprefix("one of ")))
            found[entry] = {float(old): grid.texts.index(text) for old, text in texts if text in grid.texts}
    return found


def _sources(past: RecordedRun, matches: Sequence[Match], compiled: Compiled) -> Indices:
    """For each entry of x, the one that played its part before, or -1: by its block, or else its name."""
    outline = past.outline
    numbers = {label: number for number, label in enumerate(outline.labels)}
    source = np.array([numbers.get(label, -1) for label in compiled.labels], np.intp)
    columns = outline.split(np.arange(float(len(outline.labels))))
    for block, found in zip(compiled.blocks, matches, strict=True):
        if not found.donors:
            continue
        number, order = found.donors[0]
        names, parts = outline.blocks[outline.names[number]], past.problem["blocks"][number]["simulator"]
        # Among several blocks of one simulator, only its name says which was this one.
        if len(found.donors) > 1 and outline.names[number] != block.name:
            continue
        for name, place in zip(block.input_names, order, strict=True):
            if name in block.block.links:
                continue
            before = np.asarray(columns.get(names[place], ()), np.intp)
            if "indices" in parts and before.size:
                before = before[json.loads(parts["indices"])]
            if isinstance(block.block, ArrayBlock):
                now = compiled.table.columns[block.block.variable][block.block.index]
            else:
                now = compiled.table.columns[name]
            # A variable that was there before keeps its own answer, unless the name is a mere position.
            if now.shape == before.shape and ("indices" in parts or name not in columns):
                source[now] = before
    return source


def choose_start(answers: Sequence[Start], known: Sequence[Known], compiled: Compiled) -> Start | None:
    """The best of the earlier answers, the last if that cannot be told, or else the best known point."""
    if not answers:
        return _best_point(known, compiled)
    usable = [(answer, answer.x) for answer in reversed(answers) if answer.x is not None]
    if len(usable) < 2:
        return usable[0][0] if usable else answers[-1]
    lookups = [Lookup(each) for each in known]

    def rank(x: Array) -> tuple[float, float]:
        points = (each.block.scaling.scaled(x[each.block.entries]) for each in known)
        return _rank(compiled, x, [lookup.at(point) for lookup, point in zip(lookups, points, strict=True)])

    return min(usable, key=lambda pair: rank(pair[1]))[0]


def _rank(compiled: Compiled, x: Array, answers: Sequence[Answer | None]) -> tuple[float, float]:
    """By how much the limits are broken, and then by the objective."""
    outputs: dict[str, Values] = {}
    for block, answer in zip(compiled.blocks, answers, strict=True):
        if answer is None or answer.outputs is None:
            return _UNKNOWN
        outputs[block.name] = answer.outputs
    broken = 0.0
    for limit in compiled.limits(x, outputs).values():
        # An answer sits on its limits, and may be outside by the solver's tolerance.
        miss = -np.asarray(limit.margin) / (1e-300 + np.abs(limit.value) + np.abs(limit.margin))
        broken += 0.0 if limit.met else float(np.maximum(miss - 1e-6, 0.0).sum())
    objective = compiled.objective(x, outputs)
    if math.isnan(broken + objective):
        return _UNKNOWN
    return broken, -objective if compiled.options.maximize else objective


def _best_point(known: Sequence[Known], compiled: Compiled) -> Start | None:
    """One point that someone has tried is no reason to leave the stated start. A design is."""
    points = [(_rank(compiled, x, answers), x) for x, answers in _whole_points(known, compiled)]
    stated = [rank for rank, x in points if np.array_equal(x, compiled.scaling.start)]
    if not stated and len(points) <= max(each.block.entries.size for each in known):
        return None
    rank, x = min(points, key=lambda point: point[0])
    if rank >= min(stated, default=_UNKNOWN):
        return None
    return Start(x, f"Starting at the best of {len(points):,} points that all blocks have run.")


def _whole_points(known: Sequence[Known], compiled: Compiled) -> Iterator[tuple[Array, list[Answer | None]]]:
    """Each of the widest block's calls, with the cheapest calls of the others that agree with it."""
    sign = -1.0 if compiled.options.maximize else 1.0
    order = sorted(range(len(known)), key=lambda number: -known[number].block.entries.size)
    settled = np.zeros(len(compiled.labels), bool)
    indexes = []
    for number in order:
        each, block = known[number], known[number].block
        calls = [*each.calls.values(), *((row.answer.point, row.answer) for row in each.rows)]
        calls.sort(key=lambda call: sign * block.brief.weight * float((call[1].outputs or {}).get("cost", 0)))
        shared, index = settled[block.entries], defaultdict(list)
        for point, answer in calls:
            index[(point[shared] + 0.0).tobytes()].append((point, answer))
        indexes.append((number, block, block.entries[shared], index))
        settled[block.entries] = True
    firsts = indexes[0][3][b""][: _MOST_JOINS // max(len(known), 5)]
    starts = [(each.block.start, Lookup(each).at(each.block.start)) for each in known]
    if all(answer for _, answer in starts):
        yield compiled.scaling.start, [answer for _, answer in starts]
    for first in firsts:
        scaled, x = compiled.scaling.marks[0].copy(), compiled.scaling.start.copy()
        answers: list[Answer | None] = [None] * len(known)
        for number, block, entries, index in indexes:
            found = [first] if number == order[0] else index.get((scaled[entries] + 0.0).tobytes())
            if not found:
                break
            scaled[block.entries], answers[number] = found[0]
            x[block.entries] = block.scaling.unscale(found[0][0])
        else:
            yield x, answers
