"""The protocol between the solver and a black box. Implement it to add a way of calling one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol, runtime_checkable

from asyncdfo._types import Values


@dataclass(frozen=True, slots=True)
class Call:
    """One request to a simulator."""

    block: str
    number: int
    """Counts the block's calls from 1, retries included."""
    inputs: Values
    """In the user's units and in the block's order: a float, or an array for a vector variable."""
    workspace: Path | None = None
    """Where to make the call's folder, if it needs one. None means the system's temporary folder."""
    keep: bool = False
    """Whether to keep that folder after a success."""


@dataclass(frozen=True, slots=True)
class Reading:
    """What one call gave."""

    outputs: Values
    """The output named "cost", if there is one, is the block's term of the objective."""
    digits: Mapping[str, float] = field(default_factory=dict)
    """For outputs read from text, the value of one unit in the last printed place."""
    inputs: Values | None = None
    """The inputs really used, if the deck's format rounded them."""


@runtime_checkable
class Simulator(Protocol):
    """A black box.

    Two more members are optional: `inputs`, the names of the variables it takes, and `async def aclose()`,
    which is awaited when the run ends.
    """

    async def evaluate(self, call: Call) -> Reading:
        """Run one call, or raise `CallFailed`. Calls may overlap, and may be cancelled."""
        ...
