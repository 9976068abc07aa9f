"""Chooses how to treat each link, and states the problem that the numerics solve, which has no links.

A narrow link becomes a **tie**: a variable of its block, with a constraint that it equals its source. Blocks
then run side by side, and no loop is converged before the end. Any other link is **passed on**: its block
counts as a function of all that moves its sources, and each of its calls runs those first.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from asyncdfo._base.types import Array, Mask, Value
from asyncdfo._links import settings
from asyncdfo._links.passes import Chain, Pass
from asyncdfo._statement.blocks import MAX_INPUTS, StatedBlock, WiredProblem
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo._statement.language.syntax import Name, Relation, Sum, Times, is_reduction, walk
from asyncdfo._statement.network import Feed, Stage
from asyncdfo._statement.variables import read_variables
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Problem, Variable


@dataclass(frozen=True)
class Lowered:
    compiled: Compiled
    """Its x is the user's, followed by the ties."""
    ties: Mapping[Feed, str]
    """The name of each tied link's variable, and of its constraint. Links with one source share a tie."""
    numbers: Sequence[int]
    """The real block of each of its blocks. One that only passes values on is left out."""
    needs: Sequence[set[int]]
    """The real blocks that a call of each runs."""
    is_rough: bool
    """Whether it has loops that are converged at every point, and only roughly."""


class TieChoice:
    """From the sizes that a first pass has shown."""

    def __init__(self, chain: Chain, first: Pass) -> None:
        self._compiled, self._network, self._first = chain.compiled, chain.network, first
        self.ties: dict[Feed, str] = {}
        self._shared: dict[tuple[object, ...], str] = {}
        self.inputs: dict[int, dict[str, None]] = {}
        """For each block, the variables and ties that move it."""
        table = self._compiled.table
        moves = self._compiled.lower < self._compiled.upper
        self._sizes = {name: int(moves[columns].sum()) for name, columns in table.columns.items()}
        # A search over grids or a whole box compares points, and a fit's errors speak of its parameters.
        # Both want every point to be consistent.
        is_fit = any(block.observations.terms for block in self._compiled.blocks)
        self.may_disagree = not (self._compiled.is_wide or is_fit)
        """Whether links may disagree on the way to the answer."""
        for stage in self._network.stages:
            if stage.tears and not self._tie_loop(stage):
                self._pass_on(stage.blocks)
            else:
                for block in stage.blocks:
                    self._choose(block)

    def _count(self, names: Iterable[str]) -> int:
        return sum(self._sizes[name] for name in names)

    def _size(self, feeds: Iterable[Feed]) -> int:
        return sum(np.size(self._first.given(feed)) for feed in feeds)

    def _can_tie(self, feed: Feed) -> bool:
        if (
            not self.may_disagree
            or feed.formula is None
            or not feed.sources
            or feed.taker not in self._first.made
        ):
            return False
        takes_cases = bool(feed.case) and any(map(is_reduction, walk(feed.formula)))
        return np.ndim(self._first.given(feed)) <= 1 and not takes_cases

    def _tie(self, feed: Feed) -> None:
        given, spec = self._first.given(feed), feed.spec
        bounds = (np.broadcast_to(bound, np.shape(given)).tobytes() for bound in (spec.lower, spec.upper))
        key = (spec.source, feed.sources, np.shape(given), np.asarray(given).tobytes(), *bounds)
        name = self.ties[feed] = self._shared.setdefault(key, f"link {feed.label}")
        self._sizes[name] = np.size(given)

    def _behind(self, feed: Feed) -> dict[str, None]:
        """What moves its block through this link."""
        if feed in self.ties:
            return {self.ties[feed]: None}
        known = (name for source in feed.sources for name in self.inputs.get(source, ()))
        return dict.fromkeys([*feed.variables, *known])

    def _moving(self, blocks: Sequence[int], undecided: Sequence[Feed] = ()) -> dict[str, None]:
        names = dict.fromkeys(name for block in blocks for name in self._compiled.blocks[block].places)
        for feed in (each for block in blocks for each in self._network.into[block]):
            names |= {} if feed in undecided else self._behind(feed)
        return names

    def _pass_on(self, blocks: Sequence[int]) -> None:
        self.inputs |= dict.fromkeys(blocks, self._moving(blocks))

    def _tie_loop(self, stage: Stage) -> bool:
        if not all(map(self._can_tie, stage.tears)):
            return False
        moving, size = self._count(self._moving(stage.blocks)), self._size(stage.tears)
        if size > settings.MAX_TIED_PER_LOOP_INPUT * moving or size + moving > MAX_INPUTS:
            return False
        for tear in stage.tears:
            self._tie(tear)
        return True

    def _choose(self, block: int) -> None:
        """The links from one source are tied if that gives the block fewer inputs. The widest go first."""
        undecided = [f for f in self._network.into[block] if f not in self.ties and self._can_tie(f)]
        by_source: dict[tuple[int, ...], list[Feed]] = {}
        for feed in undecided:
            by_source.setdefault(feed.sources, []).append(feed)
        for feeds in sorted(by_source.values(), key=self._size, reverse=True):
            own = self._moving([block], undecided)
            added = self._count({name for feed in feeds for name in self._behind(feed)}.difference(own))
            is_narrow = self._size(feeds) < added
            for feed in feeds:
                if is_narrow or (feed.spec.is_bounded and self._size([feed]) <= settings.MAX_TIED_BOUNDED):
                    self._tie(feed)
                undecided.remove(feed)
        self._pass_on([block])


def lowered(chain: Chain, choice: TieChoice, first: Pass, x: Array) -> Lowered:
    """It starts at `x`, with the ties as that pass had them."""
    stated, network, ties = chain.compiled, chain.network, choice.ties
    variables, constraints = dict(stated.problem.variables), dict[str, object](stated.problem.constraints)
    for feed, name in ties.items():
        if name not in variables:
            assert feed.formula is not None
            variables[name] = _variable(feed, first.given(feed), chain.source_value(feed, first))
            body = Sum((Name(name), Times(np.array(-1.0), feed.formula)))
            constraints[name] = Relation(np.array(0.0), body, np.array(0.0))
    table = read_variables(variables)
    needs = {n: network.upstream([n], lambda feed: feed not in ties) for n in range(len(stated.blocks))}
    numbers, blocks = _kept(chain, ties, first, needs), []
    for number in numbers:
        own = stated.scope.stated[number]
        columns = {name: table.columns[name] for name in choice.inputs[number]}
        entries = np.concatenate([np.zeros(0, np.intp), *(each.ravel() for each in columns.values())])
        smooth = all(stated.blocks[each].block.smooth for each in needs[number])
        block = replace(own.block, links={}, retries=0, smooth=smooth)
        blocks.append(replace(own, block=block, columns=columns, entries=entries))
    parts: dict[str, Any] = {each.name: getattr(stated.problem, each.name) for each in fields(Problem)}
    parts.update(variables=variables, constraints=constraints)
    problem = WiredProblem(**parts, wired=tuple(blocks))
    _check_sizes(blocks, table.lower < table.upper)
    compiled = compile_problem(problem, stated.options, np.concatenate([x, table.start[x.size :]]))
    is_rough = choice.may_disagree and any(t not in ties and t.taker in first.made for t in network.tears)
    return Lowered(compiled, ties, numbers, [needs[number] for number in numbers], is_rough)


def made_exact(rough: Lowered, x: Array) -> Lowered:
    """For a second search, from near the answer."""
    options = rough.compiled.options
    radius = max(min(settings.EXACT_SEARCH_RADIUS, options.radius or 1.0), options.tolerance or 0.0)
    compiled = compile_problem(rough.compiled.problem, replace(options, radius=radius), x)
    return replace(rough, compiled=compiled, is_rough=False)


def _variable(feed: Feed, given: Value, produced: Value) -> Variable:
    """A guess of zero says nothing of a link's size, but what its source gives does."""
    lower, upper = (np.broadcast_to(bound, np.shape(given)) for bound in (feed.spec.lower, feed.spec.upper))
    sizes = np.fmax(np.abs(given), np.abs(produced))
    scale = np.where(sizes > 1e-9 * sizes.max(), np.maximum(sizes, 0.01 * sizes.max()), sizes.max() or 1.0)
    scale = np.where(upper - lower <= settings.MAX_RANGE_AS_SCALE * scale, upper - lower, scale)
    return Variable(given, lower, upper, scale=np.where(lower < upper, scale, 1.0))


def _kept(chain: Chain, ties: Mapping[Feed, str], first: Pass, needs: Mapping[int, set[int]]) -> list[int]:
    """The blocks that anything but a passed-on link uses, and any that none of those would run."""
    kept, outputs = {source for feed in ties for source in feed.sources}, chain.outputs(first)
    predicted = chain.compiled.scope.blocks_in(chain.compiled.predictions.values())
    for number, block in enumerate(chain.compiled.blocks):
        has_cost = block.brief.weight and "cost" in outputs.get(block.name, ())
        if has_cost or block.brief.outputs or block.observations.terms or block.name in predicted:
            kept.add(number)
    for stage in reversed(chain.network.stages):
        for number in reversed(stage.blocks):
            if not any(number in needs[each] for each in kept):
                kept.add(number)
    return sorted(kept)


def _check_sizes(blocks: Sequence[StatedBlock], moves: Mask) -> None:
    for block in blocks:
        if block.misfit is None and (count := int(moves[block.entries].sum())) > MAX_INPUTS:
            raise ProblemError(
                f"Block {block.name!r} depends on {count:,} free inputs, counting those behind its links, "
                f"and the limit is {MAX_INPUTS}. Fix some variables with equal bounds, or link fewer numbers."
            )
