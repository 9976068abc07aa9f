"""The whole problem as the search sees it: what moves, what the limits allow, and the points run so far."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from asyncdfo._audit import margins
from asyncdfo._base.types import Array, Mask, Values
from asyncdfo._messages import RawCall, Report
from asyncdfo._rough import settings
from asyncdfo._rough.block import OutputLimits, RoughBlock
from asyncdfo._search.shared.points import Evaluator, Point
from asyncdfo._search.shared.projection import holds
from asyncdfo._search.space import Space
from asyncdfo._statement.compile import Compiled


@dataclass(frozen=True, eq=False)
class Visited:
    """A point that all blocks have run."""

    point: Point
    calls: Sequence[int]
    """Its place among each block's."""
    misses: Array
    """By row."""

    @property
    def rank(self) -> tuple[float, float]:
        return self.point.violation, self.point.objective


class Ground:
    def __init__(
        self,
        compiled: Compiled,
        calls: Sequence[Sequence[RawCall]],
        outputs: Sequence[Values],
        rough: Collection[int],
    ) -> None:
        """The blocks gave `outputs` at the statement's start. The inputs of the `rough` ones move."""
        self.compiled, self.space = compiled, Space(compiled.scaling.pick(compiled.free), whole=False)
        self.blocks = [RoughBlock(*each) for each in zip(compiled.blocks, calls, outputs, strict=True)]
        self.layout, at = compiled.form.layout, compiled.form.start
        first = [
            next(place for place, call in enumerate(block.calls) if call.outputs is own)
            for block, own in zip(self.blocks, outputs, strict=True)
        ]
        self.evaluator = Evaluator(compiled, at, list(map(_as_report, self.blocks, first)))
        self.moving = self._moving(rough)
        self.called = [n for n, block in enumerate(self.layout) if self.moving[block.inputs].any()]
        """The blocks that a step may call."""
        self.open_rows = self._open_rows()
        """Those on outputs and formulas that a step can change."""
        misses = self.evaluator.misses(self.evaluator.extended(at, self.evaluator.values(outputs)))
        self._others_hold = bool((misses[~self.open_rows] <= settings.MAX_HELD_MISS).all())
        self.evaluator.allow(np.where(self.open_rows, misses * (misses <= settings.MAX_START_MISS), np.inf))
        self.visited: list[Visited] = []
        self.start = self.visit(at, first)
        self._add_earlier_calls(at, first)

    @property
    def is_searchable(self) -> bool:
        """No candidate would meet an equality on outputs by chance."""
        form = self.evaluator.form
        has_equality = (self.open_rows & (form.low == form.high)).any()
        is_small = 0 < self.moving.sum() <= settings.MAX_VARIABLES
        return bool(self.start and self.called and is_small and self._others_hold and not has_equality)

    def _moving(self, rough: Collection[int]) -> Mask:
        """With the variables that an equality ties to those. In a small problem, all move."""
        form, moving = self.compiled.form, np.zeros(self.space.size, bool)
        for number in rough:
            moving[self.layout[number].inputs] = True
        moving |= self.space.moves.sum() <= settings.MAX_VARIABLES_TO_TAKE_OVER
        ties = abs(form.matrix[form.low == form.high])
        for _ in range(ties.shape[0]):
            if not (tied := (ties.T @ (ties @ moving) > 0) & ~moving).any():
                break
            moving |= tied
        return np.asarray(moving & self.space.moves & ~self.space.unordered)

    def _open_rows(self) -> Mask:
        form = self.evaluator.form
        changes = np.arange(form.start.size) >= self.space.size
        matrix = abs(form.matrix)
        has_output = matrix @ changes > 0
        changes[: self.space.size] = self.moving
        for number, block in enumerate(form.layout):
            changes[block.outputs] = number in self.called
        return np.asarray(has_output & (matrix @ changes > 0))

    def _add_earlier_calls(self, at: Array, first: list[int]) -> None:
        """One is a whole point if it differs from the start only in inputs that move in that block alone."""
        takers = np.bincount(np.concatenate([each.inputs for each in self.layout]), minlength=at.size)
        for number in self.called:
            block, inputs = self.blocks[number], self.layout[number].inputs
            is_held = (takers[inputs] > 1) | ~self.moving[inputs]
            is_whole = ~(block.points != block.points[first[number]])[:, is_held].any(axis=1)
            for place in np.flatnonzero(is_whole & block.has_worked).tolist():
                there = at.copy()
                there[inputs[~is_held]] = block.points[place, ~is_held]
                is_new = place != first[number] and not block.calls[place].is_inherited
                if is_new and holds(self.compiled, there):
                    self.visit(there, [*first[:number], place, *first[number + 1 :]])

    def visit(self, at: Array, calls: Sequence[int]) -> Visited | None:
        """Note the point at which the blocks made these calls. None if it has no value."""
        values = [block.values[place] for block, place in zip(self.blocks, calls, strict=True)]
        outputs = [block.calls[place].outputs or {} for block, place in zip(self.blocks, calls, strict=True)]
        if not all(outputs) or (point := self.evaluator.point(at, values, outputs)) is None:
            return None
        self.visited.append(Visited(point, calls, self.evaluator.misses(self.evaluator.extended(at, values))))
        return self.visited[-1]

    def add(self, at: Array, beside: Visited, calls: Mapping[int, RawCall]) -> Visited | None:
        """The other blocks' inputs are as at the point `beside`."""
        places = list(beside.calls)
        for number, call in calls.items():
            places[number] = len(self.blocks[number].calls)
            self.blocks[number].add([call])
        return self.visit(at, places)

    def limits(self, centre: Visited) -> list[OutputLimits]:
        form, values = self.evaluator.form, self.evaluator.values(centre.point.outputs)
        room = margins.in_form(form, self.evaluator.extended(centre.point.at, values))
        lower, upper = (form.scale * each for each in margins.own_limits(form))
        return [
            OutputLimits(own, np.append(-np.inf, lower[each.outputs]), np.append(np.inf, upper[each.outputs]))
            for own, each in zip(room, form.layout, strict=True)
        ]


def _as_report(block: RoughBlock, place: int) -> Report:
    """Its samples give the outputs their scales. The farthest quarter may be huge, and is left out."""
    distances = np.linalg.norm(block.points - block.points[place], axis=1)[block.has_worked]
    near = np.flatnonzero(block.has_worked)[distances <= np.quantile(distances, 0.75)]
    report = Report(
        block.points[place], block.values[place], block.calls[place].outputs or {}, 0.0, "reached", 0, 0
    )
    return replace(report, samples=(block.points[near], block.values[near]))
