"""How many programs can run at once within the system's limit on open files."""

from collections.abc import Sequence

from asyncdfo._base import system
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo.adapters import FMU, Isolated, Worker
from asyncdfo.errors import ProblemError
from asyncdfo.simulator import is_simulator

FILES_PER_CALL = 3
"""A program's two logs while it runs, or the files that are copied or removed around that, and one spare."""
FILES_PER_PROCESS = 2
"""The pipes to a long-lived process, which stay open between its calls."""
RESERVED_FILES = 32
"""For the journal, for starting a process, and for the user's own code."""


def affordable_calls(blocks: Sequence[CompiledBlock], batch: int, workers: int) -> int | None:
    """The most calls that may run at once, or None if the files suffice for all that `workers` allows."""
    programs = [
        each.block
        for each in blocks
        if is_simulator(each.block.simulator)
        and type(each.block.simulator).__module__.startswith("asyncdfo.")
        and each.block.job is None
    ]
    widths = [min(batch, each.max_parallel or batch) for each in programs]
    lasting = [
        width
        for each, width in zip(programs, widths, strict=True)
        if isinstance(each.simulator, Worker | Isolated | FMU)
    ]

    def needed(calls: int) -> int:
        processes = sum(min(width, calls) for width in lasting)
        return RESERVED_FILES + FILES_PER_CALL * calls + FILES_PER_PROCESS * processes

    wanted = min(sum(widths), workers)
    if not wanted or (spare := system.make_room_for_files(needed(wanted))) >= needed(wanted):
        return None
    if FILES_PER_PROCESS * len(lasting) > spare:
        raise ProblemError(
            f"{len(lasting):,} blocks each keep a process running, which takes {FILES_PER_PROCESS} open "
            f"files, but the system allows only {spare:,} more files. Raise its limit (`ulimit -n`) by "
            f"{needed(wanted) - spare:,}, or run the calls on a cluster."
        )
    return next((calls for calls in range(wanted, 1, -1) if needed(calls) <= spare), 1)
