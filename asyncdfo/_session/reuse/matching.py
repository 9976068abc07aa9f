"""Which blocks of an earlier run had the simulator that a block has now."""

import inspect
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from asyncdfo._journal.description import Volatile, differences
from asyncdfo._journal.identity import Described, steady_digest
from asyncdfo._journal.recorded_run import RecordedRun
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo._statement.inputs import function_of, unwrapped

MOST_DONORS = 8
"""A thousand terms of one function would each take all the others' calls, a thousand times too many."""
_BY_NAME = ('"command"', '"worker"', '"pest"')
"""The protocols to which the order of the inputs means nothing."""


class Donor(NamedTuple):
    number: int
    order: list[int]
    """For each input now, its place among the donor's."""


@dataclass
class Match:
    donors: list[Donor] = field(default_factory=list)
    """The most alike first."""
    why_not: str = "no block there has the same simulator"


def match(past: RecordedRun, blocks: Sequence[CompiledBlock], now: Sequence[Described]) -> list[Match]:
    before = [
        Described(name, inputs, past.problem["blocks"][number]["simulator"], past.identity(number))
        for number, (name, inputs) in enumerate(past.outline.blocks.items())
    ]
    numbers = {old.name: number for number, old in enumerate(before)}
    matches = [Match() for _ in blocks]
    for block, new, found in zip(blocks, now, matches, strict=True):
        if (number := numbers.get(new.name)) is None:
            continue
        old = before[number]
        if changes := _changes(old, new, past, number):
            found.why_not = "; ".join(changes[:3])
        elif (order := _order(block, old.inputs, new)) is None:
            found.why_not = f"its inputs changed from {list(old.inputs)} to {list(new.inputs)}"
        else:
            found.donors.append(Donor(number, order))
    _match_other_names(past, before, blocks, now, matches)
    return matches


def _match_other_names(
    past: RecordedRun,
    before: Sequence[Described],
    blocks: Sequence[CompiledBlock],
    now: Sequence[Described],
    matches: Sequence[Match],
) -> None:
    """Two closures can look alike and differ in what no digest sees. Then only a renaming is believed."""
    volatile, changing = past.volatile, set[str]().union(*past.volatile_parts.values())
    olds, news = (_by_lasting_parts(each, volatile, changing) for each in (before, now))
    names = {each.name for each in now}, {each.name for each in before}
    for key, takers in news.items():
        alike = olds.get(key, [])
        wired_alike = defaultdict(list)
        for number in alike:
            wired_alike[_wiring(before[number])].append(number)
        for taker in takers:
            new, found = now[taker], matches[taker]
            for number in [*wired_alike[_wiring(new)][:MOST_DONORS], *islice(alike, MOST_DONORS)]:
                old = before[number]
                if len(found.donors) == MOST_DONORS or any(number == each.number for each in found.donors):
                    continue
                order = _order(blocks[taker], old.inputs, new)
                if order is None or _changes(old, new, past, number):
                    continue
                renamed = (
                    len(alike) == len(takers) == 1 and old.name not in names[0] and new.name not in names[1]
                )
                if renamed or _is_surely(old, new):
                    found.donors.append(Donor(number, order))
                elif new.name not in names[1]:
                    found.why_not = f"it looks like {old.name!r}, but holds objects that cannot be compared"


def _wiring(block: Described) -> tuple[str, ...]:
    return *block.inputs, block.parts.get("indices", "")


def _by_lasting_parts(
    blocks: Sequence[Described], volatile: Volatile, changing: set[str]
) -> dict[object, list[int]]:
    found: dict[object, list[int]] = defaultdict(list)
    for number, block in enumerate(blocks):
        for form in block.forms:
            lasting = frozenset(
                part for part in form.items() if not (part[0] in changing or volatile.covers(-1, part[0]))
            )
            if number not in found[lasting][-1:]:
                found[lasting].append(number)
    return found


def _is_surely(old: Described, new: Described) -> bool:
    if old.identity is None and (new.identity or {}).get("objects"):
        return False
    if any((each.identity or {}).get("opaque") for each in (old, new)):
        return False
    values = [
        [{part for part in form.items() if part[0].startswith("value ")} for form in each.forms]
        for each in (old, new)
    ]
    return any(each in values[1] for each in values[0])


def _changes(old: Described, new: Described, past: RecordedRun, number: int) -> list[str]:
    def between(before: Mapping[str, str], after: Mapping[str, str]) -> list[str]:
        return [
            f"{name} {how}"
            for name, how in differences(before, after)
            if not past.volatile.covers(number, name)
        ]

    found = min((between(before, after) for before in old.forms for after in new.forms), key=len)
    if old.identity is not None and old.identity.get("objects") != (new.identity or {}).get("objects"):
        found.append("an object that it holds changed")
    steady = past.steady.get(number, {})
    if not found and "rest" in steady and steady["rest"] != steady_digest(new.values, steady["moving"]):
        found.append("a value that it holds changed")
    return found


def _order(block: CompiledBlock, before: Sequence[str], new: Described) -> list[int] | None:
    """Inputs correspond if they reach the same parameter of a function, or else have the same name."""
    after: Sequence[object] = new.inputs
    earlier: Sequence[object] = before
    if (function := function_of(block.block.simulator)) is not None:
        earlier, after = (_parameters(unwrapped(function), names, block) for names in (before, new.inputs))
    elif new.parts.get("protocol") not in _BY_NAME and "fmu" not in new.parts and list(before) != list(after):
        return None
    if set(earlier) != set(after):
        return None
    return [earlier.index(each) for each in after]


def _parameters(function: object, names: Sequence[str], block: CompiledBlock) -> Sequence[object]:
    try:
        signature = inspect.signature(function)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return range(len(names))
    try:
        signature.bind(**dict.fromkeys([*names, *block.block.constants]))
    except TypeError:
        named = [
            each.name for each in signature.parameters.values() if each.kind is each.POSITIONAL_OR_KEYWORD
        ]
        return named[: len(names)] if len(named) >= len(names) else range(len(names))
    return names
