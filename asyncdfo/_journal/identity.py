"""What tells one simulator from another across runs, beyond the description that a resume compares."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from asyncdfo._base.digests import digest
from asyncdfo._journal.fingerprint import UNSEEN, Fingerprints, is_ours
from asyncdfo._journal.records import Record
from asyncdfo._statement.inputs import unwrapped

_OF_THE_BLOCK = ("fail_above", "indices")
"""Parts of a description that say nothing of what the simulator gives."""


@dataclass(frozen=True)
class Described:
    """A block, of this run or an earlier one."""

    name: str
    inputs: Sequence[str]
    parts: Mapping[str, str]
    identity: Record | None
    """None from a release that recorded none."""

    @property
    def forms(self) -> Iterator[dict[str, str]]:
        """As described, and without the wrapper that a function gets when its inputs go by order."""
        yield {name: value for name, value in self.parts.items() if name not in _OF_THE_BLOCK}
        if function := (self.identity or {}).get("function"):
            yield function | {name: each for name, each in self.parts.items() if name.startswith("constant ")}


def identities(simulators: Sequence[object], fingerprints: Fingerprints) -> dict[int, Record]:
    found = (_identify(simulator, fingerprints) for simulator in simulators)
    return {number: identity for number, identity in enumerate(found) if identity}


def _identify(simulator: Any, fingerprints: Fingerprints) -> Record:
    """It is empty for most simulators.

    "function" describes a function without our wrappers, which order its inputs or name its output.
    "objects" is a digest of the libraries' objects that it holds, and "opaque" says that it holds something
    of which no digest can be made.
    """
    function, identity = getattr(simulator, "function", None), Record()
    if unwrapped(function) is not function and is_ours(type(simulator)):
        simulator = SimpleNamespace(function=unwrapped(function))
        identity["function"] = fingerprints.of(simulator)
    objects = fingerprints.objects(simulator)
    # A simulator of the user's own is told its block's name, and may go by it.
    if UNSEEN in objects or not (isinstance(simulator, SimpleNamespace) or is_ours(type(simulator))):
        identity["opaque"] = True
    if seen := [each for each in objects if each != UNSEEN]:
        identity["objects"] = digest(repr(seen))
    return identity
