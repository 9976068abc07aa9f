"""The signs that blocks are rough: what their searches and the audits have measured, and calls that fail."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._audit.calls import BlockCalls
from asyncdfo._audit.findings import Findings
from asyncdfo._messages import Report, Roughness
from asyncdfo._solver import settings


class Signs:
    def __init__(self) -> None:
        self.measured: dict[int, Roughness] = {}
        """By block, the latest measurement."""
        self.kinked: set[int] = set()
        """The blocks in which an audit has found a kink at its point."""
        self._troubled: set[int] = set()
        """The blocks that have failed, have shown a cliff or a peak, or have kept an audit from a verdict."""
        self._cliffs: defaultdict[int, set[float]] = defaultdict(set)
        """By block, the lengths of the steps that have crossed a cliff or a peak."""
        self._finely_curved: set[int] = set()
        """The blocks that an audit has found smooth from near by. A search may say otherwise in vain."""
        self.are_fresh = False
        """Whether the present search has given a sign."""

    @property
    def rough(self) -> set[int]:
        """The blocks whose roughness is too large for a smooth search to regress through."""
        return {number for number, each in self.measured.items() if each.share >= settings.MIN_ROUGH_SHARE}

    @property
    def suspects(self) -> set[int]:
        return self.rough | self._troubled

    @property
    def hints(self) -> dict[int, float]:
        """For the audit: the length at which to look for each block's roughness, or zero for mere noise."""
        rough = self.rough
        hints = {number: each.length * (number in rough) for number, each in self.measured.items()}
        return hints | {number: hints.get(number) or settings.KINK_SPACING for number in self.kinked}

    def note_reports(self, reports: Mapping[int, Report]) -> None:
        for number, report in reports.items():
            roughness = None if number in self._finely_curved else report.roughness
            if roughness is not None and not roughness.levels.any():
                # A narrow peak shows once, and is then resolved. Cliffs show again and again.
                self._cliffs[number].add(roughness.length)
                self._troubled.add(number)
                self.are_fresh |= len(self._cliffs[number]) >= settings.MIN_CLIFFS
            elif roughness is not None:
                self.measured[number] = roughness
                self.are_fresh |= roughness.share >= settings.MIN_ROUGH_SHARE
            if report.model is not None and report.model.walls is not None:
                self._troubled.add(number)
                self.are_fresh |= report.failures >= settings.MIN_FAILURES

    def note_audit(self, blocks: Sequence[BlockCalls], findings: Findings) -> None:
        """The audit has measured at the answer, so its word replaces that of the searches."""
        self._finely_curved.update(block.number for block in blocks if block.is_finely_curved)
        for block in blocks:
            levels = block.measured_noise + np.zeros(block.here.values.size)
            largest = max(np.abs(each.values).max() for each in block.samples[-block.entries.size - 2 :])
            if levels.max() > settings.MAX_ARITHMETIC_SHARE * largest:
                at_kinks = Roughness(levels, settings.KINK_SPACING, float(block.number in self.kinked))
                self.measured[block.number] = replace(
                    self.measured.get(block.number, at_kinks), levels=levels
                )
            elif findings.outcome != "failures":
                self.measured.pop(block.number, None)
        if findings.outcome in ("kinked", "too noisy", "failures"):
            self._troubled.update(findings.blocks)
        if findings.outcome == "kinked":
            self.kinked.update(findings.blocks)
