"""What the names in a formula stand for: variables, and the outputs of blocks and of their cases."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array, Indices, Values
from asyncdfo._statement.blocks import StatedBlock, output_names
from asyncdfo._statement.language.expand import NO_CASE, Resolver, Weighted, select
from asyncdfo._statement.language.syntax import Mistake, Name, Node, walk
from asyncdfo._statement.variables import Variables
from asyncdfo.errors import ProblemError


@contextmanager
def blame(subject: str) -> Iterator[None]:
    try:
        yield
    except Mistake as mistake:
        raise ProblemError(f"{subject}: {mistake}") from None


def _missing_output(name: Name, outputs: Iterable[str]) -> Mistake:
    return Mistake(f"block {name.block!r} has no output {name.name!r}. {suggest(name.name, outputs)}")


class Scope:
    def __init__(self, variables: Variables, blocks: Sequence[StatedBlock]) -> None:
        self.variables, self.stated = variables, blocks
        self.blocks = {each.name: each.block for each in blocks}
        self._members = {each.name: {NO_CASE: each.name} for each in blocks}
        for each in blocks:
            self._members.setdefault(each.family, {})[each.case] = each.name
        self.weights: dict[str | None, dict[str, float]] = {}
        """By block and case."""
        for each in blocks:
            if each.weight is not None:
                self.weights.setdefault(each.family, {})[each.case] = each.weight
        self._added = {Name(output, each.name) for each in self.stated for output in each.added_outputs}

    def members(self, name: Name) -> dict[str, Name]:
        """The output in each case that the name speaks of."""
        if name.block is None or name.block not in self._members:
            family, dot, case = str(name.block).partition(".")
            if dot and family in self._members:
                first = next(iter(self._members[family].values()))
                # A table's output comes with one that has a dot in its name, such as flow.at.
                if (dotted := f"{case}.{name.name}") in (output_names(self.blocks[first]) or ()):
                    return self.members(Name(dotted, family, name.index))
                cases = [each for each in self._members[family] if each]
                advice = suggest(case, cases) if cases else f"It has no cases: write {family}.{name.name}."
                raise Mistake(f"block {family!r} has no case {case!r}. {advice}")
            raise Mistake(f"there is no block {name.block!r}. {suggest(str(name.block), self._members)}")
        blocks = self._members[name.block]
        if NO_CASE not in blocks and name.name in blocks and name.index is None:
            outputs = output_names(self.blocks[blocks[name.name]])
            if outputs is not None and name.name not in outputs:
                raise Mistake(f"{name} is a case. Name one of its outputs, as in {name}.{outputs[0]}.")
        return {case: replace(name, block=block) if case else name for case, block in blocks.items()}

    def outputs(self, nodes: Iterable[Node]) -> tuple[Name, ...]:
        """Those that a formula names, case by case. Refuses one that a simulator is known not to give."""
        names = [each for each in nodes if isinstance(each, Name) and each.block is not None]
        outputs = tuple(member for name in names for member in self.members(name).values())
        for name in outputs:
            known = output_names(self.blocks[str(name.block)])
            if known is not None and name.name not in known and replace(name, index=None) not in self._added:
                raise _missing_output(name, known)
        return outputs

    def blocks_in(self, formulas: Iterable[Node]) -> dict[str, list[str]]:
        """The blocks that these name, each with the outputs that they name."""
        found: dict[str, dict[str, None]] = {}
        for name in self.outputs(node for formula in formulas for node in walk(formula)):
            found.setdefault(str(name.block), {})[name.name] = None
        return {block: list(outputs) for block, outputs in found.items()}

    def entries(self, node: Node) -> Indices:
        """Those of x that a formula names."""
        names = [each for each in walk(node) if isinstance(each, Name) and each.block is None]
        return np.concatenate([np.zeros(0, np.intp), *(self._variable(each).ravel() for each in names)])

    def _variable(self, name: Name) -> Indices:
        for block in self.blocks.values() if name.name not in self.variables.columns else ():
            if link := block.links.get(name.name):
                raise Mistake(f"{name.name!r} is a link, not a variable. Name its source, {link.source}.")
        return self.variables.resolve(name)

    def resolver(self, columns_of: Callable[[Name], Indices]) -> Resolver:
        """From the columns of one block's output."""

        def resolve(name: Name) -> dict[str, Indices]:
            if name.block is not None:
                found = {case: columns_of(member) for case, member in self.members(name).items()}
                if name.block in self.weights:
                    found = Weighted(found)
                    found.weights = self.weights[name.block]
                return found
            if name.name in self._members and name.name not in self.variables.columns:
                raise Mistake(f"{name.name!r} is a block. Name one of its outputs, as in {name}.cost.")
            return {NO_CASE: self._variable(name)}

        return resolve

    @contextmanager
    def reading(self, subject: str, stated: object) -> Iterator[None]:
        """`blame`, with a word on any name in the text that the parser cannot read."""
        try:
            yield
        except Mistake as mistake:
            raise ProblemError(f"{subject}: {mistake}{self._odd_name(stated)}") from None

    def _odd_name(self, stated: object) -> str:
        for name in (*self.variables.columns, *self._members):
            readable = name.isidentifier() or (
                name in self.blocks and all(part.isidentifier() for part in name.split(".", 1))
            )
            if isinstance(stated, str) and not readable and len(name) > 1 and name in stated:
                return f" To use {name!r} in a formula, rename it with only letters, digits and _."
        return ""


class OutputColumns:
    """Columns for some of the blocks' outputs, after the first so many."""

    def __init__(self, first: int, given: Mapping[str, Values]) -> None:
        self.end = first
        self._given = given
        self._columns: dict[tuple[str | None, str], Indices] = {}

    def add(self, block: str, outputs: Iterable[str]) -> Indices:
        """The columns that are new. An output that the block has not given gets none."""
        first = self.end
        for output in outputs:
            if output in self._given.get(block, ()) and (block, output) not in self._columns:
                value = np.asarray(self._given[block][output])
                self._columns[block, output] = (self.end + np.arange(value.size)).reshape(value.shape)
                self.end += value.size
        return np.arange(first, self.end)

    def values(self, given: Mapping[str, Values]) -> Array:
        """Of these columns, from outputs of the same shapes."""
        parts = (np.ravel(given[str(block)][output]) for block, output in self._columns)
        return np.concatenate([np.zeros(0), *parts])

    def has(self, name: Name) -> bool:
        return (name.block, name.name) in self._columns

    def of(self, name: Name) -> Indices:
        if not self.has(name):
            raise _missing_output(name, self._given[str(name.block)])
        return select(self._columns[name.block, name.name], name)
