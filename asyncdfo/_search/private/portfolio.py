"""A block's global search: several strategies take turns, and those that gain get more of them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.spatial.distance import cdist

from asyncdfo._base.types import Array, Indices
from asyncdfo._messages import Asking
from asyncdfo._search import settings
from asyncdfo._search.private.descent import descend, descend_discrete, follow_model
from asyncdfo._search.private.evolution import Evolution
from asyncdfo._search.private.lines import Lines, is_separable
from asyncdfo._search.private.subspace import Proposing, Subspace, penalized_costs


@dataclass
class Strategy:
    """One strategy, which is started again whenever it ends."""

    name: str
    begin: Callable[[], Proposing[object]]
    share: float
    waited: float = 0.0
    idle: int = 0
    """Its calls since it last gave a new best."""
    _running: Iterator[Array] | None = None

    def propose(self) -> Array | None:
        for _ in range(settings.MAX_EMPTY_STRATEGY_STARTS):
            self._running = self._running or self.begin()
            if (point := next(self._running, None)) is not None:
                return point
            self._running = None
        return None


@dataclass
class Memory:
    """What the strategies keep from one value of the shared inputs to the next."""

    even: Iterator[Array]
    evolution: Evolution = field(default_factory=Evolution)
    started: list[Array] = field(default_factory=list)
    is_separable: bool | None = None
    lines: Lines | None = None
    successes: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """For each strategy, a moving mean of how often its calls have given a new best."""


class Portfolio:
    def __init__(self, subspace: Subspace, memory: Memory) -> None:
        self.subspace, self._memory = subspace, memory
        self._even, self._started = memory.even, memory.started
        self._is_discrete = bool((subspace.space.discrete & subspace.moving).any())
        self.strategies = [Strategy("opening", self._open, 1.0)]

    def turn(self) -> Asking[None]:
        """One batch, from the strategies that have waited longest.

        A call sets its strategy back by fatigue / (share · (1 + SUCCESS_BOOST · success rate)).
        """
        ledger, successes = self.subspace.ledger, self._memory.successes
        room = int(min(ledger.brief.options.batch, ledger.left))
        turns: list[tuple[Strategy, Array]] = []
        for strategy in sorted(self.strategies, key=lambda strategy: strategy.waited)[:room]:
            if (point := strategy.propose()) is not None:
                turns.append((strategy, point))
            else:
                self.strategies = [each for each in self.strategies if each is not strategy]
        best = ledger.cost(self.subspace.best())
        yield from ledger.run([point for _, point in turns])
        for strategy, point in turns:
            successes[strategy.name] += settings.SUCCESS_RATE_MEMORY * (
                (ledger.cost(point) < best) - successes[strategy.name]
            )
            strategy.idle = (
                0 if ledger.cost(point) < best - settings.MIN_STRATEGY_GAIN * abs(best) else strategy.idle + 1
            )
            fatigue = 1.0 + strategy.idle / (
                settings.FATIGUE_CALLS_PER_INPUT[strategy.name] * (self.subspace.size + 1)
            )
            strategy.waited += fatigue / (
                strategy.share * (1.0 + settings.SUCCESS_BOOST * successes[strategy.name])
            )

    def _open(self) -> Proposing[None]:
        """Fill the box, or try what did well at other shared values. Then start the strategies."""
        subspace, ledger, memory = self.subspace, self.subspace.ledger, self._memory
        if memory.is_separable is None:
            yield from self._scatter(
                int(settings.FIRST_SAMPLES_PER_INPUT * (subspace.size + 1)) - len(ledger.entries)
            )
            memory.is_separable = subspace.size == 1 or (yield from is_separable(subspace))
        else:
            yield from self._carry_over()
        strategies = [
            Strategy(
                "lines",
                self._lines,
                settings.SEPARABLE_LINES_SHARE if memory.is_separable else settings.STRATEGY_SHARES["lines"],
            ),
            Strategy(
                "evolution", partial(memory.evolution.search, subspace), settings.STRATEGY_SHARES["evolution"]
            ),
            Strategy("descents", self._descend, settings.STRATEGY_SHARES["descents"]),
            Strategy("hops", self._hop, settings.STRATEGY_SHARES["hops"]),
            Strategy("filling", partial(self._scatter, 1), settings.STRATEGY_SHARES["filling"]),
        ]
        # Any number of descents, hops and fillings can run at once. The other two keep one state each.
        batch = ledger.brief.options.batch
        self.strategies = strategies[:2] + [
            replace(strategy, share=strategy.share / batch) for strategy in strategies[2:] * batch
        ]

    def _carry_over(self) -> Proposing[None]:
        """The best samples whose shared inputs are near, and a few steps from the best of those."""
        subspace, ledger = self.subspace, self.subspace.ledger
        away = subspace.space.features(np.where(subspace.moving, subspace.base, ledger.points))
        penalized = penalized_costs(
            ledger.costs, np.linalg.norm(away - subspace.space.features(subspace.base), axis=1)
        )
        for place in _locally_best(subspace, np.argsort(penalized, kind="stable"))[: settings.CARRIED_POINTS]:
            yield from subspace.cost(subspace.placed(ledger.points[place]))
        if not self._memory.is_separable:
            yield from islice(
                follow_model(subspace, subspace.best(), settings.CARRY_RADIUS, settings.MIN_HOP_RADIUS / 100),
                settings.CARRY_STEPS_PER_INPUT * subspace.size,
            )

    def _lines(self) -> Proposing[None]:
        memory = self._memory
        if memory.lines is None or not memory.is_separable:
            memory.lines = Lines(self.subspace.best())
        yield from memory.lines.search(self.subspace, settings.MAX_LINE_ROUNDS)

    def _scatter(self, count: int) -> Proposing[None]:
        for point in islice(self._even, max(count, 0)):
            yield from self.subspace.cost(self.subspace.placed(point))

    def _hop(self) -> Proposing[None]:
        """Search around the best point on a length of any size."""
        subspace = self.subspace
        radius = float(
            np.exp(subspace.random.uniform(np.log(settings.MIN_HOP_RADIUS), np.log(settings.MAX_HOP_RADIUS)))
        )
        yield from follow_model(subspace, subspace.best(), radius, radius / settings.HOP_RADIUS_RATIO)
        if self._is_discrete:
            yield from descend_discrete(subspace, subspace.best(), radius)

    def _descend(self) -> Proposing[None]:
        """From the best sample that lies lower than those around it, and in no known valley."""
        subspace, space, ledger = self.subspace, self.subspace.space, self.subspace.ledger
        start = subspace.placed(next(self._even))
        for place in _locally_best(subspace, subspace.ranked()):
            point = subspace.placed(ledger.points[place])
            done = np.array([*self._started, *subspace.optima]).reshape(-1, space.size)
            if space.distances(done, point).min(initial=np.inf) > settings.MIN_DESCENT_SEPARATION:
                start = point
                break
        if not self._started:
            start = subspace.base
        self._started.append(start)
        if self._is_discrete:
            self._started.append(
                (
                    yield from follow_model(
                        subspace, start, settings.MAX_HOP_RADIUS, settings.GRID_DESCENT_TOLERANCE
                    )
                )
            )
        else:
            best_cost = ledger.cost(subspace.best())
            finest = (
                settings.LISTED_OPTIMUM_TOLERANCE
                if len(subspace.optima) < settings.LISTED_OPTIMA
                else settings.COUNTED_OPTIMUM_TOLERANCE
            )
            end = yield from descend(subspace, start, settings.DESCENT_RADIUS, best_cost, finest)
            if end is not None:
                subspace.note_optimum(end)


def _locally_best(subspace: Subspace, ranked: Indices) -> list[int]:
    """Of samples in the order of their costs, those with no better one nearby."""
    ranked = ranked[: settings.MAX_RANKED_SAMPLES]
    features = subspace.space.features(subspace.placed(subspace.ledger.points[ranked]))
    distances = np.where(np.tri(len(ranked), k=-1, dtype=bool), cdist(features, features), np.inf)
    typical = (
        settings.CRITICAL_DISTANCE_SHARE * subspace.size**0.5 * max(len(ranked), 1) ** (-1 / subspace.size)
    )
    return list(ranked[distances.min(axis=1, initial=np.inf) > typical].tolist())
