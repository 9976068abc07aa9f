"""When the round may end, and so what one more call would save. Gains are shares of the run's time."""

from collections.abc import Sequence

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._pacing import settings
from asyncdfo._pacing.board import Board, Lane, Run, Wish
from asyncdfo._pacing.durations import still_running

_GRID = np.append(np.geomspace(0.01, 0.4, 10, endpoint=False), np.geomspace(0.4, 10.0, 30))
"""The times ahead that are looked at, in units of the longest call."""


class Outlook:
    def __init__(self, board: Board, now: float) -> None:
        self._board, self._now = board, now
        self._slowest = max(lane.durations.usual for lane in board.lanes)
        oldest = max((now - run.started for run in board.runs), default=0.0)
        self._unknown = max(self._slowest, 2.0 * oldest) or 1.0
        """What is assumed of a block that has not finished a call yet."""
        self._past = now - board.round_began
        """How long the round has lasted."""

    def usual(self, lane: Lane) -> float:
        return lane.durations.usual or self._unknown

    def _running(self, lanes: Sequence[Lane], elapsed: Sequence[float], ahead: Array) -> Array:
        usual, scatter = [self.usual(lane) for lane in lanes], [lane.durations.scatter for lane in lanes]
        return still_running(np.array(usual), np.array(scatter), np.array(elapsed), ahead)

    def _of_runs(self, runs: Sequence[Run], ahead: Array) -> Array:
        return self._running([run.lane for run in runs], [self._now - run.started for run in runs], ahead)

    def _of_new(self, lanes: Sequence[Lane], ahead: Array) -> Array:
        return self._running(lanes, [0.0] * len(lanes), ahead)

    def _length(self, ahead: Array | float) -> Array:
        """Of the round, if it ends so far ahead."""
        return np.asarray(np.maximum(self._past + ahead, settings.MIN_ROUND_SHARE * self._slowest))

    def _sample_gains(self, counts: dict[Lane, int]) -> dict[Lane, float]:
        """Of one more spare sample in each block. The block that has fewest holds the run back most."""
        total = sum(1.0 / (1 + count) for count in counts.values())
        return {
            lane: settings.SAMPLE_GAIN / (1.5 + count) / (1 + count) / total for lane, count in counts.items()
        }

    def best_spare(self) -> Wish | None:
        """What an idle worker should take: a spare point, or a second call for an answer that is awaited."""
        runs = list(self._board.awaited())
        span = max((max(self.usual(run.lane), self._now - run.started) for run in runs), default=0.0)
        ahead = _GRID * span
        open_chances: dict[Wish, Array] = {}
        for run, chances in zip(runs, self._of_runs(runs, ahead) if runs else (), strict=True):
            open_chances[run.wish] = open_chances.get(run.wish, 1.0) * chances
        is_over = np.prod([1.0 - chances for chances in open_chances.values()], axis=0) * np.ones(ahead.size)
        gains = self._offers(ahead, is_over) | self._hedges(ahead, is_over, open_chances)
        span = span or np.inf
        return max(gains, key=lambda wish: gains[wish] / min(self.usual(wish.lane), span), default=None)

    def _has_room(self) -> bool:
        """Whether one more spare call that cannot be stopped leaves a worker for each block's next step."""
        board = self._board
        held = sum(not run.lane.can_stop and run.is_spare for run in board.runs)
        return held < board.workers - len(board.lanes)

    def _wants_more(self, lane: Lane) -> bool:
        """A cheap block takes the first half of its offers only. More would cost thought and gain nothing."""
        is_cheap = self.usual(lane) < settings.MAX_CHEAP_SHARE * self._slowest
        return lane.may_spend and not (is_cheap and lane.samples_begun >= len(lane.offers))

    def _offers(self, ahead: Array, is_over: Array) -> dict[Wish, float]:
        board = self._board
        offers = {lane: board.next_offer(lane) for lane in board.lanes if lane.offers or lane.samples_begun}
        due = {
            lane: wish
            for lane, wish in offers.items()
            if wish and board.fits(lane) and self._wants_more(lane)
        }
        if not due:
            return {}
        gains = self._sample_gains({lane: lane.samples_begun for lane in offers})
        in_time = 1.0 - self._of_new(list(due), ahead + settings.GRACE_SHARE * self._length(ahead))
        chances, has_room = in_time @ np.diff(is_over, prepend=0.0), self._has_room()
        return {
            wish: gains[lane] * chance
            for (lane, wish), chance in zip(due.items(), chances.tolist(), strict=True)
            if chance
            >= (settings.MIN_CHANCE if lane.can_stop or has_room else settings.MIN_CHANCE_IF_UNSTOPPABLE)
        }

    def _hedges(self, ahead: Array, is_over: Array, open_chances: dict[Wish, Array]) -> dict[Wish, float]:
        """Each gain is the fall in the round's expected length, as far as the block's hedges have won."""
        has_room = self._has_room()
        due = [wish for wish in open_chances if self.may_hedge(wish) and (wish.lane.can_stop or has_room)]
        if not due:
            return {}
        is_open, widths = np.array([open_chances[wish] for wish in due]), np.diff(ahead, prepend=0.0)
        is_answered = 1.0 - is_open * self._of_new([wish.lane for wish in due], ahead)
        sooner = (is_over / np.maximum(1.0 - is_open, 1e-300) * is_answered - is_over).clip(min=0.0) @ widths
        shares = (sooner / self._length((1.0 - is_over) @ widths)).tolist()
        trust = (min(4.0 * (wish.lane.hedges_won + 1) / (wish.lane.hedges + 4), 1.0) for wish in due)
        gains = {wish: share * each for wish, share, each in zip(due, shares, trust, strict=True)}
        return {wish: gain for wish, gain in gains.items() if gain >= settings.MIN_HEDGE_GAIN}

    def may_hedge(self, wish: Wish) -> bool:
        lane = wish.lane
        is_long = lane.durations.usual >= settings.MIN_HEDGED_SECONDS
        is_allowed = lane.can_hedge and lane.may_spend and len(wish.runs) <= settings.MAX_HEDGES
        return is_long and is_allowed and self._board.fits(lane)

    def patience(self) -> float:
        """For how long a round whose needed calls are in should wait for its next spare sample."""
        board = self._board
        runs = [run for run in board.runs if board.is_fresh(run.wish) and not run.wish.is_answered]
        if not runs or not (length := float(self._length(0.0))):
            return 0.0
        gains = self._sample_gains({lane: lane.samples_done for lane in board.lanes if lane.samples_begun})
        ahead, worth = 0.1 * _GRID * length, np.array([gains.get(run.lane, 0.0) for run in runs])
        # Samples that arrive together are each worth less than the first.
        gain = settings.SAMPLE_GAIN * np.log1p(
            worth @ (1.0 - self._of_runs(runs, ahead)) / settings.SAMPLE_GAIN
        )
        net = gain - ahead / length
        return float(ahead[net.argmax()]) if net.max() > 0 else 0.0
