"""What a run, `check` and `evaluate` write beside their calls, so that others can trust those later."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cached_property

from asyncdfo._base.version import __version__
from asyncdfo._journal.description import Source, describe
from asyncdfo._journal.fingerprint import Fingerprints, Holdings
from asyncdfo._journal.identity import Described, bare, identify, moving_places, steady_digest
from asyncdfo._journal.journal import Journal
from asyncdfo._journal.records import Record
from asyncdfo._local.calls import Evaluate
from asyncdfo._statement.compile import Compiled
from asyncdfo.events import Notice
from asyncdfo.simulator import Call, Reading


class Recorder:
    """Describes the simulators when first asked, which must be before any call."""

    def __init__(self, compiled: Compiled, simulators: Sequence[object]) -> None:
        self._compiled, self._simulators = compiled, simulators
        self._fingerprints = Fingerprints()
        self._values: dict[int, dict[str, str]] = {}
        self.logs: set[str] = set()
        """The files that are known to change in calls."""
        self.moving: dict[int, set[str]] = defaultdict(set)
        """Likewise, the places in what each block holds."""

    @cached_property
    def description(self) -> Record:
        return describe(self._compiled, self._simulators, self._fingerprints)

    @cached_property
    def _identities(self) -> dict[int, Record]:
        pairs = zip(self._simulators, self._holdings, strict=True)
        found = (identify(simulator, held, self._fingerprints) for simulator, held in pairs)
        return {number: identity for number, identity in enumerate(found) if identity}

    @cached_property
    def _holdings(self) -> list[Holdings]:
        return [self._fingerprints.holdings(bare(simulator)) for simulator in self._simulators]

    @cached_property
    def described(self) -> list[Described]:
        return [
            Described(
                block.name,
                block.input_names,
                each["simulator"],
                self._identities.get(number, {}),
                self._holdings[number].values,
            )
            for number, (block, each) in enumerate(
                zip(self._compiled.blocks, self.description["blocks"], strict=True)
            )
        ]

    def begin(self, journal: Journal, source: Source | None, record: Record) -> None:
        self._values = {number: held.values for number, held in enumerate(self._holdings) if held.values}
        head = {"type": "begin", "date": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}", "release": __version__}
        if source is not None:
            record = {"source": source.record(journal.folder), **record}
        if "problem" in record:
            record = {**record, "identities": list(self._identities.items())}
        journal.add({**head, "options": asdict(self._compiled.options), **record})

    def end(self, journal: Journal) -> None:
        """Record which of a function's values its calls have changed, and a digest of the others."""
        for number, before in self._values.items():
            after = self._fingerprints.holdings(bare(self._simulators[number])).values
            if moving := moving_places(before, after, self.moving[number]):
                journal.add(
                    {
                        "type": "steady",
                        "block": number,
                        "moving": moving,
                        "rest": steady_digest(before, moving),
                    }
                )

    def noting_side_effects(
        self, journal: Journal, number: int, evaluate: Evaluate, notify: Callable[[Notice], object]
    ) -> Evaluate:
        """Record what a block's first call changes in its own description: a log, or a counter of calls."""
        first = True

        async def noting(call: Call) -> Reading:
            nonlocal first
            try:
                return await evaluate(call)
            finally:
                if first:
                    first = False
                    self._note_side_effects(journal, number, notify)

        return noting

    def _note_side_effects(self, journal: Journal, number: int, notify: Callable[[Notice], object]) -> None:
        before = self.description["blocks"][number]["simulator"]
        after = self._fingerprints.of(self._simulators[number])
        if parts := [name for name, value in after.items() if before.get(name) != value]:
            journal.add({"type": "volatile", "block": number, "parts": parts})
        # It may have been the user who changed a file just then, and they must know what that leads to.
        for part in parts:
            if part.startswith("file ") and part in before and part not in self.logs:
                self.logs.add(part)
                text = (
                    f"The {part} changed during a call, so it is treated as a log: resume will not check it "
                    "for changes."
                )
                notify(Notice(text=text))
