"""What a study says, in the terms of a problem file."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from asyncdfo._base.checks import listed
from asyncdfo._cli.importing.source import Source
from asyncdfo._tables.layout import TableError, find_table, is_missing

BLOCK = "model"
MOST_INLINE = 40
"""Measurements. More would bury the rest of the problem file, so they go into tables."""
CALLS_PER_VARIABLE = 100
"""The budget of a global search, where the study gives none."""
_PLAIN_NAME = re.compile(r"\w[\w.:/\[\]()@#+-]*")


class Entry(NamedTuple):
    value: Any
    line: int | None = None
    """Of the study, where it comes from."""
    comment: str = ""


class Formula(NamedTuple):
    """One that is written over several lines. It holds only identifiers, numbers and operators."""

    lines: Sequence[str]


class Observed(NamedTuple):
    """Measurements of outputs that are single numbers."""

    names: list[str]
    values: list[float]
    key: Literal["weight", "sigma"]
    sizes: list[float]
    bound: str = ""
    """Either "upper" or "lower", if they are inequalities."""

    def as_table(self) -> str | None:
        """None if a spreadsheet would take a name for a formula, or our reader for a gap or a total."""
        if not all(_PLAIN_NAME.fullmatch(name) and not is_missing(name) for name in self.names):
            return None
        header = ["name", "value", self.key]
        rows = zip(self.names, map(numeral, self.values), map(numeral, self.sizes), strict=True)
        text = "".join(f"{','.join(row)}\n" for row in (header, *rows))
        try:
            return text if find_table(text, "", header).cells("name") == self.names else None
        except TableError:
            return None


class SideTable(NamedTuple):
    """A table beside the problem file."""

    label: str
    place: tuple[str, ...]
    """The key of the block that names it."""
    text: str


@dataclass
class Study:
    tool: str
    source: Source
    variables: dict[str, Entry] = field(default_factory=dict)
    block: dict[tuple[str, ...], Entry] = field(default_factory=dict)
    """By dotted key."""
    objective: dict[str, Entry] = field(default_factory=dict)
    constraints: dict[str, Entry] = field(default_factory=dict)
    predictions: dict[str, Entry] = field(default_factory=dict)
    options: dict[str, Entry] = field(default_factory=dict)
    tables: list[SideTable] = field(default_factory=list)
    shares_folder: bool = True
    """Whether the tool runs its commands in the study's own folder."""
    leftovers: list[str] = field(default_factory=list)
    """Patterns of the files there that no call needs."""
    notes: list[str] = field(default_factory=list)
    ignored: list[tuple[int, str]] = field(default_factory=list)

    def set(self, key: str, value: Any, line: int | None = None, comment: str = "") -> None:
        self.block[key,] = Entry(value, line, comment)

    def note(self, line: int, text: str) -> None:
        self.notes.append(f"line {line}: {text}")

    def observe(
        self, place: tuple[str, ...], label: str, observed: Observed, line: int, *, total: int
    ) -> None:
        """State some of `total` measurements."""
        names, values, key, sizes, bound = observed
        more = {"bound": bound} if bound else {}
        if total > MOST_INLINE and (text := observed.as_table()):
            self.tables.append(SideTable(label, place, text))
            self.block[place] = Entry({"names": "name", "column": "value", key: key, **more}, line)
        else:
            columns = {"names": names, "value": values, key: sizes if len(set(sizes)) > 1 else sizes[0]}
            self.block |= {(*place, name): Entry(column, line) for name, column in (columns | more).items()}

    def run_at_once(self, count: int, line: int) -> None:
        if count > 1:
            self.options["workers"] = Entry(count, line, "the most calls at once")
            self.options["batch"] = Entry(count, line, "the most points asked for at once")

    def search_globally(self, line: int, setting: str) -> None:
        """For a setting that looks beyond the nearest optimum. State the variables and the budget first."""
        free = {
            name: table
            for name, (table, _, _) in self.variables.items()
            if table.get("lower", -math.inf) < table.get("upper", math.inf)
        }
        unbounded = [
            name
            for name, table in free.items()
            if not (table.keys() >= {"lower", "upper"} or table.keys() & {"values", "choices"})
        ]
        if unbounded:
            self.note(
                line,
                f"{setting} asks for a global search, but this run is only local. For a global one, give "
                f'{listed(unbounded)} both bounds, and set search = "global" and max_evals under [options].',
            )
            return
        self.options["search"] = Entry("global", line, setting)
        if "max_evals" not in self.options:
            budget = CALLS_PER_VARIABLE * max(len(free), 1)
            self.options["max_evals"] = Entry(budget, line, f"{CALLS_PER_VARIABLE} for each variable")
            self.note(
                line,
                f"{setting} becomes a global search, which runs until max_evals is spent. That is set to "
                f"{budget:,} calls. Change it to what you can afford.",
            )


def bounded(start: float, lower: float, upper: float, **more: Any) -> dict[str, Any]:
    """A variable's table."""
    bounds = {key: value for key, value in (("lower", lower), ("upper", upper)) if math.isfinite(value)}
    return {"start": start, **bounds, **more}


def default_start(lower: float, upper: float) -> float:
    """The middle of the bounds, or if one is missing the value nearest to 0."""
    return (lower + upper) / 2 if math.isfinite(upper - lower) else min(max(0.0, lower), upper)


def identifiers(names: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """A new name for each of these, which a formula can spell and nothing else has."""
    renamed: dict[str, str] = {}
    used = {name.lower() for name in taken}
    for name in names:
        stem = re.sub(r"[\W_]+", "_", name).strip("_")
        stem = new = stem if stem[:1].isalpha() else f"x_{stem}"
        count = 1
        while new.lower() in used:
            new = f"{stem}_{(count := count + 1)}"
        renamed[name] = new
        used.add(new.lower())
    return renamed


def is_identifier(name: str) -> bool:
    return bool(re.fullmatch(r"[^\W\d]\w*", name))


def numeral(value: float) -> str:
    """The shortest spelling that gives the very number."""
    return repr(value + 0.0).removesuffix(".0")


def weighted_sum(terms: Iterable[tuple[float, str]]) -> str:
    """As a formula. A term without a name is a number."""
    text = ""
    for factor, name in terms:
        size = numeral(abs(factor))
        if factor:
            text += (
                f" {'-' if factor < 0 else '+'} {f'{size} * {name}'.removeprefix('1 * ') if name else size}"
            )
    return re.sub(r"^ (?:\+|(-)) ", r"\1", text) or "0"


def limited(text: str, lower: float, upper: float) -> str:
    """A formula or an output's name, with its limits."""
    if lower == upper:
        return f"{text} == {numeral(upper)}"
    if upper == math.inf:
        return text if lower == -math.inf else f"{text} >= {numeral(lower)}"
    return f"{numeral(lower)} <= " * (lower > -math.inf) + f"{text} <= {numeral(upper)}"
