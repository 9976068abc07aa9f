"""The lowered problem that is being searched, and those that take its place as a run learns about its loops.

Modes are added as the steps get shorter. If a loop needs too many, or the search ends without a consistent
answer, wide loops are converged at every point from then on.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._inference.method import WholeRun
from asyncdfo._links import results, settings
from asyncdfo._links.calls import Calls
from asyncdfo._links.choice import TieChoice
from asyncdfo._links.lowering import Lowered, lowered
from asyncdfo._links.modes import Modes
from asyncdfo._links.passes import Chain, Pass
from asyncdfo._links.searchers import LinkedSearcher
from asyncdfo.events import Iterate
from asyncdfo.result import Result, Status


class LoweredSearch:
    """A method named `after_…` or `before_…` gives the search that should take its place, if any."""

    def __init__(
        self,
        chain: Chain,
        calls: Calls,
        choice: TieChoice,
        first: Pass,
        problem: Lowered,
        earlier: Sequence[Sequence[Pass]] | None = None,
    ) -> None:
        self._chain, self._calls, self._choice, self._first = chain, calls, choice, first
        self.lowered, self.method = problem, WholeRun(problem.compiled)
        self.searchers = [
            LinkedSearcher(problem, number, chain, calls, earlier[number] if earlier else None)
            for number in range(len(problem.numbers))
        ]
        self.iterate: Iterate | None = None
        """The latest, with its ties."""
        self._step = settings.FIRST_STEP
        """The length of the last move, in scales."""

    @classmethod
    def first(cls, chain: Chain, calls: Calls, choice: TieChoice, at: Pass, x: Array) -> "LoweredSearch":
        """`at` is the pass at x, in which the wide loops have converged."""
        modes = {name: Modes.first(feed, at.given(feed)) for name, feed in choice.wide.items()}
        return cls(chain, calls, choice, at, lowered(chain, choice, modes, at, x))

    def translated(self, found: Result) -> Result:
        return results.of_search(found, self.lowered, self._chain, self.searchers)

    def note(self, iterate: Iterate) -> None:
        if self.iterate and (iterate.x != self.iterate.x).any():
            scaled = self.lowered.compiled.scaling.scaled
            self._step = float(np.abs(scaled(iterate.x) - scaled(self.iterate.x)).max())
        self.iterate = iterate

    def after_step(self) -> "LoweredSearch | None":
        assert self.iterate is not None
        miss = max(settings.MAX_REMAINDER_PER_STEP * self._step, settings.AGREEMENT / 2)
        tilt = max(settings.TILT_PER_STEP * self._step, settings.MAX_TILT / 2)
        return self._widened(self.iterate.x, miss, tilt, may_tilt=True)

    def before_audit(self) -> "LoweredSearch | None":
        """With half of what is allowed at the end, so that an audit is seldom made twice."""
        if self.iterate is None:
            return None
        return self._widened(self.iterate.x, settings.AGREEMENT / 2, settings.MAX_TILT / 2)

    def after_end(self, found: Result) -> "LoweredSearch | None":
        has_verdict = found.success or found.status in (Status.STALLED, Status.INFEASIBLE)
        if not (self.lowered.modes and has_verdict):
            return None
        if wider := self._widened(found.x, settings.AGREEMENT, settings.MAX_TILT):
            return wider
        if found.success and self.translated(found).is_consistent:
            return None
        return self._from(found.x, None)

    def _widened(
        self, x: Array, miss: float, tilt: float, *, may_tilt: bool = False
    ) -> "LoweredSearch | None":
        """If the modes leave more than these shares near x. With `may_tilt`, slopes alone are no cause."""
        old, margin = self.lowered.modes, settings.WIDENING_MARGIN
        modes = dict(old)
        for name in old:
            source = self.searchers[self.lowered.numbers.index(old[name].feed.sources[0])]
            if (
                source.samples
                and source.widened(name, x, miss, math.inf if may_tilt else tilt) is not old[name]
            ):
                modes[name] = source.widened(name, x, margin * miss, margin * tilt)
        if modes == old:
            return None
        return self._from(x, modes if self._choice.has_room(modes) else None)

    def _from(self, x: Array, modes: Mapping[str, Modes] | None) -> "LoweredSearch":
        """Goes on from x with these modes. With None, the wide loops are converged at every point."""
        old, chain, choice = self.lowered, self._chain, self._choice
        values = old.compiled.table.named(x)
        held = {feed: old.held(values, feed) for feed in old.ties}
        earlier, radius = None, None
        if modes is None:
            choice, radius = TieChoice(chain, self._first, with_modes=False), settings.CONVERGED_SEARCH_RADIUS
            chain.once_tied.update(old.ties)
            chain.guesses |= {tear: held[tear] for tear in chain.guesses if tear in held}
        else:
            earlier = [each.passes for each in self.searchers]
        problem = lowered(
            chain, choice, modes or {}, self._first, x[: len(chain.compiled.labels)], held, radius
        )
        search = LoweredSearch(chain, self._calls, choice, self._first, problem, earlier)
        search._step = self._step
        return search
