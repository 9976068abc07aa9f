"""An input as a tree of keywords and their values."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple, TypeAlias, TypeVar

from asyncdfo._base.spelling import suggest
from asyncdfo._cli.importing.dakota.keywords import BLOCKS, OPEN_BLOCKS, Keyword, matching
from asyncdfo._cli.importing.source import INFINITY, MAX_COUNT, NUMBER, Source, as_float
from asyncdfo.errors import ProblemError

SHORTEST = 3
"""Letters of an abbreviation that opens a block."""
BIG = 1e30
"""Dakota takes a bound of this size for none."""

_T = TypeVar("_T")
_VALUE = rf"(?:{NUMBER}|{INFINITY})"
_TOKEN = re.compile(
    rf"""(?P<skipped>[\s,=]+|\#.*|\\(?=\s|$))
    | (?:(?P<times>[0-9]+)\s*\*\s*)?
      (?: (?P<quote>["'])(?P<text>(?s:.*?))(?P=quote)
        | (?P<numbers>{_VALUE}(?:\s*:\s*{NUMBER}){{0,2}})(?![\w.]) )
    | (?P<word>[A-Za-z]\w*)
    | (?P<other>\S+)""",
    re.VERBOSE,
)


class _Phrase(NamedTuple):
    line: int
    word: str
    values: list[float | str]


@dataclass(eq=False)
class Node:
    """One that the input lacks is false, and has no values."""

    source: Source
    name: str
    line: int = 0
    values: list[float | str] = field(default_factory=list)
    children: list["Node"] = field(default_factory=list)
    is_read: bool = False

    def __bool__(self) -> bool:
        return self.line > 0

    def __getitem__(self, name: str) -> "Node":
        """A keyword below this one, which from now on counts as carried over."""
        child = self.peek(name)
        child.is_read = True
        return child

    def peek(self, name: str) -> "Node":
        return next((each for each in self.children if each.name == name), Node(self.source, name))

    def unread(self) -> Iterator["Node"]:
        for child in self.children:
            if not child.is_read:
                yield child
            yield from child.unread()

    def error(self, message: str) -> ProblemError:
        return self.source.error(self.line, f"{self.name} {message}")

    def numbers(
        self, count: int | None = None, default: float = math.nan, *, spread: bool = False
    ) -> list[float]:
        """`spread` lets one stand for all. Without the keyword, each is the default."""
        if any(isinstance(each, str) for each in self.values):
            raise self.error("takes numbers, without quotes.")
        return self._sized([float(each) for each in self.values], count, default, spread)

    def texts(self, count: int | None = None, default: str = "", *, spread: bool = False) -> list[str]:
        if not all(isinstance(each, str) for each in self.values):
            raise self.error("takes text in quotes.")
        return self._sized([str(each) for each in self.values], count, default, spread)

    def _sized(self, values: list[_T], count: int | None, default: _T, spread: bool) -> list[_T]:
        if not self:
            return [default] * (count or 0)
        if spread and count and len(values) == 1:
            return values * count
        if not values or count not in (None, len(values)):
            raise self.error(
                f"has {len(values)} values, but needs {'one or more' if count is None else count}."
            )
        return values

    def bounds(self, count: int, default: float) -> list[float]:
        return [math.copysign(math.inf, v) if abs(v) >= BIG else v for v in self.numbers(count, default)]

    def counts(self, count: int, default: int = 0, most: int = MAX_COUNT) -> list[int]:
        numbers = self.numbers(count, default)
        return [self.source.count(self.line, repr(each), self.name, most=most) for each in numbers]

    def count(self, default: int = 0, most: int = MAX_COUNT) -> int:
        return self.counts(1, default, most)[0]

    def text(self) -> str:
        return self.texts(1)[0]


_Path: TypeAlias = list[tuple[Keyword, Node]]
"""From a block down to one of its keywords."""


def parse(source: Source) -> list[Node]:
    runs: list[tuple[Keyword, int, list[_Phrase]]] = []
    for phrase in _phrases(source):
        line, word, values = phrase
        if not values and len(word) >= SHORTEST and (opened := matching(word, BLOCKS, whole=False)):
            runs.append((opened[0], line, []))
        elif runs:
            runs[-1][2].append(phrase)
        else:
            advice = suggest(word, (each.name for each in BLOCKS))
            raise source.error(line, f"{word[:60]} is not a keyword that opens a block. {advice}")
    blocks = [_Block(source, keyword, line, phrases) for keyword, line, phrases in runs]
    source.refuse(each for block in blocks for each in block.refusals)
    return [block.node for block in blocks]


class _Block:
    """A keyword belongs to the innermost one before it that takes it, or else to the only one that does."""

    def __init__(self, source: Source, keyword: Keyword, line: int, phrases: Sequence[_Phrase]) -> None:
        self.node = Node(source, keyword.name, line)
        self.refusals: list[tuple[int, str]] = []
        self._is_open = keyword.name in OPEN_BLOCKS
        self._paths: list[_Path] = [[(keyword, self.node)]]
        path, strays = self._paths[0], []
        for phrase in phrases:
            if placed := self._place(phrase, [[path[:depth]] for depth in range(len(path), 0, -1)]):
                path = placed
            elif self._is_open:
                self.node.children.append(Node(source, phrase.word, phrase.line, phrase.values))
            else:
                strays.append(phrase)
        # What a refused keyword takes is not known to us.
        for phrase in [] if self.refusals else strays:
            if not self._place(phrase, [self._paths]):
                known = [name for path in self._paths for each in path[-1][0].children for name in each.names]
                complaint = f"{phrase.word[:60]} is not a keyword at this place in the {keyword.name} block."
                raise source.error(phrase.line, f"{complaint} {suggest(phrase.word, known)}")

    def _place(self, phrase: _Phrase, ranks: Sequence[Sequence[_Path]]) -> _Path | None:
        """Put it below one of these paths, the earlier ranks first. Returns its own path."""
        # We know only some keywords of an open block, and a short word may be the whole name of another.
        may_be_cut = not self._is_open or len(phrase.word) > SHORTEST
        for whole, paths in product((True, False) if may_be_cut else (True,), ranks):
            found = [
                (p, each) for p in paths for each in matching(phrase.word, p[-1][0].children, whole=whole)
            ]
            if len(found) > 1:
                names = " or ".join(f"{each.name} of {path[-1][0].name}" for path, each in found[:4])
                advice = "Spell it out, and put it after the keyword that it belongs to."
                raise self.node.source.error(phrase.line, f"{phrase.word} may stand for {names}. {advice}")
            if found:
                return self._add(phrase, *found[0])
        return None

    def _add(self, phrase: _Phrase, path: _Path, keyword: Keyword) -> _Path:
        node, parent = Node(self.node.source, keyword.name, phrase.line, phrase.values), path[-1][1]
        if keyword.refusal:
            self.refusals.append((node.line, f"{keyword.name}: {keyword.refusal}"))
        if not (twin := parent.peek(node.name)):
            parent.children.append(node)
            self._paths.append([*path, (keyword, node)])
        # Gradients and Hessians each have a step size.
        elif twin.values != node.values and not self.refusals and node.name != "fd_step_size":
            raise node.error(f"is on line {twin.line} too. Keep one.")
        return [*path, (keyword, twin or node)]


def _phrases(source: Source) -> list[_Phrase]:
    phrases: list[_Phrase] = []
    line, total = 1, 0
    for token in _TOKEN.finditer(source.text):
        if token["word"]:
            phrases.append(_Phrase(line, token["word"].lower(), []))
        elif token["other"] or not (phrases or token["skipped"]):
            advice = (
                "Run the preprocessor first."
                if "{" in token[0]
                else "Text needs straight quotes at both ends."
            )
            raise source.error(line, f"{token[0][:60]} is neither a keyword nor a value. {advice}")
        elif not token["skipped"]:
            times = source.count(line, token["times"] or "1", "the count before *", least=1)
            values = (
                [token["text"].replace("\\\n", "")]
                if token["quote"]
                else _range(source, line, token["numbers"])
            )
            if (total := total + times * len(values)) > 10 * MAX_COUNT:
                raise source.error(
                    line, f"the input has over {10 * MAX_COUNT:,} values. Is it the right file?"
                )
            phrases[-1].values.extend([*values] * times)
        line += token[0].count("\n")
    return phrases


def _range(source: Source, line: int, text: str) -> list[float]:
    """A number, or first:last, or first:step:last."""
    words = [word.strip() for word in text.split(":")]
    first, *rest = map(as_float, words)
    if not rest:
        return [first]
    step, last = rest if rest[1:] else (1.0, rest[0])
    steps = (last - first) / step if step else math.nan
    if not 0 <= steps <= MAX_COUNT:
        raise source.error(line, f"the range {text} must reach its end within {MAX_COUNT:,} steps.")
    # Rounding must neither lose the last value nor show in any.
    return [float(f"{first + index * step:.15g}") for index in range(int(steps + 1e-9) + 1)]
