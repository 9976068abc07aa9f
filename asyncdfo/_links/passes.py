"""A pass down the chain at one point: each block gets what its sources gave, and loops are converged."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from asyncdfo._base.types import Array, Value, Values
from asyncdfo._links import settings
from asyncdfo._links.calls import Made, Need, Needs, all_of, key_of, together
from asyncdfo._links.loops import LoopMemory, LoopSolver
from asyncdfo._noise.digits import SharedDigits
from asyncdfo._statement.compile import Compiled
from asyncdfo._statement.network import Feed, Stage
from asyncdfo.result import Link
from asyncdfo.simulator import Reading


@dataclass
class Pass:
    """What the blocks gave at one point."""

    variables: Mapping[str, Any]
    held: Mapping[Feed, Value] = field(default_factory=dict)
    """The links that are given these values, whatever their sources give."""
    clipped: Collection[Feed] = ()
    """The links that are moved within their bounds. Any other keeps its block from being called."""
    guesses: Mapping[Feed, Value] = field(default_factory=dict)
    """For loops that are converged, in place of what earlier points predict."""
    made: dict[int, Made] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)
    """Why a block has no value, where a link or a loop is the cause."""

    def reading(self, block: int) -> Reading | None:
        made = self.made.get(block)
        return None if made is None or isinstance(made.judged, str) or block in self.faults else made.judged

    @property
    def failures(self) -> dict[int, str]:
        """Of the blocks whose own calls have failed."""
        return {block: made.judged for block, made in self.made.items() if isinstance(made.judged, str)}

    def given(self, feed: Feed) -> Any:
        return self.made[feed.taker].inputs[feed.name]


def entry_sizes(*values: Value) -> Array:
    """What a mismatch in each entry of a link is measured by."""
    sizes = np.max([np.abs(np.ravel(value)) for value in values], axis=0)
    return np.asarray(np.maximum(sizes, max(settings.MIN_ENTRY_SHARE * sizes.max(), 1e-300)))


class Chain:
    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self.network = compiled, compiled.network
        self.guesses: dict[Feed, Value] = {feed: _plain(feed.spec.start) for feed in self.network.tears}
        searched = (n for n, block in enumerate(compiled.blocks) if block.name not in compiled.deferred)
        self.searched = self.network.upstream(searched, lambda feed: True)
        """The blocks that are needed before the answer is known."""
        self.once_tied: set[Feed] = set()
        """By a search that another has replaced. Their blocks have had values that no source gave."""
        self._memories: dict[Stage, LoopMemory] = defaultdict(LoopMemory)
        self._converged: dict[tuple[object, ...], Pass | None] = {}
        """By loop and inputs. None while its passes are under way."""

    def forget_unfinished(self) -> None:
        """Lets new passes converge the loops that others, which have been set aside, had begun."""
        self._converged = {key: found for key, found in self._converged.items() if found is not None}

    def outputs(self, at: Pass, blocks: Collection[int] | None = None) -> dict[str, Values]:
        readings = ((block, at.reading(block)) for block in (sorted(at.made) if blocks is None else blocks))
        return {self.compiled.blocks[block].name: each.outputs for block, each in readings if each}

    def source_value(self, feed: Feed, at: Pass) -> Any:
        """What the link's sources gave: numbers, or a file's digest."""
        if feed.spec.file is None:
            return feed.value(at.variables, self.outputs(at, feed.sources))
        reading = at.reading(feed.sources[0])
        assert reading is not None
        return reading.files[feed.spec.file]

    def run(self, at: Pass, blocks: Collection[int] | None = None) -> Needs[Pass]:
        """Fill in the pass, for these blocks or for all. A block whose source has no value is not called."""
        due = range(len(self.compiled.blocks)) if blocks is None else blocks
        for level in self.network.levels:
            yield from together(
                self._converge(stage, at)
                if any(tear.taker in due and tear not in at.held for tear in stage.tears)
                else self._once(stage, at, due)
                for stage in level
                if any(block in due for block in stage.blocks)
            )
        return at

    def _once(self, stage: Stage, at: Pass, blocks: Collection[int] | None = None) -> Needs[None]:
        for level in stage.levels:
            found = ((n, self._inputs(n, at)) for n in level if blocks is None or n in blocks)
            if needs := [Need(block, inputs) for block, inputs in found if inputs is not None]:
                at.made.update(zip((need.block for need in needs), (yield from all_of(needs)), strict=True))

    def _inputs(self, block: int, at: Pass) -> dict[str, Any] | None:
        linked = {}
        for feed in self.network.into[block]:
            if feed in at.held:
                linked[feed.name] = at.held[feed]
                continue
            if not all(at.reading(source) for source in feed.sources):
                return None
            value = linked[feed.name] = self.source_value(feed, at)
            if feed.spec.file is None:
                if feed in at.clipped:
                    value = linked[feed.name] = _plain(np.clip(value, feed.spec.lower, feed.spec.upper))
                if fault := _fault(feed, value):
                    at.faults[block] = fault
                    return None
        names = self.compiled.blocks[block].input_names
        return {name: linked[name] if name in linked else at.variables[name] for name in names}

    # --- Loops ---

    def _converge(self, stage: Stage, at: Pass) -> Needs[None]:
        """Each loop is converged once for each set of inputs, so that all who need it see the same values."""
        inputs = self._loop_inputs(stage, at)
        if inputs is None:
            return
        key = (stage, *key_of(inputs))
        while key in self._converged and self._converged[key] is None:
            yield ()
        if (found := self._converged.get(key)) is None:
            self._converged[key] = None
            numbers = np.concatenate([np.zeros(0), *(np.ravel(x) for x in inputs if not isinstance(x, str))])
            found = self._converged[key] = yield from self._iterate(stage, at, numbers)
        at.made |= {block: found.made[block] for block in stage.blocks if block in found.made}
        at.faults |= {block: found.faults[block] for block in stage.blocks if block in found.faults}
        # A block that came before the failure has a value, but not that of the converged loop.
        if not all(found.reading(block) for block in stage.blocks):
            for block in filter(found.reading, stage.blocks):
                del at.made[block]

    def _loop_inputs(self, stage: Stage, at: Pass) -> list[Any] | None:
        """All that enters the loop from outside. None if a source has no value."""
        inputs, own = [], set(stage.blocks)
        for block in stage.blocks:
            inputs += [at.variables[name] for name in self.compiled.blocks[block].places]
            for feed in self.network.into[block]:
                outside = [source for source in feed.sources if source not in own]
                if feed in at.held:
                    inputs.append(at.held[feed])
                elif not all(at.reading(source) for source in outside):
                    return None
                elif len(outside) == len(feed.sources):
                    inputs.append(self.source_value(feed, at))
                else:
                    given = self.outputs(at, outside)
                    inputs += [given[n.block].get(n.name, "") for n in feed.outputs if n.block in given]
                    inputs += [at.variables[name] for name in feed.variables]
        return inputs

    def _iterate(self, stage: Stage, at: Pass, inputs: Array) -> Needs[Pass]:
        first = _joined(self.guesses[tear] for tear in stage.tears)
        solver, best = LoopSolver(self._memories[stage], inputs, first), None
        if all(tear in at.guesses for tear in stage.tears):
            solver.guess = _joined(at.guesses[tear] for tear in stage.tears)
        for _ in range(settings.MAX_PASSES):
            trial = yield from self._trial(stage, at, solver.guess)
            if (output := self._loop_output(stage, trial)) is None:
                if solver.retreat():
                    continue
                return trial
            given = [trial.held[tear] for tear in stage.tears]
            sizes = _joined(entry_sizes(trial.held[t], self.source_value(t, trial)) for t in stage.tears)
            floors = _joined(self.floor(tear, trial) for tear in stage.tears)
            if solver.advance(_joined(given), output, sizes, floors) or best is None:
                best = trial
            if solver.has_converged:
                return self._within_bounds(stage, best)
            if solver.has_diverged or (solver.is_idle and self._is_cut(stage, trial)):
                break
        return self._unconverged(stage, best or trial)

    def _trial(self, stage: Stage, at: Pass, guess: Array) -> Needs[Pass]:
        held, used = dict(at.held), 0
        for tear in stage.tears:
            shape = tear.spec.shape or ()
            part = guess[used : (used := used + math.prod(shape))].reshape(shape)
            held[tear] = _plain(part.clip(tear.spec.lower, tear.spec.upper))
        inner = [feed for block in stage.blocks for feed in self.network.into[block]]
        trial = replace(at, held=held, clipped=inner, made=dict(at.made), faults={})
        yield from self._once(stage, trial)
        return trial

    def _loop_output(self, stage: Stage, trial: Pass) -> Array | None:
        if not all(trial.reading(block) for block in stage.blocks):
            return None
        values = [self.source_value(tear, trial) for tear in stage.tears]
        for tear, value in zip(stage.tears, values, strict=True):
            if not np.isfinite(value).all():
                trial.faults[tear.taker] = str(_fault(tear, value))
                return None
        return _joined(values)

    def _is_cut(self, stage: Stage, trial: Pass) -> bool:
        """Whether a link's bounds keep the loop from closing."""
        return bool(self._within_bounds(stage, replace(trial, faults={})).faults)

    def _within_bounds(self, stage: Stage, trial: Pass) -> Pass:
        """The pass, with a fault if a link's sources give more than rounding beyond its bounds."""
        for feed in (each for block in stage.blocks for each in self.network.into[block]):
            is_checked = feed.spec.is_bounded and all(trial.reading(source) for source in feed.sources)
            is_apart = is_checked and not self.link(feed, trial).agrees
            if is_apart and (fault := _fault(feed, self.source_value(feed, trial))):
                trial.faults[feed.taker] = fault
                break
        return trial

    def _unconverged(self, stage: Stage, trial: Pass) -> Pass:
        if (
            all(trial.reading(block) for block in stage.blocks)
            and not self._within_bounds(stage, trial).faults
        ):
            worst = max(stage.tears, key=lambda tear: self.link(tear, trial).mismatch)
            trial.faults[worst.taker] = (
                f"{worst.subject}: its loop does not converge. At best, {worst.spec.source} differed by "
                f"{self.link(worst, trial).mismatch:.3g} from the value put in. Give the link a better "
                "start, check that the loop has a steady state, or state the noise of its outputs."
            )
        return trial

    # --- Agreement ---

    def loop_floor(self, tear: Feed, at: Pass) -> Array:
        """`floor`, with that of the loop's other links, which is taken to keep its share of the value."""
        stage = next(each for each in self.network.stages if tear in each.tears)
        shares = [
            float(np.median(self.floor(feed, at) / entry_sizes(self.source_value(feed, at))))
            for block in stage.blocks
            for feed in self.network.into[block]
            if feed.spec.file is None
            and set(feed.sources) & set(stage.blocks)
            and all(map(at.reading, feed.sources))
        ]
        share = min(max(shares), settings.MAX_SHOWN_ROUNDING)
        return np.asarray(
            np.maximum(self.floor(tear, at), share * np.abs(self.source_value(tear, at)).ravel())
        )

    def floor(self, feed: Feed, at: Pass) -> Array:
        """The mismatch in each entry that noise and printed digits make unavoidable."""
        outputs = self.outputs(at, feed.sources)
        value = np.ravel(feed.value(at.variables, outputs))
        floor = np.zeros(value.size)
        for name in feed.outputs:
            source = next(n for n in feed.sources if self.compiled.blocks[n].name == name.block)
            reading = at.reading(source)
            assert reading is not None
            noise = self.compiled.blocks[source].brief.noise.get(name.name, 0.0)
            output = reading.outputs[name.name]
            rounding = reading.digits[name.name] / 2 if name.name in reading.digits else _rounding(output)
            if np.any(blur := settings.NOISE_DEVIATIONS * np.maximum(noise, rounding)):
                moved = {**reading.outputs, name.name: output + blur}
                blurred = feed.value(at.variables, outputs | {str(name.block): moved})
                floor += np.nan_to_num(np.abs(np.ravel(blurred) - value))
        return floor

    def link(self, feed: Feed, at: Pass, *, tied: bool = False) -> Link:
        """How the link stands in a pass where its block and its sources have values."""
        value, mismatch, agrees = None, 0.0, True
        if feed.spec.file is None:
            value, wanted = at.given(feed), self.source_value(feed, at)
            apart = np.abs(np.ravel(value - wanted))
            allowed = settings.AGREEMENT * entry_sizes(value, wanted) + self.floor(feed, at)
            mismatch, agrees = float(apart.max()), bool((apart <= allowed).all())
        return Link(
            block=feed.block,
            name=feed.name,
            source=feed.spec.text,
            sources=tuple(self.compiled.blocks[source].name for source in feed.sources),
            value=value,
            mismatch=mismatch,
            agrees=agrees,
            tied=tied or feed in self.once_tied,
        )

    def links(self, at: Pass, tied: Collection[Feed] = ()) -> dict[str, Link]:
        return {
            feed.label: self.link(feed, at, tied=feed in tied)
            for feed in self.network.feeds
            if all(at.reading(block) for block in (feed.taker, *feed.sources))
        }


def _rounding(output: Value) -> Value:
    """As the digits of an array show it. Round numbers, such as those of a first pass, show no format."""
    digits = SharedDigits()
    digits.see(np.ravel(output))
    noise = digits.noise(np.asarray(output))
    return noise if noise.max() <= settings.MAX_SHOWN_ROUNDING * np.abs(output).max() else 0.0


def _fault(feed: Feed, value: Value) -> str | None:
    """Why the block must not get this value."""
    if not np.isfinite(value).all():
        return f"{feed.subject}: {feed.spec.source} has no value here."
    for beyond, word, bound in (
        (np.less, "below its lower", feed.spec.lower),
        (np.greater, "above its upper", feed.spec.upper),
    ):
        for entry in np.flatnonzero(beyond(value, bound)):
            found, limit = np.ravel(value)[entry], np.broadcast_to(bound, np.shape(value)).flat[entry]
            return f"{feed.subject}: {feed.spec.source} gives {found:.7g}, {word} bound of {limit:.7g}."
    return None


def _plain(value: Any) -> Value:
    return np.array(value, float) if np.ndim(value) else float(value)


def _joined(values: Any) -> Array:
    return np.concatenate([np.ravel(value) for value in values])
