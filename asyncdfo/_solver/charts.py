"""The scales that a search works in, and which of its variables and outputs are on a log scale."""

from collections.abc import Mapping, Sequence

import numpy as np

from asyncdfo._audit import margins
from asyncdfo._audit.calls import BlockCalls
from asyncdfo._base.types import Array, Mask
from asyncdfo._messages import Report
from asyncdfo._solver import settings
from asyncdfo._statement.compile import Compiled
from asyncdfo._statement.compiled import Chart


def chart_of(compiled: Compiled) -> Chart:
    logs = {
        block.brief.number: block.brief.log_outputs for block in compiled.blocks if block.brief.log_outputs
    }
    return Chart(compiled.scaling.scale[: len(compiled.labels)], compiled.log, logs)


def lengths_at(chart: Chart, x: Array) -> Array:
    """The scales as linear distances from this point."""
    return np.asarray(np.where(chart.log, x * np.minimum(chart.scale, settings.MAX_LOG_LENGTH), chart.scale))


def for_rough_ground(chart: Chart, stated: Chart) -> Chart:
    """A first sample beyond a cliff makes a scale shrink without cause, so scales go back as stated."""
    restored = np.minimum(stated.scale, settings.MAX_RESTORED_SCALE_RATIO * chart.scale)
    scale = np.where(chart.log == stated.log, np.maximum(chart.scale, restored), chart.scale)
    return Chart(scale, chart.log, chart.log_outputs)


def with_lengths(chart: Chart, x: Array, lengths: Array) -> Chart:
    """Scales follow the lengths that are far off.

    A log variable whose length is many times its value acts in proportion to itself there, so it goes on as a
    linear one.
    """
    factors = lengths / lengths_at(chart, x)
    if not (is_off := np.abs(np.log(factors)) > np.log(settings.MAX_SCALE_MISMATCH)).any():
        return chart
    log = chart.log & ~(is_off & (factors > 1))
    scale = np.where(log, chart.scale * factors, lengths)
    return Chart(np.where(is_off, scale, chart.scale), log, chart.log_outputs)


class OutputRanges:
    """Watches for outputs that range over many decades, as leaks, error rates and impurities do.

    No quadratic follows those, but their logarithms are tame. An output is given a log scale only while it is
    positive, and only if nothing but its own limits use it.
    """

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        self._ranges: dict[int, Array] = {}
        """By block, three rows: each output's least value, its least positive one, and its largest."""
        self._limits: dict[int, Array] | None = None
        self._has_no_floor: dict[int, Mask] = {}
        """By block, the outputs with no lower limit."""

    def note_calls(self, blocks: Sequence[BlockCalls], lengths: Array) -> None:
        for block in blocks:
            for sample in block.samples:
                if (np.abs(sample.x - block.here.x) <= lengths[block.entries]).all():
                    self._note(block.number, sample.values[1:])

    def note_reports(self, reports: Mapping[int, Report]) -> None:
        for number, report in reports.items():
            names = self._compiled.blocks[number].brief.outputs
            if names and all(name in report.outputs for name in names):
                self._note(number, np.concatenate([np.ravel(report.outputs[name]) for name in names]))

    def _note(self, number: int, outputs: Array) -> None:
        new = np.array([outputs, np.where(outputs > 0, outputs, np.inf), outputs])
        old = self._ranges.get(number, new)
        self._ranges[number] = np.vstack([np.minimum(old[:2], new[:2]), np.maximum(old[2], new[2])])

    def may_be_steep(self, blocks: Sequence[BlockCalls]) -> dict[int, Mask]:
        """For each block's values, the cost first: whether it is an output that could get a log scale."""
        found = {}
        for block in blocks:
            outputs = np.array([sample.values[1:] for sample in block.samples])
            is_steep = (outputs.min(axis=0) >= 0) & (np.ptp(outputs, axis=0) > 10.0 * block.here.values[1:])
            if is_steep.any():
                found[block.number] = np.append(
                    False, is_steep & (self._own_limits(blocks)[block.number] > 0)
                )
        return found

    def chart(self, chart: Chart, blocks: Sequence[BlockCalls]) -> Chart:
        """The same chart, unless other outputs should be on a log scale by now."""
        wide = settings.MIN_LOG_OUTPUT_RANGE
        spans = (
            (least >= 0) & (most > wide * np.minimum(least, small))
            for least, small, most in self._ranges.values()
        )
        if not (chart.log_outputs or any(each.any() for each in spans)):
            return chart
        logs = {}
        for number, (least, small, most) in self._ranges.items():
            limits = self._own_limits(blocks)[number]
            # A square near zero spans decades too. Below an upper limit, that does no harm.
            low = np.where(self._has_no_floor[number], limits, np.minimum(small, limits)) + 1e-300
            span = np.maximum(most, limits) / low
            # Beside values that span dozens of decades, a zero has only underflowed.
            has_underflowed = (least == 0) & (most > settings.MIN_UNDERFLOW_RANGE * np.minimum(small, low))
            is_wide = (span > wide) & ((least > 0) | has_underflowed)
            if places := tuple(np.flatnonzero(is_wide & (limits > 0)).tolist()):
                logs[number] = places
        return chart if logs == chart.log_outputs else Chart(chart.scale, chart.log, logs)

    def _own_limits(self, blocks: Sequence[BlockCalls]) -> dict[int, Array]:
        """For each output, a positive limit on it alone. Zero if it has none, or if anything else uses it."""
        if self._limits is None:
            form = margins.with_plain_outputs(self._compiled, blocks)
            lower, upper = margins.own_limits(form)
            limits = np.where(np.isfinite(lower), np.minimum(lower, upper), upper)
            is_in_sums = abs(form.matrix).T @ (np.diff(form.matrix.indptr) > 1) > 0
            limits[np.isinf(limits) | is_in_sums | margins.is_in_formulas(form)] = 0.0
            self._has_no_floor = {n: np.isinf(lower[each.outputs]) for n, each in enumerate(form.layout)}
            self._limits = {n: limits[each.outputs] for n, each in enumerate(form.layout)}
        return self._limits
