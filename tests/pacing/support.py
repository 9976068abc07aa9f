"""Simulators whose calls take simulated time."""

import asyncio
import inspect
import math
import random
from dataclasses import replace

import asyncdfo
from asyncdfo.adapters import as_simulator
from benchmarks.cutest.clock import simulated_clock
from tests.support import Log


class Timed:
    """A function whose calls take about so many seconds. `scatter` is that of their logarithm."""

    def __init__(self, function, seconds, scatter=0.0, seed=0):
        async def on_the_loop(**inputs):
            return function(**inputs)

        self._simulator = function if hasattr(function, "evaluate") else as_simulator(on_the_loop)
        self._seconds, self._scatter, self._seed = seconds, scatter, seed

    def signature(self):
        return {}

    async def evaluate(self, call):
        luck = random.Random(f"{self._seed} {call.block} {call.number}").gauss(0, self._scatter)
        await asyncio.sleep(self._seconds * math.exp(luck))
        return await self._simulator.evaluate(call)


def timed(problem, seconds, scatter=0.0):
    """The problem, with these seconds for the calls of its blocks."""
    blocks = {}
    for (name, block), each in zip(problem.blocks.items(), seconds, strict=True):
        block = block if isinstance(block, asyncdfo.Block) else asyncdfo.Block(block)
        inputs = block.inputs or [
            name
            for name, taken in inspect.signature(block.simulator).parameters.items()
            if taken.default is taken.empty
        ]
        blocks[name] = replace(block, simulator=Timed(block.simulator, each, scatter), inputs=inputs)
    return replace(problem, blocks=blocks)


def hurried(problem, *, resuming=None, **options):
    """The result and the events of a run on the simulated clock."""
    log, options = Log(), {"priority": "time", **options}
    with simulated_clock():
        if resuming is not None:
            return asyncdfo.resume(resuming, problem, on_event=log, **options), log
        return asyncdfo.solve(problem, on_event=log, **options), log
