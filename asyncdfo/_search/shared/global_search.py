"""The global search: wide sweeps, new starts, and a polish of the best point with the last calls."""

import numpy as np

from asyncdfo._admm.run_state import Steps
from asyncdfo._base.types import Array
from asyncdfo._search import settings
from asyncdfo._search.shared.neighbourhood import Neighbourhood
from asyncdfo._search.shared.points import Point
from asyncdfo._search.shared.starts import Starts
from asyncdfo._search.shared.wide_state import GiveUp, WideState
from asyncdfo._search.space import Space
from asyncdfo.events import Iterate


class GlobalSearch:
    def __init__(self, state: WideState, nearby: Neighbourhood) -> None:
        self._state, self._nearby, self._starts = state, nearby, Starts(state)
        self._budget = state.compiled.options.max_evals or 0
        self._size = state.widest
        self._shared = state.space.moves & ~state.private
        self._optima: list[tuple[int, tuple[Array, float]]] = []

    @property
    def _best(self) -> Point:
        assert self._state.best is not None
        return self._state.best

    def _share(self, share: float, reserve: float) -> float:
        return min(max(share * self._budget, self._size), self._state.left - reserve)

    def _reserve(self) -> float:
        """The calls kept for the polish, which gives each neighbouring value a local run."""
        discrete = self._state.space.discrete
        runs = 1 + 2 * max(int((self._shared & discrete).sum()), int(discrete.any()))
        wanted = np.clip(
            settings.POLISH_BUDGET * self._budget,
            settings.MIN_LOCAL_CALLS_PER_INPUT * self._size * runs,
            settings.MAX_LOCAL_CALLS_PER_INPUT * self._size * runs,
        )
        return min(float(wanted), settings.MAX_POLISH_BUDGET * self._budget) + 1

    def search(self) -> Steps[None]:
        """Explore until only the reserve is left, polish the best point, and repeat with the rest."""
        state = self._state
        reserve = self._reserve()
        if self._shared.any():
            yield from self._sample_shared(reserve)
        while True:
            left = state.left
            yield from self._explore(reserve)
            if self._best not in self._nearby.optima:
                yield from self._nearby.search(self._best, settings.POLISH_RADIUS)
            # What the polish has left over goes into the search, in case that finds nothing better.
            if state.left >= left or state.left < self._size:
                return
            reserve = state.left / 2

    def _sample_shared(self, reserve: float) -> Steps[None]:
        """Learn what the shared variables do, before any is chosen."""
        state = self._state
        self._starts.used.append(self._best.at)
        if state.private.any():
            yield from state.sweep(self._best, "roaming", self._share(settings.ROAMING_BUDGET, reserve))
        else:
            yield from self._local(self._best, None)
        count = np.clip(
            self._share(settings.FILLING_BUDGET, reserve),
            0,
            settings.MAX_FILLING_CALLS_PER_INPUT * self._size,
        )
        points = self._starts.spread(self._best, int(count))
        yield from state.sample(
            {
                number: [at[block.inputs] for at in points]
                for number, block in enumerate(state.layout)
                if not state.private[block.inputs].any()
            }
        )

    def _explore(self, reserve: float) -> Steps[None]:
        state, idle = self._state, 0
        while state.left > reserve and idle < settings.MAX_ROUNDS_WITHOUT_CALL:
            calls, before = state.calls, self._best
            for _ in range(settings.STARTS_PER_ROUND if self._shared.any() else 0):
                if state.left > reserve:
                    yield from self._new_start(reserve)
            if state.private.any():
                yield from self._stay(before, reserve)
            idle = idle + 1 if calls == state.calls else 0

    def _stay(self, before: Point, reserve: float) -> Steps[None]:
        """Sweep at the best point. If that has changed, let the shared variables follow."""
        state, shares = self._state, self._shared.any()
        yield from state.sweep(
            self._best,
            "widely",
            self._share(settings.BEST_POINT_BUDGET if shares else settings.NEW_START_BUDGET, reserve),
        )
        self._note_optima()
        if shares and self._best is not before and state.left > reserve:
            yield from state.descend(
                self._best, settings.FOLLOW_RADIUS, _after(self._share(settings.FOLLOW_BUDGET, reserve))
            )

    def _new_start(self, reserve: float) -> Steps[None]:
        state, calls = self._state, self._state.calls
        if (at := (yield from self._starts.choose(self._best))) is None:
            return
        if (point := (yield from state.visit(at, self._best))) is None:
            return
        is_old = calls == state.calls and not (state.space.continuous | state.private).any()
        if is_old and point is not self._best:
            return
        if state.private.any():
            point = yield from state.sweep(point, "widely", self._share(settings.NEW_START_BUDGET, reserve))
            # With few shared variables, further starts try them at less cost than a local run from each.
            are_few = self._shared.sum() <= state.private.sum()
            if are_few and not point.violation and not (self._shared & state.space.discrete).any():
                return
        yield from self._local(point, settings.START_RADIUS, reserve)

    def _local(self, point: Point, radius: float | None, reserve: float = 0.0) -> Steps[None]:
        most = min(settings.MAX_LOCAL_CALLS_PER_INPUT * self._size, self._state.left - reserve)
        end = yield from self._nearby.search(point, radius, self._is_needless(most))
        self._starts.used.append(end.at)

    def _is_needless(self, most: float) -> GiveUp:
        """A local run that has taken too long, or has come to a known optimum."""
        compiled, space = self._state.compiled, self._state.space
        scaling = compiled.scaling.pick(compiled.free)

        def is_needless(iterate: Iterate, calls: int) -> bool:
            at = scaling.scaled(iterate.x[compiled.free])
            return calls > most or any(_is_same(space, at, each.at) for each in self._nearby.optima)

        return is_needless

    def _note_optima(self) -> None:
        """In a block that shares no input, each local optimum is one of the whole problem."""
        state = self._state
        self._optima = [
            (number, optimum)
            for number, block in enumerate(state.layout)
            if state.private[block.inputs].all()
            for optimum in state.with_samples[number].optima
        ]

    def optima(self, answer: Point) -> list[Point]:
        """The distinct ones, best first."""
        state = self._state
        found = [each for each in self._nearby.optima if each.local and each.local.success]
        if answer in found:
            costs = state.evaluator.values(answer.outputs)
            for number, (own, cost) in self._optima:
                at = answer.at.copy()
                at[state.layout[number].inputs] = own
                found.append(Point(at, answer.objective + cost - float(costs[number][0]), 0.0))
        distinct = [] if answer.violation else [answer]
        for point in sorted(found, key=lambda point: point.objective):
            if not any(_is_same(state.space, point.at, each.at) for each in distinct):
                distinct.append(point)
        return distinct


def _after(most: float) -> GiveUp:
    return lambda iterate, calls: calls > most


def _is_same(space: Space, one: Array, other: Array) -> bool:
    is_near = np.abs((one - other) / space.width).max(initial=0.0) < settings.SAME_OPTIMUM_DISTANCE
    return bool(is_near) and np.allclose(one[space.discrete], other[space.discrete], rtol=1e-14, atol=1e-14)
