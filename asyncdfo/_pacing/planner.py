"""Decides which calls start now, and which spare ones give way. It is told the time, and does no I/O."""

import math
from typing import NamedTuple

from asyncdfo._pacing import settings
from asyncdfo._pacing.board import Board, Lane, Run
from asyncdfo._pacing.outlook import Outlook


class Plan(NamedTuple):
    started: list[Run]
    stopped: list[Run]
    review: float
    """In how many seconds to plan again, if nothing happens until then."""


def plan(board: Board, now: float) -> Plan:
    """Needed calls go first, those of the slowest blocks foremost. Spare ones take the workers left."""
    outlook, started = Outlook(board, now), []
    waiting = sorted((lane for lane in board.lanes if lane.queue), key=outlook.usual, reverse=True)
    for lane in waiting:
        while lane.queue and board.fits(lane):
            started.append(board.start(next(iter(lane.queue)), now))
    stopped = _giving_way(board, outlook, [lane for lane in waiting if lane.queue], now)
    while board.idle and not any(run.is_stopping for run in board.runs) and (wish := outlook.best_spare()):
        started.append(board.start(wish, now))
    # A call that is overdue may be worth hedging.
    ages = (
        max(outlook.usual(run.lane), now - run.started)
        for run in board.awaited()
        if outlook.may_hedge(run.wish)
    )
    return Plan(started, stopped, 0.5 * min(ages, default=math.inf))


def _giving_way(board: Board, outlook: Outlook, waiting: list[Lane], now: float) -> list[Run]:
    """A spare call is stopped only for a needed one that has no worker or no seat, and cannot wait."""

    def loss(run: Run) -> float:
        if run.is_stopping:
            return -1.0
        return 0.0 if run.wish.is_answered else settings.SPARE_WORK_VALUE * (now - run.started)

    if not waiting:
        return []
    spare = sorted((run for run in board.runs if run.lane.can_stop and run.is_spare), key=loss)
    ends = [outlook.usual(run.lane) for run in board.awaited()]
    horizon = max([*ends, outlook.usual(waiting[0])])
    work = sum(len(lane.queue) * outlook.usual(lane) for lane in waiting)
    stopped: list[Run] = []
    for lane in waiting:
        for _ in lane.queue:
            if (run := next((run for run in spare if board.fits(lane, instead_of=run)), None)) is None:
                break
            # Until its turn would come on the workers that the needed calls have.
            work -= outlook.usual(lane)
            wait = min(ends) + work / len(ends) if ends else math.inf
            is_urgent = wait + settings.URGENCY_MARGIN * outlook.usual(lane) >= horizon
            if loss(run) > (wait if is_urgent else 0.0):
                return stopped
            spare.remove(run)
            ends.append(outlook.usual(lane))
            stopped += [] if run.is_stopping else [run]
            run.is_stopping = True
    return stopped
