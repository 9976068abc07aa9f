"""The searches of the lowered problem's blocks, whose points become passes through the real ones."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from asyncdfo._actors.retries import Searcher
from asyncdfo._base.types import Array, Values
from asyncdfo._links import settings
from asyncdfo._links.calls import Calls, Made, Needs, key_of, together
from asyncdfo._links.lowering import Lowered
from asyncdfo._links.modes import Modes, Slopes
from asyncdfo._links.passes import Chain, Pass, entry_sizes
from asyncdfo._messages import Answer, Entry, Pace
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo._statement.network import Feed


class LinkedSearcher(Searcher):
    """Its work yields `Need`s, not requests."""

    def __init__(
        self, lowered: Lowered, number: int, chain: Chain, calls: Calls, earlier: Sequence[Pass] | None = None
    ) -> None:
        """`earlier` has the passes of the search before, if that had the same ties with fewer modes."""
        self._lowered, self._number, self._chain, self._calls = lowered, number, chain, calls
        self.real, self.needs = lowered.numbers[number], lowered.needs[number]
        self._ties = {feed: name for feed, name in lowered.ties.items() if feed.taker in self.needs}
        self._passes: dict[int, tuple[Values, Pass]] = {}
        """By the identity of the outputs that the numerics got, which they hand back in a result."""
        self.samples: list[tuple[Array, Values]] = []
        """Its free inputs in the user's units, with its outputs."""
        self.last_failure: Pass | None = None
        # A spare point must be one call: a pass that is given up halfway would have been run in vain.
        self.may_offer = all(feed in lowered.ties for feed in chain.network.into[self.real])
        block = lowered.compiled.blocks[number]
        if earlier is None:
            earlier = _traced(chain, calls, self._ties, self.real, self.needs)
        super().__init__(block, known=list(self._known(block, earlier)))

    def _pace(self) -> Pace:
        times, seconds, undelivered, _ = zip(*map(self._calls.pace, sorted(self.needs)), strict=True)
        return Pace(max(times), sum(seconds), max(undelivered))

    def pass_behind(self, outputs: Values) -> Pass:
        return self._passes[id(outputs)][1]

    @property
    def passes(self) -> list[Pass]:
        """In the order of `samples`."""
        return [at for _, at in self._passes.values()]

    def _known(self, block: CompiledBlock, earlier: Sequence[Pass]) -> Generator[Answer]:
        """The passes made before, where they are samples of this block."""
        low = self._lowered
        for at in earlier:
            given = {feed: at.held.get(feed, at.given(feed)) for feed in self._ties}
            if any(np.shape(value) != (feed.spec.shape or np.shape(value)) for feed, value in given.items()):
                continue
            values = {
                **at.variables,
                **{low.ties[feed]: low.tied(feed, each) for feed, each in given.items()},
            }
            if any(np.shape(values[name]) != place.shape for name, place in block.places.items()):
                continue
            again = block.inputs(point := block.point(values))
            if all(_is_alike(value, values[name]) for name, value in again.items()) and all(
                _is_alike(low.held(again, feed), value) for feed, value in given.items()
            ):
                point = point.clip(block.brief.lower, block.brief.upper)
                yield self._answer_from(replace(at, variables=values), point, 0, block)

    def widened(self, name: str, x: Array, miss: float, tilt: float) -> Modes:
        """The modes of a tie whose source this is, for what its calls near x show. See `Modes.widened`."""
        modes, block = self._lowered.modes[name], self._lowered.compiled.blocks[self._number]
        points, passes = block.scaling.scaled(np.array([point for point, _ in self.samples])), self.passes
        distances = np.linalg.norm(points - block.scaling.scaled(x[block.entries]), axis=1)
        order = np.argsort(distances, kind="stable")[: settings.MAX_MODE_SAMPLES].tolist()
        values = np.array([np.ravel(self._chain.source_value(modes.feed, passes[n])) for n in order])
        floor = self._chain.loop_floor(modes.feed, passes[order[0]])
        near = Slopes.of(points[order[1:]] - points[order[0]], values[1:] - values[0], values[0], floor)
        x, columns = x.copy(), self._lowered.compiled.table.columns[name]
        x[block.entries] = self.samples[order[0]][0]
        slopes_of_tie = (columns[:, None] == block.entries) * block.scaling.scale
        return modes.widened(near, x[columns], slopes_of_tie, miss, tilt)

    def _answer(self, entries: Sequence[Entry], reserve: int) -> Any:
        passes = yield from together(self._run(self._block.inputs(entry.point)) for entry in entries)
        # The ledger pays for the calls of the busiest block that it needs, and at least one for each point.
        unpaid = max(max(self._calls.counts[block] for block in self.needs) - self.ledger.calls, len(entries))
        shares = [unpaid // len(entries) + (place < unpaid % len(entries)) for place in range(len(entries))]
        return {
            entry.id: self._answer_from(at, entry.point, share, self._block)
            for entry, at, share in zip(entries, passes, shares, strict=True)
        }

    def _run(self, values: Mapping[str, Any]) -> Needs[Pass]:
        held = {feed: self._lowered.held(values, feed) for feed in self._ties}
        return self._chain.run(Pass(values, held), self.needs)

    def _answer_from(self, at: Pass, point: Array, calls: int, block: CompiledBlock) -> Answer:
        if (reading := at.reading(self.real)) is None:
            self.last_failure = at
            return Answer(point, None, calls=calls, error=next(iter((at.failures | at.faults).values())))
        # Points that differ in an input with no effect upstream share a call, but each needs its own outputs.
        outputs = self._lowered.outputs(self._chain, at, self.real)
        point = block.point(used) if (used := self._as_used(at)) else point
        self._passes[id(outputs)] = outputs, at
        self.samples.append((block.scaling.unscale(point), outputs))
        return Answer(point, outputs, reading.digits, calls)

    def _as_used(self, at: Pass) -> dict[str, Any] | None:
        """Its variables and ties as the decks wrote them, if any has rounded one. Its own counts last."""
        used: dict[str, Any] = {}
        for block in sorted(self.needs, key=lambda each: each == self.real):
            if (reading := at.reading(block)) is not None and reading.inputs is not None:
                used |= {name: reading.inputs[name] for name in self._chain.compiled.blocks[block].places}
                for feed in (each for each in self._ties if each.taker == block):
                    used[self._ties[feed]] = self._lowered.tied(feed, reading.inputs[feed.name])
        return {**at.variables, **used} if used else None


def _is_alike(one: Any, other: Any) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return bool(one == other)
    return bool(np.allclose(one, other, rtol=0.0, atol=1e-12 * entry_sizes(other).reshape(np.shape(other))))


def _traced(chain: Chain, calls: Calls, ties: Mapping[Feed, str], last: int, needs: set[int]) -> list[Pass]:
    """A pass for each known call of a block whose passed-on links can all be matched with their sources'.

    Those are the links that take one whole output, or a file, and close no loop.
    """
    network, found = chain.network, dict[int, list[Pass]]()
    for block in (each for stage in network.stages for each in stage.blocks if each in needs):
        passed = [feed for feed in network.into[block] if feed not in ties]
        if not all((f.is_whole_output or f.spec.file) and f.sources[0] in found for f in passed):
            return []
        makers = [{key_of([chain.source_value(f, at)]): at for at in found[f.sources[0]]} for f in passed]
        found[block] = []
        for made in calls.of(block):
            earlier = [
                each.get(key_of([made.inputs[f.name]])) for f, each in zip(passed, makers, strict=True)
            ]
            if at := _pass_ending_in(chain, block, made, ties, earlier):
                found[block].append(at)
    return found[last]


def _pass_ending_in(
    chain: Chain, block: int, made: Made, ties: Mapping[Feed, str], earlier: Sequence[Pass | None]
) -> Pass | None:
    """None unless the call has a value, and agrees with the passes before it in all that they share."""
    values = {name: made.inputs[name] for name in chain.compiled.blocks[block].places}
    values |= {name: made.inputs[feed.name] for feed, name in ties.items() if feed.taker == block}
    at = Pass(values, made={block: made})
    for before in earlier:
        if before is None:
            return None
        shared = (values.setdefault(name, each) for name, each in before.variables.items())
        if key_of(shared) != key_of(before.variables.values()):
            return None
        at.made |= before.made
    return at if at.reading(block) else None
