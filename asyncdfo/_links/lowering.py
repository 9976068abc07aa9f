"""States the problem that the numerics solve, which has ties and no links."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from asyncdfo._base.types import Array, Mask, Value
from asyncdfo._links import settings
from asyncdfo._links.choice import TieChoice
from asyncdfo._links.modes import Modes
from asyncdfo._links.passes import Chain, Pass
from asyncdfo._statement.blocks import MAX_INPUTS, StatedBlock, WiredProblem, noise_levels
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo._statement.language.syntax import Name, Relation, Sum, Times
from asyncdfo._statement.network import Feed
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
    modes: Mapping[str, Modes]
    """By the name of each tie that is wide. Its source gives the tied entries as an output of that name."""

    def held(self, values: Mapping[str, Any], feed: Feed) -> Value:
        """What a tied link's block gets, at these values of the variables and ties."""
        name = self.ties[feed]
        value: Value = self.modes[name].whole(values[name]) if name in self.modes else values[name]
        return value

    def tied(self, feed: Feed, value: Value) -> Value:
        """The tie's variable, for this value of its link."""
        return self.modes[name].tied(value) if (name := self.ties[feed]) in self.modes else value

    def outputs(self, chain: Chain, at: Pass, block: int) -> dict[str, Value]:
        """Of a real block that has a value in the pass, as the numerics get them."""
        outputs = dict(chain.outputs(at, [block])[chain.compiled.blocks[block].name])
        for name, modes in self.modes.items():
            if modes.feed.sources == (block,):
                outputs[name] = modes.tied(chain.source_value(modes.feed, at))
        return outputs


def lowered(
    chain: Chain,
    choice: TieChoice,
    modes: Mapping[str, Modes],
    first: Pass,
    x: Array,
    held: Mapping[Feed, Value] | None = None,
    radius: float | None = None,
) -> Lowered:
    """It starts at `x`, with the tied links as in `held`, or else as in the first pass, which scales them."""
    stated, network, ties = chain.compiled, chain.network, choice.ties
    variables, constraints = dict(stated.problem.variables), dict[str, object](stated.problem.constraints)
    for feed, name in ties.items():
        if name not in variables:
            given, produced = first.given(feed), chain.source_value(feed, first)
            variables[name], source = _variable(feed, given, produced, modes.get(name)), feed.formula
            if name in modes:
                source = Name(name, stated.blocks[feed.sources[0]].name)
            assert source is not None
            body = Sum((Name(name), Times(np.array(-1.0), source)))
            constraints[name] = Relation(np.array(0.0), body, np.array(0.0))
    table = read_variables(variables)
    needs = {n: network.upstream([n], lambda feed: feed not in ties) for n in range(len(stated.blocks))}
    numbers, blocks = _kept(chain, ties, first, needs), []
    for number in numbers:
        own = stated.scope.stated[number]
        columns = {name: table.columns[name] for name in choice.inputs[number]}
        entries = np.concatenate([np.zeros(0, np.intp), *(each.ravel() for each in columns.values())])
        smooth = all(stated.blocks[each].block.smooth for each in needs[number])
        added = {name: each.feed for name, each in modes.items() if each.feed.sources == (number,)}
        block = replace(own.block, links={}, retries=0, smooth=smooth)
        # The source's own digits do not show the rounding of the rest of its loop.
        floors = {
            name: np.max(modes[name].tied(chain.loop_floor(feed, first).reshape(feed.spec.shape or ())))
            for name, feed in added.items()
        }
        if levels := {name: float(each) / settings.NOISE_DEVIATIONS for name, each in floors.items() if each}:
            block = replace(block, noise=noise_levels(own.block) | levels)
        blocks.append(replace(own, block=block, columns=columns, entries=entries, added_outputs=tuple(added)))
    parts: dict[str, Any] = {each.name: getattr(stated.problem, each.name) for each in fields(Problem)}
    parts.update(variables=variables, constraints=constraints)
    problem = WiredProblem(**parts, wired=tuple(blocks))
    _check_sizes(blocks, table.lower < table.upper)
    options = stated.options
    if radius is not None:
        options = replace(options, radius=max(radius, options.tolerance or 0.0))
    start = np.concatenate([x, table.start[x.size :]])
    for feed, name in ties.items():
        if held and feed in held:
            start[table.columns[name]] = modes[name].tied(held[feed]) if name in modes else held[feed]
    compiled = compile_problem(problem, options, start)
    return Lowered(compiled, ties, numbers, [needs[number] for number in numbers], modes)


def _variable(feed: Feed, given: Value, produced: Value, modes: Modes | None) -> Variable:
    """A guess of zero says nothing of a link's size, but what its source gives does."""
    lower, upper = (np.broadcast_to(bound, np.shape(given)) for bound in (feed.spec.lower, feed.spec.upper))
    sizes = np.fmax(np.abs(given), np.abs(produced))
    scale = np.where(sizes > 1e-9 * sizes.max(), np.maximum(sizes, 0.01 * sizes.max()), sizes.max() or 1.0)
    scale = np.where(upper - lower <= settings.MAX_RANGE_AS_SCALE * scale, upper - lower, scale)
    scale = np.where(lower < upper, scale, 1.0)
    if modes is not None:
        given, lower, upper, scale = map(modes.tied, (given, lower, upper, scale))
    return Variable(given, lower, upper, scale=scale)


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
