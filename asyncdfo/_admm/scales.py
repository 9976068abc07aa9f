"""Corrects scales that the simulators show to be far off. They are mere guesses from bounds and starts.

Factors are powers of two, so that every point already run keeps its exact value.
"""

from collections.abc import Sequence

import numpy as np

from asyncdfo._admm.form import Form
from asyncdfo._admm.run_state import Progress
from asyncdfo._base.types import Array
from asyncdfo._messages import Report

# A scale below SMALL that came from a start, and not from bounds, is in doubt. It grows towards 1 while its
# variable's effect is WEAK against the others', by a limited factor a time, as a difference can be small by
# chance.
SMALL, WEAK, MOST_GROWTH = 0.1, 3e-2, 16.0
# Bounds that are this many scales apart have had no say in the scale.
ROOMY = 100.0
# A radius this many scales wide means that those which have moved by this many have outgrown theirs.
# New scales cost fresh samples, and the models bear a lesser mismatch well.
WIDE, OUTGROWN = 100.0, 8.0
# A first effect this many times the typical one may mean that a scale is too large. It was a slope after all
# if curvature makes up less than this share of it.
STRONG, STILL_STRONG, SHRINKAGE, STRAIGHT = 300.0, 10.0, 0.125, 0.3
# An output's scale is its slope, or what its curvature makes of it over this length. Less than this share of
# its value is rounding. The scale is renewed when it is off by this factor.
BEND, STILL, DRIFT = 0.25, 1e-9, 10.0


def _powers_of_two(factors: Array) -> Array:
    return np.asarray(2.0 ** np.round(np.log2(factors)))


def _effects(form: Form, reports: Sequence[Report]) -> tuple[Array, Array]:
    """Each variable's largest effect on a cost, and on an output against that output's other inputs."""
    on_costs, on_outputs = np.zeros((2, len(form.start)))
    for block, report in zip(form.layout, reports, strict=True):
        assert report.model is not None
        slopes = np.abs(report.model.gradient)
        if report.model.cuts is not None:
            slopes[0] = np.abs(report.model.cuts[:, 1:]).max(axis=0)
        on_costs[block.inputs] = np.maximum(on_costs[block.inputs], slopes[0])
        if len(slopes) > 1 and slopes.size:
            shares = slopes[1:] / (slopes[1:].max(axis=1, keepdims=True) + 1e-300)
            on_outputs[block.inputs] = np.maximum(on_outputs[block.inputs], shares.max(axis=0))
    return on_costs, on_outputs


def for_weak(form: Form, reports: Sequence[Report]) -> Array:
    """From the first samples. An effect may go with the scale or its square: the root overshoots neither."""
    on_costs, on_outputs = _effects(form, reports)
    width = form.upper - form.lower
    room = np.where((form.scale < SMALL) & (width > ROOMY), np.minimum(width, 1.0 / form.scale), 1.0)
    trusted = on_costs[(on_costs > 0) & (room == 1.0)]
    typical = float(np.median(trusted)) if len(trusted) else float(on_costs.max(initial=0.0)) + 1e-300
    effects = np.maximum(on_costs / typical, on_outputs)
    wanted = np.minimum(np.maximum(effects, MOST_GROWTH**-2) ** -0.5, room)
    return _powers_of_two(np.where(effects < WEAK, wanted, 1.0))


def for_strong(form: Form, reports: Sequence[Report], radius: float, shrunk: Array) -> Array:
    """From the first samples. `shrunk` is the product of the factors that this has given so far.

    One sample on an axis cannot tell a steep slope from an overshoot. The one that follows a first shrinkage
    can: the scale goes back if it was a slope, and shrinks further while curvature outweighs slope.
    """
    (slopes, on_outputs), bends = _effects(form, reports), np.zeros(len(form.start))
    for block, report in zip(form.layout, reports, strict=True):
        assert report.model is not None
        bends[block.inputs] = np.maximum(bends[block.inputs], radius * report.model.hessian[0].diagonal())
    effects = np.maximum(slopes, bends)
    peers = effects[(effects > 0) & (on_outputs < WEAK)]
    if not len(peers):
        return np.ones(len(effects))
    typical = np.quantile(peers, 0.25, method="lower")
    if (shrunk == 1.0).all():
        return np.where(effects > STRONG * typical, SHRINKAGE, 1.0)
    further = (shrunk < 1.0) & (bends > np.maximum(slopes, STILL_STRONG * typical))
    return np.where(
        (shrunk == SHRINKAGE) & (bends < STRAIGHT * slopes),
        1.0 / SHRINKAGE,
        np.where(further, SHRINKAGE, 1.0),
    )


def for_moved_start(form: Form, point: Array) -> Array:
    """A start that the constraints have moved far says nothing of the scales, but its new place does."""
    moves = np.abs(point - form.start)
    return _powers_of_two(np.where(moves > OUTGROWN, moves, 1.0))


def for_outgrown(form: Form, moves: Array) -> Array:
    """For the variables that have moved by many times their scale, and are likely to move on."""
    wanted = np.minimum(OUTGROWN * np.abs(moves), (form.upper - form.lower)[: len(moves)])
    return _powers_of_two(np.where(np.abs(moves) > OUTGROWN, wanted, 1.0))


def for_first_outputs(report: Report) -> Array:
    """How much each of a block's coupled outputs changes over one scale of its inputs."""
    assert report.model is not None and report.values is not None
    slope = np.linalg.norm(report.model.gradient[1:], axis=1)
    bend = np.abs(report.model.hessian[1:]).max(axis=(1, 2), initial=0.0)
    size, change = np.abs(report.values[1:]), np.maximum(slope, BEND * bend)
    return np.where(change > STILL * size, change, np.where(size > 0, size, 1.0))


class Watch:
    """Tells when the joint steps show that a scale is far off."""

    def __init__(self, progress: Progress, radii: Array) -> None:
        self._progress, self._origin = progress, progress.anchor
        self.note_outputs(radii)

    def note_outputs(self, radii: Array) -> None:
        wiring = self._progress.wiring
        self._first_changes = np.where(wiring.simulated[wiring.row_block], 1.0, self._output_changes(radii))

    def for_variables(self, radii: Array) -> Array:
        progress, count = self._progress, len(self._progress.statement.free)
        if radii[progress.wiring.simulated].max() > WIDE:
            return for_outgrown(progress.form, (progress.anchor - self._origin)[:count])
        return np.ones(count)

    def _output_changes(self, radii: Array) -> Array:
        coupling = self._progress.coupling
        changes = self._progress.models.output_changes(np.minimum(radii, BEND))
        moves = changes > STILL * np.abs(coupling.blocks.exposed)
        # An output that misses its constraints keeps a scale in which the miss is of a fair size.
        return np.where(moves, np.maximum(changes, np.minimum(np.abs(coupling.slack), 1.0)), 1.0)

    def for_outputs(self, radii: Array) -> Array | None:
        """New scales by coupling row, once an output has become far steeper or flatter than it was."""
        changes = self._output_changes(radii)
        drift = np.abs(np.log(changes / self._first_changes))[self._progress.wiring.row_is_output]
        return changes * self._progress.wiring.row_unit if (drift > np.log(DRIFT)).any() else None
