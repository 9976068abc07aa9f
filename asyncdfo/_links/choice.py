"""Chooses how to treat each link.

A narrow link becomes a **tie**: a variable of its block, with a constraint that it equals its source. Blocks
then run side by side, and no loop is converged before the end. A wide loop is tied at a few entries, by its
modes. Any other link is **passed on**: its block counts as a function of all that moves its sources, and each
of its calls runs those first.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from asyncdfo._links import settings
from asyncdfo._links.modes import Modes
from asyncdfo._links.passes import Chain, Pass
from asyncdfo._statement.blocks import MAX_INPUTS
from asyncdfo._statement.language.syntax import is_reduction, walk
from asyncdfo._statement.network import Feed, Stage


class TieChoice:
    """From the sizes that a first pass has shown."""

    def __init__(self, chain: Chain, first: Pass, *, with_modes: bool = True) -> None:
        self._compiled, self._network, self._first = chain.compiled, chain.network, first
        self._with_modes = with_modes
        self.wide: dict[str, Feed] = {}
        """The ties that need modes, each with one of its links."""
        self._most_modes: dict[str, int] = {}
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
        self._may_disagree = not (self._compiled.is_wide or is_fit)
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
            not self._may_disagree
            or feed.formula is None
            or not feed.sources
            or feed.taker not in self._first.made
        ):
            return False
        return not (feed.case and any(map(is_reduction, walk(feed.formula))))

    def _is_flat(self, feed: Feed) -> bool:
        return np.ndim(self._first.given(feed)) <= 1

    def _can_have_modes(self, feed: Feed) -> bool:
        """Its remainder is then a function of one block's inputs."""
        return self._with_modes and len(feed.sources) == 1 and not feed.variables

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
        is_narrow = size <= min(settings.MAX_TIED_PER_LOOP_INPUT * moving, MAX_INPUTS - moving)
        wide = [
            tear for tear in stage.tears if self._size([tear]) > 1 and not (is_narrow and self._is_flat(tear))
        ]
        if not all(map(self._can_have_modes, wide)) or moving + 2 * len(stage.tears) > MAX_INPUTS:
            return False
        if not all(self._is_flat(tear) or tear in wide for tear in stage.tears):
            return False
        for tear in stage.tears:
            self._tie(tear)
            if tear in wide:
                self.wide.setdefault(self.ties[tear], tear)
                self._most_modes[self.ties[tear]] = (
                    settings.MAX_TIED_PER_LOOP_INPUT * moving + settings.SPARE_MODES
                )
                # The slopes of the closed loop span as many modes as it has inputs.
                self._sizes[self.ties[tear]] = min(moving, self._size([tear]))
        return True

    def has_room(self, modes: Mapping[str, Modes]) -> bool:
        """Whether ties with these modes still cost less than converging their loops."""
        counts = {name: each.entries.size for name, each in modes.items()}
        sizes = self._sizes | counts
        widest = max(sum(sizes[name] for name in names) for names in self.inputs.values())
        return widest <= MAX_INPUTS and all(counts[name] <= self._most_modes[name] for name in counts)

    def _choose(self, block: int) -> None:
        """The links from one source are tied if that gives the block fewer inputs. The widest go first."""
        feeds = [feed for feed in self._network.into[block] if feed not in self.ties]
        undecided = [feed for feed in feeds if self._can_tie(feed) and self._is_flat(feed)]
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
