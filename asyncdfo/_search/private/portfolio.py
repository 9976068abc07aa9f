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
from asyncdfo._search.private.descent import RADIUS, climb_down, descend, follow_model
from asyncdfo._search.private.evolution import Evolution
from asyncdfo._search.private.lines import Lines, is_additive
from asyncdfo._search.private.terrain import Proposing, Terrain, charged_costs

SHARES = {"lines": 0.3, "evolution": 3.0, "descents": 1.0, "hops": 0.5, "filling": 0.2}
ADDITIVE_SHARE = 8.0
"""That of the lines, where the inputs do not interact: nothing else comes near them there."""
MEMORY, BOOST = 0.05, 10.0
"""A strategy's last twenty calls count, and if all have given a new best, it gets eleven times its share."""
STAMINA = defaultdict(lambda: np.inf, hops=3.0, lines=20.0, evolution=20.0)
"""After so many calls an input with no gain, a strategy that stays near the best point has half its share."""
TRIFLE = 1e-9
FIRST_SAMPLES = 6
"""For each input, and one more."""
CARRIED, CARRY_STEPS, CARRY_RADIUS = 3, 2, 0.05
TURNS = 15
"""Of the lines, before they start again at the best point."""
SHORTEST_HOP, LONGEST_HOP, HOP_DEPTH = 0.01, 0.4, 8.0
"""A hop starts with a radius between these, and ends when that has shrunk by this factor."""
APART = 0.05
"""A descent that started nearer than this to an earlier one, or to its end, would repeat it."""
ISOLATED = 0.4
"""A sample is taken for a valley's floor if no better one lies within this share of a cell's diagonal."""
MOST_RANKED = 1000
COARSE = 0.02
"""The last radius of a descent over a grid."""
WORTH_LISTING, WORTH_COUNTING, FEW = 3e-4, 3e-3, 4
"""That of a continuous one that cannot become the best, while few valleys are known, and after that."""
IDLE = 20
"""A strategy that asks for no new point in so many starts has run out."""


@dataclass
class Lane:
    """One strategy, which is started again whenever it ends."""

    name: str
    begin: Callable[[], Proposing[object]]
    share: float
    waited: float = 0.0
    idle: int = 0
    """Its calls since it last gave a new best."""
    _running: Iterator[Array] | None = None

    def propose(self) -> Array | None:
        for _ in range(IDLE):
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
    is_additive: bool | None = None
    lines: Lines | None = None
    successes: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """For each strategy, a moving mean of how often its calls have given a new best."""


class Portfolio:
    def __init__(self, terrain: Terrain, memory: Memory) -> None:
        self.terrain, self._memory = terrain, memory
        self._even, self._started = memory.even, memory.started
        self._is_discrete = bool((terrain.space.discrete & terrain.moving).any())
        self.lanes = [Lane("opening", self._open, 1.0)]

    def turn(self) -> Asking[None]:
        """One batch, from the strategies that have waited longest."""
        ledger, successes = self.terrain.ledger, self._memory.successes
        room = int(min(ledger.brief.options.batch, ledger.left))
        turns: list[tuple[Lane, Array]] = []
        for lane in sorted(self.lanes, key=lambda lane: lane.waited)[:room]:
            if (point := lane.propose()) is not None:
                turns.append((lane, point))
            else:
                self.lanes = [each for each in self.lanes if each is not lane]
        best = ledger.cost(self.terrain.best())
        yield from ledger.run([point for _, point in turns])
        for lane, point in turns:
            successes[lane.name] += MEMORY * ((ledger.cost(point) < best) - successes[lane.name])
            lane.idle = 0 if ledger.cost(point) < best - TRIFLE * abs(best) else lane.idle + 1
            fatigue = 1.0 + lane.idle / (STAMINA[lane.name] * (self.terrain.size + 1))
            lane.waited += fatigue / (lane.share * (1.0 + BOOST * successes[lane.name]))

    def _open(self) -> Proposing[None]:
        """Try what has done well at other values of the shared inputs, fill the box, and call the others."""
        terrain, ledger, memory = self.terrain, self.terrain.ledger, self._memory
        if memory.is_additive is None:
            yield from self._scatter(int(FIRST_SAMPLES * (terrain.size + 1)) - len(ledger.entries))
            memory.is_additive = terrain.size == 1 or (yield from is_additive(terrain))
        else:
            yield from self._carry_over()
        lanes = [
            Lane("lines", self._lines, ADDITIVE_SHARE if memory.is_additive else SHARES["lines"]),
            Lane("evolution", partial(memory.evolution.search, terrain), SHARES["evolution"]),
            Lane("descents", self._descend, SHARES["descents"]),
            Lane("hops", self._hop, SHARES["hops"]),
            Lane("filling", partial(self._scatter, 1), SHARES["filling"]),
        ]
        # Any number of descents, hops and fillings can run at once. The other two keep one state each.
        batch = ledger.brief.options.batch
        self.lanes = lanes[:2] + [replace(lane, share=lane.share / batch) for lane in lanes[2:] * batch]

    def _carry_over(self) -> Proposing[None]:
        """The best samples whose shared inputs are near, and a few steps from the best of those."""
        terrain, ledger = self.terrain, self.terrain.ledger
        away = terrain.space.features(np.where(terrain.moving, terrain.base, ledger.points))
        charged = charged_costs(
            ledger.costs, np.linalg.norm(away - terrain.space.features(terrain.base), axis=1)
        )
        for place in _valley_floors(terrain, np.argsort(charged, kind="stable"))[:CARRIED]:
            yield from terrain.cost(terrain.placed(ledger.points[place]))
        if not self._memory.is_additive:
            yield from islice(
                follow_model(terrain, terrain.best(), CARRY_RADIUS, SHORTEST_HOP / 100),
                CARRY_STEPS * terrain.size,
            )

    def _lines(self) -> Proposing[None]:
        memory = self._memory
        if memory.lines is None or not memory.is_additive:
            memory.lines = Lines(self.terrain.best())
        yield from memory.lines.search(self.terrain, TURNS)

    def _scatter(self, count: int) -> Proposing[None]:
        for point in islice(self._even, max(count, 0)):
            yield from self.terrain.cost(self.terrain.placed(point))

    def _hop(self) -> Proposing[None]:
        """Search around the best point on a length of any size."""
        terrain = self.terrain
        radius = float(np.exp(terrain.random.uniform(np.log(SHORTEST_HOP), np.log(LONGEST_HOP))))
        yield from follow_model(terrain, terrain.best(), radius, radius / HOP_DEPTH)
        if self._is_discrete:
            yield from climb_down(terrain, terrain.best(), radius)

    def _descend(self) -> Proposing[None]:
        """From the best sample that lies lower than those around it, and in no known valley."""
        terrain, space, ledger = self.terrain, self.terrain.space, self.terrain.ledger
        start = terrain.placed(next(self._even))
        for place in _valley_floors(terrain, terrain.ours()):
            point = terrain.placed(ledger.points[place])
            done = np.array([*self._started, *terrain.valleys]).reshape(-1, space.size)
            if space.distances(done, point).min(initial=np.inf) > APART:
                start = point
                break
        if not self._started:
            start = terrain.base
        self._started.append(start)
        if self._is_discrete:
            self._started.append((yield from follow_model(terrain, start, LONGEST_HOP, COARSE)))
        else:
            rival = ledger.cost(terrain.best())
            finest = WORTH_LISTING if len(terrain.valleys) < FEW else WORTH_COUNTING
            end = yield from descend(terrain, start, RADIUS, rival, finest)
            if end is not None and not terrain.is_valley(end):
                terrain.valleys.append(end)


def _valley_floors(terrain: Terrain, ranked: Indices) -> list[int]:
    """Of samples in the order of their costs, those with no better one within a typical distance."""
    ranked = ranked[:MOST_RANKED]
    features = terrain.space.features(terrain.placed(terrain.ledger.points[ranked]))
    distances = np.where(np.tri(len(ranked), k=-1, dtype=bool), cdist(features, features), np.inf)
    typical = ISOLATED * terrain.size**0.5 * max(len(ranked), 1) ** (-1 / terrain.size)
    return list(ranked[distances.min(axis=1, initial=np.inf) > typical].tolist())
