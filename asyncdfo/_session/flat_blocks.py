"""Blocks that never respond. A run that reads a version or a job's number for the cost converges anyway."""

from collections.abc import Sequence

from asyncdfo._actors.stream import Stream
from asyncdfo._base.checks import listed
from asyncdfo.adapters import Command, Dakota, Nomad, Pest, Worker
from asyncdfo.errors import SimulatorError
from asyncdfo.events import Notice


def point_out_flat_blocks(stream: Stream, simulators: Sequence[object]) -> None:
    """A function may well be constant. A program whose cost is has most likely been misread."""
    flat = {
        name: simulator
        for (name, tally), simulator in zip(stream.tallies.items(), simulators, strict=True)
        if tally.is_flat
    }
    if not flat:
        return
    text = (
        f"Every call of block{'s' * (len(flat) > 1)} {listed(list(map(repr, flat)))} gave the same values. "
        "Check that the inputs reach the simulator, that it prints enough digits, and that the right "
        "number is read."
    )
    for name, simulator in flat.items():
        decides_the_answer = stream.tallies[name].gives_cost or len(flat) == len(simulators)
        if decides_the_answer and isinstance(simulator, Command | Dakota | Nomad | Pest | Worker):
            raise SimulatorError(text)
    stream.emit(Notice(text=text))
