"""Where the time went: each block's calls, and its waits at the gate and in a cluster's queue.

The gate of a round opens when the round's last needed call ends. A block waits from the end of its own last
one in that round, or from the round's start if it made none. Spare calls belong to no round.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo._report import tables
from asyncdfo._report.charts.chart import AMBER, BLUE, FAINT, NAVY, PALE, RED, Bars, Chart, Panel, Series
from asyncdfo._report.words import duration, shorten, time_unit
from asyncdfo.history import History

_MOST_ROWS = 20
_SLICES = 300


class Timing:
    def __init__(self, history: History) -> None:
        calls, self.blocks = history.timeline, history.blocks
        self.block: Indices = calls["block"]
        self.failed = calls["failed"]
        self.asked: Array = calls["started"]
        self.finished: Array = calls["finished"]
        # A job that a resumed run adopts has begun before the run asked for it.
        in_queue = np.maximum(self.finished - self.asked - calls["seconds"], 0)
        self.started: Array = self.asked + in_queue
        self.needed: Mask = ~calls["spare"]
        rounds, self.round = np.unique(calls["round"][self.needed], return_inverse=True)
        self.opened, self.closed = np.full(len(rounds), np.inf), np.full(len(rounds), -np.inf)
        np.minimum.at(self.opened, self.round, self.asked[self.needed])
        np.maximum.at(self.closed, self.round, self.finished[self.needed])
        self.span = float(self.finished.max(initial=0))
        self.busy = np.bincount(self.block, calls["seconds"], len(self.blocks))
        self.queued = np.bincount(self.block, in_queue, len(self.blocks))

        self.deciding = _deciding(self.asked, self.finished, self.needed)

    def slowest(self) -> list[int]:
        """The blocks that spent the most time in calls, the slowest first."""
        return [int(block) for block in np.argsort(-self.busy - self.queued, kind="stable")[:_MOST_ROWS]]

    def waits(self, block: int) -> tuple[Array, Array]:
        """When the block arrived at each gate, and when that gate opened."""
        own, arrived = self.block[self.needed] == block, self.opened.copy()
        np.maximum.at(arrived, self.round[own], self.finished[self.needed][own])
        return arrived, self.closed

    def table(self) -> tables.Table:
        calls = np.bincount(self.block, minlength=len(self.blocks))
        last = self.finished[self.needed] == self.closed[self.round]
        rows, has_jobs = [], bool(self.queued.any())
        for block in self.slowest():
            if calls[block]:
                arrived, opened = self.waits(block)
                times = [self.busy[block] / calls[block], self.busy[block]]
                deciding = (self.finished - self.asked)[self.deciding & (self.block == block)].sum()
                times += [*[self.queued[block]] * has_jobs, deciding, (opened - arrived).sum()]
                held = len(np.unique(self.round[last & (self.block[self.needed] == block)]))
                rows.append([self.blocks[block], *map(duration, times), f"{held:,} of {len(opened):,}"])
        headers = [
            "Block",
            ">Time a call",
            ">In calls",
            *[">In the queue"] * has_jobs,
            ">In deciding calls",
            ">Waiting at the gate",
            ">Rounds in which it was last",
        ]
        return tables.table("Where the time went", headers, rows)

    def panel(self) -> Panel:
        shown, (unit, symbol) = self.slowest(), time_unit(self.span)
        blank = Chart(title="Calls and waits", x_label=f"time ({symbol})", whole_x=False)
        if self.span <= 0:
            return Panel([blank], columns=1)
        names = [shorten(self.blocks[block], 22) for block in shown]
        charts = [replace(blank, rows=names, bars=self._bars(shown, unit), series=self._crosses(shown, unit))]
        if len(shown) == len(self.blocks):
            return Panel(charts, columns=1)
        edges = np.linspace(0, self.span, _SLICES + 1)
        running = np.diff(_time_before(edges, self.started, self.finished)) / np.diff(edges)
        load = Series(np.repeat(edges / unit, 2)[1:-1], np.repeat(running, 2), BLUE)
        charts.append(
            replace(blank, title="Calls running at once, in all blocks", series=[load], whole_y=True)
        )
        note = f"The {len(shown)} blocks that spent the most time in calls, of {len(self.blocks):,}."
        return Panel(charts, columns=1, note=note)

    def _bars(self, shown: list[int], unit: float) -> list[Bars]:
        calling: list[Array] = []
        waiting: list[Array] = []
        for row, block in enumerate(shown):
            own = (self.block == block) & self.needed
            calls, waits = _union(self.started[own], self.finished[own]), _union(*self.waits(block))
            if max(len(calls[0]), len(waits[0])) > _SLICES:
                # Too many to draw: split each slice of time by the share that each took of it.
                edges = np.linspace(0, self.span, _SLICES + 1)
                turn = edges[:-1] + np.diff(_time_before(edges, *calls))
                calls, waits = (edges[:-1], turn), (turn, turn + np.diff(_time_before(edges, *waits)))
            for bars, (starts, ends) in ((calling, calls), (waiting, waits)):
                spans = np.stack([np.full(len(starts), row), starts / unit, ends / unit])
                bars.append(spans[:, ends > starts])
        rows, starts, ends = np.hstack(waiting)
        waits_drawn = Bars(rows, starts, ends, AMBER, "waiting at the gate")
        rows, starts, ends = np.hstack(calling)
        layer = partial(self._layer, shown, unit)
        return [
            waits_drawn,
            *layer(self.started > self.asked, self.asked, self.started, FAINT, "in the queue"),
            *layer(~self.needed, self.started, self.finished, PALE, "in a spare call"),
            Bars(rows, starts, ends, BLUE, "in a call"),
            *layer(self.deciding, self.started, self.finished, NAVY, "in a deciding call"),
        ]

    def _layer(
        self,
        shown: list[int],
        unit: float,
        chosen: Mask,
        begins: Array,
        finishes: Array,
        colour: str,
        label: str,
    ) -> list[Bars]:
        spans = []
        for row, block in enumerate(shown):
            own = (self.block == block) & chosen
            starts, ends = _union(begins[own], finishes[own])
            if len(starts) > _SLICES:
                edges = np.linspace(0, self.span, _SLICES + 1)
                starts, ends = edges[:-1], edges[:-1] + np.diff(_time_before(edges, starts, ends))
            spans.append([np.full(len(starts), row), starts / unit, ends / unit])
        rows, starts, ends = np.hstack(spans)
        return [Bars(rows, starts, ends, colour, label)] if rows.size else []

    def _crosses(self, shown: list[int], unit: float) -> list[Series]:
        row_of = np.full(len(self.blocks), -1)
        row_of[shown] = range(len(shown))
        chosen = self.failed & (row_of[self.block] >= 0)
        if not chosen.any():
            return []
        rows, times = row_of[self.block[chosen]], self.finished[chosen]
        places = np.stack([rows, np.round(times / self.span * _SLICES / 2)])
        _, apart = np.unique(places, axis=1, return_index=True)
        return [Series(times[apart] / unit, rows[apart].astype(float), RED, "crosses", "failed call")]


def _deciding(starts: Array, ends: Array, needed: Mask) -> Mask:
    """The chain of calls that decided the elapsed time: the last needed one, and the last before each."""
    order = np.lexsort((needed, ends))
    deciding, ordered = np.zeros(len(ends), bool), ends[order]
    place = int(np.flatnonzero(needed[order]).max(initial=-1))
    while place >= 0:
        deciding[order[place]] = True
        place = min(int(ordered.searchsorted(starts[order[place]], "right")), place) - 1
    return deciding


def _union(starts: Array, ends: Array) -> tuple[Array, Array]:
    """Merge spans that overlap, as the calls of a batch do."""
    if not len(starts):
        return starts, ends
    order = starts.argsort()
    starts, ends = starts[order], np.maximum.accumulate(ends[order])
    gap = starts[1:] >= ends[:-1]
    return starts[np.append(True, gap)], ends[np.append(gap, True)]


def _time_before(moments: Array, starts: Array, ends: Array) -> Array:
    """How much of the spans, added up, lies before each moment."""

    def since(events: Array) -> Array:
        events = np.sort(events)
        passed = np.searchsorted(events, moments)
        return np.asarray(passed * moments - np.append(0, events.cumsum())[passed])

    return since(starts) - since(ends)
