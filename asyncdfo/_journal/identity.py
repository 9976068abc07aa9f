"""What tells one simulator from another across runs, beyond the description that a resume compares."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

from asyncdfo._base.digests import digest
from asyncdfo._journal.fingerprint import UNSEEN, Fingerprints, Holdings, is_ours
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
    values: Mapping[str, str] = field(default_factory=dict)
    """What it holds, if it is of this run."""

    @property
    def forms(self) -> Iterator[dict[str, str]]:
        """As described, and without the wrapper that a function gets when its inputs go by order."""
        yield {name: value for name, value in self.parts.items() if name not in _OF_THE_BLOCK}
        if function := (self.identity or {}).get("function"):
            yield function | {name: each for name, each in self.parts.items() if name.startswith("constant ")}


def bare(simulator: Any) -> Any:
    """Without our wrappers, which order a function's inputs or name its output."""
    function = getattr(simulator, "function", None)
    if unwrapped(function) is not function and is_ours(type(simulator)):
        return SimpleNamespace(function=unwrapped(function))
    return simulator


def identify(simulator: Any, holdings: Holdings, fingerprints: Fingerprints) -> Record:
    """It is empty for most simulators.

    "function" describes the bare function, "objects" is a digest of the libraries' objects that it holds, and
    "opaque" says that it holds something of which no digest can be made.
    """
    identity = Record()
    if (inner := bare(simulator)) is not simulator:
        identity["function"] = fingerprints.of(inner)
    # A simulator of the user's own is told its block's name, and may go by it.
    if UNSEEN in holdings.objects or not is_ours(type(simulator)):
        identity["opaque"] = True
    if seen := [each for each in holdings.objects if each != UNSEEN]:
        identity["objects"] = digest(repr(seen))
    return identity


def moving_places(before: Mapping[str, str], after: Mapping[str, str], known: Collection[str]) -> list[str]:
    """Where calls have changed what a simulator holds. A container stands for all that is in it."""
    places = {place for place, _ in before.items() ^ after.items()}.union(known)
    return sorted(place for place in places if not _lies_in(place.rpartition("/")[0], places))


def steady_digest(values: Mapping[str, str], moving: Collection[str]) -> str:
    """One part of a description may hold both a counter and a setting. This tells the two apart."""
    places = set(moving)
    return digest(repr([each for each in values.items() if not _lies_in(each[0], places)]))


def _lies_in(place: str, places: Collection[str]) -> bool:
    while place and place not in places:
        place = place.rpartition("/")[0]
    return bool(place)
