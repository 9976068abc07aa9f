"""The links of a problem as a graph: what feeds each block, the loops, and the order of a pass."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from asyncdfo._base.checks import listed
from asyncdfo._base.types import Array, Value, Values
from asyncdfo._statement.blocks import StatedBlock
from asyncdfo._statement.language.expand import NO_CASE, Affine, Expander
from asyncdfo._statement.language.graph import Graph
from asyncdfo._statement.language.syntax import (
    Apply,
    Constant,
    Mistake,
    Name,
    Node,
    Sum,
    is_reduction,
    walk,
)
from asyncdfo._statement.link_specs import LinkSpec, describe_shape
from asyncdfo._statement.scope import OutputColumns, Scope, blame
from asyncdfo.errors import ProblemError


@dataclass(eq=False)
class Feed:
    """One link of one block, in one case."""

    taker: int
    block: str
    """The taker's name."""
    name: str
    case: str
    spec: LinkSpec
    formula: Node | None
    """With the outputs of this case. None for a file."""
    sources: tuple[int, ...]
    outputs: tuple[Name, ...]
    variables: tuple[str, ...]
    scope: Scope
    _expansion: tuple[OutputColumns, Graph, Affine] | None = None

    @property
    def label(self) -> str:
        return f"{self.block}.{self.name}"

    @property
    def subject(self) -> str:
        return f"Block {self.block!r}, link {self.name!r}"

    @property
    def is_whole_output(self) -> bool:
        return isinstance(self.formula, Name) and self.formula.index is None and bool(self.outputs)

    def value(self, variables: Mapping[str, Any], outputs: Mapping[str, Values]) -> Value:
        """What its sources give. It has NaN where a formula has no value."""
        with blame(self.subject):
            found = self._computed(variables, outputs)
            shape = found.shape if self.spec.shape is None else self.spec.shape
            if found.shape != shape and not (found.size == 1 == np.prod(shape)):
                remedy = f"Add size = {found.size}" if found.ndim == 1 and not shape else "Make them agree"
                raise Mistake(
                    f"{self.spec.source} has {describe_shape(found.shape)}, but the link is stated with "
                    f"{describe_shape(shape)}. {remedy}."
                )
        return found.reshape(shape) if shape else float(found.item())

    def _computed(self, variables: Mapping[str, Any], outputs: Mapping[str, Values]) -> Array:
        assert self.formula is not None
        columns, graph, affine = self._expansion or self._expand(outputs)
        if self.is_whole_output:
            return np.asarray(outputs[str(self.outputs[0].block)][self.outputs[0].name])
        x = self.scope.variables.start.copy()
        for name in self.variables:
            x[self.scope.variables.columns[name]] = variables[name]
        values = np.concatenate([x, columns.values(outputs)])
        with np.errstate(all="ignore"):
            return affine.at(np.array(graph.values(values)) if graph.atoms else values).reshape(affine.shape)

    def _expand(self, outputs: Mapping[str, Values]) -> tuple[OutputColumns, Graph, Affine]:
        """Once, since a block's linked outputs keep their shapes."""
        assert self.formula is not None
        columns = OutputColumns(self.scope.variables.start.size, outputs)
        for name in self.outputs:
            columns.add(str(name.block), [name.name])
            if columns.of(replace(name, index=None)).ndim > 1 and not self.is_whole_output:
                raise Mistake(f"{name} has several axes, so it can only be linked whole, with no formula.")
        graph = Graph(columns.end)
        cases = Expander(self.scope.resolver(columns.of), graph).by_case(self.formula)
        if (affine := cases.get(NO_CASE, cases.get(self.case))) is None:
            raise Mistake(
                f"{self.spec.source} has a value for each of the cases {listed(cases)}. Give the block those "
                "cases, or take the max(...), min(...), mean(...) or sum(...) of that."
            )
        self._expansion = columns, graph, affine
        return self._expansion


@dataclass(frozen=True, eq=False)
class Stage:
    """One block, or all the blocks of a loop."""

    levels: tuple[tuple[int, ...], ...]
    """Those of one level can run side by side, after the levels before it."""
    tears: tuple[Feed, ...] = ()
    """The links at which a loop is cut open. A pass through it begins with a guess for each."""

    @property
    def blocks(self) -> list[int]:
        return [block for level in self.levels for block in level]


@dataclass(frozen=True)
class Network:
    feeds: tuple[Feed, ...] = ()
    levels: tuple[tuple[Stage, ...], ...] = ()
    into: Mapping[int, Sequence[Feed]] = field(default_factory=dict)
    """By the block that takes them."""

    @property
    def stages(self) -> list[Stage]:
        return [stage for level in self.levels for stage in level]

    @property
    def tears(self) -> list[Feed]:
        return [tear for stage in self.stages for tear in stage.tears]

    def upstream(self, blocks: Iterable[int], follows: Callable[[Feed], bool]) -> set[int]:
        """These blocks, and all that feed them through the links that are followed."""
        found, due = set(), list(blocks)
        while due:
            if (block := due.pop()) not in found:
                found.add(block)
                due += [source for feed in self.into[block] if follows(feed) for source in feed.sources]
        return found


def read_network(blocks: Sequence[StatedBlock], scope: Scope) -> Network:
    if not any(each.block.links for each in blocks):
        return Network()
    numbers = {each.name: number for number, each in enumerate(blocks)}
    into = {
        number: [_feed(each, name, spec, scope, numbers) for name, spec in each.block.links.items()]
        for number, each in enumerate(blocks)
    }
    feeds = [feed for each in into.values() for feed in each]
    edges = np.array([(feed.taker, source) for feed in feeds for source in feed.sources], int).reshape(-1, 2)
    graph = coo_array((np.ones(len(edges)), edges.T), shape=(len(blocks), len(blocks)))
    groups = connected_components(graph, connection="strong")[1].tolist()
    members = defaultdict(list)
    for number, group in enumerate(groups):
        members[group].append(number)
    before = {
        group: {groups[source] for block in own for feed in into[block] for source in feed.sources} - {group}
        for group, own in members.items()
    }
    levels = tuple(
        tuple(_stage(own, into, blocks) for own in sorted(members[group] for group in level))
        for level in _levels(before)
    )
    return Network(tuple(feeds), levels, into)


def _feed(block: StatedBlock, name: str, spec: LinkSpec, scope: Scope, numbers: Mapping[str, int]) -> Feed:
    with scope.reading(f"Block {block.name!r}, link {name!r}", spec.source):
        if spec.formula is None:
            formula, outputs, variables = None, tuple[Name, ...](), list[str]()
            sources = [_in_case(Name("", spec.source), block.case, scope).block]
        else:
            formula = _for_case(spec.formula, block.case, scope)
            outputs = scope.outputs(nodes := list(walk(formula)))
            sources = [output.block for output in outputs]
            plain = [node for node in nodes if isinstance(node, Name) and node.block is None]
            for node in plain:
                try:
                    scope.resolver(lambda output: np.zeros((), np.intp))(node)
                except Mistake as mistake:
                    raise Mistake(f"{mistake} Write an output as block.output.") from None
            variables = [node.name for node in plain]
    return Feed(
        numbers[block.name],
        block.name,
        name,
        block.case,
        spec,
        formula,
        tuple(dict.fromkeys(numbers[str(source)] for source in sources)),
        outputs,
        tuple(dict.fromkeys(variables)),
        scope,
    )


def _in_case(name: Name, case: str, scope: Scope) -> Name:
    members = scope.members(name)
    if (member := members.get(NO_CASE, members.get(case))) is None:
        raise Mistake(
            f"block {name.block!r} has no case {case!r}. Give both blocks the same cases, or name one, as in "
            f"{str(next(iter(members.values()))).rstrip('.')}."
        )
    return member


def _for_case(node: Any, case: str, scope: Scope) -> Any:
    """The formula with this case's outputs, apart from those that a reduction ranges over."""
    if isinstance(node, Name):
        return node if node.block is None else _in_case(node, case, scope)
    if isinstance(node, Constant) or is_reduction(node):
        return node
    if isinstance(node, Sum | Apply):
        return replace(node, operands=tuple(_for_case(each, case, scope) for each in node.operands))
    return replace(node, operand=_for_case(node.operand, case, scope))


def _stage(own: Sequence[int], into: Mapping[int, Sequence[Feed]], blocks: Sequence[StatedBlock]) -> Stage:
    """A loop is cut at links that have a start, and at no more of them than it needs."""
    members = set(own)
    inner = [feed for block in own for feed in into[block] if members.intersection(feed.sources)]

    def levels_without(tears: Sequence[Feed]) -> tuple[tuple[int, ...], ...]:
        before: dict[int, set[int]] = {block: set() for block in own}
        for feed in set(inner).difference(tears):
            before[feed.taker] |= members.intersection(feed.sources)
        return _levels(before)

    tears = [feed for feed in inner if feed.spec.start is not None]
    try:
        levels = levels_without(tears)
    except CycleError as error:
        cycle = error.args[1]
        raise _no_start([blocks[number].name for number in cycle], cycle, inner) from None
    for tear in sorted(tears, key=lambda feed: (math.prod(feed.spec.shape or ()), feed.taker), reverse=True):
        try:
            levels = levels_without([each for each in tears if each is not tear])
        except CycleError:
            continue
        tears.remove(tear)
    return Stage(levels, tuple(tears))


def _no_start(names: Sequence[str], cycle: Sequence[int], inner: Sequence[Feed]) -> ProblemError:
    steps = set(pairwise(cycle))
    on_it = [feed for feed in inner if any((source, feed.taker) in steps for source in feed.sources)]
    loop = " → ".join(names)
    if (feed := next((each for each in on_it if each.formula and each.spec.start is None), None)) is None:
        return ProblemError(
            f"{on_it[0].subject}: the loop {loop} can only begin with a guess of a file. Link numbers in "
            "one of its steps, and give that link a start."
        )
    return ProblemError(
        f"{feed.subject}: the loop {loop} has no start. Give one of its links a first guess, as in "
        f'links.{feed.name} = {{ from = "{feed.spec.source}", start = 1 }}.'
    )


def _levels(before: Mapping[int, Iterable[int]]) -> tuple[tuple[int, ...], ...]:
    """Raises `CycleError`."""
    sorter, levels = TopologicalSorter(before), []
    sorter.prepare()
    while sorter.is_active():
        levels.append(tuple(sorted(sorter.get_ready())))
        sorter.done(*levels[-1])
    return tuple(levels)
