"""The protocol between the solver and a black box. Implement it to add a way of calling one."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from asyncdfo._base.types import Value, Values

Input: TypeAlias = Value | int | str | NDArray[np.int64]
Inputs: TypeAlias = Mapping[str, Input]


@dataclass(frozen=True, slots=True)
class Call:
    """One request to a simulator."""

    block: str
    number: int
    """Counts the block's calls from 1, retries included."""
    inputs: Inputs
    """In the user's units and in the block's order: a float, an int, a text, or an array for a vector."""
    workspace: Path | None = None
    """Where to make the call's folder, if it needs one. None means the system's temporary folder."""
    keep: bool = False
    """Whether to keep that folder after a success."""
    bounds: Mapping[str, tuple[Value, Value]] | None = None
    """Each input's lower and upper bound, for a simulator that has to round its inputs."""
    fail_above: float = 1e20
    """The cost from which the solver will count the call as failed."""
    constants: Mapping[str, float | int | str] = field(default_factory=dict)
    """The block's constants, with those of its case. They are not among `inputs`."""
    files: Mapping[str, bytes] = field(default_factory=dict)
    """The contents of the files that links bring, by their names in the call's folder."""

    @property
    def given(self) -> Inputs:
        """All that the simulator is to get: the inputs, then the constants."""
        return {**self.inputs, **self.constants} if self.constants else self.inputs


@dataclass(frozen=True, slots=True)
class Reading:
    """What one call gave."""

    outputs: Values
    """The output named "cost", if there is one, is the block's term of the objective."""
    digits: Mapping[str, float] = field(default_factory=dict)
    """For outputs read from text, the value of one unit in the last printed place."""
    inputs: Mapping[str, Any] | None = None
    """All the call's inputs as they were really used, if the deck's format rounded any."""
    trace: str = ""
    """For people: what was run, and where each output was read. Needed only if the call has `keep`."""
    units: Mapping[str, str] = field(default_factory=dict)
    """For outputs read from text, the unit printed after the number, or "". It must not change."""
    files: Mapping[str, bytes | str] = field(default_factory=dict)
    """The contents of the files that links take. The run stores each, and puts a digest in its place."""


@runtime_checkable
class Simulator(Protocol):
    """A black box.

    All other members are optional:

    - `inputs`: the names of the variables it takes. Or `select_inputs(variables)`, which picks them from the
      names of the problem's variables.
    - `output_names`: the names of its outputs, so that constraints are checked before any call.
    - `limits`: `{output: (lower, upper)}`, which become constraints of the problem.
    - `observed`: measurements, as `Block` takes them. Its own cost is then their misfit.
    - `signature()`: the settings that decide its answers, as JSON data. A resumed run compares them.
    - `sources()`: the absolute paths of the files and folders it reads. A resumed run compares their
      contents, and a cluster's workers get copies.
    - `relocated(moved)`: itself, for a worker on which each of those lies at `moved(path)`.
    - `with_linked_files(taken, given)`: itself, for a block whose calls find the files `taken` in
      `Call.files`, and return those `given` in `Reading.files`.
    - `async def aclose()`: awaited when the run ends.
    """

    async def evaluate(self, call: Call) -> Reading:
        """Run one call, or raise `CallFailed`. Calls may overlap, and may be cancelled."""
        ...


def is_simulator(thing: Any) -> bool:
    """A model with a plain `evaluate` method beside `__call__` is a function to us."""
    return hasattr(thing, "evaluate") and (inspect.iscoroutinefunction(thing.evaluate) or not callable(thing))
