"""What `priority = "time"` makes of the workers: how many there are, and each block's use of them."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace

from asyncdfo._actors.stream import Stream
from asyncdfo._local.calls import is_plain
from asyncdfo._pacing import settings
from asyncdfo._pacing.board import Board, Lane
from asyncdfo._statement.compile import Compiled, compile_problem


def available(compiled: Compiled, executor: Executor | None) -> int:
    stated = compiled.options.workers or getattr(executor, "_max_workers", None)
    return stated or max(os.cpu_count() or 1, len(compiled.blocks))


def with_batch(compiled: Compiled, executor: Executor | None) -> Compiled:
    """Searches that offer no spare points use `batch`. It is recorded, so it outlasts a change of workers."""
    options = compiled.options
    batch = available(compiled, executor) // len(compiled.blocks)
    batch = int(min(batch, (options.max_evals or math.inf) / settings.BUDGET_ROUNDS))
    if options.priority != "time" or options.batch > 1 or batch <= 1:
        return compiled
    return compile_problem(compiled.problem, replace(options, batch=batch))


def board_for(
    compiled: Compiled,
    simulators: Sequence[object],
    seats: tuple[Mapping[Hashable, int], Mapping[str, Sequence[Hashable]]],
    stream: Stream,
    workers: int,
    *,
    on_executor: bool,
) -> Board:
    """`seats` has the pools, and those that each block needs."""
    pools, lanes, options = dict(seats[0]), [], compiled.options
    for block, simulator in zip(compiled.blocks, simulators, strict=True):
        needs, stated = list(seats[1][block.name]), block.block
        if stated.max_parallel:
            pools[own := ("max_parallel", block.name)] = stated.max_parallel
            needs.append(own)
        lane = Lane(
            needs,
            can_stop=not (on_executor or is_plain(simulator) or stated.job is not None),
            # A global search ends with its budget, so a call for no new point buys it nothing.
            can_hedge=options.search == "local" and block.entries.size > len(block.scaling.grids),
            budget=(options.max_evals or math.inf) - stream.tallies[block.name].calls,
            attempts=stated.retries + 1,
        )
        if seconds := stream.tallies[block.name].seconds:
            lane.durations.add(seconds)
        lanes.append(lane)
    return Board(lanes, workers, pools)
